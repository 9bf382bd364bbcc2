"""Choose the grid: where the atoms lie, and which cells each one stands for.

`choose_grid` is the one place where a grid is made. Its atoms are of two sorts.

*Given points*: a user's ``grid``, or a price list. The positions are then fixed, and
only a lattice has to be found under them.

*Blocks of multiples* of one spacing, in all other cases. On each side of zero the
multiples from ``first`` to ``last`` are cut into blocks, with an atom amid each. The
cuts are the union of

- every multiple, as far as a lattice's or a user's spacing is to be kept;
- a geometric sequence beyond, so that a tail costs atoms only by its logarithm;
- quantiles of the jumps, within any block that would hold too many of them;
- both sides of each common total, unless exact amounts get atoms of their own.

A grid turns the jumps' cdf into a staircase, and steps lower than the cdf's sampling
error would add time and no accuracy. So where neither a lattice nor noise sets it,

    spacing = step height / the highest density of the jumps,

where that density is a quarter over the length of the shortest interval that holds a
quarter of the jumps.
"""

import numpy as np

from skdecompound._sample.grid import (
    TAIL_RESOLUTION,
    EmptyGridError,
    Grid,
    Request,
    multiples,
)
from skdecompound._sample.kinds import Kind
from skdecompound._sample.outcomes import LEVEL_CELLS, snap
from skdecompound._sample.pilot import PilotEstimate
from skdecompound._sample.repeats import Sums
from skdecompound._sample.table import (
    FLOAT32_ERROR,
    MAX_WHOLE,
    ON_LATTICE,
    Table,
    common_unit,
)
from skdecompound._utils.limits import (
    MAX_TRANSFORM,
    REACH,
    check_atoms,
    check_transform,
)
from skdecompound._utils.typing import Array

# Lower steps cost too much time, and higher ones leave too few atoms to show a shape.
_LOWEST_STEP, _HIGHEST_STEP = 0.008, 0.04
# Budgets of time: the most spacings in the median total, and in the upper quartile if
# they must hit exact amounts. Nested lattices can afford the second in any case.
_FINE, _FINEST = 512, 2048
_DEEPEST = 1e-90  # the least spacing over the largest total; its cube is still a float
_LEAST_IN_SUPPORT = 8  # spacings within a user's support
_NEAR_ENOUGH = 0.05  # in spacings: twenty such misses must add up to change a cell
# Budgets of time: atoms at every multiple of a spacing, and in one geometric sequence.
_SINGLE_ATOMS, _GEOMETRIC_ATOMS = 1024, 400
_MOST_ALONE, _LEAST_COUNT = 256, 3  # common totals; two may tie by chance
_KEPT_SHARE = 0.9  # of the totals: a user's spacing is kept at least as far as these go
_OVERFULL = 1.5  # in steps of the cdf: a block that holds more is split
_CELLS_PER_GAP = 8  # between the closest of irregular atoms; each moves by under 1 / 16
_PADDING = 4  # a transform is at least so many times as long as the largest jump
_COMMON_ODDS = 1e-3  # sums of amounts that are any rarer do not distort a density
_FULLEST_BIN = 0.05  # of the jumps: a spline has too few knots to gain from finer bins


