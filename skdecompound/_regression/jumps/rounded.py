"""Jumps of a few whole units, whose size varies: ``ceil(size factor * draw)`` units.

The log magnitude of a draw has a free histogram for each sign, with distribution
function F. At the log size factor b, a jump is j units with the probability

    F(log(j) - b) - F(log(j - 1) - b).

Here F(log 0) = 0. So jumps stay whole, and never vanish, however small the factor. The
histogram is estimated by EM: each jump that is expected behind the totals is a draw
known only to lie in an interval.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from skdecompound._binning.levels import GROWTH, bin_centres, cells_for_jumps, level_of
from skdecompound._binning.outcomes import Outcomes
from skdecompound._engine.bounds import window
from skdecompound._engine.count_laws import Poisson
from skdecompound._jumps.base import JumpLaw, PseudoRows
from skdecompound._jumps.blocks import block_ends, both_signs, law_on_blocks
from skdecompound._jumps.expected_jumps import PRIOR_JUMPS, engines, expected_jumps
from skdecompound._jumps.lattice_table import lattice_likelihood
from skdecompound._jumps.row_likelihood import Reach, RowLikelihood
from skdecompound._law.fitted import FittedLaw
from skdecompound._shares import shares_towards
from skdecompound._typing import TINY, Array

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
_MOST_EXACT_SIZES = 256  # factors at which the mean is computed, not interpolated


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

    def likelihood(self, totals: Array, counts: Array, reach: Reach) -> RowLikelihood:
        return lattice_likelihood(
            totals,
            counts,
            reach,
            lambda log_sizes: self._support(_bounded(log_sizes), _FIT_CELLS),
            may_cancel=not self.law.sign_of_totals,
            nil_ratio=self.nil_ratio,
        )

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
        nodes = np.sort(pd.unique(log_sizes.ravel())) if log_sizes.size else np.zeros(1)
        if len(nodes) > _MOST_EXACT_SIZES:
            nodes = np.linspace(nodes[0], nodes[-1], _MOST_EXACT_SIZES)
        law, masses = self._support(nodes, _FIT_CELLS)
        return np.interp(log_sizes, nodes, masses @ law.atoms**power)

    def mixed(self, log_sizes: Array, shares: Array) -> FittedLaw:
        ends, masses = self._masses(_bounded(log_sizes))
        masses = self.law.rate * np.tensordot(shares, masses, 1)
        return law_on_blocks(self.law, self.lattice, ends, masses)

    def cdfs(self, means: Array, log_sizes: Array) -> tuple[Array, Array]:
        """Read the engine's bins, and take the law to be even within each."""
        n_cells = int(
            cells_for_jumps(_QUANTILE_CELLS, np.median(means).clip(max=_RESOLVED))
        )
        law, points = self._support(_bounded(log_sizes), n_cells)
        sizes = law.atoms / self.lattice
        low, high = (
            window(sizes[own], means.max() * points[-1, own], _TAIL)[end]
            if own.any()
            else 0
            for end, own in enumerate([sizes < 0, sizes > 0])
        )
        bins = bin_centres(low, high, n_cells)
        classes = np.arange(len(means)).repeat(len(bins))
        level_cells = np.full(len(means), n_cells)
        outcomes = Outcomes(
            np.tile(bins, len(means)), classes, 0 * classes, level_cells
        )

        widths = GROWTH ** level_of(bins, n_cells)
        totals = _whole_ladder(bins[0] - widths[0] // 2, bins[-1] + widths[-1] // 2)
        ends = bins + widths / 2
        inside = ends.searchsorted(totals)
        missing = (ends[inside] - totals - 0.5) / widths[inside]
        below = np.empty((len(points), len(means), len(totals)))
        found = engines(law, outcomes, Poisson(means), points)
        for own, engine, point in zip(below, found, points, strict=True):
            masses = engine.evaluate(point).values.clip(0).reshape(len(means), -1)
            masses /= masses.sum(axis=1, keepdims=True)
            masses.cumsum(axis=1).take(inside, axis=1, out=own, mode="clip")
            own -= masses.take(inside, axis=1) * missing
        return totals * self.lattice, below


def _bounded(log_sizes: Array) -> Array:
    return log_sizes.clip(-_WIDEST_LOG_SIZE, _WIDEST_LOG_SIZE)


def _whole_ladder(low: float, high: float) -> Array:
    """Return whole numbers from low to high: each one near zero, and fewer far out."""
    logs = np.arange(0, np.log(max(-low, high, 1)) + _QUANTILE_STEP, _QUANTILE_STEP)
    sizes = np.rint(np.exp(logs))
    return np.unique(np.concatenate([-sizes, [0], sizes]).clip(low, high))
