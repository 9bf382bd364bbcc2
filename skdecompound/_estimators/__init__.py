"""The four estimators of one sample: rows of totals go in, a fitted law comes out.

Read ``base`` first: its ``_fit`` names every step of a fit. ``paper`` and
``likelihood`` add their own parameters, and ``model`` is shared with the regressor.
"""