def choose_grid(
    request: Request,
    kind: Kind,
    pilot: PilotEstimate,
    seen: Array,
    shortest_span: float,
) -> tuple[Grid, int]:
    """Return the grid, and the cells that each nested lattice needs on a side.

    ``seen`` (n,) are the sizes that the grid should cover, and ``shortest_span`` is in
    steps.
    """
    min_jump, coarsest_cell = kind.min_jump(request), kind.coarsest_cell(shortest_span)
    if request.atoms is not None:
        atoms = request.atoms[np.abs(request.atoms) >= min_jump * (1 - FLOAT32_ERROR)]
        if not len(atoms):
            raise EmptyGridError(f"min_jump={min_jump:.4g} is above every atom of grid")
        return _on_given_atoms(atoms, kind, coarsest_cell), _SINGLE_ATOMS

    amounts, nests = kind.amounts.values, kind.nests(request)
    low, high = request.support or (-np.inf, np.inf)
    inside = (amounts >= low) & (amounts <= high) & (np.abs(amounts) >= min_jump)
    if nests and kind.has_only_amounts and inside.all():
        return _on_amounts(amounts), LEVEL_CELLS[0]

    jumps = _jumps_to_follow(kind, pilot)
    spacing, n_single = _spacing_and_singles(request, kind, pilot, jumps)
    stride = int(max(1, np.ceil(spacing / coarsest_cell - FLOAT32_ERROR)))
    # The caller sets aside the totals that one lattice cannot hold.
    reach = max(np.floor(request.reach / stride), _PADDING * n_single)
    ends = _ends(request, kind, seen, spacing, min_jump, n_single, reach)
    check_atoms(sum(np.clip(n_single, a, b) - a + 1 for a, b in ends.values()))
    if request.has_one_lattice:
        check_transform(
            _PADDING * stride * max(last for _, last in ends.values()),
            "Use a larger grid_spacing or a narrower support",
        )

    step = _step_height(pilot)
    least_count = max(_LEAST_COUNT, pilot.totals.n / _MOST_ALONE)
    is_common = (pilot.totals.weights >= least_count) & (not nests)
    cuts = {}
    for sign, (first, last) in ends.items():
        side = Table.of(sign * jumps.values / spacing, jumps.weights / jumps.n)
        alone = np.rint(sign * pilot.totals.values[is_common] / spacing)
        side = side.where(side.values > 0)
        cuts[sign] = _cuts(first, last, n_single, side, step, alone)
    grid = on_blocks(cuts, spacing, stride)
    if nests:
        return grid.with_amounts(amounts[inside]), _level_cells(jumps, spacing, step)
    return grid, int(np.clip(n_single, _SINGLE_ATOMS, REACH))


def _jumps_to_follow(kind: Kind, pilot: PilotEstimate) -> Table:
    """Return the rough measure of the jumps, less exact amounts and their sums."""
    jumps = kind.rough_jumps(pilot)
    sums = Sums.of(*kind.amounts, kind.resolution, _COMMON_ODDS)
    others = sums.find(jumps.values) < 0
    return jumps.where(others) if others.any() else jumps


def _spacing_and_singles(
    request: Request, kind: Kind, pilot: PilotEstimate, jumps: Table
) -> tuple[float, float]:
    """Return the spacing, and up to which multiple each gets an atom of its own."""
    if request.spacing is None:
        if kind.jump_unit:
            return kind.jump_unit, _SINGLE_ATOMS
        return _choose_spacing(request, kind, pilot, jumps), 0
    if request.is_fixed:
        return request.spacing, np.inf
    bulk = float(pilot.sizes.quantile(_KEPT_SHARE)) / request.spacing
    check_atoms(bulk)
    return request.spacing, max(_SINGLE_ATOMS, bulk)


def _step_height(pilot: PilotEstimate) -> float:
    """Return the share of the jumps that one atom should hold at most."""
    return float(np.clip(pilot.cdf_error, _LOWEST_STEP, _HIGHEST_STEP))


def _choose_spacing(
    request: Request, kind: Kind, pilot: PilotEstimate, jumps: Table
) -> float:
    """Return the spacing; ``jumps`` is the rough measure that the atoms must follow."""
    nests = kind.nests(request)
    spacing = kind.spacing(jumps, request.reach)
    spacing = spacing or _for_a_density(jumps, _step_height(pilot), nests)
    if kind.resolution:
        # An odd multiple gives each cell equally many recordable values.
        half = max(np.floor((spacing / kind.resolution - 1) / 2), 0)
        spacing = kind.resolution * (2 * half + 1)
    if request.support is not None:
        spacing = min(spacing, np.ptp(request.support) / _LEAST_IN_SUPPORT)
    if kind.amounts.n and not nests:
        finest = float(pilot.sizes.quantile(3 / 4)) / _FINEST
        spacing = _aligned(kind.amounts.magnitudes(), pilot.rate, finest, spacing)
    elif request.min_jump and request.min_jump > spacing:
        # The sizes that the first atom stands for then begin at min_jump. An atom at
        # min_jump itself would take mass from the Brownian part.
        spacing = request.min_jump / (np.ceil(request.min_jump / spacing - 0.5) + 0.5)
    return float(spacing)


