"""All that a fitted estimator keeps in order to score, predict and smooth."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skdecompound._binning.grid import Grid
from skdecompound._binning.sample import BinnedSample, to_cells
from skdecompound._fitting.estimate import Estimate
from skdecompound._losses._base import drift_and_sigma
from skdecompound._measure import LevyMeasure
from skdecompound._typing import Array

_CHUNK = 2**16


@dataclass(eq=False)
class FittedLaw:
    """Estimators store these fields as a plain dict, so they are a stored format.

    Masses, drift and sigma are per unit of time.
    """

    atoms: Array
    masses: Array
    first: Array
    last: Array
    far_atoms: Array
    far_masses: Array
    size_ranges: Array
    is_smooth: bool
    cell: float
    spacing: float
    drift: float
    sigma: float
    noisy: bool
    cancels: bool
    unit: float
    zero_below: float
    typical_size: float
    lowest_cell: int
    highest_cell: int
    n_rows: float
    mean_span: float
    longest_span: float

    @classmethod
    def of(cls, sample: BinnedSample, estimate: Estimate) -> "FittedLaw":
        layout, grid = sample.layout, sample.grid
        drift, sigma = drift_and_sigma(layout, estimate.result.scalars)
        masses, ranges = estimate.result.masses, estimate.ranges
        if ranges is None:
            ranges = np.array(grid.bounds(from_zero=layout.continuous))
            # What the solver leaves at an atom where the gradient is exactly zero.
            dust = min(1e-8 * masses.sum(), 1e-3 / sample.n)
            masses = np.where(masses > dust, masses, 0.0)
        return cls(
            atoms=grid.atoms,
            masses=masses / layout.step,
            first=grid.first,
            last=grid.last,
            far_atoms=layout.far_atoms,
            far_masses=sample.far_masses / layout.step,
            size_ranges=ranges,
            is_smooth=estimate.ranges is not None,
            cell=float(grid.cell),
            spacing=float(grid.spacing),
            drift=drift / layout.step,
            sigma=sigma / layout.step**0.5,
            noisy=bool(layout.noise),
            cancels=layout.cancels,
            unit=layout.unit,
            zero_below=float(layout.zero_below),
            typical_size=layout.typical_size,
            lowest_cell=sample.extent[0],
            highest_cell=sample.extent[1],
            n_rows=sample.n + sample.n_far,
            mean_span=layout.step,
            longest_span=layout.step * float(sample.spans.max()),
        )

    def measure(self) -> LevyMeasure:
        return LevyMeasure(
            np.concatenate([self.atoms, self.far_atoms]),
            np.concatenate([self.masses, self.far_masses]),
        )

    @property
    def rate(self) -> float:
        return float(self.masses.sum() + self.far_masses.sum())

    @cached_property
    def refinement(self) -> int:
        """Say into how many parts a cell is cut, to follow a normal curve closely."""
        width = max(self.highest_cell, self.last[-1]) - min(
            self.lowest_cell, self.first[0]
        )
        return int(np.clip(2**15 // max(width, 1), 1, 32)) if self.noisy else 1

    @property
    def fine_cell(self) -> float:
        return self.cell / self.refinement

    @cached_property
    def jumps(self) -> tuple[Array, Array]:
        """Return the fine cells that a jump can reach, and the rate of each."""
        grid = Grid(self.atoms, self.first, self.last, self.cell, self.spacing)
        masses = np.repeat(self.masses / grid.n_cells, grid.n_cells)
        return grid.cells[masses > 0] * self.refinement, masses[masses > 0]

    def cell_variance(self, span: float) -> float:
        """Return the Brownian variance in fine cells, widened until they show it."""
        return max(self.sigma**2 * span / self.fine_cell**2, 4.0) if self.noisy else 0.0

    def cells_of(self, sizes: Array) -> Array:
        return to_cells(sizes, self.fine_cell, None if self.noisy else self.zero_below)


def chunks(n_rows: int) -> list[slice]:
    """Cut rows into pieces that stay in the processor's cache."""
    return [slice(start, start + _CHUNK) for start in range(0, n_rows, _CHUNK)]
