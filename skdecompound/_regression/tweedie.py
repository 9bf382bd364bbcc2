"""The safety net: a Tweedie GLM of the same rows, and whether its means are better.

A zero says nothing of its row's size factor. So the likelihood lets a wild feature
value predict anything there, and it follows the many small jumps where a price must
follow the mean. A deviance of the means sees both. For a total y with mean M and
exposure e, the Tweedie quasi-likelihood of power 1.5 and dispersion phi is

    -2 * sqrt(e) * (y / sqrt(M) + sqrt(M)) / phi,

with log M linear in the features, and the hidden factors' posterior mean as an offset.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from scipy import special

from skdecompound._jumps.row_likelihood import bounded_exp
from skdecompound._regression.design import weighted_product
from skdecompound._regression.errors import Errors
from skdecompound._regression.newton import Terms, newton_step
from skdecompound._regression.panel import Panel
from skdecompound._regression.prior import Prior
from skdecompound._regression.quadratic import Quadratic
from skdecompound._typing import Array

_LEVEL = 0.01  # how often the GLM is taken although the model is right
_MATERIAL = 0.02  # a root mean square difference of log means that a price would show
_TOLERANCE = 0.1  # standard errors
_BANDS = np.array([0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98])  # their edges, as quantiles
_ROWS_FOR_EDGES = 4096
_MAX_STEPS, _MAX_HALVINGS = 40, 12
_COLLINEAR = 1e-9  # of a column's information: a ridge that separates equal columns


class Tweedie:
    """The quasi-likelihood of totals of one sign, around a regression's own means.

    ``log_means`` is that regression's log M, and ``slopes`` its coefficients.
    """

    def __init__(self, panel: Panel, log_means: Array, slopes: Array) -> None:
        self.panel, matrix = panel, panel.design.matrix
        scale = np.average(np.abs(panel.totals), weights=panel.weights)
        self.totals = np.abs(panel.totals) / scale
        self.offsets = log_means - np.log(scale) - matrix @ slopes
        self.roots = np.sqrt(panel.exposures / (panel.design.shares @ panel.exposures))
        self.own, self.flat = self._levelled(slopes), self._levelled(0 * slopes)
        # A few wild means would pass for a huge dispersion.
        self.dispersion = min(self._pearson(self.own), self._pearson(self.flat))

    def _root_means(self, coefficients: Array) -> Array:
        logs = self.offsets + self.panel.design.matrix @ coefficients[0]
        return 1 / bounded_exp(-np.minimum(logs / 2, 100))

    def _levelled(self, slopes: Array) -> Array:
        """Return these coefficients with the best intercept."""
        coefficients, weights = slopes[None].copy(), self.panel.weights * self.roots
        roots = self._root_means(coefficients)
        coefficients[0, 0] += np.log(
            weights @ (self.totals / roots) / (weights @ roots)
        )
        return coefficients

    def _pearson(self, coefficients: Array) -> float:
        roots = self._root_means(coefficients)
        squares = self.roots * roots * (self.totals / roots**2 - 1).clip(max=1e100) ** 2
        return float(self.panel.design.shares @ squares) + 1e-12

    def terms(self, coefficients: Array) -> Terms:
        roots, scales = self._root_means(coefficients), self.roots / self.dispersion
        sums = scales * (self.totals / roots + roots)
        scores = scales * (self.totals / roots - roots)
        return Terms(-2 * self.panel.weights @ sums, scores[None], sums[None, None] / 2)


class BetterMeans(NamedTuple):
    """The GLM's coefficients, of the shape (1, width), and their errors."""

    coefficients: Array
    errors: Errors


