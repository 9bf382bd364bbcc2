"""Choose the grid from the data and from what the user asked for."""

from dataclasses import dataclass

import numpy as np

from skdecompound._binning.explicit import explicit_grid
from skdecompound._binning.grid import (
    TAIL_RESOLUTION,
    Grid,
    graded_edges,
    lattice_grid,
    multiples,
)
from skdecompound._binning.lattice import (
    has_few_values,
    lattice_unit,
    residue_threshold,
)
from skdecompound._binning.table import Table, Totals
from skdecompound._limits import check_atoms, check_transform
from skdecompound._typing import Array

REACH = 2**15  # cells on each side of zero; totals beyond are counted, not convolved
_MIN_JUMP_SIGMAS = 2.5
_CELLS_PER_SIGMA = 4


class EmptyGridError(ValueError):
    def __str__(self) -> str:
        return (
            f"The grid has no atoms: {self.args[0]}. Widen the support, or lower "
            "grid_spacing or min_jump."
        )


@dataclass(frozen=True, eq=False)
class Request:
    """The user's checked settings, with None for whatever is automatic."""

    spacing: float | None = None
    support: tuple[float, float] | None = None
    atoms: Array | None = None
    min_jump: float | None = None
    fit_drift: bool = False
    fit_sigma: bool = False

    @property
    def bounds_sizes(self) -> bool:
        return self.support is not None or self.atoms is not None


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

    @property
    def continuous(self) -> bool:
        """Say whether zero is an atom of its own amid a density."""
        return not (self.discrete or self.noise)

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
        spacing, regular = _resolution(request, table, sizes, unit, noise, finest)
        stride = int(max(1, np.ceil(spacing / coarsest_cell - 1e-9)))
        sides = _sides(request, table, spacing, regular, min_jump, stride, bool(noise))
        grid = lattice_grid(sides, spacing, stride)

    widest = max(-grid.extent[0], grid.extent[1])
    check_transform(4 * widest, "Use a larger grid_spacing or a narrower support")
    far_atoms, reach = np.empty(0), max(REACH, widest)
    if request.bounds_sizes:
        reach = max(REACH, 4 * widest)
    else:
        far_atoms = _far_atoms(table, (reach + 0.5) * grid.cell, grid.spacing)
    return Layout(
        request=request,
        grid=grid,
        far_atoms=far_atoms,
        reach=reach,
        step=totals.step,
        origin=origin,
        noise=noise,
        unit=unit,
        discrete=discrete,
        zero_below=zero_below,
        typical_size=typical,
        least_size=float(sizes.values[0]),
        has_ties=bool(sizes.weights.max() >= max(5, sizes.n / 20)),
    )


def _sizes(table: Table, above: float) -> Table:
    table = table.where(np.abs(table.values) > above)
    if len(table.values) and table.values[0] < 0:
        return Table.of(np.abs(table.values), table.weights)
    return table


def _resolution(
    request: Request, table: Table, sizes: Table, unit: float, noise: float, finest: int
) -> tuple[float, float]:
    """Return the spacing, and how many multiples of it each get an atom."""
    if request.spacing is not None:
        if request.support is not None:
            return request.spacing, np.inf
        bulk = float(sizes.quantile(0.9)) / request.spacing
        check_atoms(bulk)
        return request.spacing, max(2048, bulk)
    if unit and not noise:
        return unit, 1024
    spacing = noise / 2 if noise else _continuous_spacing(table, sizes, finest)
    if request.support is not None:
        spacing = min(spacing, (request.support[1] - request.support[0]) / 8)
    if request.min_jump and request.min_jump > spacing:
        spacing = request.min_jump / np.ceil(request.min_jump / spacing - 1e-9)
    return spacing, 128


def _continuous_spacing(table: Table, sizes: Table, finest: int) -> float:
    """Make the steps of the jump cdf about as high as its sampling error."""
    low, high = table.shortest_interval(0.25)
    fullest_cell = max(1.2 / np.sqrt(table.n), 0.01)
    typical = float(sizes.quantile(0.5))
    return float(
        np.clip((high - low) * fullest_cell / 0.25, typical / finest, typical / 6)
    )


def _sides(
    request: Request,
    table: Table,
    spacing: float,
    regular: float,
    min_jump: float,
    stride: int,
    noisy: bool,
) -> dict[int, Array]:
    """Return the block edges for negative and positive jumps, in multiples."""
    ranges = {}
    for sign in (-1, 1):
        low = max(1.0, np.ceil(min_jump / spacing - 1e-6))
        seen = max(sign * table.values[0], sign * table.values[-1]) / spacing
        if request.support is not None:
            near, far = sorted(sign * end / spacing for end in request.support)
            low, high = max(low, np.ceil(near - 1e-6)), np.floor(far + 1e-6)
        elif seen > 0 or noisy:
            high = max(low, np.ceil(seen - 1e-3))
        else:
            continue
        if regular < np.inf:
            # Atoms beyond the totals, or beyond the lattice, would stay empty.
            reach = max(REACH // stride, 4 * regular)
            inside = sign * table.values[sign * table.values <= (reach + 0.5) * spacing]
            needed = np.ceil(inside.max(initial=0) / spacing - 1e-3)
            floor = min(regular, high) if request.support else low
            high = min(high, max(needed, floor, low), reach)
        if low <= high:
            ranges[sign] = low, high
    if not ranges:
        raise EmptyGridError(
            f"no usable multiple of the spacing {spacing:.4g} lies within "
            f"support={request.support or 'auto'} and beyond min_jump={min_jump:.4g}"
        )
    check_atoms(
        sum(min(high, max(regular, low)) - low + 1 for low, high in ranges.values())
    )
    check_transform(4 * stride * max(high for _, high in ranges.values()))
    sides = {}
    for sign, (low, high) in ranges.items():
        crowd = table.where(sign * table.values > 0)
        if high > regular:
            crowd = Table.of(np.rint(sign * crowd.values / spacing), crowd.weights)
        sides[sign] = graded_edges(int(low), int(high), regular, crowd)
    return sides


def _far_atoms(table: Table, beyond: float, spacing: float) -> Array:
    """Put an atom amid each cluster of totals that lie beyond the lattice."""
    far = table.where(np.abs(table.values) > beyond)
    if not len(far.values):
        return far.values
    rung = 1 + np.floor(TAIL_RESOLUTION * np.log(np.abs(far.values) / beyond))
    _, cluster = np.unique(np.sign(far.values) * rung, return_inverse=True)
    means = np.bincount(cluster, far.values * far.weights) / np.bincount(
        cluster, far.weights
    )
    return np.unique(multiples(np.rint(means / spacing), spacing))
