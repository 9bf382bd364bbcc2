"""The paper's three procedures: CoF, ChF, and ChF started from CoF.

Each minimises a least-squares loss of `_losses` over masses >= 0, of shape (m,).
"""

from dataclasses import replace

import numpy as np

from skdecompound._binning.grid import project
from skdecompound._binning.sample import BinnedSample
from skdecompound._fitting.estimate import Estimate
from skdecompound._losses._base import first_scalars, scalar_floors
from skdecompound._losses._chf import ChFLoss
from skdecompound._losses._cof import CoFLoss
from skdecompound._measure import LevyMeasure
from skdecompound._typing import Array, WeightFunction
from skdecompound.descent._minimize import Descent


def fit_cof(
    sample: BinnedSample,
    descent: Descent,
    k: int | None,
    weight: WeightFunction | None = None,
) -> Estimate:
    """Fit the convolution series of k terms, from the zero measure."""
    loss = CoFLoss(sample, k, weight)
    return Estimate(descent(loss, np.zeros(len(sample.grid))), loss.scale)


def fit_chf(
    sample: BinnedSample,
    descent: Descent,
    masses: Array,
    frequency_range: tuple[float, float] | None = None,
    weight: WeightFunction | None = None,
) -> Estimate:
    """Fit the characteristic function, from these masses per step."""
    loss = ChFLoss(sample, frequency_range, weight)
    start = np.append(masses, first_scalars(sample.layout))
    return Estimate(descent(loss, start, scalar_floors(sample.layout, 0.0)), loss.scale)


def fit_combined(
    sample: BinnedSample,
    descent: Descent,
    k: int | None = 1,
    cof_weight: WeightFunction | None = None,
    frequency_range: tuple[float, float] | None = None,
    chf_weight: WeightFunction | None = None,
) -> Estimate:
    """Fit CoF, which is convex for k = 1, and start ChF from there."""
    first = fit_cof(sample, descent, k, cof_weight)
    second = fit_chf(sample, descent, first.result.masses, frequency_range, chf_weight)
    # CoF fits no drift or variance, so it reports their first estimates.
    with_scalars = replace(first.result, scalars=first_scalars(sample.layout))
    return second._replace(first_stage=first._replace(result=with_scalars))


def fit_chf_from(
    sample: BinnedSample,
    descent: Descent,
    measure: LevyMeasure | None,
    frequency_range: tuple[float, float] | None,
    weight: WeightFunction | None,
) -> Estimate:
    """Start ChF from a measure, or from the sample's own if there is none."""
    if measure is None:
        masses = sample.empirical_masses()
    else:
        per_step = measure.masses * sample.layout.step
        masses = project(sample.grid.atoms, measure.atoms, per_step)
    return fit_chf(sample, descent, masses, frequency_range, weight)
