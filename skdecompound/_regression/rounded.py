"""Jumps of a few whole units, whose size varies: ``ceil(size factor * draw)`` units.

The log magnitude of a draw has a free histogram for each sign, with distribution
function F. At the log size factor b, a jump is j units with the probability

    F(log(j) - b) - F(log(j - 1) - b).

Here F(log 0) = 0. So jumps stay whole, and never vanish, however small the factor. The
histogram is estimated by EM: the engine's gradient gives the expected number of jumps
of each size behind the totals, and each such jump is a draw known only to lie in an
interval.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import repeat
from typing import Any, ClassVar

import numpy as np

from skdecompound._binning.levels import GROWTH, bin_centres, cells_for_jumps, level_of
from skdecompound._binning.outcomes import Outcomes
from skdecompound._engine.bounds import window
from skdecompound._engine.count_laws import CountLaw, KnownCount, Poisson, Stacked
from skdecompound._engine.engine import Engine
from skdecompound._engine.spans import span_stencil
from skdecompound._hidden.drift import over_relaxed
from skdecompound._law.fitted import FittedLaw
from skdecompound._regression.blocks import block_ends, both_signs, law_on_blocks
from skdecompound._regression.blurred import WIDEST_STEP, outlier_density
from skdecompound._regression.likelihood import Reach, RowLikelihood, Tabulated
from skdecompound._regression.marginal import PseudoRows
from skdecompound._regression.panel import Panel
from skdecompound._regression.spline import CONSTANT, SPARE_NODES, Axis, SplineTable
from skdecompound._regression.start import jumps_given_any
from skdecompound._typing import TINY, Array

WIDEST_LOG_SIZE = 20.0  # the log size factor up to which whole units are listed
_BIN_WIDTH = 1 / 8  # of the log draws at most, and between the size factors in EM
_LEAST_LOG_DRAW = -3.0  # such a draw is one unit until the size factor is twenty
_STRAY = 1e-6  # of the draws are spread over all bins, as EM cannot fill an empty one
_INTERVAL_STEPS = 10  # of EM for the intervals alone, which costs next to nothing
_FIT_CELLS, _QUANTILE_CELLS = 122, 1018  # totals are read in bins of at most 6% and 1%
_TAIL = 16.0  # as an exponent: the probability of totals beyond a table of cdfs
_FINEST_STEP = 1 / 32  # along a: the deviation of a log count of a thousand
_WIDEST_SHIFT = 8.0  # the step of an axis on which nothing moves
_LEAST_PROBABILITY = 1e-10  # above the noise of a transform
_MOST_EXACT_SIZES = 256  # factors at which the mean is computed, not interpolated


@dataclass(frozen=True, eq=False)
class RoundedJumps:
    """The law of the draws.

    Attributes
    ----------
    law : FittedLaw
        The jumps of all rows together, which give the unit and the kind of the totals.
    edges : ndarray of shape (n_bins + 1,)
        Of the log magnitude, in units.
    shares : ndarray of shape (2, n_bins)
        For negative and for positive draws.
    nil_ratio : float
        The nil jumps in a known count, for each real one.
    """

    scales: ClassVar[bool] = False
    law: FittedLaw
    edges: Array
    shares: Array
    nil_ratio: float = 0.0

    @classmethod
    def like(cls, law: FittedLaw, nil_ratio: float) -> "RoundedJumps":
        """Return draws that give these jumps at a size factor of one."""
        points = law.point_sizes / law.cell
        first, last = np.append(law.first, points), np.append(law.last, points)
        masses = np.append(law.masses, law.point_masses)
        ends = np.log(block_ends(np.abs([first, last])[:, masses > 0].max()))
        ends = np.append(_LEAST_LOG_DRAW, ends)
        pieces = np.ceil(np.diff(ends) / _BIN_WIDTH)
        edges = np.interp(
            np.arange(pieces.sum() + 1), np.append(0, pieces.cumsum()), ends
        )
        starts = np.minimum(np.abs(first), np.abs(last)) - 1
        below = ((np.exp(edges[1:, None]) - starts) / (last - first + 1)).clip(0, 1)
        shares = np.array([masses * (first < 0), masses * (first > 0)]) @ below.T
        shares = np.diff(shares / law.rate, prepend=0).clip(0)
        return cls(law, edges, _with_strays(shares), nil_ratio)

    def as_fields(self) -> dict[str, Any]:
        return vars(self) | {"law": self.law.as_fields()}

    @property
    def unit(self) -> float:
        return self.law.unit

    def shifted(self, log_size: float) -> "RoundedJumps":
        """Return the law whose size factor of one is this one's ``exp(log_size)``."""
        return replace(self, edges=self.edges + log_size)

    def _overlaps(self, log_sizes: Array) -> tuple[Array, Array]:
        """Return blocks' ends, and P(block | bin): (n_sizes, n_bins, n_blocks)."""
        ends = block_ends(np.exp(self.edges[-1] + log_sizes.max()))
        lows = log_sizes[:, None, None] + self.edges[:-1, None]
        below = ((np.log(ends) - lows) / np.diff(self.edges)[:, None]).clip(0, 1)
        return ends, np.diff(below, prepend=0)

    def _engine(
        self, log_sizes: Array, totals: Array, classes: Array, counts: CountLaw
    ) -> tuple[Iterator[Engine], Array, Array, Array]:
        """Return engines and points by size, each total's outcome, and bins' widths."""
        law, points = self._support(log_sizes, _FIT_CELLS)
        outcomes, places = law.locate(totals, classes, counts.exposures(1.0), False)
        levels = level_of(outcomes.cells, outcomes.level_cells[outcomes.classes])
        return _engines(law, outcomes, counts, points), points, places, GROWTH**levels

    def _support(self, log_sizes: Array, level_cells: int) -> tuple[FittedLaw, Array]:
        """Return a law on every block in use, and each size's masses on those."""
        ends, overlaps = self._overlaps(log_sizes)
        masses = self.shares @ overlaps
        like = replace(self.law, level_cells=level_cells)
        law = law_on_blocks(like, self.unit, ends, masses.mean(axis=0))
        return law, both_signs(masses)[:, both_signs(masses.mean(axis=0)) > 0]

    def _known(self, counts: Array) -> KnownCount:
        return KnownCount.of(counts, self.nil_ratio / (1 + self.nil_ratio))

    def likelihood(self, panel: Panel, reach: Reach) -> RowLikelihood:
        """Tabulate each distinct total's log probability, by a and by -b."""
        totals, (a, b) = panel.totals, reach.predictors
        shown, is_counted = totals != 0, ~np.isnan(panel.counts)
        step = reach.step(1, WIDEST_STEP if reach.margin or b.any() else _WIDEST_SHIFT)
        v = Axis.covering(*reach.span(1, -b), step, 0.0)

        def logs(totals: Array, classes: Array, counts: CountLaw) -> Array:
            engines, points, places, widths = self._engine(
                -v.nodes, totals, classes, counts
            )
            found = _probabilities(engines, points) / widths
            means = counts.exposures(1.0)[classes]
            cells = np.maximum(np.abs(totals) / self.unit, 1)
            jumps = np.abs(self.mean(-v.nodes)[:, None] / self.unit).clip(1)
            outliers = outlier_density(np.log(cells / jumps / jumps_given_any(means)))
            return np.log(found[:, places] - np.expm1(-means) * outliers / cells).T

        parts, zeros = [], np.zeros(len(totals))
        if (own := (shown | (not self.law.sign_of_totals)) & ~is_counted).any():
            low, high = reach.log_means(own)
            finest = np.clip(np.exp(-high / 2), _FINEST_STEP, WIDEST_STEP)
            moves = bool(reach.margin or np.ptp(a))
            step = reach.step(0, finest if moves else _WIDEST_SHIFT)
            axis = Axis.covering(low, high, step, a[own].min(), SPARE_NODES * moves)
            distinct, functions = np.unique(totals[own], return_inverse=True)
            classes = np.tile(np.arange(axis.size), len(distinct))
            values = logs(
                distinct.repeat(axis.size), classes, Poisson(np.exp(axis.nodes))
            )
            table = SplineTable(values.reshape(-1, axis.size, v.size), axis, v)
            parts.append(Tabulated(table, _scattered(functions, own), zeros))
        if (own := shown & is_counted).any():
            pairs = np.column_stack([totals, panel.counts])[own]
            pairs, functions = np.unique(pairs, axis=0, return_inverse=True)
            counts, classes = np.unique(pairs[:, 1], return_inverse=True)
            values = logs(pairs[:, 0], classes, self._known(counts))
            table = SplineTable(values[:, None], CONSTANT, v)
            parts.append(Tabulated(table, _scattered(functions.ravel(), own), zeros))
        return RowLikelihood(panel, parts, self.nil_ratio)

    def refitted(self, panel: Panel, pseudo: PseudoRows) -> "RoundedJumps":
        """Take a step of EM for the histogram.

        At masses nu, the expected number of jumps of size j behind some rows is nu_j *
        (d log-likelihood / d nu_j + the sum of their mean counts).
        """
        shown = (panel.totals[pseudo.rows] != 0) | (not self.law.sign_of_totals)
        rows, (a, b), weights = (values[..., shown] for values in pseudo)
        known, classes = ~np.isnan(panel.counts[rows]), np.zeros(len(rows), dtype=int)
        means = np.empty(0)
        if not known.all():
            means, nearest, _ = span_stencil(np.exp(a[~known]), 1.0)
            classes[~known] = nearest[0]
        sizes, classes[known] = np.unique(
            panel.counts[rows[known]], return_inverse=True
        )
        classes[known] += len(means)
        counts = Stacked.of(Poisson(means), self._known(sizes))
        steps, groups = np.unique(np.rint(b / _BIN_WIDTH), return_inverse=True)
        log_sizes = steps * _BIN_WIDTH
        engines, points, places, widths = self._engine(
            log_sizes, panel.totals[rows], classes, counts
        )
        expected = np.zeros(points.shape)
        exposures = np.bincount(groups, weights * counts.exposures(1.0)[classes])
        for group, (engine, point) in enumerate(zip(engines, points, strict=True)):
            own = groups == group
            seen = np.bincount(places[own], weights[own], len(widths))
            found = engine.evaluate(point)
            factors = seen / np.maximum(found.values, _LEAST_PROBABILITY)
            expected[group] = point * (
                engine.gradient(found, factors) + exposures[group]
            )

        overlaps, shares = self._overlaps(log_sizes)[1], self.shares
        used = both_signs((shares @ overlaps).mean(axis=0)) > 0
        jumps = np.zeros((len(points), len(used)))
        jumps[:, used] = expected.clip(0)
        negative, positive = np.split(jumps, 2, axis=1)
        jumps = np.stack([negative[:, ::-1], positive], axis=1)
        for _ in range(_INTERVAL_STEPS):
            ratios = jumps / np.maximum(shares @ overlaps, TINY)
            shares = shares * (ratios @ overlaps.transpose(0, 2, 1)).sum(axis=0)
            shares /= shares.sum()
        shares = over_relaxed(self.shares, shares)
        return replace(self, shares=_with_strays(shares / shares.sum()))

    def mean(self, log_sizes: Array) -> Array:
        """Return the mean jump at each of some log size factors."""
        nodes = np.unique(log_sizes) if log_sizes.size else np.zeros(1)
        if len(nodes) > _MOST_EXACT_SIZES:
            nodes = np.linspace(nodes[0], nodes[-1], _MOST_EXACT_SIZES)
        law, masses = self._support(nodes, _FIT_CELLS)
        return np.interp(log_sizes, nodes, masses @ law.atoms)

    def at(self, log_size: float) -> tuple[FittedLaw, float]:
        """Return a law, and the factor by which its jumps are multiplied."""
        return self.mixed(np.array([log_size]), np.ones(1)), 1.0

    def mixed(self, log_sizes: Array, shares: Array) -> FittedLaw:
        """Return the law of a jump whose log size factor is drawn with these shares."""
        ends, overlaps = self._overlaps(log_sizes)
        masses = self.shares @ np.tensordot(shares, overlaps, 1)
        return law_on_blocks(self.law, self.unit, ends, self.law.rate * masses)

    def cdfs(self, means: Array, log_sizes: Array) -> tuple[Array, Array]:
        """Return totals, and their cdf of the shape (n_sizes, n_means, n_totals)."""
        n_cells = int(cells_for_jumps(_QUANTILE_CELLS, means.max()))
        law, points = self._support(log_sizes, n_cells)
        sizes = law.atoms / self.unit
        low, high = (
            window(sizes[own], means.max() * points[-1, own], _TAIL)[end]
            if own.any()
            else 0
            for end, own in enumerate([sizes < 0, sizes > 0])
        )
        bins = bin_centres(low, high, n_cells)
        classes = np.arange(len(means)).repeat(len(bins))
        outcomes = Outcomes(
            np.tile(bins, len(means)),
            classes,
            0 * classes,
            np.full(len(means), n_cells),
        )
        found = _probabilities(_engines(law, outcomes, Poisson(means), points), points)
        below = found.reshape(len(points), len(means), -1).cumsum(axis=2)
        return bins * self.unit, below / below[..., -1:]


def _engines(
    law: FittedLaw, outcomes: Outcomes, counts: CountLaw, points: Array
) -> Iterator[Engine]:
    """Yield an engine for each point.

    With one sign, that of the smallest jumps serves all: it corrects its coarse
    lattices the least. With both signs, the length of a transform depends on the point.
    """
    if not law.sign_of_totals:
        return (law.engine(outcomes, counts, point)[0] for point in points)
    smallest = points[np.abs(points @ law.atoms).argmin()]
    return repeat(law.engine(outcomes, counts, smallest)[0], len(points))


def _probabilities(engines: Iterator[Engine], points: Array) -> Array:
    pairs = zip(engines, points, strict=True)
    return np.array([engine.evaluate(point).values.clip(0) for engine, point in pairs])


def _with_strays(shares: Array) -> Array:
    sides = shares.sum(axis=1, keepdims=True)
    return (1 - _STRAY) * shares + _STRAY * sides / shares.shape[1]


def _scattered(functions: Array, own: Array) -> Array:
    everywhere = np.full(len(own), -1)
    everywhere[own] = functions
    return everywhere
