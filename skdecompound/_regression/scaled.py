"""Jumps that are a row's size factor times a draw from one `FittedLaw`."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy import optimize, special

from skdecompound._binning.levels import GROWTH, bin_centres, cells_for_jumps, level_of
from skdecompound._binning.outcomes import Outcomes
from skdecompound._binning.table import Table
from skdecompound._engine.mixture import Mixture
from skdecompound._law.fitted import FittedLaw
from skdecompound._regression.blocks import block_ends, law_on_blocks
from skdecompound._regression.blurred import blurred_likelihood
from skdecompound._regression.likelihood import MAX_LOG_MEAN, Reach, RowLikelihood
from skdecompound._regression.panel import Panel
from skdecompound._regression.start import jumps_given_any
from skdecompound._typing import Array

# The kernel's deviation is this share of the interquartile range of a usual log total,
# which costs a few per cent of the information, within bounds that keep tables small.
_BLUR_SHARE, _BLURS = 0.15, (1 / 32, 1 / 4)
_LEVEL_CELLS = 255  # a bin is then at most as wide as the narrowest kernel
_QUANTILE_STEP = 0.005  # between the totals on which scaled laws are mixed
_WIDEST_TILT = 20.0  # as the log of the factor on the largest jump's mass
_SIZES = (  # the fields of FittedLaw that are in the units of the totals
    *("atoms", "size_ranges", "point_atoms", "point_sizes", "point_widths"),
    *("cell", "spacing", "typical_size", "zero_below"),
)
_ROUNDING = 1e-14  # of a difference of distribution functions


@dataclass(frozen=True, eq=False)
class ScaledJumps:
    """The law of a jump at size factor one; its rate does not matter.

    Attributes
    ----------
    unit : float
        That of totals on a lattice, if the law is not on it; otherwise zero.
    nil_ratio : float
        The nil jumps in a known count, for each real one.
    """

    scales: ClassVar[bool] = True
    law: FittedLaw
    unit: float = 0.0
    nil_ratio: float = 0.0

    def as_fields(self) -> dict[str, Any]:
        return vars(self) | {"law": self.law.as_fields()}

    def magnitudes(self) -> Table:
        measure = self.law.measure()
        return Table.of(np.abs(measure.atoms), measure.masses)

    def blur(self, panel: Panel, predictors: Array, for_sizes: bool) -> float:
        """Choose the kernel. To show size effects, it must bridge a lattice's gaps.

        A usual log total's range is a log jump's over the root of the usual count.
        """
        low, median, high = self.magnitudes().quantile(np.array([0.25, 0.5, 0.75]))
        if self.law.kind.is_discrete and not for_sizes:
            return _BLURS[0]
        shown = panel.totals != 0
        counts = jumps_given_any(np.exp(predictors[0, shown].clip(max=MAX_LOG_MEAN)))
        usual = np.exp(np.average(np.log(counts), weights=panel.weights[shown]))
        blur = np.clip(_BLUR_SHARE * np.log(high / low) / np.sqrt(usual), *_BLURS)
        blur = max(blur, np.log1p((self.unit or self.law.unit) / median))
        # Rounded, so that it stays the same while the fit settles.
        return float(2 ** (np.rint(2 * np.log2(blur)) / 2))

    def likelihood(
        self, panel: Panel, reach: Reach, for_sizes: bool = False
    ) -> RowLikelihood:
        magnitudes = self.magnitudes()
        return blurred_likelihood(
            panel,
            reach,
            self._given_counts,
            blur=self.blur(panel, reach.predictors, for_sizes),
            log_jump=float(np.log(magnitudes.quantile(0.5))),
            cancels=self.law.kind.is_discrete and not self.law.sign_of_totals,
            nil_ratio=self.nil_ratio,
        )

    def _given_counts(self, counts: Array, edges: Array) -> Array:
        """Read the engine's bins onto cells of the log magnitude; see `GivenCounts`."""
        law, sign = self.law, self.law.sign_of_totals
        n_cells = int(
            cells_for_jumps(_LEVEL_CELLS, counts[-1].clip(max=_BLURS[0] ** -2))
        )
        limits = np.exp(edges) / law.fine_cell
        top = limits[-1] + 1
        bins = bin_centres(-top * (sign <= 0), top * (sign >= 0), n_cells)
        whole = np.zeros(len(bins), dtype=int)
        engine, point = law.engine(
            Outcomes(bins, whole, whole, np.array([n_cells])), np.ones(1)
        )
        probabilities = engine.given_counts(point, counts).T.clip(0)
        found = np.zeros((3, len(counts), len(edges) - 1))
        found[1] = probabilities[:, bins == 0] * law.kind.is_discrete
        for side in {sign} if sign else {-1, 1}:
            own = np.flatnonzero(side * bins > 0)[:: int(side)]
            centres = np.abs(bins[own])
            widths = GROWTH ** level_of(centres, n_cells)
            if law.unit:
                # A point is shared between two cells, like a bin one cell wide.
                narrow = np.minimum(centres * (edges[1] - edges[0]), 1)
                widths = np.where(widths == 1, narrow, widths)
            ends = np.column_stack([centres - widths / 2, centres + widths / 2])
            ends[0, 0] *= bool(law.unit)
            places = np.arange(len(own))[:, None] + [0, 1]
            places = np.interp(limits, ends.ravel(), places.ravel())
            inside = places.astype(int).clip(max=len(own) - 1)
            masses = probabilities[:, own]
            below = masses.cumsum(axis=1)[:, inside]
            below -= masses[:, inside] * (inside + 1 - places)
            found[1 + int(side)] = np.diff(below)
        return found

    def shifted(self, log_size: float) -> "ScaledJumps":
        """Return the law whose size factor of one is this one's ``exp(log_size)``."""
        scaled = {name: getattr(self.law, name) * np.exp(log_size) for name in _SIZES}
        return replace(self, law=replace(self.law, **scaled))

    def with_mean(self, mean: float) -> "ScaledJumps":
        """Return the nearest law of this mean jump, if any: an exponential tilt."""
        law = self.law
        sizes = np.append(law.atoms, law.point_atoms)
        masses = np.append(law.masses, law.point_masses)
        reach = np.abs(sizes[masses > 0]).max()

        def tilted(tilt: float) -> Array:
            logs = np.log(masses, out=np.full(len(masses), -np.inf), where=masses > 0)
            return special.softmax(logs + tilt * sizes / reach)

        ends = -_WIDEST_TILT, _WIDEST_TILT
        if not tilted(ends[0]) @ sizes < mean < tilted(ends[1]) @ sizes:
            return self
        tilt = optimize.brentq(lambda tilt: tilted(tilt) @ sizes - mean, *ends)
        spread, points = np.split(law.rate * tilted(tilt), [len(law.atoms)])
        return replace(self, law=replace(law, masses=spread, point_masses=points))

    def mean(self, log_sizes: Array) -> Array:
        """Return the mean jump at each of some log size factors."""
        measure = self.law.measure()
        return np.exp(log_sizes) * (measure.mean() if measure.total_mass else 0.0)

    def at(self, log_size: float) -> tuple[FittedLaw, float]:
        """Return a law, and the factor by which its jumps are multiplied."""
        return self.law, float(np.exp(log_size))

    def mixed(self, log_sizes: Array, shares: Array) -> FittedLaw:
        """Return the law of a jump whose log size factor is drawn with these shares."""
        law, factors = self.law, np.exp(log_sizes)
        if not log_sizes.any():
            return law
        cell = law.cell * factors.min()
        ends = block_ends(self.magnitudes().values[-1] * factors.max() / cell + 1)
        edges = cell * np.append(0, ends[:-1] + 0.5)
        below = [
            sum(
                share * law.cdf(side * edges / f)
                for share, f in zip(shares, factors, strict=True)
            )
            for side in (-1, 1)
        ]
        masses = np.array([-np.diff(below[0], append=0), np.diff(below[1], append=1)])
        masses *= masses > _ROUNDING
        return law_on_blocks(law, cell, ends, law.rate * masses / masses.sum())

    def cdfs(self, means: Array, log_sizes: Array) -> tuple[Array, Array]:
        """Return totals, and their cdf of the shape (n_sizes, n_means, n_totals)."""
        measure = self.law.measure()
        jumps = measure.masses[None] / measure.total_mass
        laws = [Mixture(measure.atoms, m * jumps, np.ones(1)).law() for m in means]
        totals = np.unique(np.concatenate([law[0] for law in laws]))
        below = np.array(
            [
                np.bincount(totals.searchsorted(x), p, len(totals)).cumsum()
                for x, p in laws
            ]
        )
        below /= below[:, -1:]
        if not log_sizes.any():
            return totals, below[None]
        logs = np.log(np.abs(totals[totals != 0]))
        ends = logs.min() + log_sizes.min(), logs.max() + log_sizes.max()
        ladder = np.exp(np.arange(ends[0], ends[1] + _QUANTILE_STEP, _QUANTILE_STEP))
        common = np.unique(np.outer(np.unique(np.sign(totals)), ladder))
        below = np.pad(below, ((0, 0), (1, 0)))
        places = [totals.searchsorted(common / f, "right") for f in np.exp(log_sizes)]
        return common, np.array([below[:, own] for own in places])
