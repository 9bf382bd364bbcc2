"""Reasons not to trust a fit to one sample.

The rows as given, the binned sample and the fit go in, and a list of `Doubt` comes out;
the estimator raises the warnings. Read `fit` first: it gathers the doubts about the
number of jumps (`zeros`) and the grid (`grid`), and then compares the fitted law with
the totals (`histogram`). `rows` and `order` need no fit.
`records` has the doubts about a family, and about zeros hidden in a class.
"""
