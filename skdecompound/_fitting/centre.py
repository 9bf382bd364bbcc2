"""Bin the sample around the right origin: the total of a step without jumps.

With a drift, the losses have a local minimum at each point that could be that total;
this is the trap of the paper's Figure 1. So each candidate gets a quick combined fit,
and the first, which is the simplest, is kept unless a later one fits clearly better.

The candidates are compared by the Kolmogorov distance between the fitted and the
observed totals. `criterion` cannot serve: a total has a probability under one origin
and a density under another, so their likelihoods are not on one scale.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from skdecompound._fitting.estimate import Procedure
from skdecompound._fitting.log_likelihood import variance_floors
from skdecompound._fitting.misfit import ExpectedFrequencies
from skdecompound._sample.grid import EmptyGridError, Request
from skdecompound._sample.origin import candidate_origins
from skdecompound._sample.sample import BinnedSample, binned_sample
from skdecompound._sample.table import Totals
from skdecompound._utils.limits import REACH

# Over the root of the rows, about one standard deviation of a Kolmogorov distance.
_CLEARLY_BETTER = 0.3


def centred_sample(totals: Totals, request: Request, quick: Procedure) -> BinnedSample:
    """Return the binned sample, around zero unless a drift or sigma is fitted."""
    if not (request.fit_drift or request.fit_sigma):
        return binned_sample(totals, request)
    candidates = candidate_origins(totals, request)
    trials = []
    for candidate in candidates:
        with suppress(EmptyGridError):
            sample = binned_sample(totals, replace(request, reach=REACH), *candidate)
            result = quick(sample).result
            scalars = np.maximum(result.scalars, variance_floors(sample))
            expected = ExpectedFrequencies.of(sample, np.append(result.masses, scalars))
            trials.append((expected.kolmogorov_distance(), sample, scalars))
    if not trials:
        return binned_sample(totals, request, *candidates[0])
    least = min(distance for distance, *_ in trials)
    good_enough = least + _CLEARLY_BETTER / np.sqrt(totals.n)
    _, sample, scalars = next(trial for trial in trials if trial[0] <= good_enough)
    layout = sample.layout
    if layout.kind.is_noisy:
        # The grid follows sigma, which the quick fit knows better than the candidate.
        with suppress(EmptyGridError):
            return binned_sample(totals, request, *layout.drift_and_sigma(scalars))
    return binned_sample(totals, request, layout.origin, layout.kind.noise)
