"""Jumps of a few whole units, whose size varies: ``ceil(size factor * draw)`` units.

The log magnitude of a draw has a free histogram for each sign, with distribution
function F. At the log size factor b, a jump is j units with the probability

    F(log(j) - b) - F(log(j - 1) - b).

Here F(log 0) = 0. So jumps stay whole, and never vanish, however small the factor. The
histogram is estimated by EM: each jump that is expected behind the totals is a draw
known only to lie in an interval.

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

A censored row has the probability of y or more in place of each of these.

The table's arrays have the shape (n_sizes, n_totals, n_means) until they are stored.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats
from scipy.interpolate import CubicSpline

from skdecompound._engine.count_laws import ONE_STEP, Poisson, log_poisson
from skdecompound._engine.projection import window
from skdecompound._law.fitted import FittedLaw
from skdecompound._regression.jumps.base import (
    BUSY,
    PRIOR_JUMPS,
    JumpLaw,
    PseudoRows,
    block_ends,
    both_signs,
    bounds_of,
    engines,
    expected_jumps,
    jumps_given_any,
    law_on_blocks,
    least_beyond,
)
from skdecompound._regression.jumps.row_likelihood import (
    CONSTANT,
    SPARE_NODES,
    Axis,
    Reach,
    RowLikelihood,
    SplineTable,
    Tabulated,
)
from skdecompound._regression.jumps.scaled import OUTLIER_SHARE, WIDEST_STEP
from skdecompound._regression.shares import shares_towards
from skdecompound._sample.outcomes import (
    GROWTH,
    Outcomes,
    bin_centres,
    cells_for_jumps,
    level_of,
)
from skdecompound._utils.typing import TINY, Array

_COUNTS = np.arange(2 * int(BUSY) + 1)  # five deviations beyond the last exact mean
_TOTAL_STEP = 1 / 16  # between the log totals that are tabulated; small ones all are
_FINEST_STEP = 1 / 64  # along x
_BEYOND = 4.0  # a log mean so far above the largest total's leaves only outliers
_RARE = 0.02  # jumps expected in a row: larger ones are left out of its variance
_LEAST_LOG = -80.0  # exponentials stay normal numbers in single precision
BIN_WIDTH = 1 / 8  # of the log draws, and between the size factors in EM
_WIDEST_LOG_SIZE = 20.0  # the log size factor up to which whole units are listed
_INTERVAL_STEPS = 10  # of EM for the intervals alone, which costs next to nothing
# EM cannot fill an empty bin. So each keeps this share over its size's square, which
# is too little to change a variance.
_STRAY = 1e-6
_LEAST_DRAWS = 0.01  # expected in the sample beyond the last bin that is kept
_FIT_CELLS, _QUANTILE_CELLS = 122, 255  # totals are read in bins of at most 6% and 3%
_RESOLVED = 1000  # jumps; bins that resolve their total are within 1% of any quantile
_QUANTILE_STEP = 1 / 256  # between the totals of a cdf, relative to their size
_TAIL = 16.0  # as an exponent: the probability of totals beyond a table of cdfs
_MEAN_STEP = 1 / 256  # between the b at which a mean is computed; a line errs by 1e-5


@dataclass(frozen=True, eq=False)
class RoundedJumps(JumpLaw):
    """The law of the draws.

    Attributes
    ----------
    edges : ndarray of shape (n_bins + 1,)
        Of the log magnitude, in units.
    shares : ndarray of shape (2, n_bins)
        For negative and for positive draws.
    """

    law: FittedLaw
    edges: Array
    shares: Array
    nil_ratio: float = 0.0

    def shifted(self, log_size: float) -> "RoundedJumps":
        return replace(self, edges=self.edges + log_size)

    def towards(self, other: "RoundedJumps", fraction: float) -> "RoundedJumps":
        shares = shares_towards(self.shares.ravel(), other.shares.ravel(), fraction)
        return replace(self, shares=shares.reshape(2, -1))

    def split(self, log_sizes: Array) -> tuple[Array, Array]:
        return _bounded(log_sizes), np.ones(log_sizes.shape)

    def _overlaps(self, log_sizes: Array) -> tuple[Array, Array]:
        """Return blocks' ends, and P(block | bin): (n_sizes, n_bins, n_blocks)."""
        ends = block_ends(np.exp(self.edges[-1] + log_sizes.max()))
        lows = log_sizes[:, None, None] + self.edges[:-1, None]
        below = ((np.log(ends) - lows) / np.diff(self.edges)[:, None]).clip(0, 1)
        return ends, np.diff(below, prepend=0)

    def _masses(self, log_sizes: Array) -> tuple[Array, Array]:
        """Return blocks' ends, and their probabilities: (n_sizes, 2, n_blocks)."""
        ends = block_ends(np.exp(self.edges[-1] + log_sizes.max()))
        logs = np.log(ends) - log_sizes[:, None]
        # Summed from the top, a far tail keeps its digits.
        beyond = np.pad(self.shares[:, ::-1].cumsum(axis=1)[:, ::-1], ((0, 0), (0, 1)))
        masses = [
            -np.diff(np.interp(logs, self.edges, own), prepend=own[0]) for own in beyond
        ]
        return ends, np.stack(masses, axis=1)

    def _support(self, log_sizes: Array, level_cells: int) -> tuple[FittedLaw, Array]:
        """Return a law on every block in use, and each size's masses on those."""
        ends, masses = self._masses(log_sizes)
        like = replace(self.law, level_cells=level_cells)
        law = law_on_blocks(like, self.lattice, ends, masses.mean(axis=0))
        return law, both_signs(masses)[:, both_signs(masses.mean(axis=0)) > 0]

    def likelihood(
        self, totals: Array, counts: Array, reach: Reach, censored: Array
    ) -> RowLikelihood:
        totals = np.where(censored, least_beyond(totals, self.lattice), totals)
        return _likelihood(self, totals, counts, reach, censored)

    def refitted(self, rows: PseudoRows) -> "RoundedJumps":
        tells = (rows.totals != 0) | (not self.law.sign_of_totals)
        rows = rows.where(tells & ~rows.is_busy & (rows.counts != 0))
        if not len(rows.totals):
            return self
        steps = np.rint(_bounded(rows.predictors[1]) / BIN_WIDTH)
        steps, groups = np.unique(steps, return_inverse=True)
        law, points = self._support(steps * BIN_WIDTH, _FIT_CELLS)
        masses = both_signs(self._masses(steps * BIN_WIDTH)[1])
        jumps = np.zeros(masses.shape)
        jumps[:, masses.mean(axis=0) > 0] = expected_jumps(
            law, points, groups, rows, self.nil_ratio
        )
        negative, positive = np.split(jumps, 2, axis=1)
        jumps = np.stack([negative[:, ::-1], positive], axis=1)

        overlaps, shares = self._overlaps(steps * BIN_WIDTH)[1], self.shares
        for _ in range(_INTERVAL_STEPS):
            ratios = jumps / np.maximum(shares @ overlaps, TINY)
            draws = shares * (ratios @ overlaps.transpose(0, 2, 1)).sum(axis=0)
            shares = (draws + PRIOR_JUMPS * self.shares) / (draws.sum() + PRIOR_JUMPS)
        strays = _STRAY * np.exp(-2 * (self.edges[1:] - self._median_draw).clip(0))
        shares = np.maximum(shares, strays * shares.any(axis=1, keepdims=True))
        return replace(self, shares=shares / shares.sum())

    def without_strays(self, n_jumps: float) -> "RoundedJumps":
        """Drop the top bins, in which none of so many draws is expected."""
        beyond = n_jumps * self.shares.sum(axis=0)[::-1].cumsum()[::-1]
        shares = self.shares[:, : max(np.count_nonzero(beyond > _LEAST_DRAWS), 1)]
        edges = self.edges[: shares.shape[1] + 1]
        return replace(self, edges=edges, shares=shares / shares.sum())

    def draws(self) -> tuple[Array, Array]:
        """Return the bins' sorted middles in the totals' units, and their shares."""
        middles = self.lattice * np.exp((self.edges[1:] + self.edges[:-1]) / 2)
        return np.append(-middles[::-1], middles), both_signs(self.shares)

    def with_draws(self, cdf: Callable[[Array], Array]) -> "RoundedJumps":
        """Return the jumps whose draws have this distribution function."""
        sizes = self.lattice * np.append(0, np.exp(self.edges[1:-1]))
        shares = np.array(
            [-np.diff(cdf(-sizes), append=0), np.diff(cdf(sizes), append=1)]
        )
        shares = shares.clip(0) * self.shares.any(axis=1, keepdims=True)
        return replace(self, shares=shares / shares.sum())

    @property
    def _median_draw(self) -> float:
        below = np.append(0, self.shares.sum(axis=0).cumsum())
        return float(np.interp(0.5, below, self.edges))

    def median(self, log_sizes: Array) -> Array:
        return self.lattice * np.ceil(np.exp(self._median_draw + _bounded(log_sizes)))

    def mean(self, log_sizes: Array, power: int = 1) -> Array:
        log_sizes = _bounded(log_sizes)
        steps = pd.unique(np.floor(log_sizes.ravel() / _MEAN_STEP))
        nodes = _MEAN_STEP * np.union1d(steps, np.append(steps + 1, 0))
        law, masses = self._support(nodes, _FIT_CELLS)
        return np.interp(log_sizes, nodes, masses @ law.atoms**power)

    def mixed(self, log_sizes: Array, shares: Array) -> FittedLaw:
        ends, masses = self._masses(_bounded(log_sizes))
        masses = self.law.rate * np.tensordot(shares, masses, 1)
        return law_on_blocks(self.law, self.lattice, ends, masses)

    def cdfs(self, means: Array, log_sizes: Array) -> tuple[Array, Array]:
        law, points = self._support(_bounded(log_sizes), _QUANTILE_CELLS)
        sizes = law.atoms / self.lattice
        low, high = (
            window(sizes[own], means.max() * points[-1, own], _TAIL)[end]
            if own.any()
            else 0
            for end, own in enumerate([sizes < 0, sizes > 0])
        )
        totals = _whole_ladder(low, high)
        below = np.empty((len(points), len(means), len(totals)))
        cells = cells_for_jumps(_QUANTILE_CELLS, means.clip(max=_RESOLVED))
        for n_cells in np.unique(cells):
            own = cells == n_cells
            for j, cdf in enumerate(_cdfs(law, points, means[own], totals, n_cells)):
                below[j, own] = cdf
        return totals * self.lattice, below


