"""Cut a measure of all sizes, and count its small jumps as drift and noise.

Many small jumps add up to nearly a normal variable (Asmussen and Rosinski). A cut at
the size e keeps the mean and the variance of the totals:

    drift    += sum over |x| < e of nu(x) * x,
    sigma**2 += sum over |x| < e of nu(x) * x**2.

It changes the probability of outcome i from p_i to q_i. With c_i rows there, it costs
the deviance

    D(e) = 2 * sum_i c_i * log(p_i / q_i).

The automatic cut is the first of these sizes whose D is within the price of two
parameters:

1. the reach of the noise, beyond which a single jump stands out;
2. each size from one deviation of a short row's noise down. The totals show jumps
   within the noise here, and all that are larger than its deviation are kept. The
   noise is the Brownian part, with the jumps below the width of the totals' peak.

If even the smallest jumps show, as at a sharp pole, nothing is cut.
"""

from dataclasses import replace

import numpy as np

from skdecompound._binning.sample import BinnedSample
from skdecompound._binning.table import Table
from skdecompound._binning.tolerances import FLOAT32_ERROR
from skdecompound._fitting.criterion import PRICE
from skdecompound._fitting.estimate import Estimate
from skdecompound._losses._base import drift_and_sigma
from skdecompound._losses._log_likelihood import LikelihoodLoss
from skdecompound._typing import Array

_SMALL_JUMPS_FREEDOM = 2  # what they add to a normal law: its skewness and kurtosis
_SHORT_ROWS = 1 / 4  # the quantile of the spans; one very short row must not set it


def is_kept(atoms: Array, estimate: Estimate) -> Array:
    """Mark the atoms that the estimate's cut, if it has one, leaves as jumps."""
    return np.abs(atoms) >= (estimate.min_jump or 0.0) * (1 - FLOAT32_ERROR)


def drift_and_sigma_after_cut(
    sample: BinnedSample, estimate: Estimate
) -> tuple[float, float]:
    """Return the drift and the Brownian deviation of a step, with the small jumps."""
    drift, sigma = drift_and_sigma(sample.layout, estimate.result.scalars)
    small = ~is_kept(sample.grid.atoms, estimate)
    masses, sizes = estimate.result.masses[small], sample.grid.centres[small]
    deviation = np.hypot.reduce(np.sqrt(masses) * sizes, initial=sigma)
    return drift + float(masses @ sizes), float(deviation)


def with_cut(sample: BinnedSample, estimate: Estimate, least: float) -> Estimate:
    """Give the estimate the user's cut or the automatic one, but at least ``least``."""
    layout = sample.layout
    min_jump = layout.min_jump
    if min_jump and layout.request.min_jump is None:
        min_jump = _automatic_cut(sample, estimate)
    min_jump = max(min_jump, least)
    estimate = estimate._replace(min_jump=min_jump)
    if (first := estimate.first_stage) is None:
        return estimate
    # CoF can't tell small jumps from noise, so it reports the final drift and sigma.
    kept, final = is_kept(sample.grid.atoms, estimate), estimate.result
    masses = np.where(kept, first.result.masses, final.masses)
    result = replace(first.result, masses=masses, scalars=final.scalars)
    first = first._replace(result=result, min_jump=min_jump)
    return estimate._replace(first_stage=first)


def _automatic_cut(sample: BinnedSample, estimate: Estimate) -> float:
    """Choose the cut of a fit that has both scalars: the shift and the ratio."""
    layout, grid, likelihood = sample.layout, sample.grid, LikelihoodLoss(sample)
    width = layout.kind.noise

    def log_likelihood(size: float) -> float:
        cut = estimate._replace(min_jump=size)
        drift, sigma = drift_and_sigma_after_cut(sample, cut)
        scalars = (drift - layout.origin) / width, (sigma / width) ** 2
        masses = estimate.result.masses * is_kept(grid.atoms, cut)
        return -sample.n * likelihood.value(np.append(masses, scalars))

    # A cut lies at the inner edge of an atom. That of the first would cut nothing.
    edges = np.unique(np.abs(grid.bounds(from_zero=False)).min(axis=0))[1:]
    if not len(edges):
        return 0.0
    spans = Table.of(sample.spans[sample.classes], sample.weights)
    _, sigma = drift_and_sigma_after_cut(sample, estimate._replace(min_jump=width))
    deviation = max(sigma * np.sqrt(spans.quantile(_SHORT_ROWS)), edges[0])
    beyond_noise = edges[edges <= sample.reach_of_noise][-1:]
    sizes = np.append(beyond_noise, edges[edges <= deviation][::-1])
    least = log_likelihood(0.0) - _SMALL_JUMPS_FREEDOM * PRICE / 2
    return next((float(size) for size in sizes if log_likelihood(size) >= least), 0.0)
