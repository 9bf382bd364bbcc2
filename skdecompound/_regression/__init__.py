"""The regression of totals on features, entities and time.

Rows of a table go in; a `FittedRegression` comes out, from which means, quantiles and
the laws of books follow. Read `estimator` first, then `regress` for the steps of a fit
and `fitted` for what it leaves. `inputs` reads the rows, `fit` estimates, `jumps` and
`hidden` hold the two laws, `checks` raises doubts, and `predict` looks ahead.
`update`, `plan` and `effects` are behind the methods that take in further rows, list
the coming periods and show the effects.
"""
