"""Check the size effects against the totals' means, and fall back on those.

The likelihood takes every jump to scale alike. Where fixed amounts stay put while large
losses grow, it follows the amounts, and a price must follow the mean.
"""

import numpy as np
from scipy import stats

from skdecompound._law.fitted import FittedLaw
from skdecompound._regression.design import weighted_product
from skdecompound._regression.effects import Effects
from skdecompound._regression.terms import Terms, jumps_given_any, likelihood_terms
from skdecompound._typing import Array

_LEVEL = 0.01


def means_disagree(effects: Effects, law: FittedLaw) -> bool:
    """Run a score test, with a pooled and with each row's own variance."""
    measure, jumped = law.measure(), effects.jumped
    if abs(measure.mean()) < np.abs(measure.atoms) @ measure.masses / law.rate / 2:
        return False  # a mean near zero has no logarithm to speak of
    counts = jumps_given_any(effects.means()[jumped] * effects.nodes)
    counts = (counts * effects.posterior.shares).sum(axis=0)
    matrix, weights = effects.panel.design.matrix[jumped], effects.panel.weights[jumped]
    errors = effects.sizes() / measure.mean()
    errors -= counts * (weights @ errors) / (weights @ counts)
    centre = (weights * counts) @ matrix / (weights @ counts)
    slopes = np.column_stack([-centre[1:], np.eye(len(centre) - 1)])
    scores = slopes @ ((weights * errors) @ matrix)
    pooled = counts * (weights @ errors**2) / (weights @ counts)
    for variances in pooled, errors**2:
        covariance = (
            slopes @ weighted_product(matrix, weights * variances, matrix) @ slopes.T
        )
        solved, _, rank, _ = np.linalg.lstsq(covariance, scores, rcond=1e-10)
        if not stats.chi2.sf(scores @ solved, rank) < _LEVEL:
            return False
    return True


def mean_terms(law: FittedLaw, sizes: Array, means: Array, weights: Array) -> Terms:
    """Keep the likelihood for the rate, and take a quasi-likelihood for the size."""
    counts, usual = jumps_given_any(means), jumps_given_any(means.mean(axis=0))
    ratios = sizes / law.measure().mean()
    dispersion = weights @ (ratios - usual) ** 2 / (weights @ usual) + 1e-3
    return likelihood_terms(law, sizes, means, by_size=False)._replace(
        size_scores=(ratios - counts) / dispersion,
        cross_curvatures=counts * (1 - counts + means) / dispersion,
        size_curvatures=counts / dispersion,
    )
