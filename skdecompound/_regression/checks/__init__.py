"""Reasons not to trust a regression.

In go the rows and what `predict` gives for them, and out come doubts. Read `totals`
first: it holds the means against the data. `refit` does so for an update's quantiles,
and `features` names some common causes.
"""
