"""Tabulate the likelihood of totals that are whole numbers of units.

Let f_k(y | b) be the probability that k jumps at the log size factor b add up to y. A
row of mean count m has the probability

    p(y | m, b) = sum_k Poisson(k; m) * f_k(y | b) + outliers(y | m, b).

A row with a known count has binomial probabilities, of its jumps that are not nil, in
place of the Poisson ones. The outliers' logistic density bounds any one row's pull.

From half of `BUSY` jumps on, the sum gives way to a law that has only its mean mu and
its variance. With r = y / mu and c the coefficient of variation, it is the saddlepoint
density of a Tweedie law of power 1.5,

    exp(-2 * (sqrt(r) - 1)**2 / c**2) / (mu * c * sqrt(2 * pi * r**1.5)),

or a normal one if jumps have both signs. So a busy row costs no more than another, and
its fitted mean is its own whatever the jump law is. Its variance leaves out the jumps
that such a row hardly ever holds, and is at least what the table resolves.

Arrays have the shape (n_sizes, n_totals, n_means) until they are stored.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.interpolate import CubicSpline

from skdecompound._binning.levels import GROWTH, level_of
from skdecompound._engine.count_laws import ONE_STEP, log_poisson
from skdecompound._jumps.base import BUSY, jumps_given_any
from skdecompound._jumps.blurred import OUTLIER_SHARE, WIDEST_STEP
from skdecompound._jumps.expected_jumps import engines
from skdecompound._jumps.row_likelihood import Reach, RowLikelihood, Tabulated
from skdecompound._jumps.spline_table import CONSTANT, SPARE_NODES, Axis, SplineTable
from skdecompound._law.fitted import FittedLaw
from skdecompound._typing import Array

# From log size factors (n_sizes,) to a law, and each size's probabilities of its atoms.
Support = Callable[[Array], tuple[FittedLaw, Array]]

_COUNTS = np.arange(2 * int(BUSY) + 1)  # five deviations beyond the last exact mean
_TOTAL_STEP = 1 / 16  # between the log totals that are tabulated; small ones all are
_FINEST_STEP = 1 / 64  # along x
_BEYOND = 4.0  # a log mean so far above the largest total's leaves only outliers
_RARE = 0.02  # jumps expected in a row: larger ones are left out of its variance
_LEAST_LOG = -80.0  # exponentials stay normal numbers in single precision


class _Jumps(NamedTuple):
    """The jump law at each size factor, in units: (n_sizes, n_atoms), by magnitude."""

    sizes: Array
    masses: Array
    has_both_signs: bool

    @property
    def magnitudes(self) -> Array:
        return self.masses @ np.abs(self.sizes)

    def moments(self, counts: Array) -> tuple[Array, Array]:
        """Return a jump's mean (n_sizes, 1), and its mean square for these counts."""
        beyond = self.masses[:, ::-1].cumsum(axis=1)
        squares = (self.masses * self.sizes**2).cumsum(axis=1)[:, ::-1]
        rarest = _RARE / np.maximum(counts, 1)
        found = [np.interp(*own) for own in zip(rarest, beyond, squares, strict=True)]
        return (self.masses @ self.sizes)[:, None], np.maximum(found, 1.0)

    def busy(self, totals: Array, mean: Array, variance: Array) -> Array:
        """Return the density above; the moments have the shape (n_sizes, n_means)."""
        y = _single(totals)[:, None]
        mean, variance = _single(mean)[:, None], _single(variance)[:, None]
        if self.has_both_signs:
            logs = -((y - mean) ** 2) / (2 * variance)
        else:
            y, mean = np.abs(y), np.abs(mean)
            logs = (np.sqrt(y) - np.sqrt(mean)) ** 2 * (-2 * mean / variance)
            logs -= 0.75 * np.log(y)
            logs += 0.75 * np.log(mean)
        logs -= np.log(2 * np.pi * variance) / 2
        return np.exp(logs.clip(_LEAST_LOG, 0, out=logs), out=logs)

    def outliers(self, totals: Array, counts: Array) -> Array:
        """Return `blurred.outlier_density` as a probability of one total."""
        y = _single(np.maximum(np.abs(totals), 1))[:, None]
        usual = _single(self.magnitudes[:, None] * jumps_given_any(counts))[:, None]
        return _single(OUTLIER_SHARE * -np.expm1(-counts))[:, None] * (
            usual / (y + usual) ** 2
        )


