"""What a fitting procedure returns.

A *point* is one vector: the masses per step of the grid's m atoms, then the Brownian
scalars (drift and variance), or the rate of nil jumps, if any are fitted.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skdecompound._binning.sample import BinnedSample
from skdecompound._typing import Array
from skdecompound.descent import DescentResult


class Estimate(NamedTuple):
    """A descent's result on the sample's grid, with what the procedure chose.

    Attributes
    ----------
    result : DescentResult
        Its masses are per step, of shape (m,).
    loss_scale : float
        The factor that turns the descent's loss into the paper's.
    first_stage : Estimate or None
        The CoF fit that a combined fit started from.
    structure : str
        "free", "sparse" or "smooth"; empty for CoF.
    ranges : ndarray of shape (2, m) or None
        Of a smooth fit: the least and largest size that each mass is spread over.
    degrees_of_freedom : float
        The atoms with mass, or a smooth fit's effective number of parameters.
    min_jump : float or None
        Where a density of all sizes is to be cut; None for any other measure.
    """

    result: DescentResult
    loss_scale: float = 1.0
    first_stage: "Estimate | None" = None
    structure: str = ""
    ranges: Array | None = None
    degrees_of_freedom: float = np.nan
    min_jump: float | None = None


# It takes a sample, and by keyword any setting that is to be overruled.
Procedure = Callable[..., Estimate]


def point_of(result: DescentResult) -> Array:
    return np.append(result.masses, result.scalars)


def nil_rate(sample: BinnedSample, estimate: Estimate) -> float:
    """Return the fitted rate of nil jumps, per step."""
    return float(estimate.result.scalars[-1]) if len(sample.first_nil_rate) else 0.0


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
