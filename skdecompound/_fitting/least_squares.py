"""The paper's three procedures."""

from dataclasses import replace

import numpy as np

from skdecompound._binning.grid import project
from skdecompound._binning.sample import BinnedSample
from skdecompound._fitting.estimate import Estimate
from skdecompound._fitting.starts import other_starts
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
    loss = CoFLoss(sample, k, weight)
    return Estimate(descent(loss, np.zeros(len(sample.grid))), loss.scale)


def fit_chf(
    sample: BinnedSample,
    descent: Descent,
    starts: list[Array],
    frequency_range: tuple[float, float] | None = None,
    weight: WeightFunction | None = None,
) -> Estimate:
    loss = ChFLoss(sample, frequency_range, weight)
    scalars, floors = first_scalars(sample.layout), scalar_floors(sample.layout, 0.0)
    results = [descent(loss, np.append(start, scalars), floors) for start in starts]
    lowest = min(result.loss for result in results)
    return Estimate(
        next(r for r in results if r.loss <= lowest * (1 + 1e-6)), loss.scale
    )


def fit_combined(
    sample: BinnedSample,
    descent: Descent,
    k: int | None = 1,
    cof_weight: WeightFunction | None = None,
    frequency_range: tuple[float, float] | None = None,
    chf_weight: WeightFunction | None = None,
) -> Estimate:
    first = fit_cof(sample, descent, k, cof_weight)
    starts = [first.result.masses, *other_starts(sample)]
    second = fit_chf(sample, descent, starts, frequency_range, chf_weight)
    # CoF has no scalars of its own: it works under the first estimate of the noise.
    under = replace(first.result, scalars=first_scalars(sample.layout))
    return second._replace(first_stage=first._replace(result=under))


def fit_chf_from(
    sample: BinnedSample,
    descent: Descent,
    measure: LevyMeasure | None,
    frequency_range: tuple[float, float] | None,
    weight: WeightFunction | None,
) -> Estimate:
    """Start from a measure, or from the sample's own if there is none."""
    if measure is None:
        starts = [sample.empirical_masses(), *other_starts(sample)]
    else:
        masses = measure.masses * sample.layout.step
        starts = [project(sample.grid.atoms, measure.atoms, masses)]
    return fit_chf(sample, descent, starts, frequency_range, weight)
