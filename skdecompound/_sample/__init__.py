"""From rows of totals to a grid of atoms and a sample binned on its lattice.

The steps, in order, each with the module that holds it:

1. `table`: count the rows. Read this first.
2. `origin`: with a drift or noise, propose the total of a step without jumps.
3. `pilot`: estimate the jumps roughly, in closed form; or from `known_counts`.
4. `kinds`: decide whether the totals lie on a lattice, are sums of exact `amounts`
   (`repeats`), have a density, or are blurred by `noise`.
5. `atoms`: choose the `grid`.
6. `layout`: set outliers aside, and size the nested lattices.
7. `sample`: count the rows of each class in each bin (`outcomes`).

The pilot and the kind are objects, which the later steps ask for all that depends on
how the totals were recorded. Totals that are intervals pass through the same steps, as
the stand-ins of `records`.

A step is the mean time span of a row, and masses are per step. A cell is the distance
between the points of the finest lattice on which the law of the totals is computed.
"""
