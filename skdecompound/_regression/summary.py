"""Turn a regression into what an estimator keeps: effects in the user's units."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skdecompound._law.fitted import FittedLaw
from skdecompound._regression.effects import Effects
from skdecompound._regression.ridge import Quadratic
from skdecompound._typing import Array


class RawEffects(NamedTuple):
    """A row for the rate and one for the size; the first column is the intercept."""

    coefficients: Array
    covariance: Array  # of both rows, end to end
    errors: Array


def raw_effects(effects: Effects) -> RawEffects:
    quadratic = effects.quadratic._replace(scale_moves=effects.sizes_vary)
    # A penalty chosen from noise may be huge, but the effects are not known so well.
    limits = np.where(effects.automatic, quadratic.typical_information(), np.inf)
    precisions = np.where(
        np.isfinite(effects.precisions), np.minimum(effects.precisions, limits), np.inf
    )
    covariance = _sandwich(quadratic, precisions, effects.score_variance())
    to_raw = np.kron(np.eye(2), effects.panel.design.to_raw_units())
    covariance = to_raw @ covariance @ to_raw.T
    errors = np.sqrt(covariance.diagonal().clip(0)).reshape(2, -1)
    if (idle := effects.idle_size_variances) is not None:
        errors[1] = np.sqrt(to_raw**2 @ idle).reshape(2, -1)[1]
    coefficients = (to_raw @ effects.coefficients.ravel()).reshape(2, -1)
    return RawEffects(coefficients, covariance, errors)


def _sandwich(quadratic: Quadratic, precisions: Array, variance: Array) -> Array:
    bread = quadratic.solve(precisions).covariance
    return bread + bread @ (variance - quadratic.information) @ bread


def at_rate(law: FittedLaw, rate: float) -> FittedLaw:
    """Change the unit of time, so that jumps come at this rate."""
    factor = rate / law.rate if law.rate else 1.0
    return replace(
        law,
        masses=law.masses * factor,
        point_masses=law.point_masses * factor,
        mean_span=law.mean_span / factor,
    )
