"""Newton's step for the coefficients of linear predictors.

The step is towards the maximum of ``log_likelihood(X @ coef) - penalty(coef)``. With
s_i and h_i the first and the negative second derivatives of row i's log-likelihood by
its predictors, and w_i its weight,

    score = sum_i w_i * kron(s_i, x_i),
    information = sum_i w_i * kron(h_i, outer(x_i, x_i)) - what hidden factors explain.

The prior learns its precisions before each step. The caller checks that the step gains.

For the last term, let u hold log Z for each occasion and log W for each entity. Treat
it as normal with the precision matrix Q: independent, or an autoregression of order one
where Z drifts. With X the rows' features and A their indicators of u, it explains

    (A' h X)' (Q + A' h A)^-1 (A' h X),

as fixed effects do in a mixed model. A factor's precision is the larger of the two
Cramer-Rao bounds from its variance and from that of its logarithm. That is the Fisher
information of a gamma or log-normal law, and errs towards wider intervals for any
other. Under drift, the first occasion is given the variance of the whole population.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from skdecompound._regression.fit.design import block_product
from skdecompound._regression.fit.monotone import Bounds
from skdecompound._regression.fit.panel import Panel
from skdecompound._regression.fit.prior import Prior, Quadratic
from skdecompound._regression.hidden.chain import Occasions
from skdecompound._regression.hidden.law import (
    HiddenLaw,
    autocorrelation,
    mean_and_dispersion,
)
from skdecompound._utils.typing import TINY, Array

_LONGEST_STEP = 1.0  # a predictor's root mean square change: no quadratic holds further
# Of any one row. A bend can carry a few rows to where their likelihood is flat, and no
# later step brings them back.
_FARTHEST_MOVE = 3.0
_ENTRIES_AT_ONCE = 2**23  # of a dense right-hand side: 64 MB
_LEAST_VARIANCE = 1e-6  # of a factor, and of a period's innovation over the factor's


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
    panel: Panel,
    point: Array,
    expansion: Expansion,
    prior: Prior,
    bounds: Bounds | None = None,
) -> tuple[Array, Prior, Quadratic]:
    """Return the step, its prior, and the quadratic that it maximises."""
    convex = convex_curvatures(expansion.curvatures, panel.weights)
    quadratic = quadratic_at(panel, point, expansion, convex)
    prior = prior.learned(quadratic)
    peak, covariance = quadratic.posterior(prior.precisions(len(point)))
    step = (bounds.best_point(peak, covariance) if bounds else peak) - point
    farthest = np.abs(panel.design.matrix @ step.T).max() / _FARTHEST_MOVE
    step /= max(1.0, panel.design.moves(step).max() / _LONGEST_STEP, farthest)
    return step, prior, quadratic


def explained_information(
    matrix: Any,
    occasions: Occasions,
    law: HiddenLaw,
    population: Array,
    curvatures: Array,
    n_parts: int,
) -> Array:
    """Return what hidden factors explain; the curvatures hold the rows' weights."""
    rows, factors = np.arange(len(occasions.of_rows)), []
    if law.has_rates:
        precision = _rate_precision(occasions, law, population.sum(axis=0))
        factors.append((0, occasions.of_rows, precision))
    if law.has_sizes:
        each = _precision(law.log_sizes, population.sum(axis=1))
        precision = sparse.diags_array(each * occasions.entity_weights)
        factors.append((1, occasions.entities[occasions.of_rows], precision))

    def summed(factor: tuple[int, Array, Any], predictor: int) -> sparse.csr_array:
        """Return A' h, for one factor and one predictor."""
        own, codes, precision = factor
        shape = precision.shape[0], len(rows)
        return sparse.csr_array((curvatures[own, predictor], (codes, rows)), shape)

    def indicators(codes: Array, precision: Any) -> sparse.csr_array:
        shape = len(rows), precision.shape[0]
        return sparse.csr_array((np.ones(len(rows)), (rows, codes)), shape)

    blocks = [[summed(f, g[0]) @ indicators(*g[1:]) for g in factors] for f in factors]
    joint = sparse.block_array(blocks) + sparse.block_diag([f[2] for f in factors])
    sums = [
        sparse.vstack([summed(factor, part) for factor in factors]) @ matrix
        for part in range(n_parts)
    ]
    is_sparse = sparse.issparse(matrix)
    cross: Any = sparse.csc_array(sparse.hstack(sums)) if is_sparse else np.hstack(sums)
    # It is positive definite and nearly banded, so it needs no pivots.
    solve = splu(joint.tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0).solve
    width = max(_ENTRIES_AT_ONCE // cross.shape[0], 1)
    pieces = (cross[:, i : i + width] for i in range(0, cross.shape[1], width))
    return np.hstack([cross.T @ solve(p.toarray() if is_sparse else p) for p in pieces])


def _precision(log_nodes: Array, masses: Array) -> float:
    of_logs = masses @ (log_nodes - masses @ log_nodes) ** 2
    variance = min(of_logs, mean_and_dispersion(log_nodes, masses)[1])
    return 1 / (variance + _LEAST_VARIANCE)


def _rate_precision(occasions: Occasions, law: HiddenLaw, masses: Array) -> Any:
    """Return Q for log Z, as the weighted sum of squares of its innovations."""
    slope = 0.0
    if law.transition is not None:
        slope = np.clip(autocorrelation(law.log_rates, masses, law.transition), 0, 1)
    slopes = slope**occasions.gaps * (occasions.gaps > 0)
    innovations = sparse.diags_array(
        [np.ones(len(slopes)), -slopes[1:]], offsets=[0, -1], shape=(len(slopes),) * 2
    )
    precisions = _precision(law.log_rates, masses) / (1 - slopes**2 + _LEAST_VARIANCE)
    precisions *= occasions.entity_weights[occasions.entities]
    return innovations.T @ sparse.diags_array(precisions) @ innovations