def _cdfs(
    law: FittedLaw, points: Array, means: Array, totals: Array, n_cells: int
) -> Iterator[Array]:
    """Yield each point's, (n_means, n_totals); the law is even within a bin."""
    reach = 1 + GROWTH / n_cells  # the widest bin, relative to its totals
    bins = bin_centres(reach * totals[0], reach * totals[-1], n_cells)
    classes, level_cells = (
        np.arange(len(means)).repeat(len(bins)),
        np.full(len(means), n_cells),
    )
    outcomes = Outcomes(np.tile(bins, len(means)), classes, 0 * classes, level_cells)
    widths = GROWTH ** level_of(bins, n_cells)
    ends = bins + widths / 2
    inside = ends.searchsorted(totals)
    missing = (ends[inside] - totals - 0.5) / widths[inside]
    found = engines(law, outcomes, Poisson(means), points)
    for engine, point in zip(found, points, strict=True):
        masses = engine.evaluate(point).values.clip(0).reshape(len(means), -1)
        masses /= masses.sum(axis=1, keepdims=True)
        yield masses.cumsum(axis=1)[:, inside] - masses[:, inside] * missing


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

    def busy_beyond(self, totals: Array, mean: Array, variance: Array) -> Array:
        """Return the probability of each total or more, under that density."""
        y, mean, variance = totals[:, None] - 1 / 2, mean[:, None], variance[:, None]
        if not self.has_both_signs:  # the root of a total is then nearly normal
            y, variance = np.sqrt(y), variance / (4 * mean)
            mean = np.sqrt(mean) - variance / (2 * np.sqrt(mean))
        return _single(special.ndtr((mean - y) / np.sqrt(variance)))

    def outliers(self, totals: Array, counts: Array, beyond: bool = False) -> Array:
        """Return `scaled.outlier_density` as the probability of a total, or of more."""
        y = _single(np.maximum(np.abs(totals), 1))[:, None]
        usual = _single(self.magnitudes[:, None] * jumps_given_any(counts))[:, None]
        return _single(OUTLIER_SHARE * -np.expm1(-counts))[:, None] * (
            usual / (y + usual) ** (1 if beyond else 2)
        )


