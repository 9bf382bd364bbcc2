"""Ridge penalties on a quadratic log-likelihood, chosen by its marginal likelihood.

Coefficients come in two blocks, for the rate and the size, each led by an intercept.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from skdecompound._typing import Array

# A prior deviation of ten in standard units keeps any coefficient finite.
LEAST_PRECISION = 1e-2


class Solution(NamedTuple):
    coefficients: Array
    covariance: Array
    log_evidence: float


class Quadratic(NamedTuple):
    """The log-likelihood near ``point``; the size's intercept may be held."""

    point: Array
    score: Array
    information: Array
    scale_moves: bool

    def penalties(self, precisions: Array) -> Array:
        """Return each coefficient's prior precision: infinite if it cannot move."""
        penalties = np.outer(precisions, np.ones(len(self.point) // 2))
        penalties[:, 0] = 0.0, 0.0 if self.scale_moves else np.inf
        return penalties.ravel()

    def solve(self, precisions: Array) -> Solution:
        penalties = self.penalties(precisions)
        used = np.isfinite(penalties)
        block, penalties = np.ix_(used, used), penalties[used]
        matrix = self.information[block] + np.diag(penalties)
        matrix += np.diag(1e-11 * matrix.diagonal() + 1e-6)
        factor = linalg.cho_factor(matrix, check_finite=False)
        covariance, step = np.zeros(self.information.shape), -self.point
        covariance[block] = linalg.cho_solve(factor, np.eye(len(matrix)))
        pull = (self.score - self.information @ (step * ~used))[used]
        step[used] = covariance[block] @ (pull - penalties * self.point[used])
        moved = self.point + step
        evidence = (
            step @ (self.score - self.information @ step / 2)
            - penalties @ moved[used] ** 2 / 2
            - np.log(factor[0].diagonal()).sum()
            + np.log(penalties[penalties > 0]).sum() / 2
        )
        return Solution(moved, covariance, float(evidence))

    def typical_information(self) -> Array:
        """Return what the data tell of one slope, in each block."""
        slopes = self.information.diagonal().reshape(2, -1)[:, 1:]
        return np.maximum(slopes.sum(axis=1) / max(slopes.shape[1], 1), LEAST_PRECISION)

    def tuned(self, precisions: Array, automatic: Array) -> tuple[Array, Solution]:
        """Improve the automatic precisions by MacKay's updates, as time allows."""
        solution = self.solve(precisions)
        automatic = automatic & np.isfinite(precisions)
        n_updates = int(np.clip(1e8 / len(self.point) ** 3, 1, 30))
        for _ in range(n_updates * automatic.any()):
            slopes, variances = (
                values.reshape(2, -1)[automatic, 1:]
                for values in (solution.coefficients, solution.covariance.diagonal())
            )
            freedom = (1 - precisions[automatic, None] * variances).sum(axis=1)
            precisions, last = precisions.copy(), solution
            precisions[automatic] = np.clip(
                freedom / ((slopes**2).sum(axis=1) + 1e-30),
                LEAST_PRECISION,
                100 * self.typical_information()[automatic],
            )
            solution = self.solve(precisions)
            if solution.log_evidence < last.log_evidence + 1e-3:
                break
        return precisions, solution
