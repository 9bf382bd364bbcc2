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

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse, special

from skdecompound._regression.fit.design import block_product, gram
from skdecompound._regression.fit.newton import (
    Expansion,
    convex_curvatures,
    quadratic_at,
)
from skdecompound._regression.fit.panel import Panel
from skdecompound._regression.fit.prior import INFINITE, Prior, Quadratic
from skdecompound._utils.typing import TINY, Array

# A linear map of one part's coefficients, from (width, k) to (n_effects, k).
LinearMap = Callable[[Array], Array]

_WEAK_PRIOR = 0.01  # of a slope's information: enough to separate collinear ones
_LEAST_SHARE = 1e-9  # k, for an effect of which the data say nothing


class Intervals(NamedTuple):
    """Each effect's centre and error, and its error were the model right."""

    centres: Array
    errors: Array
    plain: Array

    def variance_ratio(self, weights: Array) -> float:
        """Return the mean ratio of the sandwich's variance to the model's."""
        ratios = (self.errors / np.maximum(self.plain, TINY)) ** 2
        return float(max(np.average(ratios, weights=weights + TINY), _LEAST_SHARE))


class Errors(NamedTuple):
    """Coefficients of the shape (n_parts, width), with V and C.

    They are under the ``precisions`` of the fit's ``prior`` once that is relaxed.
    """

    quadratic: Quadratic
    prior: Prior
    precisions: Array
    point: Array
    covariance: Array
    sandwich: Array

    @classmethod
    def at(
        cls, panel: Panel, coefficients: Array, expansion: Expansion, prior: Prior
    ) -> "Errors":
        """Take one more Newton step, under the observed information."""
        n_parts = len(coefficients)
        convex = convex_curvatures(expansion.curvatures, panel.weights)
        quadratic = quadratic_at(panel, coefficients, expansion, expansion.curvatures)
        precisions = prior.relaxed(quadratic).precisions(n_parts)
        try:
            point, covariance = quadratic.posterior(precisions)
        except linalg.LinAlgError:  # the log-likelihood is not concave here
            quadratic = quadratic_at(panel, coefficients, expansion, convex)
            point, covariance = quadratic.posterior(precisions)
        shares = _unseen_shares(panel, expansion, convex[:n_parts, :n_parts])
        unseen = quadratic.information * np.sqrt(shares) * np.sqrt(shares)[:, None]
        middle = np.diag(precisions.ravel() + quadratic.floors) + unseen
        middle = middle + _score_variance(panel, expansion, n_parts)
        sandwich = covariance.times(covariance.times(middle).T)
        return cls(
            quadratic, prior, precisions, point, covariance.written_out(), sandwich
        )

    def with_sizes_times(self, factor: float) -> "Errors":
        """Return the errors of this multiple of the size coefficients."""
        factors = np.array([[1.0], [factor]])
        each = factors.repeat(self.point.shape[1])
        return self._replace(
            precisions=self.precisions / factors**2,
            point=self.point * factors,
            covariance=self.covariance * each * each[:, None],
            sandwich=self.sandwich * each * each[:, None],
        )

    def of_part(self, matrix: Array, part: int) -> Array:
        n_parts, width = self.point.shape
        return matrix.reshape(n_parts, width, n_parts, width)[part, :, part]

    def intervals(
        self, part: int, effects: LinearMap = lambda own: own[1:]
    ) -> Intervals:
        """Return those of some effects of the slopes; by default, of the slopes."""

        def variances(matrix: Array) -> Array:
            return effects(effects(matrix).T).diagonal()

        model = variances(self.of_part(self.covariance, part))
        sandwich = variances(self.of_part(self.sandwich, part))
        of_slopes = np.append(0, 1 / self.precisions[part, 1:])
        prior = variances(np.diag(of_slopes)).clip(TINY)
        kept = (1 - model / prior).clip(_LEAST_SHARE)
        return Intervals(
            effects(self.point[part, :, None])[:, 0] / kept,
            np.sqrt((sandwich - model**2 / prior).clip(0)) / kept,
            np.sqrt(model.clip(0) / kept),
        )

    def size_effects_p_value(self) -> float:
        """Test the size slopes together and one by one, with Bonferroni's bound.

        Together, it is Wald's statistic b' V^-1 b under a weak prior, on the sum of the
        slopes' gammas as degrees of freedom, over their `variance_ratio`. Bends and
        wide categories keep their learned prior, or they would drown any effect.
        """
        found, information = self.intervals(1), self.quadratic.information
        is_learned = self.prior.is_bend | self.prior.is_many
        scores = (found.centres / np.maximum(found.errors, _LEAST_SHARE))[~is_learned]
        alone = 2 * max(len(scores), 1) * special.ndtr(-np.abs(scores).max(initial=0))

        sizes = slice(-len(is_learned), None)
        weak, held = self.prior.precisions(2), self.prior.precisions(2)
        most = _WEAK_PRIOR * (information.diagonal()[sizes].clip(0) + 1)
        weak[1, 1:] = np.minimum(weak[1, 1:], np.where(is_learned, INFINITE, most))
        held[1, 1:] = INFINITE
        try:
            point, covariance = self.quadratic.posterior(weak)
        except linalg.LinAlgError:
            return float(2 * alone)
        # V^-1 of the slopes is their information, less what the others can make up for.
        slopes = np.append(np.zeros(point.size - len(is_learned)), point[1, 1:])
        pull = information @ slopes + weak.ravel() * slopes
        statistic = pull @ (slopes - self.quadratic.covariance(held).times(pull))
        gammas = (1 - weak[1, 1:] * covariance.diagonal()[sizes]).clip(_LEAST_SHARE)
        statistic = max(statistic, 0) / found.variance_ratio(gammas)
        return float(2 * min(alone, special.chdtrc(max(gammas.sum(), 1), statistic)))