def _for_a_density(jumps: Table, step: float, nests: bool) -> float:
    """Keep the share of the fullest cell near one step, and that of the first too."""
    sizes = jumps.magnitudes()
    low, high = jumps.shortest_interval(1 / 4)
    least = float(sizes.quantile(0.5)) / (_FINEST if nests else _FINE)
    fullest = max(4 * step * (high - low), least)
    if not nests:
        return fullest
    # A density may have a pole at zero. The first cell reaches from there to 3 / 2.
    first = float(sizes.quantile(3 / 2 * step)) / (3 / 2)
    return max(min(fullest, first), _DEEPEST * sizes.values[-1])


def _aligned(amounts: Table, rate: float, finest: float, coarsest: float) -> float:
    """Return the largest spacing whose multiples nearly hit the amounts, or the best.

    On one lattice, amounts are rounded to cells. A sum of amounts must then round to
    the sum of their cells, or it is taken for one larger jump. The candidates divide
    the heaviest amount; a miss is the root mean square over all jumps.
    """
    amounts = amounts.where(amounts.values >= finest)
    if not len(amounts.values):
        return coarsest
    anchor = amounts.heaviest(1).values[0]
    fewest = np.ceil(anchor / coarsest - FLOAT32_ERROR)
    most = np.clip(anchor / finest, fewest, fewest + _FINEST)
    spacings = anchor / np.arange(fewest, most + 0.5)
    multiples: Array = amounts.values / spacings[:, None]
    misses = np.sqrt((multiples - np.rint(multiples)) ** 2 @ amounts.weights / rate)
    return float(spacings[np.maximum(misses, _NEAR_ENOUGH).argmin()])


def _ends(
    request: Request,
    kind: Kind,
    seen: Array,
    spacing: float,
    min_jump: float,
    n_single: float,
    reach: float,
) -> dict[int, tuple[float, float]]:
    """Return the first and the last multiple, for each sign that has any."""
    ends, signs = {}, kind.signs(seen, request)
    for sign in -1, 1:
        sizes = sign * seen / spacing - ON_LATTICE
        first = max(1.0, np.ceil(min_jump / spacing - FLOAT32_ERROR))
        last = max(first, np.ceil(sizes.max(initial=0, where=sizes <= reach)))
        first, last = kind.multiples(first, last)
        if request.support is not None:
            near, far = sorted(sign * end / spacing for end in request.support)
            first = max(first, np.ceil(near - FLOAT32_ERROR))
            # Blocks beyond the totals would stay empty, so only single atoms go on.
            last = min(max(first, last, n_single), np.floor(far + FLOAT32_ERROR))
        elif not np.any(sign * signs > 0):
            continue
        if first <= min(last, reach):
            ends[sign] = first, last
    if not ends:
        raise EmptyGridError(
            f"no usable multiple of the spacing {spacing:.4g} lies within "
            f"support={request.support or 'auto'} and beyond min_jump={min_jump:.4g}"
        )
    return ends


def _cuts(
    first: float, last: float, n_single: float, side: Table, step: float, alone: Array
) -> Array:
    """Return the multiple at which each block starts, and then ``last + 1``.

    ``side`` holds the shares of all jumps, by their distance from zero in spacings.
    The multiples in ``alone`` become blocks of their own.
    """
    turn = np.floor(np.clip(n_single, first, last))
    n_blocks = int(np.ceil(TAIL_RESOLUTION * np.log((last + 1) / turn)))
    geometric = np.geomspace(
        turn, last + 1, min(n_blocks, _GEOMETRIC_ATOMS) + 1
    ).round()
    cuts = [np.arange(first, turn), geometric, np.array([last + 1]), alone, alone + 1]
    if side.n > step:
        shares = np.bincount(geometric.searchsorted(side.values), side.weights)
        quantiles = side.quantile(np.arange(step, side.n, step) / side.n)
        is_overfull = shares[geometric.searchsorted(quantiles)] > _OVERFULL * step
        cuts.append(quantiles[is_overfull])
    whole = np.unique(np.rint(np.concatenate(cuts)).clip(first, last + 1))
    return whole.astype(int) if last < MAX_WHOLE else whole


