"""Bin the sample around the right origin: the way past the paper's Figure 1 trap.

With a drift, the ChF loss has a local minimum for each point that could be the total
of a step without jumps. So each is tried with a quick fit, before the real one.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from skdecompound._binning.layout import choose_layout
from skdecompound._binning.origin import candidate_origins
from skdecompound._binning.request import EmptyGridError, Request
from skdecompound._binning.sample import BinnedSample, bin_totals
from skdecompound._binning.table import Totals
from skdecompound._fitting.least_squares import fit_combined
from skdecompound._fitting.misfit import ExpectedFrequencies
from skdecompound._losses._base import drift_and_sigma
from skdecompound._losses._likelihood import variance_floors
from skdecompound.descent._minimize import Descent


def centred_sample(totals: Totals, request: Request) -> BinnedSample:
    def binned(origin: float, noise: float, asked: Request = request) -> BinnedSample:
        return bin_totals(totals, choose_layout(totals, asked, origin, noise))

    if not (request.fit_drift or request.fit_sigma):
        return binned(0.0, 0.0)
    candidates = candidate_origins(totals, request)
    trials = []
    for candidate in candidates:
        with suppress(EmptyGridError):
            sample = binned(*candidate, replace(request, nested=False))
            result = fit_combined(sample, Descent(tol=1e-5, max_iter=30)).result
            scalars = np.maximum(result.scalars, variance_floors(sample))
            expected = ExpectedFrequencies.of(sample, np.append(result.masses, scalars))
            distance = expected.kolmogorov_distance() + sample.n_far / totals.n
            trials.append((distance, sample, scalars))
    if not trials:
        return binned(*candidates[0])
    # A later, less simple explanation must be clearly better.
    good_enough = min(distance for distance, *_ in trials) + 0.3 / np.sqrt(totals.n)
    _, sample, scalars = next(trial for trial in trials if trial[0] <= good_enough)
    layout = sample.layout
    if layout.kind.is_noisy:
        with suppress(EmptyGridError):
            return binned(*drift_and_sigma(layout, scalars))
    return binned(layout.origin, layout.kind.noise) if request.nested else sample