def _by_cluster(panel: Panel, clusters: Array, values: Array, matrix: Any) -> Any:
    """Sum ``weights * values * matrix`` over the rows of each cluster."""
    places = clusters, np.arange(len(clusters))
    return sparse.csr_array((panel.weights * values, places)) @ matrix


def _score_variance(panel: Panel, expansion: Expansion, n_parts: int) -> Any:
    matrix, scores = panel.design.matrix, expansion.scores[:n_parts]
    if expansion.clusters is None:
        return block_product(matrix, scores * scores[:, None] * panel.weights)
    sums = [
        _by_cluster(panel, expansion.clusters.codes, score, matrix) for score in scores
    ]
    stack = sparse.hstack if sparse.issparse(matrix) else np.hstack
    return gram(stack(sums), 1 / expansion.clusters.weights)


def _unseen_shares(panel: Panel, expansion: Expansion, curvatures: Array) -> Array:
    """Return the share of each coefficient's information in a jump and a cluster.

    With H_j = sum(w * h * x_j**2), and H_cj its part from cluster c, that is

        sum(w * h) / n_nonzero * sum(w * h * x_j**4) / H_j**2 + sum_c (H_cj / H_j)**2.

    For an indicator, the first part is one over its level's number of jumps.
    """
    squares, shares = panel.design.matrix**2, []
    for curvature in np.einsum("iin->in", curvatures):
        weighted = panel.weights * curvature
        information = np.maximum(weighted @ squares, 1e-100)
        per_jump = weighted.sum() / (panel.weights @ (panel.totals != 0))
        share = per_jump * (weighted @ squares**2) / information**2
        if expansion.clusters is not None:
            sums = _by_cluster(panel, expansion.clusters.codes, curvature, squares)
            share += (1 / expansion.clusters.weights) @ sums**2 / information**2
        shares.append(share)
    return np.concatenate(shares).clip(0, 1)
