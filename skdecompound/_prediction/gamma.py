"""The likelihood of a total whose mean count is gamma, by adaptive Gauss quadrature.

For a prior of mean m and shape a, it is the integral of p(total | m * z) over the gamma
law of z. Six nodes are laid on a gamma law near the posterior: the one that a Poisson
count of equal information would give. Each pass finds that count from the derivatives
of g(x) = log p(total | exp(x)) + exp(x), which are the posterior mean and variance of
the number of jumps. The total then acts as a likelihood z**c * exp(-i * m * z), with i
= 1 - Var(N) / E[m * z] and c = E[N] - (1 - i) * E[m * z].
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
from scipy import special
from scipy.interpolate import make_interp_spline

from skdecompound._binning.levels import cells_for_jumps
from skdecompound._engine.spans import nodes_around
from skdecompound._law.fitted import FittedLaw
from skdecompound._law.scoring import likelihoods
from skdecompound._regression.start import jumps_given_any
from skdecompound._typing import Array

_SCORES, _WEIGHTS = special.roots_hermitenorm(6)
_SHAPES = np.geomspace(0.05, 1e5, 48)  # at which the nodes are tabulated
_PASSES = 3
_LEAST_INFORMATION = 0.05  # of a total, as a share of its count's
_FLOOR = 1e-7  # above the noise of a transform
COUNTS = 1e-20, 1e7  # the mean counts within which the engine is read
_ROWS_AT_ONCE = 2**13


def gamma_log_likelihood(
    law: FittedLaw, sizes: Array, means: Array, shapes: Array
) -> Array:
    """Return that of each row; all arrays have the shape (n_rows,)."""
    logs = -special.xlog1py(shapes, means / shapes)
    # Where jumps can cancel exactly, a zero may hide some.
    may_cancel = law.kind.is_discrete and not law.sign_of_totals
    rows = np.flatnonzero((sizes != 0) | may_cancel)
    rows = rows[np.argsort(means[rows])]  # like rows share their transforms
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        own = rows[start : start + _ROWS_AT_ONCE]
        logs[own] = _integrated(law, sizes[own], means[own], shapes[own])
    return logs


def _integrated(law: FittedLaw, sizes: Array, means: Array, shapes: Array) -> Array:
    counts, information = jumps_given_any(means), 1.0
    for _ in range(_PASSES):
        shape, rate = shapes + counts, shapes + information * means
        standard = _standard_nodes()(np.log(shape.clip(*_SHAPES[[0, -1]]))).T
        nodes = special.digamma(shape) - np.log(rate) + standard / np.sqrt(shape)
        at_nodes = means * np.exp(nodes)
        values, *moments = _derivatives(law, sizes, at_nodes.clip(*COUNTS))
        logs = values - at_nodes + np.log(_WEIGHTS / _WEIGHTS.sum())[:, None]
        logs += _log_density(nodes, shapes, shapes) - _log_density(nodes, shape, rate)
        total = special.logsumexp(logs, axis=0)
        expected, count, variance = (np.exp(logs - total) * [at_nodes, *moments]).sum(
            axis=1
        )
        information = np.clip(1 - variance / expected, _LEAST_INFORMATION, 1.0)
        counts = np.maximum(
            count - (1 - information) * expected, _LEAST_INFORMATION * count.clip(1)
        )
    return total


def _log_density(logs: Array, shape: Array, rate: Array) -> Array:
    return shape * (logs + np.log(rate)) - rate * np.exp(logs) - special.gammaln(shape)


@cache
def _standard_nodes() -> Callable[[Array], Array]:
    """Tabulate the log gamma quantiles at the rule's normal scores, by log shape."""
    shapes = _SHAPES[:, None]
    logs = np.log(special.gammaincinv(shapes, special.ndtr(_SCORES)))
    standard = (logs - special.digamma(shapes)) * np.sqrt(shapes)
    return make_interp_spline(np.log(_SHAPES), standard)


def _derivatives(law: FittedLaw, sizes: Array, means: Array) -> Array:
    """Return g and two derivatives at means of the shape (n_nodes, n_rows)."""
    usual, found = np.exp(np.log(means).mean(axis=0)), np.empty((3, *means.shape))
    # All the nodes of one row are read in bins of the same width.
    level_cells = cells_for_jumps(law.level_cells, 4 * usual)
    for n_cells in np.unique(level_cells):
        own = level_cells == n_cells
        resolves_sums = law.resolves_sums(usual[own] / law.rate)
        wide = replace(law, level_cells=n_cells)
        found[..., own] = _parabolas(wide, sizes[own], means[:, own], resolves_sums)
    return found


def _parabolas(
    law: FittedLaw, sizes: Array, means: Array, resolves_sums: Array
) -> Array:
    """Pass a parabola through g at the three tabulated means nearest to each."""
    nodes, classes = nodes_around(means.ravel())
    classes = classes.reshape(3, *means.shape)
    points = np.broadcast_arrays(sizes, classes, resolves_sums)
    values, exact, position = likelihoods(
        law, points[0].ravel(), points[1].ravel(), nodes / law.rate, points[2].ravel()
    )
    position = position.reshape(classes.shape)
    magnitudes = np.where(sizes == 0, law.typical_size, np.abs(sizes))
    scales = 1.0 if law.unit else law.typical_size / magnitudes
    floors = _FLOOR * -np.expm1(-nodes)[classes] * np.where(exact[position], 1, scales)
    y = np.log(values[position] + floors) + nodes[classes]
    x = np.log(nodes)[classes] - np.log(means)
    first = (y[1] - y[0]) / (x[1] - x[0])
    second = ((y[2] - y[0]) / (x[2] - x[0]) - first) / (x[2] - x[1])
    value = y[0] - x[0] * (first - second * x[1])
    return np.array([value, first - second * (x[0] + x[1]), 2 * second])
