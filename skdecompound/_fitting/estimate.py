"""What a fitting procedure returns."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skdecompound._binning.sample import BinnedSample
from skdecompound._typing import Array
from skdecompound.descent import DescentResult


class Estimate(NamedTuple):
    """A descent's result, per step, and what the procedure learned on the way."""

    result: DescentResult
    loss_scale: float = 1.0
    first_stage: "Estimate | None" = None
    structure: str = ""
    ranges: Array | None = None  # of a smooth fit: the sizes that each mass covers
    degrees_of_freedom: float = np.nan


Procedure = Callable[[BinnedSample], Estimate]


def point_of(result: DescentResult) -> Array:
    return np.append(result.masses, result.scalars)


def on_whole_grid(
    result: DescentResult, point: Array, gradient: Array, n_atoms: int
) -> DescentResult:
    """Restate a descent over other parameters in terms of the grid's masses."""
    return replace(
        result,
        masses=point[:n_atoms],
        scalars=point[n_atoms:],
        gradient=gradient[:n_atoms],
    )
