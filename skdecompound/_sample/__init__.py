"""From rows of totals to a grid of atoms and a sample binned on its lattice.

The steps, in order, each with the module that holds it:

1. ``table``: count the rows.
2. ``origin``: with a drift or noise, propose the total of a step without jumps.
3. ``pilot``: estimate the jumps roughly, in closed form; or with known counts,
   ``counts`` and ``counted_pilot``.
4. ``kinds``: decide whether the totals lie on a lattice (``lattice``), are sums of
   exact amounts (``repeats``, ``amounts``, ``sums``, ``caps``), or have a density.
5. ``atoms``: choose the ``grid``, at the distance that ``spacing`` gives.
6. ``layout``: set outliers aside, and size the nested lattices (``levels``).
7. ``sample``: count the rows of each class (``classes``) in each bin (``outcomes``).

A step is the mean time span of a row, and masses are per step. A cell is the distance
between the points of the finest lattice on which the law of the totals is computed.
"""
