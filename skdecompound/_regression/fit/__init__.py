"""Fit a regression: a `Panel` of rows goes in, and a `Model` comes out.

Read `em` first: it is the loop. Its E-step is in `e_step`, and its step for the
coefficients in `newton`, under the penalty of `prior`. `start` makes the first model,
`selection` drops the parts that the data do not show, and `final_fit` gives the rest
their final values. `filtering` moves the entities' states on by further rows.

Without hidden factors nothing is left to infer, and `em.expect` reads the rows' table
directly. Before any of this, `influence` and `spikes` take the weight from odd rows.
"""
