"""From totals to a fitted law, under the likelihood or any other loss.

Read `estimate` first: it says what a loss and a fit are, and how fits are compared.
`without_zeros.fit_totals` is the way in: it bins the totals around their origin
(`centre`) and calls a procedure. `likelihood` is that of `log_likelihood`, with free,
`sparse` or `smooth` masses; the last lie on a `spline`. `summary` turns the result into
the law that an estimator keeps, and `misfit` compares it with the sample.
`records` is the way in for totals with bounds, and for jumps of a `family`.
"""
