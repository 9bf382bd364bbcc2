"""Stand-ins for censored totals, for the steps that need a total and not a bound.

A censored row says only that its total is at least s, and the likelihood reads just
that. Given the row's mean count and size factor, its total has the quantiles

    Q(u) = F^-1(F(s-) + u * (1 - F(s-))),    0 < u < 1,

where F is the compound Poisson law, taken at the nearest of a few mean counts and size
factors. The mean of Q over many even levels is the expected total, and Q at one level
is a draw.
"""

import numpy as np

from skdecompound._engine.count_laws import span_stencil
from skdecompound._regression.jumps.base import JumpLaw, PseudoRows
from skdecompound._regression.jumps.row_likelihood import MAX_LOG_MEAN, MIN_LOG_MEAN
from skdecompound._utils.groups import group_codes
from skdecompound._utils.intervals import moved
from skdecompound._utils.typing import Array

_LEVELS = 64  # their mean misses under 1% of an exponential excess
_SIZE_STEP = 1 / 8  # between log size factors, which are then right to 6%
_GOLDEN = (np.sqrt(5) - 1) / 2  # its multiples, less their whole part, spread evenly


def expected_totals(jumps: JumpLaw, rows: PseudoRows) -> Array:
    """Return the totals, with each censored one's mean in place of its bound."""
    return _completed(jumps, rows, (np.arange(_LEVELS)[None] + 1 / 2) / _LEVELS)


def drawn_totals(jumps: JumpLaw, rows: PseudoRows) -> Array:
    """Return the totals, with a draw in place of each bound."""
    return _completed(jumps, rows, even_levels(rows.censored.sum())[:, None])


def even_levels(n: int) -> Array:
    """Return n levels that stand for uniform draws, and need no seed."""
    return np.arange(1, n + 1) * _GOLDEN % 1


def _completed(jumps: JumpLaw, rows: PseudoRows, levels: Array) -> Array:
    """Take the mean of Q at levels that broadcast to (n_censored, n_levels)."""
    if not rows.censored.any():
        return rows.totals
    bounds, (a, b) = rows.totals[rows.censored], rows.predictors[:, rows.censored]
    inner, factors = jumps.split(b)
    means, nearest, _ = span_stencil(np.exp(a.clip(MIN_LOG_MEAN, MAX_LOG_MEAN)), 1.0)
    steps = np.rint(inner / _SIZE_STEP)
    levels = np.broadcast_to(levels, (len(bounds), levels.shape[1]))
    found = np.empty(len(bounds))
    for step in np.unique(steps):
        own = np.flatnonzero(steps == step)
        classes, firsts = group_codes(nearest[0, own])
        counts = means[nearest[0, own[firsts]]]
        sizes, (cdfs,) = jumps.cdfs(counts, np.array([step * _SIZE_STEP]))
        for j, cdf in enumerate(cdfs):
            some = own[classes == j]
            n_below = sizes.searchsorted(moved(bounds[some] / factors[some], -1))
            start = np.append(0, cdf)[n_below, None]
            places = cdf.searchsorted(start + levels[some] * (1 - start))
            found[some] = sizes[places.clip(max=len(sizes) - 1)].mean(axis=1)
    totals = rows.totals.copy()
    totals[rows.censored] = np.maximum(found * factors, bounds)
    return totals
