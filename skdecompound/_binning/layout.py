"""Choose the grid from the data and from what the user asked for."""

from dataclasses import dataclass

import numpy as np

from skdecompound._binning.explicit import explicit_grid
from skdecompound._binning.grid import (
    TAIL_RESOLUTION,
    Grid,
    lattice_grid,
    multiples,
)
from skdecompound._binning.lattice import lattice_unit, residue_threshold
from skdecompound._binning.repeats import (
    has_continuum,
    has_few_values,
    has_ties,
    spikes,
    without_float_noise,
)
from skdecompound._binning.request import EmptyGridError, Request
from skdecompound._binning.resolution import choose_blocks, choose_spacing
from skdecompound._binning.table import Table, Totals
from skdecompound._limits import REACH, check_transform
from skdecompound._typing import Array

_MIN_JUMP_SIGMAS = 2.5
_CELLS_PER_SIGMA = 4


@dataclass(frozen=True, eq=False)
class Layout:
    """All that is settled before the descent starts."""

    request: Request
    grid: Grid
    far_atoms: Array
    reach: int
    step: float  # the time span that masses are counted per
    origin: float  # the total of a step without jumps
    noise: float  # a first estimate of a step's Brownian deviation, or zero
    unit: float  # the totals' lattice, or zero
    discrete: bool
    zero_below: float
    typical_size: float
    least_size: float
    has_ties: bool
    has_continuum: bool
    spikes: Table  # repeated totals amid a continuum

    @property
    def continuous(self) -> bool:
        """Say whether zero is an atom of its own amid a density."""
        return not (self.discrete or self.noise)

    @property
    def atomless(self) -> bool:
        """Say whether the measure shows no atom, which would repeat in the totals."""
        return self.continuous and not self.has_ties

    @property
    def cancels(self) -> bool:
        """Say whether jumps that cancel on the lattice would not do so in the data."""
        return self.continuous and self.grid.is_signed


def choose_layout(
    totals: Totals, request: Request, origin: float = 0.0, noise: float = 0.0
) -> Layout:
    table = totals.table(origin)
    sizes = _sizes(table, 1e-12 * abs(origin))
    zero_below = max(residue_threshold(sizes), 1e-12 * abs(origin))
    table = table.where(np.abs(table.values) > zero_below)
    sizes = sizes.where(sizes.values > zero_below)
    if not len(table.values):
        table = sizes = Table(np.array([request.spacing or 1.0]), np.ones(1))
    typical = float(sizes.quantile(0.5))
    zero_below = max(zero_below, min(1e-9 * typical, sizes.values[0] / 2))
    # Without zeros the jumps cannot be told, and a very fine grid only costs time.
    has_zeros = table.n < totals.n * (1 - 1e-9)
    finest = 256 if has_zeros else 32
    unit = lattice_unit(sizes, REACH, fine=has_zeros)
    if noise and origin:
        unit = lattice_unit(_sizes(totals.table(), zero_below), REACH)
    discrete = not noise and (bool(unit) or has_few_values(sizes))
    continuum = not noise and has_continuum(sizes)

    min_jump = (
        _MIN_JUMP_SIGMAS * noise if request.min_jump is None else request.min_jump
    )
    coarsest_cell = np.inf
    if noise:
        shortest = 1.0 if totals.spans is None else max(totals.spans.min(), 1 / 16)
        coarsest_cell = noise * np.sqrt(shortest) / _CELLS_PER_SIGMA
    if request.atoms is not None:
        atoms = request.atoms[np.abs(request.atoms) >= min_jump * (1 - 1e-9)]
        if not len(atoms):
            raise EmptyGridError(f"min_jump={min_jump:.4g} is above every atom of grid")
        grid = explicit_grid(atoms, discrete, coarsest_cell)
    else:
        spacing, regular = choose_spacing(request, table, sizes, unit, noise, finest)
        stride = int(max(1, np.ceil(spacing / coarsest_cell - 1e-9)))
        sides = choose_blocks(
            request, table, spacing, regular, min_jump, stride, bool(noise)
        )
        grid = lattice_grid(sides, spacing, stride)

    widest = max(-grid.extent[0], grid.extent[1])
    check_transform(4 * widest, "Use a larger grid_spacing or a narrower support")
    is_fixed = request.atoms is not None or (request.support and request.spacing)
    reach = max(REACH, 4 * widest if is_fixed else widest)
    low, high = request.support or (-np.inf, np.inf)
    is_far = (np.abs(table.values) > (reach + 0.5) * grid.cell) & (
        request.atoms is None
    )
    far = table.where(is_far & (table.values >= low) & (table.values <= high))
    return Layout(
        request=request,
        grid=grid,
        far_atoms=_far_atoms(far, grid.spacing),
        reach=reach,
        step=totals.step,
        origin=origin,
        noise=noise,
        unit=unit,
        discrete=discrete,
        zero_below=zero_below,
        typical_size=typical,
        least_size=float(sizes.values[0]),
        has_ties=has_ties(sizes),
        has_continuum=continuum,
        spikes=spikes(table) if continuum else table.where(np.arange(0)),
    )


def _sizes(table: Table, above: float) -> Table:
    table = table.where(np.abs(table.values) > above)
    if len(table.values) and table.values[0] < 0:
        table = Table.of(np.abs(table.values), table.weights)
    return without_float_noise(table)


def _far_atoms(far: Table, spacing: float) -> Array:
    """Put an atom amid each cluster of totals that lie beyond the lattice."""
    if not len(far.values):
        return far.values
    rung = np.floor(TAIL_RESOLUTION * np.log(np.abs(far.values) / spacing))
    _, cluster = np.unique(np.sign(far.values) * rung, return_inverse=True)
    sums = np.bincount(cluster, far.values * far.weights)
    means = sums / np.bincount(cluster, far.weights)
    return np.unique(multiples(np.rint(means / spacing), spacing))
