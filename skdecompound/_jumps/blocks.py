"""Jump laws on blocks of lattice cells: single ones near zero, then longer runs."""

from dataclasses import replace
from functools import cache
from typing import Any, cast

import numpy as np

from skdecompound._binning.kinds import Kind
from skdecompound._law.fitted import FittedLaw
from skdecompound._typing import Array

BLOCKS_PER_LOG = 24  # a block is about that many times shorter than its sizes are large
_POINT_FIELDS = "point_atoms", "point_sizes", "point_masses", "point_widths"
_LAST_CELL = 1e40
_LEVEL_CELLS = 255  # totals are then read in bins of at most 3%


def block_ends(top: float) -> Array:
    """Return the last cell of each block, up to one that holds ``top``."""
    return _all_ends()[: _all_ends().searchsorted(top) + 1]


@cache
def _all_ends() -> Array:
    ends = [1.0]
    while ends[-1] < _LAST_CELL:
        # An odd number of cells has a whole cell for its middle.
        ends.append(ends[-1] + 2 * (ends[-1] // (2 * BLOCKS_PER_LOG)) + 1)
    return np.array(ends)


def empty_law(
    kind: Kind, signs: Array, typical_size: float, n_rows: float
) -> FittedLaw:
    """Return a law without jumps, for totals of which these shares have each sign."""
    nothing, sign = np.empty(0), float(np.diff(np.sign(signs))[0])
    return FittedLaw(
        **dict.fromkeys(("atoms", "masses", "first", "last"), nothing),
        **dict.fromkeys(_POINT_FIELDS, nothing),
        size_ranges=np.empty((2, 0)),
        point_is_exact=np.empty(0, dtype=bool),
        is_smooth=kind.has_density,
        cell=typical_size,
        spacing=typical_size,
        refinement=1,
        level_cells=_LEVEL_CELLS,
        drift=0.0,
        sigma=0.0,
        kind_name=kind.name,
        cancels=kind.has_density and not sign,
        unit=kind.unit,
        resolution=0.0,
        zero_below=0.0,
        typical_size=max(typical_size, kind.unit),
        sign_of_totals=sign,
        n_rows=n_rows,
        mean_span=1.0,
        degrees_of_freedom=np.nan,
    )


def law_on_blocks(
    like: FittedLaw, cell: float, ends: Array, masses: Array
) -> FittedLaw:
    """Return a law like another, with these masses of the shape (2, n_blocks).

    The first row is for negative jumps. Blocks without mass are left out.
    """
    starts = np.append(1.0, ends[:-1] + 1)
    first, last = np.append(-ends[::-1], starts), np.append(-starts[::-1], ends)
    masses = both_signs(masses)
    used, nothing = masses > 0, cast(Any, np.empty(0))
    ranges = np.array([first - 0.5, last + 0.5])
    if like.kind.has_density:
        ranges[np.abs(ranges) == 0.5] = 0.0
    return replace(
        like,
        atoms=cell * (first + last)[used] / 2,
        masses=masses[used],
        first=first[used],
        last=last[used],
        size_ranges=cell * ranges[:, used],
        **dict.fromkeys(_POINT_FIELDS, nothing),
        point_is_exact=np.empty(0, dtype=bool),
        is_smooth=like.kind.has_density,
        cell=cell,
        spacing=cell,
    )


def both_signs(masses: Array) -> Array:
    """Join the rows for negative and positive jumps, in the order of their sizes."""
    return np.concatenate([masses[..., 0, ::-1], masses[..., 1, :]], axis=-1)
