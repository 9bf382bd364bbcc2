"""The law of one jump in a regression, and the likelihood that it gives each row.

Totals go in, and a `RowLikelihood` comes out: a table of each row's log-likelihood by
its log mean count and log size factor. Read `row_likelihood` first, then the interface
in `base`. A size factor either multiplies the jumps (`scaled`), or acts before they are
rounded up to whole units (`rounded`).
"""
