"""Fit a generalised Pareto tail (peaks over a threshold), and choose where it begins.

A jump beyond the threshold u exceeds it by more than y with probability

    S(y) = (1 + shape * y / scale) ** (-1 / shape).

The tail index is 1 / shape. A shape of zero is an exponential tail, and one below zero
has an end. With n_j jumps expected at the excess y_j, the log posterior is

    sum_j n_j * ((1 + shape) * log S(y_j) - log scale) + log prior(shape),

flat in the log scale. It is evaluated on a grid of (n_shapes, n_scales). Given a shape,
the log scale is then taken to be normal. The n_j are treated as if they had been seen,
and each log density has a floor, so that a sliver of a jump cannot rule out an end.

A tail begins at the lowest threshold above which it fits. Of the k jumps expected
beyond a threshold, let the share E(x) lie beyond the size x, where the fitted tail puts
S(x) on average over its posterior. The tail fits if the binomial deviance

    D(x) = 2 * k * (E * log(E / S) + (1 - E) * log((1 - E) / (1 - S)))

is insignificant at every x (the statistic of Berk and Jones). So within the range of
the data, a forecast expects as many jumps beyond each size as the fit does, up to
chance. A hump, heap or gap above a threshold fails the test, and stays in the body.
The level holds at each size alone, not over all of them: a true tail fails more often,
and then begins higher.

All arrays have one entry for each size on one side of zero.
"""

from typing import NamedTuple

import numpy as np
from scipy import integrate, special, stats
from scipy.stats import qmc

from skdecompound._sample.table import Table
from skdecompound._utils.typing import Array

# From an all but uniform tail to an index of 0.4; under a deviation apart at 400 jumps.
SHAPES = np.arange(-18, 51) / 20
INTERVAL = 0.025, 0.975
# A few jumps cannot rule out a heavy tail, so the prior's interval runs from about an
# exponential tail to one whose mean barely exists. It is Student's law, which many
# jumps can overrule.
_PRIOR_INTERVAL, _STUDENT = (-0.05, 0.95), stats.t(8)
LOG_PRIOR = _STUDENT.logpdf(
    (SHAPES - np.mean(_PRIOR_INTERVAL))
    * (np.ptp(_STUDENT.ppf(INTERVAL)) / np.ptp(_PRIOR_INTERVAL))
)

# The grid of log scales, in standard errors: wide enough to hold the posterior, and
# half an error apart. The error is 1 / sqrt(jumps + 4), which stays finite for few.
_SCALE_STEPS, _SCALE_PRIOR_JUMPS = np.linspace(-7, 7, 29), 4
# A smooth fit expects a sliver of a jump at any size. With a log density of minus
# infinity there, that sliver alone would rule out every tail that has an end.
_LEAST_LOG_DENSITY = -25.0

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


def log_survival(excesses: Array, shapes: Array) -> Array:
    """Return log S, for excesses in units of the scale."""
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = -np.log1p(np.maximum(shapes * excesses, -1)) / shapes
    return np.where(shapes == 0, -excesses, logs)


class ParetoTail(NamedTuple):
    """The posterior of one side's tail. Sizes are distances from zero.

    Attributes
    ----------
    threshold : float
    median_excess : float
        Of the jumps seen; it sets the resolution of the tail's atoms.
    shapes, cdf : ndarray of shape (n_shapes,)
        The shape's distribution function.
    log_scales, log_scale_errors : ndarray of shape (n_shapes,)
        The mean and deviation of the log scale, given each shape.
    """

    threshold: float
    median_excess: float
    shapes: Array
    cdf: Array
    log_scales: Array
    log_scale_errors: Array

    @classmethod
    def fit(cls, threshold: float, jumps: Table, log_prior: Array) -> "ParetoTail":
        """Fit sorted sizes beyond the threshold; the prior is on the first shapes."""
        excesses, counts = jumps.values - threshold, jumps.weights
        median = float(Table(excesses, counts).quantile(0.5))
        shapes = SHAPES[: len(log_prior)]
        # Each shape has its own grid of scales, around the one that fits the median.
        centres = np.log(median / special.boxcox(2, shapes))
        steps = _SCALE_STEPS / np.sqrt(counts.sum() + _SCALE_PRIOR_JUMPS)
        log_scales = centres[:, None] + steps

        scaled = excesses * np.exp(-log_scales[..., None])  # (shapes, scales, sizes)
        shape = shapes[:, None, None]
        log_densities = np.maximum(
            (1 + shape) * log_survival(scaled, shape),
            _LEAST_LOG_DENSITY * (1 + np.log1p(scaled)),
        )
        logs = log_densities @ counts - log_scales * counts.sum() + log_prior[:, None]

        given_shape = special.softmax(logs, axis=1)
        means = (given_shape * log_scales).sum(axis=1)
        variances = (given_shape * (log_scales - means[:, None]) ** 2).sum(axis=1)
        density = special.softmax(special.logsumexp(logs, axis=1))
        cdf = integrate.cumulative_trapezoid(density, initial=0)
        return cls(threshold, median, shapes, cdf / cdf[-1], means, np.sqrt(variances))

    def shape_at(self, levels: Array | tuple[float, ...]) -> Array:
        """Return quantiles of the shape."""
        return np.interp(levels, self.cdf, self.shapes)

    def survival(self, sizes: Array, levels: Array) -> Array:
        """Return the share of the tail beyond each size, (n_draws, n_sizes).

        ``levels`` (n_draws, 2) are uniform numbers, for the shape and the scale. No
        shape is above the interval's upper end, so that a forecast has every moment
        that the interval allows.
        """
        shapes = self.shape_at(np.minimum(levels[:, 0], INTERVAL[1]))
        means = np.interp(shapes, self.shapes, self.log_scales)
        errors = np.interp(shapes, self.shapes, self.log_scale_errors)
        scales = np.exp(means + errors * special.ndtri(levels[:, 1]))
        excesses = (sizes - self.threshold).clip(0) / scales[:, None]
        return np.exp(log_survival(excesses, shapes[:, None]))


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
