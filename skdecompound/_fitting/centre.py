"""Bin the sample around the right origin: the total of a step without jumps.

With a drift, the losses have a local minimum at each point that could be that total;
this is the trap of the paper's Figure 1. So each candidate gets a quick fit, and the
first, which is the simplest, is kept unless a later one fits clearly better.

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
    """Return the binned sample, around its known or its best origin."""
    return binned_sample(totals, request, *find_origin(totals, request, quick))


def find_origin(
    totals: Totals, request: Request, quick: Procedure
) -> tuple[float, float]:
    """Return the drift and the Brownian deviation of a step, to lay a grid by."""
    candidates = candidate_origins(totals, request)
    asked = replace(request, reach=REACH)
    if candidates[0][1] and (request.fit_drift or request.fit_sigma):
        # A user's grid restricts the jumps, and has no say in where the noise is.
        asked = replace(asked, spacing=None, support=None, atoms=None, min_jump=None)
    elif len(candidates) == 1:
        return candidates[0]
    trials = []
    for candidate in candidates:
        with suppress(EmptyGridError):
            sample = binned_sample(totals, asked, *candidate)
            result = quick(sample).result
            scalars = np.maximum(result.scalars, variance_floors(sample))
            expected = ExpectedFrequencies.of(sample, np.append(result.masses, scalars))
            # The quick fit knows the noise better than the candidate does.
            origin = sample.layout.drift_and_sigma(scalars)
            trials.append((expected.kolmogorov_distance(), origin))
    if not trials:
        return candidates[0]
    good_enough = min(trials)[0] + _CLEARLY_BETTER / np.sqrt(totals.n)
    return next(origin for distance, origin in trials if distance <= good_enough)
