"""Jump laws on blocks of lattice cells: single ones near zero, then longer runs."""

from dataclasses import replace
from functools import cache

import numpy as np

from skdecompound._law.fitted import FittedLaw
from skdecompound._typing import Array

_SHORTER = 24  # a block is about that many times shorter than its sizes are large
_LAST_CELL = 1e40


def block_ends(top: float) -> Array:
    """Return the last cell of each block, up to one that holds ``top``."""
    return _all_ends()[: _all_ends().searchsorted(top) + 1]


@cache
def _all_ends() -> Array:
    ends = [1.0]
    while ends[-1] < _LAST_CELL:
        # An odd number of cells has a whole cell for its middle.
        ends.append(ends[-1] + 2 * (ends[-1] // (2 * _SHORTER)) + 1)
    return np.array(ends)


def law_on_blocks(
    like: FittedLaw, cell: float, ends: Array, masses: Array
) -> FittedLaw:
    """Return a law like another, with these masses of the shape (2, n_blocks).

    The first row is for negative jumps. Blocks without mass are left out.
    """
    starts = np.append(1.0, ends[:-1] + 1)
    first, last = np.append(-ends[::-1], starts), np.append(-starts[::-1], ends)
    masses = both_signs(masses)
    used, nothing = masses > 0, np.empty(0)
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
        point_atoms=nothing,
        point_sizes=nothing,
        point_masses=nothing,
        point_widths=nothing,
        point_is_exact=np.empty(0, dtype=bool),
        is_smooth=like.kind.has_density,
        cell=cell,
        spacing=cell,
    )


def both_signs(masses: Array) -> Array:
    """Join the rows for negative and positive jumps, in the order of their sizes."""
    return np.concatenate([masses[..., 0, ::-1], masses[..., 1, :]], axis=-1)
