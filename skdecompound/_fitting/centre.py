"""Bin the sample around the right origin: the way past the paper's Figure 1 trap.

With a drift, the ChF loss has a local minimum for each point that could be the total
of a step without jumps. So each is tried with a quick fit, before the real one.
"""

from contextlib import suppress

import numpy as np

from skdecompound._binning.layout import choose_layout
from skdecompound._binning.origin import candidate_origins
from skdecompound._binning.request import EmptyGridError, Request
from skdecompound._binning.sample import BinnedSample, bin_totals
from skdecompound._binning.table import Totals
from skdecompound._fitting.least_squares import fit_combined
from skdecompound._fitting.misfit import kolmogorov_distance
from skdecompound._losses._base import drift_and_sigma
from skdecompound._losses._likelihood import LikelihoodLoss
from skdecompound.descent._minimize import Descent


def centred_sample(totals: Totals, request: Request) -> BinnedSample:
    def binned(origin: float, noise: float) -> BinnedSample:
        return bin_totals(totals, choose_layout(totals, request, origin, noise))

    if not (request.fit_drift or request.fit_sigma):
        return binned(0.0, 0.0)
    candidates = candidate_origins(totals, request)
    trials = []
    for candidate in candidates:
        with suppress(EmptyGridError):
            sample = binned(*candidate)
            result = fit_combined(sample, Descent(tol=1e-5, max_iter=30)).result
            likelihood = LikelihoodLoss(sample)
            scalars = np.maximum(result.scalars, likelihood.scalar_floors)
            distance = kolmogorov_distance(
                likelihood, np.append(result.masses, scalars)
            )
            trials.append((distance + sample.n_far / totals.n, sample, scalars))
    if not trials:
        return binned(*candidates[0])
    # A later, less simple explanation must be clearly better.
    good_enough = min(distance for distance, *_ in trials) + 0.3 / np.sqrt(totals.n)
    _, sample, scalars = next(trial for trial in trials if trial[0] <= good_enough)
    if not sample.layout.noise:
        return sample
    with suppress(EmptyGridError):
        sample = binned(*drift_and_sigma(sample.layout, scalars))
    return sample
