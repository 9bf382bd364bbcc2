"""What a fit leaves behind, and the laws that users hold.

`measure` has the Levy measure; read it first. `fitted` has all that an estimator
stores, and scores totals with it; `counts` and `density` read the number of jumps and
their density from it. `increment` is the law of a total under one measure, `forecast`
that under many, and `unseen` says when the first is not enough. `records` scores
intervals and truncated totals, and `family` reads a distribution of scipy.
"""
