"""Jump laws on blocks of lattice cells: single cells near zero, and ever longer runs."""

from dataclasses import replace

import numpy as np

from skdecompound._law.fitted import FittedLaw
from skdecompound._typing import Array

_SINGLE_CELLS = 32  # beyond them, a block is that many times shorter than its sizes


def block_ends(top: float) -> Array:
    """Return the last cell of each block, up to one that holds ``top``."""
    growth = 1 + 1 / _SINGLE_CELLS
    n_runs = np.ceil(np.log(max(top / _SINGLE_CELLS, 1)) / np.log(growth))
    runs = np.rint(_SINGLE_CELLS * growth ** np.arange(n_runs + 1))
    return np.union1d(np.arange(1, min(np.ceil(top), _SINGLE_CELLS) + 1), runs[1:])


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
