"""The sample as a histogram on the working lattice. All later work sees only this."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skdecompound._binning.grid import Grid, project
from skdecompound._binning.layout import Layout
from skdecompound._binning.table import Totals
from skdecompound._typing import Array

_MAX_EXACT_SPANS = 16
_MAX_CLASSES = 96


@dataclass(frozen=True, eq=False)
class BinnedSample:
    """``weights[i]`` rows of span ``spans[classes[i]]`` fell in cell ``cells[i]``."""

    layout: Layout
    cells: Array
    classes: Array
    weights: Array
    spans: Array
    far_masses: Array
    n_far: float

    @property
    def grid(self) -> Grid:
        return self.layout.grid

    @cached_property
    def n(self) -> float:
        return float(self.weights.sum())

    @cached_property
    def n_zeros(self) -> float:
        return float(self.weights[self.cells == 0].sum())

    @cached_property
    def extent(self) -> tuple[int, int]:
        return min(int(self.cells.min()), 0), max(int(self.cells.max()), 0)

    @cached_property
    def span(self) -> int:
        """The number of cells from the lowest total or atom to the highest."""
        ends = self.extent + self.grid.extent
        return max(ends) - min(ends)

    @cached_property
    def quiet_share(self) -> float:
        """The share of rows that show no jump."""
        if not self.layout.noise:
            return self.n_zeros / self.n
        deviation = (
            self.layout.noise / self.grid.cell * np.sqrt(self.spans[self.classes])
        )
        within = self.weights[np.abs(self.cells) <= deviation].sum()
        return float(min(within / self.n / 0.7, 1.0))

    @property
    def rough_rate(self) -> float:
        """Jumps in a step, judged by the rows without any."""
        return float(-np.log(max(self.quiet_share, 0.5 / self.n)))

    def histogram(self, size: int) -> Array:
        """Return the share of the rows in each cell of a circle."""
        return np.bincount(self.cells % size, self.weights / self.n, size)

    def empirical_masses(self) -> Array:
        """Return the paper's sample measure: each total taken for one jump."""
        sizes = self.cells * self.grid.cell
        jumps = np.abs(sizes) > 2.5 * self.layout.noise
        return project(self.grid.atoms, sizes[jumps], self.weights[jumps] / self.n)


def to_cells(sizes: Array, cell: float, zero_below: float | None) -> Array:
    """Round to cells, as floats. Given a threshold, only zeros reach cell zero."""
    # The inner rounding keeps noise from deciding totals halfway between two cells.
    cells = np.rint(np.round(sizes / cell, 4))
    if zero_below is None:
        return cells
    return np.where(cells == 0, np.sign(sizes) * (np.abs(sizes) > zero_below), cells)


def bin_totals(totals: Totals, layout: Layout) -> BinnedSample:
    sizes = totals.without_drift(layout.origin)
    if layout.unit and not layout.noise:
        sizes = np.rint(sizes / layout.unit) * layout.unit
    cells = to_cells(
        sizes, layout.grid.cell, None if layout.noise else layout.zero_below
    )
    near = (np.abs(cells) <= layout.reach) & (totals.weights > 0)
    if not near.any():
        raise ValueError(
            "Every total is thousands of times larger than the jump sizes on the grid. "
            "Give support or grid in the units of the data."
        )
    far_masses, far_weights = np.zeros(len(layout.far_atoms)), totals.weights[~near]
    if (n_far := float(far_weights.sum())) and len(layout.far_atoms):
        # Such a total is one huge jump; the other rows are a sample without any.
        far_rate = -np.log1p(-n_far / totals.n)
        far_masses = project(
            layout.far_atoms, sizes[~near], far_weights * far_rate / n_far
        )

    cells, weights = cells[near].astype(int), totals.weights[near]
    classes, spans = np.zeros(len(cells), dtype=int), np.ones(1)
    if totals.spans is not None:
        classes, spans = _exposure_classes(totals.spans[near], cells, weights, layout)
    low, width = cells.min(), np.ptp(cells) + 1
    keys, position = np.unique(classes * width + cells - low, return_inverse=True)
    counts = np.bincount(position, weights)
    return BinnedSample(
        layout, keys % width + low, keys // width, counts, spans, far_masses, n_far
    )


def _exposure_classes(
    spans: Array, cells: Array, weights: Array, layout: Layout
) -> tuple[Array, Array]:
    """Group like spans, each group at its mean so that first-order errors cancel."""
    distinct, classes = np.unique(spans, return_inverse=True)
    if len(distinct) <= _MAX_EXACT_SPANS:
        return classes, distinct
    # Classes narrow as the jumps in a row grow many, to stay within Poisson noise.
    zeros = np.average(cells == 0, weights=weights)
    per_span = np.average(cells, weights=weights) / np.average(spans, weights=weights)
    scatter = np.average((cells - per_span * spans) ** 2, weights=weights)
    rate = -np.log(zeros) if zeros > 0.05 else max(3, per_span**2 / (scatter or 1))
    position = np.log(spans) / (0.15 if layout.noise else 0.5) + 8 * np.sqrt(
        rate * spans
    )
    position -= position.min()
    position *= min(1.0, _MAX_CLASSES / position.max())
    _, classes = np.unique(np.rint(position), return_inverse=True)
    return classes, np.bincount(classes, weights * spans) / np.bincount(
        classes, weights
    )
