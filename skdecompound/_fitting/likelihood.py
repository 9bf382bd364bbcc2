"""Maximum likelihood for a free, sparse or smooth measure, and the choice of one."""

import numpy as np

from skdecompound._binning.sample import BinnedSample
from skdecompound._fitting.estimate import Candidate, Estimate, point_of
from skdecompound._fitting.least_squares import fit_combined
from skdecompound._fitting.smooth import LEAST_ATOMS, fit_smooth, size_ranges
from skdecompound._fitting.sparse import select_atoms
from skdecompound._fitting.starts import other_starts
from skdecompound._limits import MAX_DENSE_ATOMS, check_atoms
from skdecompound._losses._likelihood import LikelihoodLoss
from skdecompound._typing import Array
from skdecompound.descent import DescentResult
from skdecompound.descent._minimize import Descent

STRUCTURES = ("auto", "free", "sparse", "smooth")
_QUICK = Descent(tol=1e-4, max_iter=20)
_PRICE = 5.0  # of a degree of freedom, in deviance


def fit_likelihood(sample: BinnedSample, descent: Descent, structure: str) -> Estimate:
    check_atoms(len(sample.grid), MAX_DENSE_ATOMS)
    likelihood = LikelihoodLoss(sample)
    starts = _starts(likelihood)
    ranges = size_ranges(sample)
    can_smooth = starts[0][: len(sample.grid)].any() and (
        np.count_nonzero(ranges[1] > ranges[0]) >= LEAST_ATOMS
    )
    layout = sample.layout
    has_density = layout.has_continuum or layout.atomless
    if can_smooth and (structure == "smooth" or (structure == "auto" and has_density)):
        return fit_smooth(
            likelihood, min(starts, key=likelihood.value), descent
        ).estimate

    free = descent(
        likelihood, _most_promising(likelihood, starts), likelihood.scalar_floors
    )
    if structure == "free":
        return Estimate(free, structure="free")
    if structure == "smooth":  # so few atoms that a spline could take any values
        return Estimate(free, structure="smooth", ranges=ranges)
    sparse = _counted(select_atoms(likelihood, free, descent), "sparse", sample.n)
    if structure == "sparse":
        return sparse.estimate
    best = min(sparse, _counted(free, "free", sample.n), key=_criterion)
    if can_smooth:
        smooth = fit_smooth(likelihood, point_of(free), descent)
        # Picking atoms fits some noise, which counting them does not show.
        picking = sparse.degrees_of_freedom if best is sparse else 0.0
        if layout.noise:  # under which an atom's position is free as well
            picking *= _PRICE
        if _criterion(smooth) < _criterion(best) + picking:
            best = smooth
    return best.estimate


def _most_promising(likelihood: LikelihoodLoss, starts: list[Array]) -> Array:
    if len(starts) == 1:
        return starts[0]
    fits = [_QUICK(likelihood, start, likelihood.scalar_floors) for start in starts]
    lowest = min(fit.loss for fit in fits)
    return point_of(next(fit for fit in fits if fit.loss <= lowest + 1e-6))


def _criterion(candidate: Candidate) -> float:
    return round(
        _PRICE * candidate.degrees_of_freedom - 2 * candidate.log_likelihood, 2
    )


def _counted(result: DescentResult, structure: str, n: float) -> Candidate:
    estimate = Estimate(result, structure=structure)
    return Candidate(estimate, -n * result.loss, float(np.count_nonzero(result.masses)))


def _starts(likelihood: LikelihoodLoss) -> list[Array]:
    """Return the combined estimate and its rivals, each able to explain every total."""
    sample = likelihood.sample
    combined = fit_combined(sample, _QUICK).result
    scalars = np.maximum(combined.scalars, likelihood.scalar_floors)
    empirical = sample.empirical_masses()
    starts = []
    for masses in combined.masses, *other_starts(sample):
        start = np.append(0.9 * masses + 0.1 * empirical, scalars)
        if likelihood.impossible(start).any():
            start[: len(masses)] += 1e-3 * empirical.mean()
        starts.append(likelihood.expectation_maximisation(start, n_steps=4))
    return starts
