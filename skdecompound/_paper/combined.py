"""The paper's three procedures: CoF, ChF, and ChF started from CoF.

Each minimises a least-squares loss of `_losses` over masses >= 0, of shape (m,). The
paper's masses are free; ChF can also put a spline on them (`smooth`).
"""

from dataclasses import replace

import numpy as np

from skdecompound._fitting.estimate import Estimate
from skdecompound._fitting.log_likelihood import LikelihoodLoss
from skdecompound._fitting.loss import first_scalars
from skdecompound._fitting.smooth import as_smooth, fit_smooth, possible_ranges
from skdecompound._fitting.spline import holds_spline
from skdecompound._law.measure import LevyMeasure
from skdecompound._paper.chf import ChFLoss
from skdecompound._paper.cof import CoFLoss
from skdecompound._sample.grid import project
from skdecompound._sample.sample import BinnedSample
from skdecompound._utils.limits import MAX_DENSE_ATOMS, check_atoms
from skdecompound._utils.typing import Array, WeightFunction
from skdecompound.descent._minimize import Descent

CHF_STRUCTURES = ("auto", "free", "smooth")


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
    structure: str = "free",
) -> Estimate:
    """Fit the characteristic function, from these masses per step.

    Any structure but "smooth" is free: `without_zeros` settles when "auto" is not.
    """
    start = np.append(sample.carried_to_zero(masses), first_scalars(sample.layout))
    ranges = possible_ranges(sample) if structure == "smooth" else None
    loss = ChFLoss(sample, frequency_range, weight)
    if ranges is not None and holds_spline(ranges) and sample.outcomes.cells.any():
        check_atoms(len(sample.grid), MAX_DENSE_ATOMS)
        if sample.layout.request.all_sizes:
            pilot = np.append(sample.pilot_masses, first_scalars(sample.layout))
            start = min(start, pilot, key=loss.value)
        smooth = fit_smooth(loss, LikelihoodLoss(sample), start, descent)
        return smooth._replace(loss_scale=smooth.loss_scale * loss.scale)
    result = descent(loss, start, loss.scalar_floors)
    free = Estimate(result, loss.scale, structure="free")
    return free if ranges is None else as_smooth(free, ranges)


def fit_combined(
    sample: BinnedSample,
    descent: Descent,
    k: int | None = 1,
    cof_weight: WeightFunction | None = None,
    frequency_range: tuple[float, float] | None = None,
    chf_weight: WeightFunction | None = None,
    structure: str = "free",
) -> Estimate:
    """Fit CoF, which is convex for k = 1, and start ChF from there."""
    first = fit_cof(sample, descent, k, cof_weight)
    second = fit_chf(
        sample, descent, first.result.masses, frequency_range, chf_weight, structure
    )
    # CoF fits no drift or variance, so it reports their first estimates.
    with_scalars = replace(first.result, scalars=first_scalars(sample.layout))
    return second._replace(first_stage=first._replace(result=with_scalars))


def fit_chf_from(
    sample: BinnedSample,
    descent: Descent,
    measure: LevyMeasure | None,
    frequency_range: tuple[float, float] | None,
    weight: WeightFunction | None,
    structure: str,
) -> Estimate:
    """Start ChF from a measure, or from the sample's own if there is none."""
    if measure is None:
        masses = sample.empirical_masses()
    else:
        per_step = measure.masses * sample.layout.step
        masses = project(sample.grid.atoms, measure.atoms, per_step)
    return fit_chf(sample, descent, masses, frequency_range, weight, structure)
