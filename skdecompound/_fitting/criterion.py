"""How one fit of the likelihood is preferred to another.

Structures, spline families and edges are all chosen by the least

    criterion = -2 * log-likelihood + 5 * degrees of freedom.

Five is the 2.5% critical value of chi-square with one degree of freedom, so a
parameter is kept if a likelihood-ratio test at that level would keep it.

One choice needs a higher price. A sparse fit picks each atom as the best of many
places, where a test at a fixed level would let false atoms in at any sample size. It
pays the extended BIC's price, `price_of_atom`.

Two choices are not between likelihoods of the same data, and are explained where they
are made: the origin (`centre`), and a spline's penalty (`smoothness`).
"""

import numpy as np

from skdecompound._binning.sample import BinnedSample
from skdecompound._fitting.estimate import Estimate

PRICE = 5.0  # of a degree of freedom, in deviance
_DECIMALS = 2  # smaller differences are the solver's noise


def criterion(log_likelihood: float, degrees_of_freedom: float) -> float:
    """Return the deviance plus the price of the freedom used: lower is better.

    It is rounded, so that a tie goes to the simpler candidate, which is listed first.
    """
    return round(PRICE * degrees_of_freedom - 2 * log_likelihood, _DECIMALS)


def charged_freedom(sample: BinnedSample, estimate: Estimate) -> float:
    """Return the degrees of freedom that a sparse or a smooth measure pays for.

    An atom counts for more than one parameter, since its place was chosen too.
    """
    each = sample.layout.kind.atom_freedom if estimate.structure == "sparse" else 1
    return each * estimate.degrees_of_freedom


def price_of_atom(sample: BinnedSample) -> float:
    """Return log(rows) + log(places where an atom could be), in deviance."""
    places = min(len(sample.grid), len(np.unique(sample.outcomes.cells)))
    return float(np.log(sample.n) + np.log(places))
