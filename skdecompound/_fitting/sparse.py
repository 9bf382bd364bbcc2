"""Select atoms by backward elimination under the extended BIC.

From the free fit, atoms are removed for as long as that lowers

    -2 * log-likelihood + price_of_atom * (number of atoms with mass).

Refitting without each atom in turn would be slow, so the loss from a removal is first
predicted. Let S be the outcomes' scores by the k parameters in use, of shape
(n_outcomes, k), w the outcomes' shares of the rows, and V = inv(S.T @ diag(w) @ S).
When mass j goes to zero, the others make up for it best by the step

    d_j = -V[:, j] * mass_j / V[j, j].

Each outcome's probability then changes by the share c = S @ d_j, and the mean
log-likelihood falls by w @ (c - log(1 + c)). To second order this is Wald's statistic,
but it also sees when a single row has no other explanation.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from skdecompound._engine.transform import Directions
from skdecompound._fitting.estimate import on_whole_grid, point_of, price_of_atom
from skdecompound._fitting.log_likelihood import LikelihoodLoss
from skdecompound._utils.typing import Array
from skdecompound.descent import DescentResult
from skdecompound.descent._minimize import Descent


class RestrictedLoss:
    """The likelihood as a function of the coordinates ``kept``, of shape (k,).

    The others are zero, so gradient and Hessian are the likelihood's at ``kept``.
    """

    def __init__(self, likelihood: LikelihoodLoss, kept: Array) -> None:
        self.likelihood, self.kept = likelihood, kept
        self.size = len(likelihood.grid) + len(likelihood.scalar_floors)

    def expand(self, point: Array) -> Array:
        """Return the likelihood's point: masses on the whole grid, then scalars."""
        whole = np.zeros(self.size)
        whole[self.kept] = point
        return whole

    def value(self, point: Array) -> float:
        return self.likelihood.value(self.expand(point))

    def gradient(self, point: Array) -> Array:
        return self.likelihood.gradient(self.expand(point))[self.kept]

    def hessian(self, point: Array, index: Array) -> Array:
        return self.likelihood.hessian(self.expand(point), self.kept[index])


# A trial stops at a gradient of this many standard errors, or after so many steps.
_TRIAL_TOLERANCE, _TRIAL_STEPS = 0.01, 12
_RIDGE = 1e-9  # relative; it lets atoms that the totals can't tell apart be inverted
_LEAST_RATIO = 1e-4  # of a probability after and before; the linear change can pass 0
_LARGEST_BATCH = 1 / 3  # of the atoms; predictions hold for one removal at a time
_LEAST_KEPT = 1 / 4  # of a remaining mass, so that a trial starts with all of them


def select_atoms(
    likelihood: LikelihoodLoss, free: DescentResult, descent: Descent
) -> DescentResult:
    """Return the maximum of the likelihood on the atoms worth their price."""
    n = likelihood.sample.n
    price = price_of_atom(likelihood.sample) / (2 * n)  # in units of the loss
    tolerance = max(descent.tol, _TRIAL_TOLERANCE / np.sqrt(n))
    trial = replace(descent, tol=tolerance, verbose=0)
    if descent.solver == "newton":
        trial = replace(trial, max_iter=_TRIAL_STEPS)

    def cost(result: DescentResult) -> float:
        return result.loss + price * np.count_nonzero(result.masses)

    best = free
    while np.count_nonzero(best.masses) > 1:
        starts = _with_fewer_atoms(likelihood, best, price)
        refits = (_refit(likelihood, start, trial) for start in starts)
        better = next((refit for refit in refits if cost(refit) < cost(best)), None)
        if better is None:
            break
        best = better
    return _refit(likelihood, point_of(best), descent) if best.masses.any() else best


def _in_use(likelihood: LikelihoodLoss, point: Array) -> Array:
    """Return the positions of the atoms with mass, then those of the scalars."""
    return np.flatnonzero((point > 0) | (np.arange(len(point)) >= len(likelihood.grid)))


def _refit(likelihood: LikelihoodLoss, start: Array, descent: Descent) -> DescentResult:
    """Maximise the likelihood over the atoms that have mass at the start."""
    loss = RestrictedLoss(likelihood, _in_use(likelihood, start))
    result = descent(loss, start[loss.kept], likelihood.scalar_floors)
    point = loss.expand(point_of(result))
    return on_whole_grid(
        result, point, likelihood.gradient(point), len(likelihood.grid)
    )


def _predicted_removals(
    likelihood: LikelihoodLoss, point: Array, n_atoms: int
) -> tuple[Array, Array]:
    """Return the steps d_j of the masses, as columns, and the loss from each."""
    used = _in_use(likelihood, point)
    scores = likelihood.scores(point, Directions(used))
    information = scores.T @ (scores * likelihood.shares[:, None])
    information += likelihood.count_information(point, Directions(used))
    information += np.diag(_RIDGE * (information.diagonal() + _RIDGE))
    covariance = np.linalg.inv(information)[:, :n_atoms]
    steps = -covariance * (point[used[:n_atoms]] / covariance.diagonal())
    changes = scores @ steps
    logs = np.log(np.maximum(1 + changes, _LEAST_RATIO))
    return steps[:n_atoms], likelihood.shares @ (changes - logs)


def _with_fewer_atoms(
    likelihood: LikelihoodLoss, fit: DescentResult, price: float
) -> Iterator[Array]:
    """Yield a start without a batch of weak atoms, then one without the weakest."""
    point, atoms = point_of(fit), np.flatnonzero(fit.masses)
    steps, losses = _predicted_removals(likelihood, point, len(atoms))
    order = np.argsort(losses)
    batch: list[int] = []
    for j in order[losses[order] < price]:
        # Each of two neighbours is weak only while the other can take its place.
        if not {j - 1, j + 1} & set(batch):
            batch.append(j)
    batch = batch[: int(_LARGEST_BATCH * len(atoms))]
    for removed in [batch] * (len(batch) > 1) + [[order[0]]]:
        start, masses = point.copy(), point[atoms]
        moved = masses + steps[:, removed].sum(axis=1)
        start[atoms] = np.maximum(moved, _LEAST_KEPT * masses)
        start[atoms[removed]] = 0.0
        yield start
