"""From rows of totals to a grid of atoms and a sample binned on its lattice."""
