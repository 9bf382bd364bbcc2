"""What no feature shows: each entity's hidden rate and size factor, on a grid.

In go the likelihoods of an entity's rows in each state. Out come the law of its state
in each period, and the expected counts from which `fit` learns the shared laws.

Read `law` first, for the states and how they move. `chain` sums over their sequences,
`windows` says which states are worth a look, and `entities` is what a model keeps.
`periods` is the one hidden factor that all entities share.
"""