def better_means(
    tweedie: Tweedie, ridge: float | None, is_forced: bool = False
) -> BetterMeans | None:
    """Return the GLM, if its deviance is lower significantly and materially.

    With ``is_forced``, any lower deviance will do.
    """
    panel = tweedie.panel

    def value(coefficients: Array) -> float:
        return tweedie.terms(coefficients).log_likelihood

    start = max(tweedie.own, tweedie.flat, key=value)
    found, prior = _maximum(tweedie, start, Prior.first(panel.design, (ridge,)))
    terms, saved = tweedie.terms(found), 2 * (value(found) - value(tweedie.own))
    material = _MATERIAL**2 * panel.weights @ terms.curvatures[0, 0]
    by_chance = special.chdtri(panel.design.width - 1, _LEVEL)
    if saved <= (0 if is_forced else max(material, by_chance)):
        return None
    # Heavy tails make the GLM scatter more than its dispersion says.
    errors = Errors.at(panel, found, terms, prior)
    if not is_forced and saved < by_chance * errors.intervals(0).variance_ratio():
        return None
    return BetterMeans(found, errors)


def _maximum(tweedie: Tweedie, point: Array, prior: Prior) -> tuple[Array, Prior]:
    """Take Newton's steps, each halved until it gains, until one is short."""
    terms = tweedie.terms(point)
    for _ in range(_MAX_STEPS):
        step, prior, quadratic = newton_step(tweedie.panel, point, terms, prior)
        if quadratic.length(step) < _TOLERANCE:
            return point + step, prior
        reached = terms.log_likelihood - prior.penalty(point)
        for _ in range(_MAX_HALVINGS):
            terms = tweedie.terms(point + step)
            if terms.log_likelihood - prior.penalty(point + step) > reached:
                break
            step = step / 2
        else:
            break
        point = point + step
    return point, prior


def effect_of_exposure(tweedie: Tweedie, coefficients: Array) -> tuple[float, float]:
    """Return the slope that log exposure would get as a further feature, and its error.

    This is one scoring step, with a sandwich error. If the features hold log exposure
    already, or it does not vary, the slope is zero.
    """
    panel, logs = tweedie.panel, np.log(tweedie.roots) * 2
    matrix, roots = panel.design.matrix, tweedie._root_means(coefficients)
    weights = panel.weights * tweedie.roots * roots
    gram = weighted_product(matrix, weights, matrix)
    normal = Quadratic(
        0 * coefficients, (weights * logs) @ matrix, gram, panel.design.wide
    )
    residuals = (
        logs - matrix @ normal.posterior(_COLLINEAR * gram.diagonal()[None])[0][0]
    )
    information = weights @ residuals**2
    if not information > _MATERIAL**2 * weights.sum():
        return 0.0, np.inf
    scores = residuals * tweedie.terms(coefficients).scores[0] * tweedie.dispersion
    spread = max(panel.weights @ scores**2, tweedie.dispersion * information)
    return float(panel.weights @ scores / information), float(
        np.sqrt(spread) / information
    )


def gain_of_bands(tweedie: Tweedie, coefficients: Array, lines: Array) -> Array:
    """Return what bands of each feature would add to its line, and a p-value: (n, 2).

    One scoring step gives each band's effect. Less the best line through them, and less
    their noise, the gain is their root mean square. The test is chi-square's.
    """
    panel, found = tweedie.panel, np.tile([0.0, 1.0], (len(lines), 1))
    weights = panel.weights * tweedie.roots * tweedie._root_means(coefficients)
    scores = tweedie.terms(coefficients).scores[0] * tweedie.dispersion
    for own, j in zip(found, lines, strict=True):
        x = panel.design.feature(j)
        some = x[:: max(len(x) // _ROWS_FOR_EDGES, 1)]
        bands = np.unique(np.quantile(some, _BANDS, method="lower")).searchsorted(x)
        sums = np.array(
            [
                np.bincount(bands, values)
                for values in (
                    weights,
                    weights * x,
                    panel.weights * scores,
                    panel.weights * scores**2,
                )
            ]
        )
        information, middles, effects, variances = sums[:, sums[0] > 0]
        if len(information) < 3:
            continue
        middles, effects = middles / information, effects / information
        variances = (
            np.maximum(variances, tweedie.dispersion * information) / information**2
        )
        line = Polynomial.fit(middles, effects, 1, w=variances**-0.5)
        squares = (effects - line(middles)) ** 2
        own[0] = np.sqrt(max(np.average(squares - variances, weights=information), 0))
        own[1] = special.chdtrc(len(squares) - 2, np.sum(squares / variances))
    return found
