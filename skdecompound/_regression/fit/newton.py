"""Newton's step for the coefficients of linear predictors.

The step is towards the maximum of ``log_likelihood(X @ coef) - penalty(coef)``. With
s_i and h_i the first and the negative second derivatives of row i's log-likelihood by
its predictors, and w_i its weight,

    score = sum_i w_i * kron(s_i, x_i),
    information = sum_i w_i * kron(h_i, outer(x_i, x_i)) - what hidden factors explain.

The prior learns its precisions before each step. The caller checks that the step gains.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skdecompound._regression.design import block_product
from skdecompound._regression.panel import Panel
from skdecompound._regression.prior import Prior
from skdecompound._regression.quadratic import Quadratic
from skdecompound._typing import TINY, Array

_LONGEST_STEP = 1.0  # a predictor's root mean square change: no quadratic holds further


class Clusters(NamedTuple):
    """Each row's entity, and how often each entity counts."""

    codes: Array
    weights: Array


class Expansion(NamedTuple):
    """A log-likelihood to second order, by the predictors of each row.

    Attributes
    ----------
    scores : ndarray of shape (n_predictors, n_rows)
    curvatures : ndarray of shape (n_predictors, n_predictors, n_rows)
    explained : callable, optional
        From weighted curvatures and a number of parts to the information that goes
        to the hidden factors instead.
    clusters : Clusters, optional
        Given if an entity's rows are dependent.
    """

    log_likelihood: float
    scores: Array
    curvatures: Array
    explained: Callable[[Array, int], Array] | None = None
    clusters: Clusters | None = None

    def of_predictor(self, part: int) -> "Expansion":
        """Return the derivatives by one predictor, with any other held fast."""
        own = slice(part, part + 1)
        return Expansion(
            self.log_likelihood, self.scores[own], self.curvatures[own, own]
        )


def quadratic_at(
    panel: Panel, coefficients: Array, expansion: Expansion, curvatures: Array
) -> Quadratic:
    """Return the score and the information, from these curvatures of the rows."""
    matrix, n_parts = panel.design.matrix, len(coefficients)
    weighted = curvatures * panel.weights
    information = block_product(matrix, weighted[:n_parts, :n_parts])
    if expansion.explained:
        information = information - expansion.explained(weighted, n_parts)
    score = (expansion.scores[:n_parts] * panel.weights) @ matrix
    return Quadratic(coefficients, score, information, panel.design.wide)


def convex_curvatures(curvatures: Array, weights: Array) -> Array:
    """Return a positive semi-definite stand-in for each row's curvature.

    Negative eigenvalues are put to zero. That overstates the curvature, so one linear
    map then brings the sum over the rows back to the true sum. Rows that tell nothing
    of the last predictor, as zeros do of the sizes, are left out of that map.
    """
    found, rows = curvatures.clip(0), np.flatnonzero(curvatures[-1].any(axis=0))
    own = curvatures[..., rows]
    convex = _without_negative_eigenvalues(own)
    true, overstated = own @ weights[rows], convex @ weights[rows]
    if np.linalg.eigvalsh(true)[0] > 0:
        mapping = _power(true, 0.5) @ _power(overstated, -0.5)
        convex = np.einsum("ij,jkn,lk->iln", mapping, convex, mapping, optimize=True)
    found[..., rows] = convex
    return found


def _without_negative_eigenvalues(matrices: Array) -> Array:
    """Put them to zero, in symmetric matrices of the shape (1, 1, n) or (2, 2, n)."""
    if len(matrices) == 1:
        return matrices.clip(0)
    (first, cross), (_, second) = matrices
    middle, radius = (first + second) / 2, np.hypot((first - second) / 2, cross)
    low, high, identity = middle - radius, middle + radius, np.eye(2)[..., None]
    # Less its lower eigenvalue, a 2 x 2 matrix is a multiple of a projection.
    projection = (matrices - low * identity) / np.maximum(2 * radius, TINY)
    return high.clip(0) * projection + low.clip(0) * (identity - projection)


def _power(matrix: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values.clip(TINY) ** exponent) @ vectors.T


def newton_step(
    panel: Panel, point: Array, expansion: Expansion, prior: Prior
) -> tuple[Array, Prior, Quadratic]:
    """Return the step, its prior, and the quadratic that it maximises."""
    convex = convex_curvatures(expansion.curvatures, panel.weights)
    quadratic = quadratic_at(panel, point, expansion, convex)
    prior = prior.learned(quadratic)
    step = quadratic.posterior(prior.precisions(len(point)))[0] - point
    step /= max(1.0, panel.design.moves(step).max() / _LONGEST_STEP)
    return step, prior, quadratic
