"""The sample as a histogram on the working lattices. All later work sees only this."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skdecompound._binning.grid import Grid, project
from skdecompound._binning.layout import Layout
from skdecompound._binning.outcomes import Outcomes, locate
from skdecompound._binning.table import Table, Totals
from skdecompound._typing import Array

_MAX_EXACT_SPANS = 16
_MAX_CLASSES = 160


@dataclass(frozen=True, eq=False)
class BinnedSample:
    """``weights[i]`` rows had outcome i, over a span of ``spans[classes[i]]``."""

    layout: Layout
    outcomes: Outcomes
    weights: Array
    spans: Array
    far_masses: Array
    n_far: float

    @property
    def grid(self) -> Grid:
        return self.layout.grid

    @property
    def classes(self) -> Array:
        return self.outcomes.classes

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
        """Jumps in a step, judged by the rows without any."""
        return float(-np.log(max(self.quiet_share, 0.5 / self.n)))

    def histogram(self, size: int) -> Array:
        """Return the share of the rows in each cell of a circle."""
        return np.bincount(self.cells % size, self.weights / self.n, size)

    def empirical_masses(self) -> Array:
        """Return the paper's sample measure: each total taken for one jump."""
        sizes = self.outcomes.cells * self.grid.cell
        jumps = np.abs(sizes) > 2.5 * self.layout.kind.noise
        return project(self.grid.atoms, sizes[jumps], self.weights[jumps] / self.n)

    @cached_property
    def pilot_masses(self) -> Array:
        """A first guess at the masses, with a little on every atom."""
        grid, kind, pilot = self.grid, self.layout.kind, self.layout.pilot
        masses, spread = np.zeros(len(grid)), ~grid.exact
        if kind.is_noisy:
            masses = self.empirical_masses()
        else:
            masses[grid.exact] = self.layout.amount_masses
        if spread.any() and not kind.is_noisy:
            measure = pilot.measure
            if grid.exact.any():
                alone = self.layout.sums.find(measure.values / grid.cell) < 0
                measure = measure.where(alone)
            shape = project(grid.atoms[spread], *measure)
            rest = max(pilot.rate - masses.sum(), 0.02 * pilot.rate)
            masses[spread] = shape * rest / (shape.sum() or 1.0)
        return masses + 0.01 / self.n / len(grid)


def bin_totals(totals: Totals, layout: Layout) -> BinnedSample:
    kind, pilot, grid = layout.kind, layout.pilot, layout.grid
    sizes = totals.without_drift(layout.origin)
    jumps = pilot.largest_jumps(sizes, totals.spans)
    near = (np.abs(jumps) <= layout.ceiling) & (totals.weights > 0)
    if not near.any():
        raise ValueError(
            "Every total is thousands of times larger than the jump sizes on the grid. "
            "Give support or grid in the units of the data."
        )
    far_masses, far_weights = np.zeros(len(layout.far.values)), totals.weights[~near]
    if (n_far := float(far_weights.sum())) and len(far_masses):
        # Such a total is one huge jump; the other rows are a sample without any.
        far_rate = -np.log1p(-n_far / totals.n)
        far_masses = project(
            layout.far.values, jumps[~near], far_weights * far_rate / n_far
        )

    sizes, weights = kind.on_unit(sizes[near]), totals.weights[near]
    cells = kind.to_cells(sizes, grid.cell, pilot.zero_below)
    classes, spans = np.zeros(len(cells), dtype=int), np.ones(1)
    if totals.spans is not None:
        classes, spans = _exposure_classes(totals.spans[near], weights, layout)
    outcomes, position = locate(
        cells,
        classes,
        layout.cells_per_level(spans),
        sizes,
        grid.cell,
        layout.sums,
        layout.resolves_sums(spans)[classes],
    )
    counts = np.bincount(position, weights)
    return BinnedSample(layout, outcomes, counts, spans, far_masses, n_far)


def _exposure_classes(
    spans: Array, weights: Array, layout: Layout
) -> tuple[Array, Array]:
    """Group like spans, each group at its mean so that first-order errors cancel."""
    if len(np.unique(spans[:256])) <= _MAX_EXACT_SPANS:
        distinct = np.unique(spans)
        if len(distinct) <= _MAX_EXACT_SPANS:
            return distinct.searchsorted(spans), distinct
    # Classes narrow as the jumps in a row grow many, to stay within Poisson noise.
    position = 8 * np.sqrt(layout.pilot.rate * spans)
    if layout.kind.is_noisy:
        position += np.log(spans) / 0.15
    position = np.rint(position - position.min())
    if position.max() > _MAX_CLASSES:
        while len(distinct := np.unique(position)) > _MAX_CLASSES:
            position = position // 2
        position = distinct.searchsorted(position)
    classes = position.astype(int)
    numbers = np.cumsum(np.bincount(classes) > 0) - 1
    return numbers[classes], Table.pooled(classes, spans, weights).values
