"""Cut a measure that runs to zero, and count its small jumps as drift and noise.

Many small jumps add up to nearly a normal variable (Asmussen and Rosinski). A cut at
the size e keeps the mean and the variance of the totals:

    drift    += sum over |x| < e of nu(x) * x,
    sigma**2 += sum over |x| < e of nu(x) * x**2.

It changes the probability of outcome i from p_i to q_i. With c_i rows there, the totals
could tell the two laws apart by the deviance

    D(e) = sum_i c_i * log(q_i / p_i)**2.

The automatic cut is the largest at which D is below the price of a parameter, so the
jumps that are left are those that the totals show. It lies between two bounds. A jump
below the deviation that it would join can't be seen singly, and is always cut. One that
stands out of the noise, as free masses must, is never cut.
"""

from bisect import bisect
from dataclasses import replace

import numpy as np

from skdecompound._binning.sample import BinnedSample
from skdecompound._binning.tolerances import FLOAT32_ERROR
from skdecompound._fitting.criterion import PRICE
from skdecompound._fitting.estimate import Estimate
from skdecompound._losses._base import drift_and_sigma
from skdecompound._losses._log_likelihood import LikelihoodLoss
from skdecompound._typing import Array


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
        min_jump = _largest_harmless_cut(sample, estimate)
    estimate = estimate._replace(min_jump=min_jump)
    if (first := estimate.first_stage) is None:
        return estimate
    # CoF can't tell small jumps from noise, so it reports the final drift and sigma.
    kept, final = is_kept(sample.grid.atoms, estimate), estimate.result
    masses = np.where(kept, first.result.masses, final.masses)
    result = replace(first.result, masses=masses, scalars=final.scalars)
    first = first._replace(result=result, min_jump=min_jump)
    return estimate._replace(first_stage=first)


def _largest_harmless_cut(sample: BinnedSample, estimate: Estimate) -> float:
    layout, grid = sample.layout, sample.grid
    # The small jumps' mean needs a drift to go to, even if none was fitted.
    with_drift = replace(layout, request=replace(layout.request, fit_drift=True))
    likelihood = LikelihoodLoss(replace(sample, layout=with_drift))

    def folded(size: float) -> tuple[float, float]:
        return drift_and_sigma_after_cut(sample, estimate._replace(min_jump=size))

    def log_probabilities(size: float) -> Array:
        drift, sigma = folded(size)
        shift, deviation = np.array([drift - layout.origin, sigma]) / layout.kind.noise
        masses = estimate.result.masses * (np.abs(grid.atoms) >= size)
        point = np.append(masses, [shift, deviation**2])
        return np.log(likelihood.state(point).probabilities)

    def deviance(size: float) -> float:
        return float(sample.weights @ (log_probabilities(size) - uncut) ** 2)

    uncut = log_probabilities(0.0)
    edges = np.unique(np.abs(grid.bounds(from_zero=False)).min(axis=0))
    edges = edges[: max(edges.searchsorted(layout.min_jump, side="right"), 1)]
    hidden = [i for i, size in enumerate(edges) if size <= folded(size)[1]]
    first = max(hidden, default=0) + 1
    return float(edges[bisect(edges, PRICE, first, key=deviance) - 1])
