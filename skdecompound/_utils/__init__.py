"""What every other folder uses, and what knows nothing of jumps.

`columns` and `parameters` turn what the user passes into arrays and numbers, or into
errors that name the remedy. `doubts` has the package's warning; read it first.
`intervals` reads totals that are censored or grouped.
"""
