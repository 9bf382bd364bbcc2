"""Maximum likelihood for a free, sparse or smooth measure, and the choice of one."""

import numpy as np

from skdecompound._binning.sample import BinnedSample
from skdecompound._fitting.criterion import criterion
from skdecompound._fitting.estimate import Estimate, point_of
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


def fit_likelihood(sample: BinnedSample, descent: Descent, structure: str) -> Estimate:
    check_atoms(len(sample.grid), MAX_DENSE_ATOMS)
    likelihood = LikelihoodLoss(sample)
    starts = _starts(likelihood)
    ranges = size_ranges(sample)
    can_smooth = starts[0][: len(sample.grid)].any() and (
        np.count_nonzero(ranges[1] > ranges[0]) >= LEAST_ATOMS
    )
    has_density = sample.layout.kind.has_density
    if can_smooth and (structure == "smooth" or (structure == "auto" and has_density)):
        return fit_smooth(likelihood, min(starts, key=likelihood.value), descent)

    free = descent(
        likelihood, _most_promising(likelihood, starts), likelihood.scalar_floors
    )
    if structure == "free":
        return _counted(free, "free")
    if structure == "smooth":  # so few atoms that a spline could take any values
        return _counted(free, "smooth")._replace(ranges=ranges)
    sparse = _counted(select_atoms(likelihood, free, descent), "sparse")
    if structure == "sparse":
        return sparse
    candidates = [sparse, _counted(free, "free")]

    def cost(estimate: Estimate) -> float:
        each = 1 if estimate.structure == "smooth" else sample.layout.kind.atom_freedom
        log_likelihood = -sample.n * likelihood.value(point_of(estimate.result))
        return criterion(log_likelihood, each * estimate.degrees_of_freedom)

    if can_smooth:
        to_beat = min(map(cost, candidates))
        candidates.append(fit_smooth(likelihood, point_of(free), descent, to_beat))
    return min(candidates, key=cost)


def _most_promising(likelihood: LikelihoodLoss, starts: list[Array]) -> Array:
    if len(starts) == 1:
        return starts[0]
    fits = [_QUICK(likelihood, start, likelihood.scalar_floors) for start in starts]
    lowest = min(fit.loss for fit in fits)
    return point_of(next(fit for fit in fits if fit.loss <= lowest + 1e-6))


def _counted(result: DescentResult, structure: str) -> Estimate:
    count = float(np.count_nonzero(result.masses))
    return Estimate(result, structure=structure, degrees_of_freedom=count)


def _starts(likelihood: LikelihoodLoss) -> list[Array]:
    """Return starting points, each able to explain every total.

    Where one lattice holds discrete or noisy totals, the likelihood may have several
    maxima, and the combined estimate and its rivals find the right one.
    """
    sample = likelihood.sample
    guesses, scalars = [sample.pilot_masses], likelihood.first_scalars
    if sample.on_one_lattice and not sample.layout.kind.has_density:
        combined = fit_combined(sample, _QUICK).result
        scalars = np.maximum(combined.scalars, likelihood.scalar_floors)
        empirical = sample.empirical_masses()
        guesses = [
            0.9 * m + 0.1 * empirical for m in (combined.masses, *other_starts(sample))
        ]
    starts = []
    for masses in guesses:
        start = np.append(_with_the_mean(sample, masses), scalars)
        if likelihood.impossible(start).any():
            start[: len(masses)] += 1e-3 * masses.mean()
        starts.append(likelihood.expectation_maximisation(start, n_steps=4))
    return starts


def _with_the_mean(sample: BinnedSample, masses: Array) -> Array:
    """Scale the masses to the mean of long rows, which rule out any other."""
    spans = sample.spans[sample.classes]
    long = spans * sample.layout.pilot.rate > 30
    if not long.any() or sample.grid.is_signed:
        return masses
    paces = sample.outcomes.cells[long] / spans[long]
    mean = masses @ (sample.grid.first + sample.grid.last) / 2
    return masses * np.clip(np.median(paces) / (mean or 1.0), 0.2, 5)
