"""Choose atoms by the extended Bayesian information criterion, weakest out first."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from skdecompound._binning.sample import BinnedSample
from skdecompound._engine.probabilities import Directions
from skdecompound._fitting.estimate import on_whole_grid, point_of
from skdecompound._losses._likelihood import LikelihoodLoss
from skdecompound._losses._restricted import RestrictedLoss
from skdecompound._typing import Array
from skdecompound.descent import DescentResult
from skdecompound.descent._minimize import Descent

_SINGLE_TRIALS = 2
_ROUGH_STEPS = 12


def atom_price(sample: BinnedSample) -> float:
    """Charge for an atom's mass, as BIC does, and for its place among the totals."""
    places = min(len(sample.grid), len(np.unique(sample.outcomes.cells)))
    return float(np.log(max(sample.n, 3)) + np.log(places))


def select_atoms(
    likelihood: LikelihoodLoss, free: DescentResult, descent: Descent
) -> DescentResult:
    """Run backward elimination from the free fit."""
    n = likelihood.sample.n
    price = atom_price(likelihood.sample) / (2 * n)  # in units of the loss
    rough = replace(descent, tol=max(descent.tol, 1e-2 / np.sqrt(n)), verbose=0)
    if descent.solver == "newton":
        rough = replace(rough, max_iter=_ROUGH_STEPS)

    def criterion(result: DescentResult) -> float:
        return result.loss + price * np.count_nonzero(result.masses)

    best = free
    while np.count_nonzero(best.masses) > 1:
        trials = (
            _refit(likelihood, start, rough)
            for start in _removals(likelihood, best, price)
        )
        better = next((r for r in trials if criterion(r) < criterion(best)), None)
        if better is None:
            break
        best = better
    return _refit(likelihood, point_of(best), descent) if best.masses.any() else best


def _support(likelihood: LikelihoodLoss, point: Array) -> Array:
    return np.flatnonzero((point > 0) | (np.arange(len(point)) >= len(likelihood.grid)))


def _refit(likelihood: LikelihoodLoss, start: Array, descent: Descent) -> DescentResult:
    loss = RestrictedLoss(likelihood, _support(likelihood, start))
    result = descent(loss, start[loss.kept], likelihood.scalar_floors)
    point = loss.expand(point_of(result))
    return on_whole_grid(
        result, point, likelihood.gradient(point), len(likelihood.grid)
    )


def _removals(
    likelihood: LikelihoodLoss, fit: DescentResult, price: float
) -> Iterator[Array]:
    """Yield points with fewer atoms: many cheap ones gone first, then single ones."""
    point = point_of(fit)
    kept = _support(likelihood, point)
    n_atoms = np.count_nonzero(fit.masses)
    scores = likelihood.scores(point, Directions(kept))
    information = scores.T @ (scores * likelihood.shares[:, None])
    information += np.diag(1e-9 * information.diagonal() + 1e-12)
    covariance = np.linalg.inv(information)[:, :n_atoms]
    # Each column removes one atom and lets the others make up for it.
    moves = -covariance * (point[kept[:n_atoms]] / covariance.diagonal())
    changes = scores @ moves
    # Unlike a Wald test, this sees when one row has no other explanation.
    costs = likelihood.shares @ (changes - np.log(np.maximum(1 + changes, 1e-4)))
    order = [i for i in np.argsort(costs) if costs[i] < 2 * price]

    batch: list[int] = []
    for atom in order:
        if costs[atom] < price and not {atom - 1, atom + 1} & set(batch):
            batch.append(atom)
    size = min(len(batch), int(n_atoms) // 3)
    sizes = [size >> halvings for halvings in range(size.bit_length() - 1)]
    for dropped in [batch[:size] for size in sizes] + [
        [i] for i in order[:_SINGLE_TRIALS]
    ]:
        start = point.copy()
        atoms, masses = kept[:n_atoms], point[kept[:n_atoms]]
        start[atoms] = np.maximum(
            masses + moves[:n_atoms, dropped].sum(axis=1), masses / 4
        )
        start[atoms[dropped]] = 0.0
        yield start
