"""Maximum likelihood for jumps of one `Family`, also from truncated totals.

The *parameters*, of shape (1 + p + n_scalars,), are the logarithm of the rate per step,
the family's free numbers, and any Brownian scalars. They give the masses

    nu = rate * shares(free numbers).

Outcome i has the share w_i of the rows and the probability p_i. If only totals above t
were recorded, let s_i be the probability of such a total in its class; else s_i = 1.

    loss = -sum_i w_i * log(p_i / s_i).

The engine differentiates by the masses, and central differences take that on to the
parameters. The loss can have several minima, so descents begin at several
starts: the family matched to a fit without it, and to equal parts of the totals.

The rate is *open* if it runs to its floor, if most jumps are too small for the grid, or
if a descent ends at quite another rate that a test could not reject.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, lapack

from skdecompound._engine.engine import Evaluation
from skdecompound._engine.transform import Directions
from skdecompound._fitting.estimate import (
    PRICE,
    Estimate,
    FamilyFit,
    Loss,
    on_whole_grid,
)
from skdecompound._fitting.log_likelihood import (
    LEAST_PROBABILITY,
    LikelihoodLoss,
    engine_for,
    truncation_in_cells,
    variance_floors,
)
from skdecompound._law.family import Family, simplex_search
from skdecompound._sample.outcomes import Outcomes
from skdecompound._sample.sample import BinnedSample
from skdecompound._sample.table import Table
from skdecompound._utils.typing import TINY, Array
from skdecompound.descent._minimize import Descent

_STEP = 1e-5  # of a central difference: the cube root of float64's rounding error
_LONGEST_MOVE = 1.0  # of a parameter in one step, which is a factor of e
# Totals of so low a rate are single jumps, but for one in 2000. A truncated sample can
# tell no lower rate, and the engine's error would be large beside s.
_LEAST_RATE, _LEAST_SEEN = 1e-3, 1e-6
# Budgets of time: steps of EM, sizes to match, and parts of a total.
_EM_STEPS, _LEVELS, _PARTS = 20, (np.arange(32) + 0.5) / 32, (1, 3, 9)
_RIVAL_RATIO = 2.0  # of two rates; their likelihoods must differ by half of PRICE
_CLOSE = 0.3  # standard errors from the maximum, within which a stall is no harm
_ROUGH = Descent(tol=1e-4, max_iter=30)


class _State(NamedTuple):
    """The engine's answer, whose last outcomes are the s of any truncation."""

    point: Array
    evaluation: Evaluation
    ratios: Array  # p / s, with a floor: (n_outcomes,)
    inverses: Array  # of the engine's values, or zero at the floor


@dataclass
class FamilyLoss(Loss[_State]):
    """The loss above, for parameters near ``pilot``."""

    sample: BinnedSample
    family: Family
    pilot: Array

    def __post_init__(self) -> None:
        sample, self._free = self.sample, slice(1, 1 + len(self.family.names))
        self._shares, outcomes = sample.weights / sample.n, sample.outcomes
        self._is_truncated = sample.layout.request.truncation is not None
        least = _LEAST_RATE / (1 if self._is_truncated else sample.n)
        self.floors = np.full(len(self.pilot), -np.inf)
        self.floors[0] = np.log(least)
        self.floors[self._free.stop :] = variance_floors(sample)
        if self._is_truncated:
            classes = np.arange(len(sample.spans))
            cells, classes, readings = map(
                np.append, outcomes[:3], np.outer([0, 1, 0], classes)
            )
            assert outcomes.bounds is not None
            bounds = np.vstack([outcomes.bounds, truncation_in_cells(sample)])
            outcomes = Outcomes(cells, classes, readings, outcomes.level_cells, bounds)
        self._engine = engine_for(sample, outcomes, self._point(self.pilot))

    def _point(self, parameters: Array) -> Array:
        """Return the masses, then the scalars."""
        shares = self.family.shares(self.sample.grid, parameters[self._free, None])[0]
        return np.append(np.exp(parameters[0]) * shares, parameters[self._free.stop :])

    def _evaluate(self, parameters: Array) -> _State:
        evaluation = self._engine.evaluate(point := self._point(parameters))
        p, seen = np.split(evaluation.values, [len(self._shares)])
        s = seen[self.sample.classes] if self._is_truncated else 1.0
        ratios = (p / np.maximum(s, _LEAST_SEEN)).clip(LEAST_PROBABILITY)
        counted = np.append(ratios > LEAST_PROBABILITY, seen > _LEAST_SEEN)
        return _State(point, evaluation, ratios, counted / evaluation.values.clip(TINY))

    def value(self, parameters: Array) -> float:
        return -float(self._shares @ np.log(self.state(parameters).ratios))

    def impossible(self, parameters: Array) -> Array:
        """Mark the outcomes that the fit all but rules out, and so ignores."""
        return self.state(parameters).inverses[: len(self._shares)] == 0

    def is_resolved(self, parameters: Array) -> bool:
        """Say whether most jumps lie beyond the first cell, which makes them larger."""
        grid = self.sample.grid
        masses = self.state(parameters).point[: len(grid)]
        first = masses @ (np.abs(grid.first) == 1)
        return self.family.is_discrete or bool(first < masses.sum() / 2)

    def _design(self, parameters: Array) -> Array:
        """Return the derivatives of the point, of shape (n_point, n_parameters)."""
        grid, free = self.sample.grid, parameters[self._free, None]
        slopes = self.state(parameters).point[None, : len(grid)]
        if len(free):
            steps = _STEP * np.eye(len(free))
            up, down = np.split(
                self.family.shares(grid, free + np.hstack([steps, -steps])), 2
            )
            slopes = np.vstack([slopes, slopes.sum() * (up - down) / (2 * _STEP)])
        return block_diag(
            np.nan_to_num(slopes.T), np.eye(len(parameters) - len(slopes))
        )

    def point_gradient(self, parameters: Array) -> Array:
        """Return the gradient by the masses and scalars."""
        state, weights = self.state(parameters), self._shares
        if self._is_truncated:
            counted = weights * ~self.impossible(parameters)
            seen = np.bincount(self.sample.classes, counted, len(self.sample.spans))
            weights = np.append(weights, -seen)
        return -self._engine.gradient(state.evaluation, weights * state.inverses)

    def gradient(self, parameters: Array) -> Array:
        return np.nan_to_num(self.point_gradient(parameters) @ self._design(parameters))

    def information(self, parameters: Array) -> Array:
        """Return the mean outer product of the scores."""
        state, design = self.state(parameters), self._design(parameters)
        along = Directions(np.arange(len(design)), design)
        slopes = self._engine.jacobian(state.evaluation, along)
        scores, seen = np.split(slopes * state.inverses[:, None], [len(self._shares)])
        if self._is_truncated:
            scores -= seen[self.sample.classes] * ~self.impossible(parameters)[:, None]
        return scores.T @ (scores * self._shares[:, None])

    def hessian(self, parameters: Array, index: Array) -> Array:
        """Return the Hessian if it is positive definite, or else the information."""
        steps = np.eye(len(parameters))[index] * 10 * _STEP
        here = self.gradient(parameters)
        rows = np.array([self.gradient(parameters + step) - here for step in steps])
        exact = (rows[:, index] + rows[:, index].T) / (2 * steps.max())
        if lapack.dpotrf(exact)[1]:
            return self.information(parameters)[np.ix_(index, index)]
        return exact

    def step_limit(self, parameters: Array, direction: Array) -> float:
        return _LONGEST_MOVE / np.abs(direction).max(initial=_LONGEST_MOVE)


