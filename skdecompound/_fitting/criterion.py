"""The one criterion by which structures, spline axes and edges are all chosen."""

_PRICE = 5.0  # of a degree of freedom, in deviance


def criterion(log_likelihood: float, degrees_of_freedom: float) -> float:
    """Return the deviance plus the price of the freedom used: lower is better."""
    # Rounded, so that a tie goes to the simpler candidate, which is listed first.
    return round(_PRICE * degrees_of_freedom - 2 * log_likelihood, 2)
