"""Standard errors and intervals of penalised coefficients, and a test of size effects.

With H the observed information, L the prior's precisions and S the variance of the
score, the model's covariance and the sandwich are

    V = (H + L)^-1,    C = V (S + L) V.

S sums the squared scores of rows, or of entities where their rows are dependent. For a
coefficient that rests on few clusters or few jumps that sum is too small, so one
cluster's and one jump's share of H is added.

An interval must not inherit the shrinkage. So each effect is freed from its own prior,
whose variance is p: with v and c its entries of V and C, and k = 1 - v / p,

    centre = estimate / k,    error = sqrt(c - v**2 / p) / k.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse, special

from skdecompound._regression.design import block_product, weighted_product
from skdecompound._regression.newton import Terms, convex_curvatures, quadratic_at
from skdecompound._regression.panel import Panel
from skdecompound._regression.prior import Prior, Quadratic
from skdecompound._typing import TINY, Array

_WEAK_PRIOR = 0.01  # of a slope's information: enough to separate collinear ones
_LEAST_SHARE = 1e-9  # k, for an effect of which the data say nothing


class Errors(NamedTuple):
    """Coefficients of the shape (n_blocks, width), with V and C."""

    quadratic: Quadratic
    precisions: Array
    point: Array
    covariance: Array
    sandwich: Array

    @classmethod
    def at(
        cls, panel: Panel, coefficients: Array, terms: Terms, prior: Prior
    ) -> "Errors":
        """Take one more Newton step, as from slopes of zero that are to be tested."""
        convex = convex_curvatures(terms.curvatures, panel.weights)
        quadratic = quadratic_at(panel, coefficients, terms, convex)
        precisions = prior.update(quadratic).copy()
        observed = quadratic_at(panel, coefficients, terms, terms.curvatures)
        try:
            point, root = observed.posterior(precisions)
            quadratic = observed
        except linalg.LinAlgError:  # the log-likelihood is not concave here
            point, root = quadratic.posterior(precisions)
        covariance = root @ root.T
        shares = np.sqrt(
            _unseen_shares(panel, terms, convex[: len(point), : len(point)])
        )
        middle = _score_variance(panel, terms, len(point)) + np.diag(precisions.ravel())
        middle += quadratic.information * np.outer(shares, shares)
        return cls(
            quadratic, precisions, point, covariance, covariance @ middle @ covariance
        )

    def of_block(self, matrix: Array, block: int) -> Array:
        n_blocks, width = self.point.shape
        return matrix.reshape(n_blocks, width, n_blocks, width)[block, :, block]

    def intervals(self, block: int, effects: Any) -> tuple[Array, Array, Array]:
        """Return centres and errors of ``effects @ slopes``, and errors under V."""

        def variances(matrix: Array) -> Array:
            return (effects * (effects @ self.of_block(matrix, block)[1:, 1:])).sum(
                axis=1
            )

        model, sandwich = variances(self.covariance), variances(self.sandwich)
        prior = np.maximum(effects**2 @ (1 / self.precisions[block, 1:]), TINY)
        kept = (1 - model / prior).clip(_LEAST_SHARE)
        errors = np.sqrt((sandwich - model**2 / prior).clip(0)) / kept
        return effects @ self.point[block, 1:] / kept, errors, np.sqrt(model / kept)

    def variance_ratio(self, block: int, weights: Array | None = None) -> float:
        """Return the slopes' mean ratio of the sandwich's variance to the model's."""
        slopes = sparse.eye_array(self.point.shape[1] - 1, format="csr")
        _, errors, plain = self.intervals(block, slopes)
        ratios = (errors / np.maximum(plain, TINY)) ** 2
        return float(max(np.average(ratios, weights=weights), _LEAST_SHARE))

    def size_effects_p_value(self) -> float:
        """Test the size slopes together and one by one, with Bonferroni's bound.

        Together, it is Wald's statistic b' V^-1 b under a weak prior, on the sum of the
        slopes' gammas as degrees of freedom, over `variance_ratio`.
        """
        n_slopes = self.point.shape[1] - 1
        centres, errors, _ = self.intervals(1, sparse.eye_array(n_slopes, format="csr"))
        errors = np.maximum(errors, _LEAST_SHARE)
        alone = 2 * n_slopes * special.ndtr(-np.abs(centres / errors).max())

        weak = self.precisions.copy()
        information = (
            self.of_block(self.quadratic.information, 1).diagonal()[1:].clip(0)
        )
        weak[1, 1:] = np.minimum(weak[1, 1:], _WEAK_PRIOR * (information + 1))
        try:
            point, root = self.quadratic.posterior(weak)
        except linalg.LinAlgError:
            return float(2 * alone)
        # The root is upper triangular, so its last block is that of the size slopes.
        root = root[-n_slopes:, -n_slopes:]
        statistic = np.sum(linalg.solve_triangular(root, point[1, 1:]) ** 2)
        gammas = (1 - weak[1, 1:] * np.sum(root**2, axis=1)).clip(_LEAST_SHARE)
        together = special.chdtrc(
            gammas.sum(), statistic / self.variance_ratio(1, gammas)
        )
        return float(2 * min(alone, together))


def _by_cluster(panel: Panel, clusters: Array, values: Array, matrix: Any) -> Any:
    """Sum ``weights * values * matrix`` over the rows of each cluster."""
    places = clusters, np.arange(len(clusters))
    return sparse.csr_array((panel.weights * values, places)) @ matrix


def _score_variance(panel: Panel, terms: Terms, n_blocks: int) -> Array:
    matrix, scores = panel.design.matrix, terms.scores[:n_blocks]
    if terms.clusters is None:
        return block_product(matrix, scores * scores[:, None] * panel.weights)
    sums = [_by_cluster(panel, terms.clusters.codes, score, matrix) for score in scores]
    shares = 1 / terms.clusters.weights
    return np.block([[weighted_product(a, shares, b) for b in sums] for a in sums])


def _unseen_shares(panel: Panel, terms: Terms, curvatures: Array) -> Array:
    """Return the share of each coefficient's information in a jump and a cluster.

    With H_j = sum(w * h * x_j**2), and H_cj its part from cluster c, that is

        sum(w * h) / n_nonzero * sum(w * h * x_j**4) / H_j**2 + sum_c (H_cj / H_j)**2.

    For an indicator, the first term is one over its level's number of jumps.
    """
    squares, shares = panel.design.matrix**2, []
    for curvature in np.einsum("iin->in", curvatures):
        weighted = panel.weights * curvature
        information = np.maximum(weighted @ squares, 1e-100)
        per_jump = weighted.sum() / (panel.weights @ (panel.totals != 0))
        share = per_jump * (weighted @ squares**2) / information**2
        if terms.clusters is not None:
            sums = _by_cluster(panel, terms.clusters.codes, curvature, squares)
            share += (1 / terms.clusters.weights) @ sums**2 / information**2
        shares.append(share)
    return np.concatenate(shares).clip(0, 1)