def fit_family(
    sample: BinnedSample,
    descent: Descent,
    family: Family,
    start: Array,
    has_rival: bool = False,
) -> Estimate:
    """Descend from these parameters."""
    loss, kind = FamilyLoss(sample, family, start), sample.layout.kind
    # Steepest descent is a method for measures, so a family is always left to Newton.
    result = replace(descent, solver="newton")(
        loss, np.maximum(start, loss.floors), loss.floors
    )
    found = result.scalars
    information = sample.n * loss.information(found)
    if not result.converged and result.n_iter < descent.max_iter:
        # A rare total's rounding, or the kink at a support's end, can stall the steps.
        score = sample.n * loss.gradient(found) * (found > loss.floors)
        distance = score @ np.linalg.solve(information + np.eye(len(score)), score)
        result = replace(result, converged=bool(distance < _CLOSE**2))
    fit = FamilyFit(
        family,
        found,
        information,
        has_rival or found[0] <= loss.floors[0] or not loss.is_resolved(found),
        float(sample.weights @ loss.impossible(found)),
    )
    point, gradient = loss.state(found).point, loss.point_gradient(found)
    return Estimate(
        on_whole_grid(result, point, gradient, len(sample.grid)),
        ranges=kind.size_ranges(sample.grid)
        if kind.is_discrete == family.is_discrete
        else None,
        degrees_of_freedom=1 + len(family.names),
        family=fit,
    )


def best_start(
    sample: BinnedSample, family: Family, least_jumps: float
) -> tuple[Array, bool]:
    """Return parameters near the least minimum, and whether its rate has a rival.

    A row has at least ``least_jumps`` on average.
    """
    likelihood, grid = LikelihoodLoss(sample), sample.grid
    pilot = np.append(sample.pilot_masses, likelihood.first_scalars)
    masses, scalars = np.split(likelihood.after_em(pilot, _EM_STEPS), [len(grid)])
    totals = Table.of(sample.outcomes.cells * grid.cell, sample.weights)
    mean = np.abs(totals.values) @ totals.weights / sample.n
    jumps = sample.layout.pilot.totals.quantile(_LEVELS)
    guesses = [(masses.sum(), Table(grid.atoms, masses).quantile(_LEVELS))]
    guesses += [(k, jumps / k) for k in max(least_jumps, 1) * np.array(_PARTS)]

    ends = []
    for rate, sizes in guesses:
        free = family.matching(sizes)
        shares = family.shares(grid, free[:, None])[0]
        rates = rate, mean / (shares @ np.abs(grid.atoms))
        losses = [
            FamilyLoss(
                sample, family, np.r_[np.log(max(r, 1 / sample.n)), free, scalars]
            )
            for r in rates
        ]
        loss = min(losses, key=lambda loss: loss.value(loss.pilot))
        result = _ROUGH(loss, np.maximum(loss.pilot, loss.floors), loss.floors)
        ends.append(
            (loss.is_resolved(result.scalars), -sample.n * result.loss, result.scalars)
        )
    _, highest, best = max(ends, key=lambda end: end[:2])
    if family.has_moving_end(best[1 : 1 + len(family.names)]):
        # The loss has a kink wherever that end passes a total, and Newton stops at one.
        loss = FamilyLoss(sample, family, best)
        best = simplex_search(loss.value, best, _CLOSE / sample.n)
        highest = -sample.n * loss.value(best)
    return best, any(
        height > highest - PRICE / 2 and abs(other[0] - best[0]) > np.log(_RIVAL_RATIO)
        for _, height, other in ends
    )
