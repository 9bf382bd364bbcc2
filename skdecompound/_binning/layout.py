"""Choose the grid from the data and from what the user asked for."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skdecompound._binning.explicit import explicit_grid
from skdecompound._binning.grid import TAIL_RESOLUTION, Grid, lattice_grid, multiples
from skdecompound._binning.kinds import Continuous, Kind, classify
from skdecompound._binning.ladder import cells_for_jumps, whole_level
from skdecompound._binning.nested import gets_nested_grid, nested_grid
from skdecompound._binning.pilot import PilotEstimate, pilot_estimate
from skdecompound._binning.request import EmptyGridError, Request
from skdecompound._binning.resolution import choose_blocks, choose_spacing
from skdecompound._binning.sums import MAX_EXACT_JUMPS, Sums
from skdecompound._binning.table import Table, Totals
from skdecompound._limits import REACH, check_transform
from skdecompound._typing import Array

_MIN_JUMP_SIGMAS = 2.5
_CELLS_PER_SIGMA = 4
_MAX_EXACT_FAR = 32


@dataclass(frozen=True, eq=False)
class Layout:
    """All that is settled before the descent starts."""

    request: Request
    kind: Kind
    pilot: PilotEstimate
    grid: Grid
    level_cells: int  # of each lattice, on each side of zero
    ceiling: float  # a total beyond it is set aside as one jump
    far: Table  # where such jumps get atoms, and how many distinct totals each has
    step: float  # the time span that masses are counted per
    origin: float  # the total of a step without jumps

    @property
    def cancels(self) -> bool:
        """Say whether jumps that cancel on the lattice would not do so in the data."""
        return self.kind.has_density and self.grid.is_signed

    @property
    def amount_masses(self) -> Array:
        """The rough masses of the grid's exact amounts."""
        grid, amounts = self.grid, self.kind.amounts
        return amounts.weights[amounts.values.searchsorted(grid.atoms[grid.exact])]

    @cached_property
    def sums(self) -> Sums:
        """The sums of the grid's exact amounts, counted in cells."""
        grid, expected = self.grid, self.pilot.longest * self.amount_masses
        return Sums.of(
            grid.first[grid.exact], expected, self.kind.resolution / grid.cell
        )

    def resolves_sums(self, spans: Array) -> Array:
        """Say for which spans the exact sums are told from the totals around them."""
        has_sums = self.cancels or self.grid.exact.any()
        return has_sums & (self.pilot.rate * spans <= MAX_EXACT_JUMPS)

    def cells_per_level(self, spans: Array) -> Array:
        return cells_for_jumps(self.level_cells, self.pilot.rate * spans)


def choose_layout(
    totals: Totals, request: Request, origin: float = 0.0, noise: float = 0.0
) -> Layout:
    pilot = pilot_estimate(totals, origin, request.spacing or 1.0)
    kind = classify(totals, pilot, noise) if request.exact_sizes else Continuous()
    sizes = totals.without_drift(origin)
    jumps = pilot.largest_jumps(sizes, totals.spans)
    table = pilot.totals
    if jumps is not sizes:
        inside = (np.abs(jumps) > pilot.zero_below) & (np.abs(jumps) <= pilot.ceiling)
        table = Table.of(jumps[inside], totals.weights[inside])

    if gets_nested_grid(request, kind):
        grid, level_cells = nested_grid(request, kind, pilot, table)
        reach = np.inf
    else:
        grid = _one_lattice(request, kind, pilot, table, totals.spans)
        widest = max(-grid.extent[0], grid.extent[1])
        is_fixed = request.atoms is not None or (request.support and request.spacing)
        reach = max(REACH, 4 * widest if is_fixed else widest)
        level_cells = int(reach)
        if request.nested and not is_fixed:
            reach = np.inf
            level_cells = 1024 if request.is_automatic and kind.jump_unit else 4096
        else:
            check_transform(
                4 * widest, "Use a larger grid_spacing or a narrower support"
            )

    ceiling = min(pilot.ceiling, (reach + 0.5) * grid.cell)
    if request.atoms is not None:  # which then says what an outlier is
        ceiling = (reach + 0.5) * grid.cell
    low, high = request.support or (-np.inf, np.inf)
    far = (np.abs(jumps) > ceiling) & (jumps >= low) & (jumps <= high)
    far &= request.atoms is None
    return Layout(
        request=request,
        kind=kind,
        pilot=pilot,
        grid=grid,
        level_cells=int(whole_level(level_cells)),
        ceiling=ceiling,
        far=_far_atoms(Table.of(jumps[far], totals.weights[far]), request, grid),
        step=totals.step,
        origin=origin,
    )


def _one_lattice(
    request: Request,
    kind: Kind,
    pilot: PilotEstimate,
    table: Table,
    spans: Array | None,
) -> Grid:
    """Put the atoms on whole cells, as a lattice or a user's grid asks."""
    min_jump = request.min_jump
    if min_jump is None:
        min_jump = _MIN_JUMP_SIGMAS * kind.noise
    coarsest_cell = np.inf
    if kind.is_noisy:
        shortest = 1.0 if spans is None else max(spans.min(), 1 / 16)
        coarsest_cell = kind.noise * np.sqrt(shortest) / _CELLS_PER_SIGMA
    if request.atoms is not None:
        atoms = request.atoms[np.abs(request.atoms) >= min_jump * (1 - 1e-9)]
        if not len(atoms):
            raise EmptyGridError(f"min_jump={min_jump:.4g} is above every atom of grid")
        return explicit_grid(atoms, kind.is_discrete, coarsest_cell)
    spacing, regular = choose_spacing(request, kind, pilot)
    stride = int(max(1, np.ceil(spacing / coarsest_cell - 1e-9)))
    sides = choose_blocks(
        request, table, spacing, regular, min_jump, stride, kind.is_noisy
    )
    return lattice_grid(sides, spacing, stride)


def _far_atoms(far: Table, request: Request, grid: Grid) -> Table:
    """Put an atom on each total set aside, or amid each cluster if they are many."""
    atoms, counts = far.values, np.ones(len(far.values))
    if len(atoms) > _MAX_EXACT_FAR:
        rung = np.floor(TAIL_RESOLUTION * np.log(np.abs(atoms) / grid.spacing))
        _, cluster = np.unique(np.sign(atoms) * rung, return_inverse=True)
        sums = np.bincount(cluster, atoms * far.weights)
        atoms = sums / np.bincount(cluster, far.weights)
        counts = np.bincount(cluster).astype(float)
    if request.spacing or counts.max(initial=0) > 1:
        atoms = multiples(np.rint(atoms / grid.spacing), grid.spacing)
    return Table.of(atoms, counts)
