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

    def raw_covariance(matrix: Array) -> Array:
        return to_raw(to_raw(matrix).T)

    n, is_held = design.n_features, [ridge == np.inf for ridge in model.prior.ridges]
    coefficients = np.vstack([model.coefficients, np.zeros(design.width)])[:2]
    coefficients[is_held, 1:] = 0.0
    raw = to_raw(coefficients.T).T
    centres, deviations, freedoms = np.zeros((3, 2, n))
    of_curves = {
        j: np.zeros((2, len(own), len(own))) for j, own in encoding.curve_terms.items()
    }
    if errors is None:
        return Effects(
            raw, centres, deviations, freedoms, np.zeros((1 + n, 1 + n)), of_curves
        )

    # Each source adds its variance to a block: (its errors, its own block, that block).
    sources = [(errors, RATE, RATE), (size_errors or errors, SIZE, SIZE)]
    if correction:  # the GLM knows the sum of both blocks
        sources = (
            [(errors, RATE, RATE), (errors, RATE, SIZE)]
            if correction.block
            else sources[1:]
        )
        sources.append((correction.glm.errors, 0, correction.block))
    for source, own, block in sources:
        if own < len(source.point) and not is_held[block]:
            found = source.intervals(own, lambda values: to_raw(values)[1:])
            centres[block], deviations[block] = (
                found.centres,
                np.hypot(deviations[block], found.errors),
            )
            freedoms[block, design.columns] = (
                source.freedoms()[own, 1:] * raw[block, 1:].any()
            )
            if of_curves:
                matrix = raw_covariance(source.of_block(source.sandwich, own))
                for j, places in encoding.curve_terms.items():
                    of_curves[j][block] += matrix[np.ix_(1 + places, 1 + places)]
    if correction:
        centres[correction.block] -= raw[1 - correction.block, 1:]
        errors = correction.glm.errors
    n_blocks, width = errors.point.shape
    both = errors.sandwich.reshape(n_blocks, width, n_blocks, width).sum(axis=(0, 2))
    return Effects(raw, centres, deviations, freedoms, raw_covariance(both), of_curves)
