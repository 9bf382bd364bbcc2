"""The penalty on the slopes: a ridge that is given, or a Student prior that is learned.

A penalty is ``sum_j precision_j * coef_j**2 / 2``. Under the Student prior, with nu
degrees of freedom and the scale tau, each slope has a precision of its own. Both follow
MacKay's fixed-point updates of the marginal likelihood:

    gamma_j = 1 - precision_j * variance_j          how far the data decide slope j
    precision_j <- (nu + gamma_j) / (nu * tau**2 + coef_j**2)
    tau**2 <- tau**2 * sum(precision * coef**2) / sum(gamma)

Idle slopes pull tau towards zero and are shrunk with it, while a clear effect lowers
its own precision and stays. Rates and sizes each have one tau for numbers and one for
indicators. An indicator's unit is its step, so a rare level is shrunk the most. A
number's unit is its standard deviation, or a sixth of its farthest value's distance if
that is more, so a few far rows cannot buy a wild effect cheaply.

Arrays of coefficients have the shape (n_blocks, width); column 0 is the free intercept.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from skdecompound._regression.design import Design
from skdecompound._typing import Array

_FREEDOM = 2.0  # nu: so heavy a tail that an effect of four standard errors stays
_FIRST_SCALE = 0.3  # tau before any update: a usual effect of a rating factor
_USUAL_DISTANCE = 6.0  # standard deviations, which no normal sample passes
_LEAST_PRECISION = 1e-2  # a deviation of ten keeps any coefficient finite
_INFINITE = 1e30  # a precision that holds a slope at zero
_LEAST_GAMMA = (
    0.01  # tau stays so large that the data have a say in the best-known slope
)
_FLOPS_PER_STEP, _MAX_UPDATES = 1e8, 30  # what the updates may cost in one Newton step
_SETTLED = 0.01  # a change of gamma
_LEAST_INFORMATION = 1e-7  # for an intercept of which nothing is known
_JITTER = 1e-11  # relative; it makes a singular information matrix factorisable


class Quadratic(NamedTuple):
    """The log-likelihood near a point, by its gradient and its negative Hessian.

    Attributes
    ----------
    point, score : ndarray of shape (n_blocks, width)
    information : ndarray of shape (n_blocks * width, n_blocks * width)
    """

    point: Array
    score: Array
    information: Array

    def _factor(self, precisions: Array) -> Array:
        matrix = self.information.copy()
        diagonal = np.diag_indices(len(matrix))
        matrix[diagonal] += (
            precisions.ravel() + _JITTER * matrix[diagonal] + _LEAST_INFORMATION
        )
        return linalg.cholesky(matrix, overwrite_a=True, check_finite=False)

    def _maximum(self, factor: Array, precisions: Array) -> Array:
        pull = (self.score - precisions * self.point).ravel()
        step = linalg.cho_solve((factor, False), pull, check_finite=False)
        return self.point + step.reshape(self.point.shape)

    def maximum(self, precisions: Array) -> Array:
        """Return the point of Newton's step under these penalties."""
        return self._maximum(self._factor(precisions), precisions)

    def posterior(self, precisions: Array) -> tuple[Array, Array]:
        """Return that point, and a matrix R such that its covariance is ``R @ R.T``."""
        factor = self._factor(precisions)
        return self._maximum(factor, precisions), linalg.lapack.dtrtri(factor)[0]


class Prior:
    """The precisions of every block of coefficients.

    ``ridges`` has each block's given precision, or None for the Student prior.
    """

    def __init__(self, design: Design, ridges: tuple[float | None, ...]) -> None:
        self.ridges = ridges
        # The standard coefficient that is an effect of one, in each feature's unit.
        units = np.where(
            design.is_indicator,
            design.scales / (design.highs - design.lows),
            np.minimum(1, _USUAL_DISTANCE / design.distances),
        )
        kinds = design.is_indicator, ~design.is_indicator
        self._groups = [1 + np.flatnonzero(kind) for kind in kinds if kind.any()]
        self._scales = np.full((len(ridges), design.width), _FIRST_SCALE) * np.append(
            1.0, units
        )
        self.precisions = self._scales**-2
        for block, ridge in enumerate(ridges):
            if ridge is not None:
                self.precisions[block] = np.clip(ridge, _LEAST_PRECISION, _INFINITE)
        self.precisions[:, 0] = 0.0

    def typical(self, block: int) -> float:
        """Return the block's ridge, or one over tau squared, in standard units."""
        ridge = self.ridges[block]
        if ridge is not None or not self._groups:
            return np.inf if ridge is None else ridge
        return float(np.mean(self._scales[block, 1:] ** 2) ** -1)

    def update(self, quadratic: Quadratic) -> Array:
        """Learn the precisions of the quadratic's blocks, and return them."""
        n_blocks = len(quadratic.point)
        precisions = self.precisions[:n_blocks]
        learned = [b for b in range(n_blocks) if self.ridges[b] is None]
        information = quadratic.information.diagonal().reshape(n_blocks, -1)
        n_updates = np.clip(_FLOPS_PER_STEP // precisions.size**3, 1, _MAX_UPDATES)
        gammas = np.inf
        for _ in range(int(n_updates) if learned and self._groups else 0):
            point, root = quadratic.posterior(precisions)
            variances = np.einsum("ij,ij->i", root, root).reshape(point.shape)
            before, gammas = gammas, (1 - precisions * variances).clip(1e-9)
            if np.abs(np.log(gammas) - np.log(before)).max() < _SETTLED:
                break
            for block in learned:
                for own in self._groups:
                    self._update(block, own, point, gammas, information)
        return precisions

    def _update(
        self, block: int, own: Array, point: Array, gammas: Array, information: Array
    ) -> None:
        squares, gammas = point[block, own] ** 2, gammas[block, own]
        variances = self._scales[block, own] ** 2
        ratio = self.precisions[block, own] @ squares / gammas.sum()
        best_known = np.max(variances * information[block, own])
        variances *= max(ratio, _LEAST_GAMMA / max(best_known, _LEAST_GAMMA))
        self._scales[block, own] = np.sqrt(variances)
        self.precisions[block, own] = np.maximum(
            (_FREEDOM + gammas) / (_FREEDOM * variances + squares), _LEAST_PRECISION
        )
