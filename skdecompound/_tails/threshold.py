"""Choose where a tail begins: at the lowest threshold above which it fits.

Of the k jumps expected beyond a threshold, let the share E(x) lie beyond the size x,
where the fitted tail puts S(x) on average over its posterior. The tail fits if the
binomial deviance

    D(x) = 2 * k * (E * log(E / S) + (1 - E) * log((1 - E) / (1 - S)))

is insignificant at every x (the statistic of Berk and Jones). So within the range of
the data, a forecast expects as many jumps beyond each size as the fit does, up to
chance. A hump, heap or gap above a threshold fails the test, and stays in the body.
The level holds at each size alone, not over all of them: a true tail fails more often,
and then begins higher.

All arrays have one entry for each size on one side of zero.
"""

import numpy as np
from scipy import special, stats
from scipy.stats import qmc

from skdecompound._binning.table import Table
from skdecompound._tails.pareto import LOG_PRIOR, SHAPES, ParetoTail
from skdecompound._typing import Array

_MOST_DEVIANCE = stats.chi2.isf(0.01, 1)  # a test at 1%, at each size
# Of n jumps, the first try takes 1.5 * n**(2/3). The power balances bias and variance
# for the usual heavy tails. With a factor of 1, more light tails might lack a variance.
_FIRST_FACTOR, _FIRST_POWER = 1.5, 2 / 3
_KEPT = 0.8  # the share of its jumps that a tail keeps, from one try to the next
_LEAST_JUMPS = 0.5  # fewer round to none
# Counts up to this many units span too little for a power law to mean anything.
_SMALL_INTEGERS = 16
# 64 draws of shape and scale, evenly spread, to average a tail over its posterior.
_LEVELS = qmc.Sobol(2, scramble=False).random(64) + 0.5 / 64


def fit_tail(jumps: Table, unit: float) -> ParetoTail | None:
    """Return the longest tail that fits, if any does.

    ``jumps`` has the expected number at each size, and ``unit`` is their lattice's.
    """
    edges, beyond = _counts_beyond(jumps)
    largest = jumps.values[beyond > _LEAST_JUMPS].max(initial=0)
    is_light = largest <= _SMALL_INTEGERS * unit
    log_prior = LOG_PRIOR[SHAPES <= 0] if is_light else LOG_PRIOR
    most = min(_FIRST_FACTOR * jumps.n**_FIRST_POWER, jumps.n / 2)
    while (tried := np.flatnonzero((beyond <= most) & (beyond > _LEAST_JUMPS))).size:
        threshold = float(edges[tried[0]])
        tail = ParetoTail.fit(
            threshold, jumps.where(jumps.values > threshold), log_prior
        )
        if fits(tail, jumps):
            return tail
        most = _KEPT * beyond[tried[0]]
    return None


def fits(tail: ParetoTail, jumps: Table) -> bool:
    """Say whether D(x) is insignificant at every size in the tail."""
    edges, beyond = _counts_beyond(jumps.where(jumps.values > tail.threshold))
    seen = beyond[1:] / beyond[0]
    fitted = tail.survival(edges[1:], _LEVELS).mean(axis=0)
    # A fit's slivers of a jump are no evidence against a tail that ends before them.
    fitted = np.maximum(fitted, np.finfo(float).eps)
    divergence = special.rel_entr(seen, fitted) + special.rel_entr(1 - seen, 1 - fitted)
    return bool(np.all(2 * beyond[0] * divergence < _MOST_DEVIANCE))


def _counts_beyond(jumps: Table) -> tuple[Array, Array]:
    """Return the point halfway down to the size before each, and the jumps past it."""
    edges = (np.append(0, jumps.values[:-1]) + jumps.values) / 2
    return edges, jumps.weights[::-1].cumsum()[::-1]
