"""Score tests of what a fit leaves out: an effect of exposure, and bends of a line.

Each row has a score u and a curvature h, by one predictor. One scoring step gives a
further column x the slope sum(u * x) / sum(h * x**2). The variance of that numerator is
taken as the larger of the sandwich's, sum(u**2 * x**2), and the model's, sum(h * x**2).
All sums are weighted.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from scipy import special

from skdecompound._regression.design import gram
from skdecompound._regression.newton import Expansion
from skdecompound._regression.panel import Panel
from skdecompound._regression.quadratic import Quadratic
from skdecompound._typing import Array

_BANDS = np.array([0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98])  # their edges, as quantiles
_ROWS_FOR_EDGES = 4096
_COLLINEAR = 1e-9  # of a column's information: a ridge that separates equal columns
_LEAST_SPREAD = 0.02  # of log exposure, beyond what the features explain of it


class Departure(NamedTuple):
    """Its size, as a change of the predictor, and the chance of one so clear."""

    effect: float
    p_value: float


def of_exposure(panel: Panel, expansion: Expansion) -> Departure:
    """Return the slope that log exposure would get, times its deviation.

    If the features hold log exposure already, or it does not vary, that is zero.
    """
    logs, design = np.log(panel.exposures), panel.design
    if not np.ptp(logs):
        return Departure(0.0, 1.0)
    weights, point = (
        panel.weights * expansion.curvatures[0, 0],
        np.zeros((1, design.width)),
    )
    products = gram(design.matrix, weights)
    squares = Quadratic(point, (weights * logs) @ design.matrix, products, design.wide)
    explained = squares.posterior(_COLLINEAR * products.diagonal()[None])[0][0]
    x = logs - design.matrix @ explained
    information, scores = weights @ x**2, expansion.scores[0] * x
    if not information > _LEAST_SPREAD**2 * weights.sum():
        return Departure(0.0, 1.0)
    score = panel.weights @ scores
    p_value = special.chdtrc(1, score**2 / max(panel.weights @ scores**2, information))
    deviation = np.sqrt(np.cov(logs, aweights=design.shares, ddof=0))
    return Departure(deviation * score / information, p_value)


def of_line(panel: Panel, tested: list[Expansion], x: Array) -> Iterator[Departure]:
    """Yield what bands of a feature would add to its line, as a root mean square.

    The best line through the bands' effects is taken off them, and so is their noise.
    """
    some = x[:: max(len(x) // _ROWS_FOR_EDGES, 1)]
    bands = np.unique(np.quantile(some, _BANDS, method="lower")).searchsorted(x)
    for expansion in tested:
        u, h = expansion.scores[0], expansion.curvatures[0, 0]
        sums = [np.bincount(bands, panel.weights * own) for own in (h, h * x, u, u**2)]
        information, moments, scores, squares = np.array(sums)[:, sums[0] > 0]
        if len(information) < 3:
            continue
        middles, effects = moments / information, scores / information
        variances = np.maximum(squares, information) / information**2
        line = Polynomial.fit(middles, effects, 1, w=variances**-0.5)(middles)
        gaps = effects - line
        mean_square = np.average(gaps**2 - variances, weights=information)
        # A line that a penalty has held back is still in the scores, and bends them.
        if mean_square > np.cov(line, aweights=information, ddof=0):
            p_value = special.chdtrc(len(gaps) - 2, np.sum(gaps**2 / variances))
            yield Departure(np.sqrt(mean_square), p_value)
