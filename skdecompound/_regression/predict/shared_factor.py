"""The doubt about the factor that all entities share in a period.

Its logarithm is normal, with the covariance C between periods, and its mean is in the
rows' counts. A sum that has the share w_t of its volume in period t is multiplied by
S = sum_t w_t * S_t, of mean one. S is taken to be log-normal with its true variance
(Fenton and Wilkinson), so its logarithm has the variance

    log(sum_t sum_u w_t * w_u * exp(C[t, u])).

That is exact for one period. A row of several periods is taken to have equal shares in
them, whatever their seasons. Given S, entities are independent.
"""

from functools import lru_cache

import numpy as np
from scipy import special

from skdecompound._regression.predict.rows import NewRows
from skdecompound._utils.groups import group_codes
from skdecompound._utils.typing import Array

# Budgets of memory. Beyond so many periods, neighbours count as one.
_MOST_PERIODS, _RUNS_AT_ONCE = 2**11, 2**8
# A budget of time: nodes are then a sixteenth of a deviation of log S apart.
_MOST_RATIO = 32.0
_WIDEST_WIDTH = 0.25  # a law is no smoother in log S than S itself is
_LEAST_SHARE = 1e-7  # of a node, in the law of S and in its second moment


def row_variances(rows: NewRows) -> Array:
    """Return the variance of log S for each row."""
    if rows.factor is None:
        return np.zeros(len(rows.counts))
    runs, first = group_codes(rows.periods, rows.n_periods)
    found = np.empty(len(first))
    for start in range(0, len(first), _RUNS_AT_ONCE):
        own = slice(start, start + _RUNS_AT_ONCE)
        weights, products = _by_period(rows.at(first[own]))
        found[own] = np.sum(weights @ products * weights, axis=1)
    return np.log1p(found.clip(0))[runs]


def book_variance(rows: NewRows, volumes: Array) -> float:
    """Return it for the sum of rows that have these shares of the volume."""
    if rows.factor is None or not volumes.any():
        return 0.0
    runs, first = group_codes(rows.periods, rows.n_periods)
    weights, products = _by_period(rows.at(first))
    weights = np.bincount(runs, volumes) @ weights
    return float(np.log1p(np.maximum(weights @ products @ weights, 0)))


def _by_period(rows: NewRows) -> tuple[Array, Array]:
    """Return each row's even weights, (n_rows, n_periods), and exp(C) - 1."""
    assert rows.factor
    periods = np.unique(
        np.concatenate(
            list(map(np.arange, rows.periods, rows.periods + rows.n_periods))
        )
    )
    step = -(-len(periods) // _MOST_PERIODS)
    edges = np.arange(0, len(periods) + step, step)
    covered = edges - periods.searchsorted(rows.periods)[:, None]
    weights = np.diff((covered / rows.n_periods[:, None]).clip(0, 1))
    return weights, np.expm1(rows.factor.covariance(periods[::step]))


def factor_nodes(variance: float, width: float) -> tuple[Array, Array]:
    """Return rising values of S and their chances, by Gauss and Hermite's rule.

    ``width`` is the relative deviation of a total given S. Two normal laws merge into
    one hump if they are under two deviations apart. The middle ones of n nodes are
    pi / sqrt(n) deviations of log S apart, which gives n.
    """
    if not variance:
        return np.ones(1), np.ones(1)
    ratio = min(variance**0.5 / min(width, _WIDEST_WIDTH), _MOST_RATIO)
    scores, chances = _hermite(3 + int((np.pi / 2 * ratio) ** 2))
    factors = np.exp(variance**0.5 * scores[chances > 0])
    chances = chances[chances > 0] / chances.sum()
    kept = chances * np.maximum(factors**2 / np.exp(2 * variance), 1) > _LEAST_SHARE
    factors, chances = factors[kept], chances[kept] / chances[kept].sum()
    return factors / (chances @ factors), chances


_hermite = lru_cache(maxsize=16)(special.roots_hermitenorm)
