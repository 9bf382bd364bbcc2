"""The spacing and the range of a grid of multiples."""

import numpy as np

from skdecompound._binning.grid import graded_edges
from skdecompound._binning.kinds import Kind
from skdecompound._binning.pilot import PilotEstimate
from skdecompound._binning.repeats import aligned_spacing
from skdecompound._binning.request import EmptyGridError, Request
from skdecompound._binning.table import Table
from skdecompound._limits import REACH, check_atoms, check_transform
from skdecompound._typing import Array


def choose_spacing(
    request: Request, kind: Kind, pilot: PilotEstimate
) -> tuple[float, float]:
    """Return the spacing, and how many multiples of it each get an atom."""
    sizes, noise = pilot.sizes, kind.noise
    if request.spacing is not None:
        if request.support is not None:
            return request.spacing, np.inf
        bulk = float(sizes.quantile(0.9)) / request.spacing
        check_atoms(bulk)
        return request.spacing, max(2048, bulk)
    if kind.jump_unit:
        return kind.unit, 1024
    if kind.has_only_amounts and sizes.quantile(0.75) <= 2048 * kind.resolution:
        return kind.resolution, 1024
    # Without zeros the jumps cannot be told, and a very fine grid only costs time.
    finest = 256 if pilot.n_zeros else 32
    spacing = noise / 2 if noise else _continuous_spacing(pilot.totals, sizes, finest)
    if request.support is not None:
        spacing = min(spacing, (request.support[1] - request.support[0]) / 8)
    if kind.amounts.n > 0.05 * pilot.rate:
        spacing = aligned_spacing(sizes, spacing, most_cells=8 * finest)
    elif request.min_jump and request.min_jump > spacing:
        # The sizes that the first atom stands for then begin at min_jump.
        spacing = request.min_jump / (np.ceil(request.min_jump / spacing - 0.5) + 0.5)
    return spacing, 128


def _continuous_spacing(table: Table, sizes: Table, finest: int) -> float:
    """Make the steps of the jump cdf about as high as its sampling error."""
    low, high = table.shortest_interval(0.25)
    fullest_cell = max(1.2 / np.sqrt(table.n), 0.01)
    typical = float(sizes.quantile(0.5))
    return float(
        np.clip((high - low) * fullest_cell / 0.25, typical / finest, typical / 6)
    )


def choose_blocks(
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
            reach = np.inf if request.nested else max(REACH // stride, 4 * regular)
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
    if regular == np.inf or not request.nested:
        check_transform(4 * stride * max(high for _, high in ranges.values()))
    sides = {}
    for sign, (low, high) in ranges.items():
        crowd = table.where(sign * table.values > 0)
        if high > regular:
            crowd = Table.of(np.rint(sign * crowd.values / spacing), crowd.weights)
        sides[sign] = graded_edges(int(low), int(high), regular, crowd)
    return sides
