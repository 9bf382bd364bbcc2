"""Hidden factors of an entity on a grid of states, steady or drifting in time."""
