"""Cut a measure that runs to zero, and count its small jumps as drift and noise.

Many small jumps add up to nearly a normal variable (Asmussen and Rosinski). A cut at
the size e keeps the mean and the variance of the totals:

    drift    += sum over |x| < e of nu(x) * x,
    sigma**2 += sum over |x| < e of nu(x) * x**2.

It changes the probability of outcome i from p_i to q_i. With c_i rows there, it costs
the deviance

    D(e) = 2 * sum_i c_i * log(p_i / q_i).

The automatic cut is at the size that stands out of the noise, where free masses begin,
if D is there within the price of two parameters. Otherwise the totals show jumps deep
in the noise. These are then kept as far as they can be seen singly: the cut is at the
largest size that is below the deviation which it would join.
"""

from dataclasses import replace

import numpy as np

from skdecompound._binning.sample import BinnedSample
from skdecompound._binning.tolerances import FLOAT32_ERROR
from skdecompound._fitting.criterion import PRICE
from skdecompound._fitting.estimate import Estimate
from skdecompound._losses._base import drift_and_sigma
from skdecompound._losses._log_likelihood import LikelihoodLoss
from skdecompound._typing import Array

_SMALL_JUMPS_FREEDOM = 2  # what they add to a normal law: its skewness and kurtosis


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


def with_cut(sample: BinnedSample, estimate: Estimate) -> Estimate:
    """Give the estimate the user's cut, or else the automatic one."""
    layout = sample.layout
    min_jump = layout.min_jump
    if min_jump and layout.request.min_jump is None:
        min_jump = _automatic_cut(sample, estimate)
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

    def after_cut(size: float) -> tuple[float, float]:
        return drift_and_sigma_after_cut(sample, estimate._replace(min_jump=size))

    def log_probabilities(size: float) -> Array:
        drift, sigma = after_cut(size)
        shift, deviation = np.array([drift - layout.origin, sigma]) / layout.kind.noise
        masses = estimate.result.masses * (np.abs(grid.atoms) >= size)
        point = np.append(masses, [shift, deviation**2])
        return np.log(likelihood.state(point).probabilities)

    # A cut lies between atoms. The layout's min_jump is the size that stands out.
    edges = np.unique(np.abs(grid.bounds(from_zero=False)).min(axis=0))
    edges = edges[: max(edges.searchsorted(layout.min_jump, side="right"), 1)]
    losses = log_probabilities(0.0) - log_probabilities(edges[-1])
    if 2 * sample.weights @ losses <= _SMALL_JUMPS_FREEDOM * PRICE:
        return float(edges[-1])
    return float(max((e for e in edges if e <= after_cut(e)[1]), default=edges[0]))
