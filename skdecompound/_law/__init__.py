"""The law of the increments under a fitted measure, and what follows from it."""
