"""The sample as a histogram on the working lattices. All later work sees only this.

With c_i rows at outcome i, the log-likelihood is ``sum_i c_i * log P(outcome i)``. Rows
of like time spans, or of like known counts, share a class, and so one law of totals.

The n_far of n rows beyond the ceiling are left out: each holds one huge jump, and by
Poisson thinning the other rows are a sample of the law without such jumps. Their rate
is ``-log(1 - n_far / n)``.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from skdecompound._sample.grid import Grid, Request, project
from skdecompound._sample.layout import Layout, choose_layout
from skdecompound._sample.outcomes import Outcomes, cells_for_jumps, locate
from skdecompound._sample.pilot import KnownCounts
from skdecompound._sample.records import bounds_in_cells, with_bounds
from skdecompound._sample.repeats import MAX_EXACT_JUMPS
from skdecompound._sample.table import Totals
from skdecompound._utils.typing import Array

_MAX_CLASSES = 160  # a budget of time, since each class costs its own transforms
# The width of a class: in deviations of the number of jumps, and in the log of the
# Brownian variance. What is left of either error is of second order.
_CLASS_DEVIATIONS, _CLASS_LOG_VARIANCE = 0.25, 0.15
_LEAST_SPREAD_SHARE = 0.02  # of the rate, left to a density beside exact amounts
_PADDING_JUMPS = 0.01  # in the whole sample, shared by all atoms so that none is empty


@dataclass(frozen=True, eq=False)
class BinnedSample:
    """The counts of the outcomes.

    Attributes
    ----------
    weights : ndarray of shape (n_outcomes,)
        How many rows had each outcome.
    spans : ndarray of shape (n_classes,)
        The mean span of each class, in steps.
    far_masses : ndarray of shape (n_far_atoms,)
        The masses per step at ``layout.far``.
    n_far : float
        The number of rows beyond the ceiling.
    known : KnownCounts or None
        The rows whose number of jumps is known.
    """

    layout: Layout
    outcomes: Outcomes
    weights: Array
    spans: Array
    far_masses: Array
    n_far: float
    known: KnownCounts | None = None

    @property
    def grid(self) -> Grid:
        return self.layout.grid

    @property
    def classes(self) -> Array:
        return self.outcomes.classes

    @property
    def counts(self) -> Array:
        """The number of jumps in each class, or NaN where it is unknown."""
        return _class_counts(self.spans, self.known)

    @property
    def expected_jumps(self) -> Array:
        """The known count of each class, or else the pilot's mean."""
        return _expected_jumps(self.layout, self.spans, self.counts)

    @cached_property
    def typical_count(self) -> float:
        """The harmonic mean of the expected jumps, over the non-zero totals."""
        weights = self.weights * (self.outcomes.cells != 0)
        inverses = weights @ (1 / self.expected_jumps.clip(1)[self.classes])
        return float(weights.sum() / inverses) if inverses else 1.0

    @property
    def has_high_counts(self) -> bool:
        """Whether counts are known, and so high that totals are nearly normal."""
        return self.known is not None and self.typical_count > MAX_EXACT_JUMPS

    @property
    def first_nil_rate(self) -> Array:
        """The pilot's rate of nil jumps, of shape (1,); or (0,) if none is fitted."""
        return np.empty(0) if self.known is None else self.known.nil_rate

    @cached_property
    def cells(self) -> Array:
        """The outcomes as whole cells, for the losses that work on one lattice."""
        return self.outcomes.cells.astype(int)

    @cached_property
    def n(self) -> float:
        return float(self.weights.sum())

    @cached_property
    def n_zeros(self) -> float:
        return float(self.weights[self.outcomes.cells == 0].sum())

    @cached_property
    def extent(self) -> tuple[int, int]:
        cells = self.outcomes.cells
        return min(int(cells.min()), 0), max(int(cells.max()), 0)

    @cached_property
    def span(self) -> int:
        """The number of cells from the lowest total or atom to the highest."""
        ends = self.extent + self.grid.extent
        return max(ends) - min(ends)

    @property
    def on_one_lattice(self) -> bool:
        widest = max(map(abs, self.extent + self.grid.extent))
        return widest <= self.layout.level_cells and not self.grid.exact.any()

    @cached_property
    def quiet_share(self) -> float:
        """The share of rows that show no jump."""
        sizes = self.outcomes.cells * self.grid.cell
        return self.layout.kind.quiet_share(
            sizes, self.spans[self.classes], self.weights
        )

    @property
    def pilot_rate(self) -> float:
        """Return -log(share of rows without a jump), counting at least half a row.

        That is the rate per step if all spans are equal, and less than it otherwise.
        """
        return float(-np.log(max(self.quiet_share, 0.5 / self.n)))

    def histogram(self, size: int) -> Array:
        """Return the share of the rows in each cell of a periodic array."""
        return np.bincount(self.cells % size, self.weights / self.n, size)

    def empirical_masses(self, n_jumps: float = 1.0) -> Array:
        """Return the paper's sample measure: each total taken for one jump, or more."""
        sizes = self.outcomes.cells * self.grid.cell
        jumps = np.abs(sizes) > self.reach_of_noise
        masses = n_jumps * self.weights[jumps] / self.n
        return project(self.grid.atoms, sizes[jumps] / n_jumps, masses)

    @property
    def reach_of_noise(self) -> float:
        """The size up to which a total passes for Brownian noise alone."""
        return self.layout.kind.reach_of_noise(self.layout.request)

    def carried_to_zero(self, masses: Array) -> Array:
        """Return a start's masses, with any that the totals can't show filled in."""
        return self.layout.kind.carried_to_zero(masses, self.grid, self.reach_of_noise)

    @cached_property
    def pilot_masses(self) -> Array:
        """A first guess at the masses, with a little on every atom."""
        grid, kind, pilot = self.grid, self.layout.kind, self.layout.pilot
        padding = _PADDING_JUMPS / self.n / len(grid)
        if kind.is_noisy:
            rows = self.outcomes.cells, self.spans[self.classes], self.weights
            masses = self.empirical_masses(kind.jumps_in_total(*rows))
            return self.carried_to_zero(masses) + padding
        masses, spread = np.zeros(len(grid)), ~grid.exact
        masses[grid.exact] = self.layout.amount_masses
        if spread.any():
            shape = project(grid.atoms[spread], *pilot.measure)
            rest = max(pilot.rate - masses.sum(), _LEAST_SPREAD_SHARE * pilot.rate)
            masses[spread] = shape * rest / shape.sum()
        return masses + padding


