"""The paper's method of choice: CoF finds a start, and ChF refines it.

With k = 1, CoF's loss is convex, so its minimum does not depend on a start. ChF's loss
is more accurate, but has local minima, which that first stage keeps it out of.
"""

from dataclasses import replace

from skdecompound._fitting.estimate import Estimate
from skdecompound._paper.chf import fit_chf
from skdecompound._paper.cof import fit_cof
from skdecompound._sample.sample import BinnedSample
from skdecompound._utils.typing import WeightFunction
from skdecompound.descent._minimize import Descent

_QUICK = Descent(tol=1e-5, max_iter=30)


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
    with_scalars = replace(first.result, scalars=sample.layout.first_scalars)
    return second._replace(first_stage=first._replace(result=with_scalars))


def quick_fit(sample: BinnedSample) -> Estimate:
    """Fit free masses roughly, which is enough to compare origins."""
    return fit_combined(sample, _QUICK)
