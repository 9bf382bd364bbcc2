"""Tabulate the likelihood of totals whose jumps all scale by the row's size factor.

Let f_k(v) be the density of v = log |total| under k jumps, for one sign of the total.
With K a normal kernel along v, a row of mean count m = exp(a) has

    p(a, v) = sum_k Poisson(k; m) * (K * f_k)(v) + outliers(a, v),
    T(a, v) = (K * log p)(a, v).

This is the expected log-likelihood of the total after jittering it by K. So its score
has mean zero whatever K's width, and edges, heaps and rounding are all smooth in it. A
row with a known count has binomial probabilities, of its jumps that are not nil, in
place of the Poisson ones. The outliers' logistic density bounds any one row's pull.

Large counts stand on a geometric ladder, no coarser than the kernel.
"""

from collections.abc import Callable

import numpy as np
from scipy import ndimage, special, stats

from skdecompound._engine.count_laws import log_poisson
from skdecompound._engine.mixture import shares_from_excess
from skdecompound._jumps.row_likelihood import Reach, RowLikelihood, Tabulated
from skdecompound._jumps.spline_table import CONSTANT, SPARE_NODES, Axis, SplineTable
from skdecompound._typing import Array

# From counts (n_counts,) and edges (n_cells + 1,) to the probabilities that a total is
# negative with v in each cell, zero, and positive with v in each: (3, n_counts,
# n_cells).
GivenCounts = Callable[[Array, Array], Array]

OUTLIER_SHARE = 1e-7  # far above the noise of a transform, and below any real outcome
WIDEST_STEP = 0.25  # along a; a cubic spline then follows exp(a) to 1e-5
_KERNEL_STEPS = 1.5  # nodes for each deviation of the kernel
_KERNEL_RUNGS = 4  # counts for each; sharing between them adds 1% to its variance
_FINEST_RUNGS = 1 / 32  # the least relative step between large counts
_KERNEL_REACH = 6  # deviations, where it has fallen below the outliers' density
_SURELY_BEYOND = 4.0  # times as many jumps as the largest total has medians
_WIDEST_RANGE = 25.0  # of v on each side of a median jump's: a factor of 1e11


def blurred_likelihood(
    totals: Array,
    known_counts: Array,
    reach: Reach,
    given_counts: GivenCounts,
    *,
    blur: float,
    log_jump: float,
    cancels: bool = False,
    nil_ratio: float = 0.0,
) -> RowLikelihood:
    """Tabulate T; ``blur`` is K's deviation, and exp(log_jump) the median jump."""
    shown, is_counted = totals != 0, ~np.isnan(known_counts)
    unknown, known = (shown | cancels) & ~is_counted, shown & is_counted
    if not (unknown | known).any():
        return RowLikelihood(known_counts, [], nil_ratio)
    positions = np.log(np.abs(totals), out=np.zeros(len(totals)), where=shown)
    ends = reach.span(1, (positions - reach.predictors[1])[unknown | known])
    low, high = np.clip(ends, log_jump - _WIDEST_RANGE, log_jump + _WIDEST_RANGE)
    pad = _KERNEL_REACH * blur
    v = Axis.covering(low - pad, high + pad, reach.step(1, blur / _KERNEL_STEPS))

    # Each table has its rows, its axis of a, a class for each row, and each class's
    # mean number of jumps that are not nil.
    a, means, sizes = CONSTANT, np.empty(0), np.unique(known_counts[known])
    if unknown.any():
        low, high = reach.log_means(unknown)
        step = min(WIDEST_STEP, np.hypot(blur, np.exp(-high / 2)))
        a = Axis.covering(low, high, reach.step(0, step), SPARE_NODES)
        means = np.exp(a.nodes)
    most = np.append(means, sizes).max()
    if totals.min() >= 0 or totals.max() <= 0:
        # Half of the jumps pass the median, so more of them would pass every total.
        most = min(most, _SURELY_BEYOND * (np.exp(v.nodes[-1] - log_jump) + 1))
    counts = _count_ladder(most, max(blur / _KERNEL_RUNGS, _FINEST_RUNGS))

    signs, sides = np.unique(np.sign(totals[unknown | known]), return_inverse=True)
    side_of_rows = np.zeros(len(totals), dtype=int)
    side_of_rows[unknown | known] = sides
    edges = np.append(v.nodes, v.nodes[-1] + v.step) - v.step / 2
    densities = given_counts(counts, edges)[signs.astype(int) + 1]
    densities[signs != 0] /= v.step

    def smoothed(values: Array) -> Array:
        return ndimage.gaussian_filter1d(
            values, blur / v.step, mode="nearest", truncate=_KERNEL_REACH
        )

    def logs(shares: Array) -> Array:
        """Return T for laws of the count, of the shape (n_signs, n_laws, n_cells)."""
        some = shares[:, 1:].sum(axis=1, keepdims=True)
        distances = v.nodes - log_jump - np.log(shares @ counts[:, None] / some)
        return smoothed(np.log(shares @ densities + some * outlier_density(distances)))

    densities, parts = smoothed(densities.clip(0)), []
    if unknown.any():
        table = SplineTable(logs(_poisson_shares(counts, means)), a, v)
        functions = np.where(unknown, side_of_rows, -1)
        parts.append(Tabulated(table, functions, 0 * positions, positions))
    if known.any():
        values = logs(_binomial_shares(counts, sizes, 1 / (1 + nil_ratio)))
        table = SplineTable(values.reshape(-1, 1, v.size), CONSTANT, v)
        functions = side_of_rows * len(sizes) + sizes.searchsorted(known_counts)
        functions = np.where(known, functions, -1)
        parts.append(Tabulated(table, functions, 0 * positions, positions))
    return RowLikelihood(known_counts, parts, nil_ratio)


def outlier_density(distances: Array) -> Array:
    """Return that of a log magnitude, at some distance from the usual one."""
    return OUTLIER_SHARE * special.expit(distances) * special.expit(-distances)


def _count_ladder(mean: float, ratio: float) -> Array:
    """Return 0, 1, 2, ... and then counts in this ratio, well beyond a Poisson mean."""
    top = stats.poisson.isf(OUTLIER_SHARE / 100, mean) + 2
    rungs = np.exp(np.arange(0, np.log(top) + ratio, ratio))
    return np.union1d(np.arange(min(top, 1 / ratio)), np.rint(rungs)).astype(int)


def _poisson_shares(counts: Array, means: Array) -> Array:
    means = means[:, None]
    excess = (means - counts) * special.pdtrc(counts, means)
    return shares_from_excess(
        counts, excess + means * np.exp(log_poisson(counts, means))
    )


def _binomial_shares(counts: Array, sizes: Array, share: float) -> Array:
    sizes = sizes[:, None]
    excess = sizes * share * stats.binom.sf(counts - 1, sizes - 1, share)
    return shares_from_excess(
        counts, excess - counts * stats.binom.sf(counts, sizes, share)
    )
