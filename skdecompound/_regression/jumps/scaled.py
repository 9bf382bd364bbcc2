"""Jumps that are a row's size factor times a draw from one `FittedLaw`.

Let f_k(v) be the density of v = log |total| under k jumps, for one sign of the total.
With K a normal kernel along v, a row of mean count m = exp(a) has

    p(a, v) = sum_k Poisson(k; m) * (K * f_k)(v) + outliers(a, v),
    T(a, v) = (K * log p)(a, v).

This is the expected log-likelihood of the total after jittering it by K. So its score
has mean zero whatever K's width, and edges, heaps and rounding are all smooth in it. A
row with a known count has binomial probabilities, of its jumps that are not nil, in
place of the Poisson ones. The outliers' logistic density bounds any one row's pull.

A censored row has P(log total >= v) under k jumps in place of f_k(v), and the same of
the outliers. On a lattice, its v lies half a unit below its bound.

Large counts stand on a geometric ladder, no coarser than the kernel.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, optimize, special, stats

from skdecompound._engine.count_laws import log_poisson
from skdecompound._engine.mixture import Mixture, shares_from_excess
from skdecompound._law.fitted import FittedLaw
from skdecompound._regression.jumps.base import (
    BLOCKS_PER_LOG,
    BUSY,
    PRIOR_JUMPS,
    JumpLaw,
    PseudoRows,
    block_ends,
    expected_jumps,
    law_on_blocks,
    least_beyond,
    magnitudes_of,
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
from skdecompound._regression.shares import shares_towards
from skdecompound._sample.outcomes import (
    GROWTH,
    Outcomes,
    bin_centres,
    level_of,
    whole_level,
)
from skdecompound._utils.typing import TINY, Array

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
# The kernel's deviation is this share of the interquartile range of a usual log total,
# which costs a few per cent of the information, within bounds that keep tables small.
_BLUR_SHARE, _BLURS = 0.15, (1 / 32, 1 / 4)
_BANDWIDTH = 0.5  # of the kernel on a step of EM from one jump, in its quartiles' range
_BINS_PER_KERNEL = 2  # at least, in its deviation: they add 2% to its variance
_QUANTILE_STEP = 0.005  # between the totals on which scaled laws are mixed
_WIDEST_TILT = 20.0  # as the log of the factor on the largest jump's mass
_SIZES = (  # the fields of FittedLaw that are in the units of the totals
    *("atoms", "size_ranges", "point_atoms", "point_sizes", "point_widths"),
    *("cell", "spacing", "typical_size", "zero_below"),
)
_ROUNDING = 1e-14  # of a difference of distribution functions


@dataclass(frozen=True, eq=False)
class ScaledJumps(JumpLaw):
    """The law of a jump at size factor one.

    Attributes
    ----------
    unit : float
        That of totals on a lattice, if the law is not on it; otherwise zero.
    blur : float
        The deviation of the kernel K.
    """

    law: FittedLaw
    unit: float = 0.0
    nil_ratio: float = 0.0
    blur: float = _BLURS[0]

    @property
    def lattice(self) -> float:
        return self.unit or self.law.unit

    def blurred_for(self, count: float) -> "ScaledJumps":
        """Choose the kernel for rows of so many jumps; it bridges a lattice's gaps.

        A log total's range is a log jump's over the root of the count.
        """
        blur = np.clip(_BLUR_SHARE * self._log_range() / np.sqrt(count), *_BLURS)
        gap = np.log1p(self.unit / self.median(np.zeros(1))[0])
        return replace(self, blur=float(max(blur, gap)))

    def likelihood(
        self, totals: Array, counts: Array, reach: Reach, censored: Array
    ) -> RowLikelihood:
        bounds = least_beyond(totals, self.lattice) - self.lattice / 2
        return blurred_likelihood(
            np.where(censored, bounds, totals),
            counts,
            censored,
            reach,
            self._given_counts,
            blur=self.blur,
            log_jump=float(np.log(self.median(np.zeros(1))[0])),
            cancels=self.law.kind.is_discrete and not self.law.sign_of_totals,
            nil_ratio=self.nil_ratio,
        )

    def refitted(self, rows: PseudoRows) -> "ScaledJumps":
        """Multiply the masses by EM's ratio, smoothed so that the density stays so."""
        rows = rows.where((rows.totals != 0) & ~rows.is_busy)
        if not len(rows.totals):
            return self
        rows = rows._replace(totals=rows.totals * np.exp(-rows.predictors[1]))
        shares, groups = (
            self.law.masses / self.law.rate,
            np.zeros(len(rows.totals), int),
        )
        jumps = expected_jumps(self.law, shares[None], groups, rows, self.nil_ratio)[0]
        # The width falls with the jumps as in Silverman's rule.
        width = _BANDWIDTH * self._log_range() * (jumps.sum() + 1) ** -0.2
        after, before = ndimage.gaussian_filter1d(
            [jumps + PRIOR_JUMPS * shares, shares], max(BLOCKS_PER_LOG * width, 1)
        )
        return self._with_shares(shares * after / before)

    def towards(self, other: "ScaledJumps", fraction: float) -> "ScaledJumps":
        shares = shares_towards(self.law.masses, other.law.masses, fraction)
        return self._with_shares(shares)

    def _log_range(self) -> float:
        """Return that between the quartiles of a jump's magnitude."""
        low, high = magnitudes_of(self.law).quantile(np.array([0.25, 0.75]))
        return float(np.log(high / low))

    def _with_shares(self, shares: Array) -> "ScaledJumps":
        masses = (shares / shares.sum()).clip(TINY**0.5)  # EM keeps the atoms it has
        return replace(self, law=replace(self.law, masses=masses))

    def _given_counts(self, counts: Array, edges: Array) -> Array:
        """Read the engine's bins onto cells of the log magnitude; see `GivenCounts`."""
        law, sign = self.law, self.law.sign_of_totals
        n_cells = int(whole_level(_BINS_PER_KERNEL * GROWTH / self.blur))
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
                narrow = np.minimum(centres * (edges[-1] - edges[-2]), 1)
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
        scaled = {name: getattr(self.law, name) * np.exp(log_size) for name in _SIZES}
        return replace(self, law=replace(self.law, **scaled))

    def with_larger_mean(self, factor: float) -> "ScaledJumps | None":
        """Tilt the law exponentially."""
        law, mean = self.law, factor * self.mean(np.zeros(1))[0]
        sizes = np.append(law.atoms, law.point_atoms)
        masses = np.append(law.masses, law.point_masses)
        reach = np.abs(sizes[masses > 0]).max()

        def tilted(tilt: float) -> Array:
            logs = np.log(masses, out=np.full(len(masses), -np.inf), where=masses > 0)
            return special.softmax(logs + tilt * sizes / reach)

        ends = -_WIDEST_TILT, _WIDEST_TILT
        if not tilted(ends[0]) @ sizes < mean < tilted(ends[1]) @ sizes:
            return None
        tilt = optimize.brentq(lambda tilt: tilted(tilt) @ sizes - mean, *ends)
        spread, points = np.split(law.rate * tilted(tilt), [len(law.atoms)])
        return replace(self, law=replace(law, masses=spread, point_masses=points))

    def mean(self, log_sizes: Array, power: int = 1) -> Array:
        measure = self.law.measure()
        moment = measure.masses @ measure.atoms**power / (measure.total_mass or 1.0)
        return np.exp(power * log_sizes) * moment

    def median(self, log_sizes: Array) -> Array:
        return np.exp(log_sizes) * magnitudes_of(self.law).quantile(0.5)

    def split(self, log_sizes: Array) -> tuple[Array, Array]:
        return np.zeros(log_sizes.shape), np.exp(log_sizes)

    def mixed(self, log_sizes: Array, shares: Array) -> FittedLaw:
        law, factors = self.law, np.exp(log_sizes)
        if not log_sizes.any():
            return law
        cell = law.cell * factors.min()
        ends = block_ends(magnitudes_of(law).values[-1] * factors.max() / cell + 1)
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
        measure = self.law.measure()
        jumps = measure.masses[None] / measure.total_mass
        laws = [Mixture(measure.atoms, m * jumps, np.ones(1)).law() for m in means]
        # Each busy law has totals of its own, which would be too many together.
        laws = [
            (_on_ladder(x) if m > BUSY else x, p)
            for m, (x, p) in zip(means, laws, strict=True)
        ]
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
        first, last = np.floor(np.divide(ends, _QUANTILE_STEP))
        ladder = np.exp(_QUANTILE_STEP * np.arange(first, last + 2))
        common = np.unique(np.outer(np.unique(np.sign(totals)), ladder))
        below = np.pad(below, ((0, 0), (1, 0)))
        places = [totals.searchsorted(common / f, "right") for f in np.exp(log_sizes)]
        return common, np.array([below[:, own] for own in places])