def _likelihood(
    rounded: RoundedJumps, totals: Array, counts: Array, reach: Reach, censored: Array
) -> RowLikelihood:
    """Tabulate log p by x and by -b, for the totals that the rows need."""
    may_cancel, nil_ratio = not rounded.law.sign_of_totals, rounded.nil_ratio
    shown, is_counted = totals != 0, ~np.isnan(counts)
    unknown, known = (shown | may_cancel) & ~is_counted, shown & is_counted
    if not (unknown | known).any():
        return RowLikelihood(counts, [], nil_ratio)
    ends = reach.span(1, -reach.predictors[1, unknown | known])
    step = reach.step(1, WIDEST_STEP / (1 + known.any()))
    v = Axis.covering(*ends, step, spare=1)
    law, points = rounded._support(_bounded(-v.nodes), _FIT_CELLS)
    order = np.argsort(np.abs(law.atoms))
    jumps = _Jumps(law.atoms[order] / law.unit, points[:, order], may_cancel)

    # A total that is not tabulated is read at one close by, with the mean scaled alike.
    sizes = np.maximum(np.abs(totals) / law.unit, 1)
    close = np.exp(np.rint(np.log(sizes) / _TOTAL_STEP) * _TOTAL_STEP)
    close = np.rint(np.where(is_counted, sizes, close))
    cells, offsets = np.sign(totals) * close, np.log(close / sizes)

    parts, zeros = [], np.zeros(len(totals))
    for are_bounds in False, True:
        if not (own := unknown & (censored == are_bounds)).any():
            continue
        distinct, functions = np.unique(cells[own], return_inverse=True)
        growth = np.log(jumps.magnitudes)
        low, high = reach.log_means(own)
        # Where jumps cancel, a total grows only as the root of their number.
        top = (1 + may_cancel) * np.log(close[own].max()) + _BEYOND
        step = 2 ** np.floor(-min(high, top - _BEYOND) / 2 / np.log(2))
        step = reach.step(0, np.clip(step, _FINEST_STEP, WIDEST_STEP))
        ends = min(low + growth.min(), top), min(high + growth.max(), top)
        x = Axis.covering(*ends, step, SPARE_NODES)
        means = np.exp(x.nodes - growth[:, None])
        sums = _sums(law, points, distinct, are_bounds)
        values = _given_means(jumps, sums, distinct, means, x.step, are_bounds)
        table = SplineTable(values.transpose(1, 2, 0), x, v)
        spline = CubicSpline(-v.nodes[::-1], growth[::-1], bc_type="natural")
        functions = _scattered(functions, own)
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


