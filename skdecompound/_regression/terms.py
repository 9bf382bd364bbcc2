"""What each non-zero total says about its row's log rate and log size factor."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from skdecompound._binning.ladder import cells_for_jumps
from skdecompound._binning.table import Table
from skdecompound._engine.spans import nodes_around
from skdecompound._law.fitted import FittedLaw
from skdecompound._law.scoring import likelihoods
from skdecompound._typing import Array

_FLOOR = 1e-7  # above the transform's noise; a row this unlikely no longer steers
_POINTS_AT_ONCE = 2**17
_LARGEST_RATIO = 30.0
_MANY_JUMPS = 10


class Terms(NamedTuple):
    """Derivatives of ``logs``: the log-likelihood plus the mean count.

    Each has a row for each value of the hidden rate, and a column for each total.
    """

    logs: Array
    counts: Array  # by the log rate: the expected number of jumps, given the total
    count_variances: Array  # by the log rate twice
    size_scores: Array
    cross_curvatures: Array  # these two have their sign turned
    size_curvatures: Array


def jumps_given_any(means: Array) -> Array:
    return 1 / special.exprel(-means)


def working_terms(sizes: Array, means: Array, weights: Array) -> Terms:
    """Stand in for the jump law at the start: zeros, and a gamma model of the rest."""
    counts, usual = jumps_given_any(means), jumps_given_any(means.mean(axis=0))
    pace = 1 - counts + means  # of log counts, by the log rate
    ratios = np.minimum(np.abs(sizes) / counts, _LARGEST_RATIO)
    errors = np.minimum(np.abs(sizes) / usual, _LARGEST_RATIO) - 1
    shown = sizes != 0
    shapes = usual / (np.average(usual * errors**2, weights=weights * shown) + 0.1)
    scores = shapes * (ratios - 1)
    terms = Terms(
        logs=means + np.log(means / counts) - shapes * (ratios + np.log(counts)),
        counts=counts + pace * scores,
        count_variances=pace * (counts - pace * shapes),
        size_scores=scores,
        cross_curvatures=pace * shapes,
        size_curvatures=shapes + 0 * means,
    )
    return Terms(*(term * shown for term in terms))


def likelihood_terms(
    law: FittedLaw, sizes: Array, means: Array, by_size: bool
) -> Terms:
    """Take differences of the law over nearby rates and, if asked, sizes."""
    usual = np.exp(np.log(means).mean(axis=0))
    # About half of the scatter of a log total.
    steps = (_log_spread(law) + 1.2 * usual / (usual + 10)) / np.sqrt(1 + usual)
    terms = np.zeros((len(Terms._fields), *means.shape))
    for own, rows in _batches(law, usual, (9 if by_size else 3) * len(means)):
        shifts = np.outer([0, 1, -1] if by_size else [0], steps[rows])
        resolves_sums = own.resolves_sums(usual[rows] / law.rate)
        found = _parabolas(
            own, sizes[rows] * np.exp(shifts), means[:, rows], resolves_sums
        )
        terms[:3, :, rows] = found[:, 0]
        if by_size:
            terms[3:, :, rows] = _by_size(
                found[0] + shifts[:, None], found[1], shifts[1]
            )
    # A second difference counts the end of a density twice. Squared scores do not, but
    # only the short rows are many enough to be averaged.
    terms[5] += (terms[3] ** 2 - terms[5]) * 10 / (usual + 10)
    return Terms(*terms)


def _by_size(logs: Array, counts: Array, steps: Array) -> list[Array]:
    """Compare the density of a log total with those a step above and below.

    Unlike a difference of logs, this score has mean zero even where a density ends.
    """
    up, down = special.expit(logs[1:] - logs[0])
    changes = counts[1:] - counts[0]
    cross = up * (1 - up) * changes[0] - down * (1 - down) * changes[1]
    return [2 * (down - up) / steps, 2 * cross / steps, 4 * (1 - up - down) / steps**2]


def tie_long_rows(terms: Terms, means: Array, weights: Array) -> Terms:
    """Let a sum of many jumps tell one thing: it cannot tell more from larger ones.

    Otherwise the rounding errors of its two scores would pass for that knowledge.
    """
    long = np.log(means).mean(axis=0) > np.log(_MANY_JUMPS)
    if not long.any():
        return terms
    by_rate, curvatures = terms.counts - means, means - terms.count_variances
    cross, own = (t.mean(axis=0) @ (weights * long) for t in (terms[4], curvatures))
    ratio = np.clip(cross / own, 0.5, 2.0) if own > 0 else 1.0
    tied = ratio * by_rate, ratio * curvatures, ratio**2 * curvatures
    return Terms(*terms[:3], *map(np.where, [long] * 3, tied, terms[3:]))


def _log_spread(law: FittedLaw) -> float:
    measure = law.measure()
    sizes = Table.of(np.abs(measure.atoms), measure.masses)
    low, high = sizes.quantile(np.array([0.25, 0.75]))
    return float(np.clip(0.3 * np.log(high / low), 0.02, 0.5))


def _batches(
    law: FittedLaw, means: Array, points_each: int
) -> Iterator[tuple[FittedLaw, Array]]:
    """Group rows so that all the points of one are read in bins of the same width."""
    level_cells = cells_for_jumps(law.level_cells, 4 * means)
    for n_cells in np.unique(level_cells):
        rows = np.flatnonzero(level_cells == n_cells)
        own = law if n_cells == law.level_cells else replace(law, level_cells=n_cells)
        n_batches = 1 + len(rows) * points_each // _POINTS_AT_ONCE
        if n_batches > 1:  # like rows share their transforms
            rows = rows[np.argsort(means[rows])]
        for batch in np.array_split(rows, n_batches):
            yield own, batch


def _parabolas(
    law: FittedLaw, sizes: Array, means: Array, resolves_sums: Array
) -> Array:
    """Return the value and two derivatives by the log mean, at each size and mean."""
    nodes, classes = nodes_around(means.ravel())
    classes = classes.reshape(3, 1, *means.shape)
    points = np.broadcast_arrays(sizes[:, None], classes, resolves_sums)
    values, exact, position = likelihoods(
        law, points[0].ravel(), points[1].ravel(), nodes / law.rate, points[2].ravel()
    )
    position = position.reshape(points[0].shape)
    magnitudes = np.where(sizes[0] == 0, law.typical_size, np.abs(sizes[0]))
    scales = 1.0 if law.unit else law.typical_size / magnitudes
    floors = _FLOOR * -np.expm1(-nodes)[classes] * np.where(exact[position], 1, scales)
    y = np.log(values[position] + floors) + nodes[classes]
    x = np.log(nodes)[classes] - np.log(means)
    first = (y[1] - y[0]) / (x[1] - x[0])
    second = ((y[2] - y[0]) / (x[2] - x[0]) - first) / (x[2] - x[1])
    value = y[0] - x[0] * (first - second * x[1])
    return np.array([value, first - second * (x[0] + x[1]), 2 * second])