def _on_ladder(totals: Array) -> Array:
    steps = np.rint(np.log(np.abs(totals) + TINY) / _QUANTILE_STEP)
    return np.sign(totals) * np.exp(_QUANTILE_STEP * steps)


def blurred_likelihood(
    totals: Array,
    known_counts: Array,
    censored: Array,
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
    # One more cell holds all that lies below the table.
    by_sign = given_counts(counts, np.append(-np.inf, edges))
    densities = by_sign[signs.astype(int) + 1, :, 1:]
    densities[signs != 0] /= v.step

    def smoothed(values: Array) -> Array:
        return ndimage.gaussian_filter1d(
            values, blur / v.step, mode="nearest", truncate=_KERNEL_REACH
        )

    def logs(
        shares: Array, given: Array, of_outliers: Callable[[Array], Array]
    ) -> Array:
        """Return T for laws of the count, of the shape (n_signs, n_laws, n_cells)."""
        some = shares[:, 1:].sum(axis=1, keepdims=True)
        distances = v.nodes - log_jump - np.log(shares @ counts[:, None] / some)
        return smoothed(np.log(shares @ given + some * of_outliers(distances)))

    densities, parts = smoothed(densities.clip(0)), []
    if unknown.any():
        shares = _poisson_shares(counts, means)
        values = logs(shares, densities, outlier_density)
        if censored.any():
            beyond = smoothed(_survival(by_sign) * (counts > 0)[:, None])
            values = np.vstack([values, logs(shares, beyond[None], _outliers_beyond)])
        functions = np.select([censored, unknown], [len(signs), side_of_rows], -1)
        parts.append(
            Tabulated(SplineTable(values, a, v), functions, 0 * positions, positions)
        )
    if known.any():
        shares = _binomial_shares(counts, sizes, 1 / (1 + nil_ratio))
        values = logs(shares, densities, outlier_density)
        table = SplineTable(values.reshape(-1, 1, v.size), CONSTANT, v)
        functions = side_of_rows * len(sizes) + sizes.searchsorted(known_counts)
        functions = np.where(known, functions, -1)
        parts.append(Tabulated(table, functions, 0 * positions, positions))
    return RowLikelihood(known_counts, parts, nil_ratio)


def outlier_density(distances: Array) -> Array:
    """Return that of a log magnitude, at some distance from the usual one."""
    return OUTLIER_SHARE * special.expit(distances) * special.expit(-distances)


def _outliers_beyond(distances: Array) -> Array:
    return OUTLIER_SHARE * special.expit(-distances)


def _survival(by_sign: Array) -> Array:
    """Return P(total >= the middle of a cell), for each cell but the first."""
    negative, zero, positive = by_sign
    below = negative.sum(axis=1, keepdims=True) + zero + positive.cumsum(axis=1)
    return (1 - below + positive / 2)[:, 1:].clip(0)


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