def binned_sample(
    totals: Totals, request: Request, origin: float = 0.0, noise: float = 0.0
) -> BinnedSample:
    """Lay out a fit and bin its totals, given the drift and the noise of a step."""
    return bin_totals(totals, choose_layout(totals, request, origin, noise))


def bin_totals(totals: Totals, layout: Layout) -> BinnedSample:
    """Count the rows at each outcome of a layout, which may be another sample's."""
    kind, pilot, grid = layout.kind, layout.pilot, layout.grid
    sizes = totals.without_drift(layout.origin)
    jumps = pilot.largest_jumps(totals, layout.origin)
    near = (np.abs(jumps) <= layout.ceiling) & (totals.weights > 0)
    if not near.any():
        raise ValueError(
            "Every total is thousands of times larger than the jump sizes on the grid. "
            "Give support or grid in the units of the data."
        )
    far_masses, far_weights = np.zeros(len(layout.far.values)), totals.weights[~near]
    if (n_far := float(far_weights.sum())) and len(far_masses):
        far_rate = -np.log1p(-n_far / totals.n)
        far_masses = project(
            layout.far.values, jumps[~near], far_weights * far_rate / n_far
        )

    classes = pilot.classes_of(totals.where(near), partial(_by_span, layout=layout))
    sizes, weights = kind.on_unit(sizes[near] * classes.factors), totals.weights[near]
    cells = kind.to_cells(sizes, grid.cell, pilot.zero_below)
    cells, of_rows, weights = kind.blurred(cells, classes.of_rows, weights, grid.cell)
    counts = _class_counts(classes.spans, classes.known)
    expected = _expected_jumps(layout, classes.spans, counts)
    equivalent = pilot.equivalent_jumps(expected, ~np.isnan(counts))
    outcomes, position = locate(
        cells,
        of_rows,
        cells_for_jumps(layout.level_cells, equivalent),
        sizes,
        grid.cell,
        layout.sums,
        layout.resolves_sums(expected)[of_rows],
    )
    if totals.bounds is not None:
        drifts = totals.drifts(layout.origin)[near, None]
        bounds = bounds_in_cells(kind, totals.bounds[near], drifts, grid.cell)
        outcomes, position = with_bounds(outcomes, position, bounds)
    rows = np.bincount(position, weights)
    return BinnedSample(
        layout, outcomes, rows, classes.spans, far_masses, n_far, classes.known
    )


def _by_span(spans: Array, layout: Layout) -> Array:
    """Return each row's class.

    At the mean span, the first-order errors of a class cancel. Classes are equally wide
    in ``2 * sqrt(expected jumps)``, on which scale a Poisson count has deviation one.
    """
    position = 2 * np.sqrt(layout.pilot.rate * spans) / _CLASS_DEVIATIONS
    if layout.kind.is_noisy:
        position += np.log(spans) / _CLASS_LOG_VARIANCE
    position = np.rint(position - position.min())
    while len(pd.unique(position)) > _MAX_CLASSES:
        position //= 2
    return pd.factorize(position, sort=True)[0]


def _class_counts(spans: Array, known: KnownCounts | None) -> Array:
    counts = np.empty(0) if known is None else known.of_classes
    return np.append(np.full(len(spans) - len(counts), np.nan), counts)


def _expected_jumps(layout: Layout, spans: Array, counts: Array) -> Array:
    return np.where(np.isnan(counts), layout.pilot.rate * spans, counts)