def lattice_likelihood(
    totals: Array,
    counts: Array,
    reach: Reach,
    support: Support,
    *,
    may_cancel: bool,
    nil_ratio: float,
) -> RowLikelihood:
    """Tabulate log p by x and by -b, for the totals that the rows need."""
    shown, is_counted = totals != 0, ~np.isnan(counts)
    unknown, known = (shown | may_cancel) & ~is_counted, shown & is_counted
    if not (unknown | known).any():
        return RowLikelihood(counts, [], nil_ratio)
    ends = reach.span(1, -reach.predictors[1, unknown | known])
    step = reach.step(1, WIDEST_STEP / (1 + known.any()))
    v = Axis.covering(*ends, step, spare=1)
    law, points = support(-v.nodes)
    order = np.argsort(np.abs(law.atoms))
    jumps = _Jumps(law.atoms[order] / law.unit, points[:, order], may_cancel)

    # A total that is not tabulated is read at one close by, with the mean scaled alike.
    sizes = np.maximum(np.abs(totals) / law.unit, 1)
    close = np.exp(np.rint(np.log(sizes) / _TOTAL_STEP) * _TOTAL_STEP)
    close = np.rint(np.where(is_counted, sizes, close))
    cells, offsets = np.sign(totals) * close, np.log(close / sizes)

    parts, zeros = [], np.zeros(len(totals))
    if unknown.any():
        distinct, functions = np.unique(cells[unknown], return_inverse=True)
        growth = np.log(jumps.magnitudes)
        low, high = reach.log_means(unknown)
        # Where jumps cancel, a total grows only as the root of their number.
        top = (1 + may_cancel) * np.log(close[unknown].max()) + _BEYOND
        step = 2 ** np.floor(-min(high, top - _BEYOND) / 2 / np.log(2))
        step = reach.step(0, np.clip(step, _FINEST_STEP, WIDEST_STEP))
        ends = min(low + growth.min(), top), min(high + growth.max(), top)
        x = Axis.covering(*ends, step, SPARE_NODES)
        means = np.exp(x.nodes - growth[:, None])
        sums = _sums(law, points, distinct)
        values = _given_means(jumps, sums, distinct, means, x.step)
        table = SplineTable(values.transpose(1, 2, 0), x, v)
        spline = CubicSpline(-v.nodes[::-1], growth[::-1], bc_type="natural")
        functions = _scattered(functions, unknown)
        parts.append(Tabulated(table, functions, offsets, zeros, spline))
    if known.any():
        distinct, by_total = np.unique(cells[known], return_inverse=True)
        numbers, by_count = np.unique(counts[known], return_inverse=True)
        sums = _sums(law, points, distinct)
        values = _given_counts(jumps, sums, distinct, numbers, nil_ratio, v.step)
        pairs = by_total * len(numbers) + by_count
        pairs, functions = np.unique(pairs, return_inverse=True)
        values = values.reshape(v.size, 1, -1)[..., pairs]
        table = SplineTable(values.T, CONSTANT, v)
        parts.append(Tabulated(table, _scattered(functions, known), zeros, zeros))
    return RowLikelihood(counts, parts, nil_ratio)


def _sums(law: FittedLaw, points: Array, cells: Array) -> Array:
    """Return f_k at these totals, of the shape (n_sizes, n_totals, n_counts)."""
    classes = np.zeros(len(cells), dtype=int)
    outcomes, places = law.locate(cells * law.unit, classes, np.ones(1), False)
    widths = GROWTH ** level_of(outcomes.cells, law.level_cells)
    pairs = zip(engines(law, outcomes, ONE_STEP, points), points, strict=True)
    found = np.array([engine.given_counts(point, _COUNTS) for engine, point in pairs])
    return _single(found.clip(0) / widths[:, None])[:, places]


def _given_means(
    jumps: _Jumps, sums: Array, totals: Array, means: Array, step: float
) -> Array:
    """Return log p for mean counts of the shape (n_sizes, n_means)."""
    exact_share = (np.log2(BUSY / means)).clip(0, 1)[:, None]
    chances = log_poisson(_COUNTS[:, None], means[:, None]).clip(_LEAST_LOG / 2)
    found = sums @ _single(np.exp(chances) * exact_share)
    mean, square = jumps.moments(means)
    variance = np.maximum(means * square, (step * means * mean / 2) ** 2)
    found += _single(1 - exact_share) * jumps.busy(totals, means * mean, variance)
    found += jumps.outliers(totals, means)
    return np.log(found, out=found)


def _given_counts(
    jumps: _Jumps,
    sums: Array,
    totals: Array,
    counts: Array,
    nil_ratio: float,
    step: float,
) -> Array:
    """Return log p for known counts, of the shape (n_counts,)."""
    real = 1 / (1 + nil_ratio)
    means = np.tile(real * counts, (len(sums), 1))
    exact = sums @ stats.binom.pmf(_COUNTS[:, None], counts, real)
    mean, square = jumps.moments(means)
    variance = np.maximum(
        means * (square - real * mean**2), (step * means * mean / 2) ** 2
    )
    found = np.where(counts > BUSY, jumps.busy(totals, means * mean, variance), exact)
    return np.log(found + jumps.outliers(totals, means))


def _single(values: Array) -> Array:
    return values.astype(np.float32)


def _scattered(functions: Array, own: Array) -> Array:
    everywhere = np.full(len(own), -1)
    everywhere[own] = functions
    return everywhere
