"""Newton's method with a line search, for the coefficients of linear predictors.

It minimises

    F(coef) = -log_likelihood(X @ coef) + sum(precisions * coef**2) / 2.

With s_i and h_i the first and the negative second derivatives of row i's
log-likelihood by its predictors, and w_i its weight,

    score = sum_i w_i * kron(s_i, x_i),
    information = sum_i w_i * kron(h_i, outer(x_i, x_i)) - what hidden factors explain.

The prior learns its precisions before each step. For those, the step decreases F; the
last one, a small share of a standard error long, is taken without a search.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skdecompound._regression.design import block_product
from skdecompound._regression.panel import Panel
from skdecompound._regression.prior import Prior, Quadratic
from skdecompound._typing import TINY, Array
from skdecompound.descent._protocol import SUFFICIENT_DECREASE

_MAX_STEPS, _MAX_HALVINGS = 40, 12
_LONGEST_STEP = 1.0  # as a predictor's root mean square change: tables reach no further


class Clusters(NamedTuple):
    """Each row's entity, and how often each entity counts."""

    codes: Array
    weights: Array


class Terms(NamedTuple):
    """A log-likelihood, and its derivatives by the predictors of each row.

    Attributes
    ----------
    scores : ndarray of shape (n_predictors, n_rows)
    curvatures : ndarray of shape (n_predictors, n_predictors, n_rows)
    explained : callable, optional
        From weighted curvatures and a number of blocks to the information that goes
        to the hidden factors instead.
    clusters : Clusters, optional
        Given if an entity's rows are dependent.
    """

    log_likelihood: float
    scores: Array
    curvatures: Array
    explained: Callable[[Array, int], Array] | None = None
    clusters: Clusters | None = None


class Solution(NamedTuple):
    """Where a descent ended; its slopes came ``distance`` standard errors."""

    coefficients: Array
    distance: float
    converged: bool


def quadratic_at(
    panel: Panel, coefficients: Array, terms: Terms, curvatures: Array
) -> Quadratic:
    """Return the score and the information, from these curvatures of the rows."""
    matrix, n_blocks = panel.design.matrix, len(coefficients)
    weighted = curvatures * panel.weights
    information = block_product(matrix, weighted[:n_blocks, :n_blocks])
    if terms.explained:
        information -= terms.explained(weighted, n_blocks)
    score = (terms.scores[:n_blocks] * panel.weights) @ matrix
    return Quadratic(coefficients, score, information)


def convex_curvatures(curvatures: Array, weights: Array) -> Array:
    """Return a positive semi-definite stand-in for each row's curvature.

    Negative eigenvalues are put to zero. That overstates the curvature, so one linear
    map then brings the sum over all rows back to the true sum.
    """
    convex = curvatures.clip(0)
    if len(curvatures) == 2:
        rows = np.flatnonzero(curvatures[0, 1])  # the others are diagonal
        (first, cross), (_, second) = own = curvatures[..., rows]
        middle, radius = (first + second) / 2, np.hypot((first - second) / 2, cross)
        low, high, identity = middle - radius, middle + radius, np.eye(2)[..., None]
        # Less its lower eigenvalue, a 2 x 2 matrix is a multiple of a projection.
        share = (high.clip(0) - low.clip(0)) / (2 * radius)
        convex[..., rows] = (own - low * identity) * share + low.clip(0) * identity
    true, overstated = curvatures @ weights, convex @ weights
    if np.linalg.eigvalsh(true)[0] <= 0:
        return convex
    mapping = _power(true, 0.5) @ _power(overstated, -0.5)
    return (np.kron(mapping, mapping) @ convex.reshape(true.size, -1)).reshape(
        convex.shape
    )


def _power(matrix: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values.clip(TINY) ** exponent) @ vectors.T


def descend(
    terms_of: Callable[[Array], Terms],
    panel: Panel,
    start: Array,
    prior: Prior,
    tolerance: float,
) -> Solution:
    """Take steps until the next one's `_length` is below ``tolerance``."""
    point, terms = start, terms_of(start)
    for _ in range(_MAX_STEPS):
        convex = convex_curvatures(terms.curvatures, panel.weights)
        quadratic = quadratic_at(panel, point, terms, convex)
        precisions = prior.update(quadratic)
        step = quadratic.maximum(precisions) - point
        converged = _length(step, quadratic) < tolerance
        changes = panel.design.shares @ (panel.design.matrix @ step.T) ** 2
        step /= max(1.0, np.sqrt(changes.max()) / _LONGEST_STEP)
        if converged:
            point = point + step
            break
        found = _line_search(terms_of, quadratic, terms, precisions, step)
        if found is None:
            # Hidden factors and tables leave a little noise in F.
            converged = _length(step, quadratic) < 1
            break
        point, terms = found
    return Solution(point, _slopes_length(point - start, quadratic), bool(converged))


def _length(step: Array, quadratic: Quadratic) -> float:
    """Return the root mean square of a step's coordinates, in standard errors."""
    squared = step.ravel() @ quadratic.information @ step.ravel()
    return float(np.sqrt(abs(squared) / step.size))


def _slopes_length(step: Array, quadratic: Quadratic) -> float:
    """Return the least length of a step, over all changes of its intercepts."""
    own = np.arange(0, step.size, step.shape[1])
    pull = quadratic.information[own] @ step.ravel()
    step = step.copy()
    step[:, 0] -= np.linalg.lstsq(
        quadratic.information[np.ix_(own, own)], pull, rcond=None
    )[0]
    return _length(step, quadratic)


def _line_search(
    terms_of: Callable[[Array], Terms],
    quadratic: Quadratic,
    terms: Terms,
    precisions: Array,
    step: Array,
) -> tuple[Array, Terms] | None:
    """Halve the step until F falls as Armijo's rule asks."""

    def objective(point: Array, terms: Terms) -> float:
        return np.sum(precisions * point**2) / 2 - terms.log_likelihood

    point, start = quadratic.point, objective(quadratic.point, terms)
    for _ in range(_MAX_HALVINGS):
        promised = np.sum((quadratic.score - precisions * point) * step)
        trial = terms_of(point + step)
        if objective(point + step, trial) <= start - SUFFICIENT_DECREASE * promised:
            return point + step, trial
        step = step / 2
    return None