def _sums(law: FittedLaw, points: Array, cells: Array, beyond: bool = False) -> Array:
    """Return f_k at these totals, or from them on: (n_sizes, n_totals, n_counts)."""
    classes = np.zeros(len(cells), dtype=int)
    bounds = bounds_of(law, cells * law.unit, np.full(len(cells), beyond))
    outcomes, places = law.locate(cells * law.unit, classes, np.ones(1), False, bounds)
    widths = GROWTH ** (level_of(outcomes.cells, law.level_cells) * (not beyond))
    pairs = zip(engines(law, outcomes, ONE_STEP, points), points, strict=True)
    found = np.array([engine.given_counts(point, _COUNTS) for engine, point in pairs])
    return _single(found.clip(0) / widths[:, None])[:, places]


def _given_means(
    jumps: _Jumps, sums: Array, totals: Array, means: Array, step: float, beyond: bool
) -> Array:
    """Return log p for mean counts of the shape (n_sizes, n_means)."""
    exact_share = (np.log2(BUSY / means)).clip(0, 1)[:, None]
    chances = log_poisson(_COUNTS[:, None], means[:, None]).clip(_LEAST_LOG / 2)
    found = sums @ _single(np.exp(chances) * exact_share)
    mean, square = jumps.moments(means)
    variance = np.maximum(means * square, (step * means * mean / 2) ** 2)
    busy = jumps.busy_beyond if beyond else jumps.busy
    found += _single(1 - exact_share) * busy(totals, means * mean, variance)
    found += jumps.outliers(totals, means, beyond)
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


def _bounded(log_sizes: Array) -> Array:
    return log_sizes.clip(-_WIDEST_LOG_SIZE, _WIDEST_LOG_SIZE)


def _whole_ladder(low: float, high: float) -> Array:
    """Return whole numbers from low to high: each one near zero, and fewer far out."""
    logs = np.arange(0, np.log(max(-low, high, 1)) + _QUANTILE_STEP, _QUANTILE_STEP)
    sizes = np.rint(np.exp(logs))
    return np.unique(np.concatenate([-sizes, [0], sizes]).clip(low, high))
