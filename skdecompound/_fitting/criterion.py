"""The one criterion by which structures, spline axes and edges are all chosen."""

_PRICE = 5.0  # of a degree of freedom, in deviance


def atom_freedom(is_noisy: bool) -> float:
    """Count an atom's mass and its place, which exact totals all but dictate."""
    return 2.0 if is_noisy else 1.2


def criterion(log_likelihood: float, degrees_of_freedom: float) -> float:
    """Return the deviance plus the price of the freedom used: lower is better."""
    # Rounded, so that a tie goes to the simpler candidate, which is listed first.
    return round(_PRICE * degrees_of_freedom - 2 * log_likelihood, 2)
