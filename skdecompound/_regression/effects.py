"""Restate the coefficients and their errors in the user's units."""

from typing import NamedTuple

import numpy as np

from skdecompound._inputs.features import Encoding
from skdecompound._regression.design import Design
from skdecompound._regression.errors import Errors
from skdecompound._regression.means import RATE, SIZE, Correction
from skdecompound._regression.model import Model
from skdecompound._typing import Array


class Effects(NamedTuple):
    """The effects of the features. Pairs of rows are for the rate and the size.

    Attributes
    ----------
    coefficients : ndarray of shape (2, 1 + n_features)
        The first column is the intercept.
    centres, errors, freedoms : ndarray of shape (2, n_features)
        Of the intervals; and each coefficient's degrees of freedom.
    covariance : ndarray of shape (1 + n_features, 1 + n_features)
        Of the sums of the two rows. For rounded jumps, that overstates the log mean's.
    of_curves : dict of int to ndarray of shape (2, k, k)
        The covariances of each curve's k coefficients, by its column of X.
    """

    coefficients: Array
    centres: Array
    errors: Array
    freedoms: Array
    covariance: Array
    of_curves: dict[int, Array]

    @classmethod
    def exact(cls, coefficients: Array, encoding: Encoding) -> "Effects":
        """Return these coefficients, with errors of zero."""
        width, curves = coefficients.shape[1], encoding.curve_terms.items()
        of_curves = {j: np.zeros((2, len(own), len(own))) for j, own in curves}
        centres, errors, freedoms = np.zeros((3, 2, width - 1))
        covariance = np.zeros((width, width))
        return cls(coefficients, centres, errors, freedoms, covariance, of_curves)


def summarise_effects(
    design: Design,
    model: Model,
    errors: Errors | None,
    size_errors: Errors | None,
    correction: Correction | None,
    encoding: Encoding,
) -> Effects:
    """Change the units; ``size_errors`` are those of size effects left out."""

    def to_raw(values: Array) -> Array:
        return design.to_raw_units(values, encoding.categories)

    is_held = [ridge == np.inf for ridge in model.prior.ridges]
    coefficients = np.vstack([model.coefficients, np.zeros(design.width)])[:2]
    coefficients[is_held, 1:] = 0.0
    raw = to_raw(coefficients.T).T
    found = Effects.exact(raw, encoding)
    if errors is None:
        return found

    # Each part's errors come from (a fit, that fit's part). A GLM knows only the sum
    # of the parts, so the one that took its change has the other's error as well.
    sources = [[(errors, RATE)], [(size_errors or errors, SIZE)]]
    if correction:
        other, errors = 1 - correction.part, correction.glm.errors
        of_other = sources[other] if raw[other, 1:].any() else []
        sources[correction.part] = [*of_other, (errors, 0)]
    for part in RATE, SIZE:
        for source, own in sources[part]:
            if is_held[part] or own >= len(source.point):
                continue
            intervals = source.intervals(own, lambda values: to_raw(values)[1:])
            found.centres[part] = intervals.centres
            found.errors[part] = np.hypot(found.errors[part], intervals.errors)
            if raw[part, 1:].any():
                freedoms = source.prior.freedoms(source.quadratic)
                found.freedoms[part, design.columns] = freedoms[own, 1:]
            point = to_raw(source.point.T)[1:, own]
            for j, features in encoding.curve_terms.items():
                found.of_curves[j][part] += _of_curve(design, source, own, features)
                found.centres[part, features] = point[features]
    if correction:
        found.centres[correction.part] -= raw[1 - correction.part, 1:]
    n_parts, width = errors.point.shape
    of_sums = errors.sandwich.reshape(n_parts, width, n_parts, width).sum(axis=(0, 2))
    return found._replace(covariance=to_raw(to_raw(of_sums).T))


def _of_curve(design: Design, errors: Errors, part: int, features: Array) -> Array:
    """Return the covariance of one curve's coefficients, in the user's units."""
    to_raw = (features[:, None] == design.columns) / design.scales
    return to_raw @ errors.of_part(errors.sandwich, part)[1:, 1:] @ to_raw.T