def on_blocks(cuts: dict[int, Array], spacing: float, stride: int) -> Grid:
    """Put an atom amid each block, on a lattice of ``stride`` cells to a spacing."""
    middles, first, last = [], [], []
    for sign, starts in sorted(cuts.items()):
        begin, end = starts[:-1], starts[1:] - 1
        margin = np.where(end > begin, stride // 2, 0)  # a single multiple is a point
        inner, outer = begin * stride - margin, end * stride + margin
        middles.append(sign * ((begin + end) // 2)[::sign])
        first.append(sign * (inner if sign > 0 else outer)[::sign])
        last.append(sign * (outer if sign > 0 else inner)[::sign])
    atoms = multiples(np.concatenate(middles), spacing)
    return Grid(
        atoms, np.concatenate(first), np.concatenate(last), spacing / stride, spacing
    )


def _level_cells(jumps: Table, cell: float, step: float) -> int:
    """Return the fewest cells a level at which no bin holds too many of the jumps."""
    sizes = jumps.magnitudes()
    for n_cells in LEVEL_CELLS:
        bins = Table.of(snap(np.rint(sizes.values / cell), n_cells), sizes.weights)
        # One step is what the spacing aims at; the rest allows for sampling noise.
        if bins.weights.max() <= max((1 + _OVERFULL) * step, _FULLEST_BIN) * sizes.n:
            break
    return n_cells


def _least_gap(atoms: Array) -> float:
    return float(np.diff(np.sort(np.append(atoms, 0.0))).min())


def _on_amounts(amounts: Array) -> Grid:
    """Make each amount an exact atom. Cells then serve only rows of very many jumps."""
    cell = float(np.abs(amounts).min()) / (2 * _CELLS_PER_GAP)
    cells, exact = amounts / cell, np.ones(len(amounts), dtype=bool)
    return Grid(amounts, cells, cells, cell, _least_gap(amounts), exact)


def _on_given_atoms(atoms: Array, kind: Kind, coarsest_cell: float) -> Grid:
    """Find a lattice under a user's sorted atoms: their own, or else a fine one."""
    check_atoms(len(atoms))
    gap, largest = _least_gap(atoms), np.abs(atoms).max()
    check_transform(
        _PADDING * _CELLS_PER_GAP * largest / gap, "Merge the closest atoms of grid"
    )
    unit = common_unit(np.unique(np.abs(atoms)), MAX_TRANSFORM, FLOAT32_ERROR)
    on_unit = unit > 0 and largest / unit <= max(REACH, 2 * largest / gap)
    if on_unit and not kind.is_discrete:
        # Amid a density, an atom is one cell only if it leaves no cell uncovered.
        counts = np.rint(atoms / unit)
        on_unit = np.all((np.diff(counts) == 1) | (counts[:-1] * counts[1:] < 0))
    spacing = unit if on_unit else gap
    stride = max(1 if on_unit else _CELLS_PER_GAP, np.ceil(spacing / coarsest_cell))
    cell = spacing / stride
    check_transform(_PADDING * largest / cell, "Use atoms nearer to the totals' size")
    cells = np.rint(atoms / cell).astype(int)
    if on_unit or kind.is_noisy:
        return Grid(atoms, cells, cells, cell, spacing)
    if kind.is_discrete:
        # A sum of rounded sizes can miss the rounded sum by a cell for each jump.
        return Grid(atoms, cells - 1, cells + 1, cell, spacing)
    return Grid(atoms, *_nearest_cells(atoms, cell), cell, spacing)


def _nearest_cells(atoms: Array, cell: float) -> tuple[Array, Array]:
    """Return the first and last cell of the sizes that are nearest to each atom.

    An atom reaches into a wide hole only as far as its nearer neighbour is away. If
    zero is no further away than that neighbour, the atom reaches to zero.
    """
    gaps = np.pad(np.diff(atoms), 1, mode="edge")
    nearer = np.minimum(gaps[:-1], gaps[1:])
    low = atoms - np.minimum(gaps[:-1] / 2, nearer)
    high = atoms + np.minimum(gaps[1:] / 2, nearer)
    at_zero = np.abs(atoms) <= nearer * (1 + ON_LATTICE)
    low[at_zero & (atoms > 0)], high[at_zero & (atoms < 0)] = 0.0, 0.0
    first, last = np.floor(np.array([low, high]) / cell + FLOAT32_ERROR).astype(int)
    return first + 1, np.where(atoms < 0, np.minimum(last, -1), last)
