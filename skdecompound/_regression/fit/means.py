"""The safety net: a Tweedie GLM of the same rows, and whether its means are better.

A zero says nothing of its row's size factor. So the likelihood lets a wild feature
value predict anything there, and it follows the many small jumps where a price must
follow the mean. A deviance of the means sees both. For a total y with mean M and
exposure e, the Tweedie quasi-likelihood of power 1.5 and dispersion phi is

    -2 * sqrt(e) * (y / sqrt(M) + sqrt(M)) / phi,

with log M linear in the features, and the hidden factors' posterior mean as an offset.

The GLM's prior is learned (`prior`), and centred on the likelihood's own slopes. So it
changes only those terms in which the two disagree. With D the deviance that it saves, d
its change of the slopes, L their prior's precisions and V their covariance, twice the
log Bayes factor of the change is

    D - d' L d + log det(V L).

Were the likelihood right, that would be zero half the time, and else chi-square of one
degree at most. Under a ridge that the user gave, the GLM is centred on zero instead,
and D is chi-square with a degree for each slope.

If the GLM's means are clearly better, the effects are moved to its own. Then, in a
model without hidden factors, the means are made to add up to the training totals, as a
tariff's must:

    after                              by
    a GLM's change of the sizes        the size intercept
    one of the rates, or rounded jumps the rate intercept
    other fits with size effects       an exponential tilt of the jump law
    the rest                           nothing: the jump law's fit keeps the mean

With hidden factors nothing is balanced, since that would spread one entity's error over
all the others. Nor are totals of both signs, or jumps that the user bounded.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from skdecompound._regression.fit.em import Fit
from skdecompound._regression.fit.errors import Errors
from skdecompound._regression.fit.model import Model, Settings
from skdecompound._regression.fit.newton import Expansion, newton_step
from skdecompound._regression.fit.panel import Panel
from skdecompound._regression.fit.prior import Prior, Quadratic
from skdecompound._regression.jumps.base import JumpLaw
from skdecompound._regression.jumps.row_likelihood import bounded_exp
from skdecompound._utils.typing import TINY, Array

_LEVEL = 0.01  # how often the GLM is taken although the model is right
_MATERIAL = 0.02  # a root mean square difference of log means that a price would show
_TOLERANCE = 0.1  # standard errors
_LARGEST_RESIDUAL = 1e100  # so that its square is a float
_LEAST_DISPERSION = 1e-12  # it is a divisor, and means may fit exactly
_MAX_STEPS, _MAX_HALVINGS = 40, 12


class Tweedie:
    """The quasi-likelihood of totals of one sign, around a regression's own means.

    ``log_means`` is that regression's log M, and ``slopes`` its coefficients.

    Attributes
    ----------
    own, flat : ndarray of shape (1, width)
        Those slopes, and none; each with its best intercept.
    """

    def __init__(self, panel: Panel, log_means: Array, slopes: Array) -> None:
        self.panel, design = panel, panel.design
        scale = np.average(np.abs(panel.totals), weights=panel.weights)
        self._totals = np.abs(panel.totals) / scale
        self._offsets = log_means - np.log(scale) - design.matrix @ slopes
        self._root_exposures = np.sqrt(
            panel.exposures / (design.shares @ panel.exposures)
        )
        self.own, self.flat = self._levelled(slopes), self._levelled(0 * slopes)
        # A few wild means would pass for a huge dispersion.
        self._dispersion = min(self._pearson(self.own), self._pearson(self.flat))

    def _root_means(self, coefficients: Array) -> Array:
        logs = self._offsets + self.panel.design.matrix @ coefficients[0]
        return 1 / bounded_exp(-np.minimum(logs / 2, 100))

    def _levelled(self, slopes: Array) -> Array:
        coefficients = slopes[None].copy()
        roots = self._root_means(coefficients)
        weights = self.panel.weights * self._root_exposures
        ratio = weights @ (self._totals / roots) / (weights @ roots)
        coefficients[0, 0] += np.log(ratio)
        return coefficients

    def _pearson(self, coefficients: Array) -> float:
        """Return Pearson's phi, with each row counted by its information."""
        roots = self._root_means(coefficients)
        residuals = (self._totals / roots**2 - 1).clip(max=_LARGEST_RESIDUAL)
        information = self._root_exposures * roots
        squares, weights = information * residuals**2, self.panel.weights * information
        return float(np.average(squares, weights=weights)) + _LEAST_DISPERSION

    def expansion(self, coefficients: Array) -> Expansion:
        roots = self._root_means(coefficients)
        scales = self._root_exposures / self._dispersion
        sums = scales * (self._totals / roots + roots)
        scores = scales * (self._totals / roots - roots)
        return Expansion(
            -2 * self.panel.weights @ sums, scores[None], sums[None, None] / 2
        )


class BetterMeans(NamedTuple):
    """The GLM's coefficients, of the shape (1, width), and their errors."""

    coefficients: Array
    errors: Errors


def better_means(
    tweedie: Tweedie, ridge: float | None, is_forced: bool
) -> BetterMeans | None:
    """Return the GLM, if its deviance is lower significantly and materially.

    With ``is_forced``, it is centred on zero, and any lower deviance will do.
    """
    panel, first = tweedie.panel, Prior.first(tweedie.panel.design, (ridge,))
    centre = tweedie.own if ridge is None and not is_forced else tweedie.flat
    found, prior, quadratic = _maximum(tweedie, centre, first)
    expansion = tweedie.expansion(found)
    saved = 2 * (
        expansion.log_likelihood - tweedie.expansion(tweedie.own).log_likelihood
    )
    material = _MATERIAL**2 * panel.weights @ expansion.curvatures[0, 0]
    if is_forced:
        by_chance = material = 0.0
    elif ridge is None:
        price = 2 * prior.penalty(found - centre) - _log_shrinkage(quadratic, prior)
        by_chance = price + special.chdtri(1, 2 * _LEVEL)
    else:
        by_chance = special.chdtri(panel.design.width - 1, _LEVEL)
    if saved <= max(material, by_chance):
        return None
    # The likelihood's slopes are now in doubt, so the errors do not lean on them.
    errors = Errors.at(
        panel, found, expansion, newton_step(panel, found, expansion, first)[1]
    )
    # Heavy tails make the slopes that changed scatter more than the dispersion says.
    changes = (found - tweedie.own)[0] ** 2 * quadratic.information.diagonal()
    ratio = errors.intervals(0).variance_ratio(changes[1:])
    return BetterMeans(found, errors) if saved > by_chance * ratio else None


def _log_shrinkage(quadratic: Quadratic, prior: Prior) -> float:
    """Return log det(V L), over the slopes alone."""
    precisions = prior.precisions(1)
    of_all = quadratic.covariance(precisions).log_determinant
    of_slopes = of_all + np.log(quadratic.information[0, 0])
    return float(of_slopes + np.log(precisions[0, 1:]).sum())


def _maximum(
    tweedie: Tweedie, centre: Array, prior: Prior
) -> tuple[Array, Prior, Quadratic]:
    """Take Newton's steps, each halved until it gains, until one is short."""
    starts = [(own, tweedie.expansion(own)) for own in (tweedie.own, tweedie.flat)]
    point, expansion = max(starts, key=lambda start: start[1].log_likelihood)
    for _ in range(_MAX_STEPS):
        step, prior, quadratic = newton_step(
            tweedie.panel, point - centre, expansion, prior
        )
        if quadratic.length(step) < _TOLERANCE:
            return point + step, prior, quadratic
        reached = expansion.log_likelihood - prior.penalty(point - centre)
        for _ in range(_MAX_HALVINGS):
            expansion = tweedie.expansion(point + step)
            if (
                expansion.log_likelihood - prior.penalty(point + step - centre)
                > reached
            ):
                break
            step = step / 2
        else:
            break
        point = point + step
    return point, prior, quadratic


# The GLM is taken anyway if so few rows are overcharged by so much of all totals.
_FEW_ROWS, _MOST_EXCESS = 0.01, 0.5
RATE, SIZE = 0, 1  # the parts of coefficients


class FittedMeans(NamedTuple):
    """What is expected of the training rows, given the totals of their entities.

    Attributes
    ----------
    counts, log_sizes, log_totals : ndarray of shape (n_rows,)
        The mean count, the log size factor, and the log magnitude of the mean total.
        For rounded jumps, W's effect on the last is taken at a size factor of one.
    """

    counts: Array
    log_sizes: Array
    log_totals: Array

    @classmethod
    def of(cls, fit: Fit, panel: Panel) -> "FittedMeans":
        predictors = panel.predictors(fit.model.coefficients)
        statistics = fit.expected.statistics
        moments = None if statistics is None else statistics.moments
        return cls.given(fit.model.jumps, predictors, moments)

    @classmethod
    def given(
        cls, jumps: JumpLaw, predictors: Array, moments: Array | None
    ) -> "FittedMeans":
        a, b = predictors
        inner = jumps.split(b)[0]  # the part of b that acts before any rounding
        log_totals = a + b - inner + np.log(np.abs(jumps.mean(inner)).clip(TINY))
        if moments is None:
            return cls(bounded_exp(a), b, log_totals)
        rates, _, log_sizes, _, factors = moments  # see `Statistics`
        return cls(bounded_exp(a) * rates, b + log_sizes, log_totals + np.log(factors))

    def log_balance(self, panel: Panel) -> float:
        """Return the log of the totals' sum over that of their means."""
        expected = special.logsumexp(self.log_totals, b=panel.weights)
        return float(np.log(panel.weights @ np.abs(panel.totals)) - expected)

    def are_wild(self, panel: Panel) -> bool:
        """Say whether the few highest means are far above their totals."""
        top = self.log_totals >= np.quantile(self.log_totals, 1 - _FEW_ROWS)
        totals = panel.weights * np.abs(panel.totals)
        highest = panel.weights[top] @ bounded_exp(self.log_totals[top])
        return bool(highest - totals[top].sum() > _MOST_EXCESS * totals.sum())


class Correction(NamedTuple):
    """A GLM whose means are taken, the part that takes them, and its change."""

    glm: BetterMeans
    part: int
    change: Array

    def applied(self, model: Model) -> Model:
        n_parts = max(len(model.coefficients), self.part + 1)
        coefficients = np.vstack([model.coefficients, 0 * self.change])[:n_parts]
        coefficients[self.part] += self.change
        return model._replace(coefficients=coefficients)


def correction_by(
    tweedie: Tweedie, means: FittedMeans, settings: Settings, part: int
) -> Correction | None:
    """Return the change to the GLM's effects, if its means are better."""
    panel, ridges = tweedie.panel, settings.ridges
    if panel.design.width == 1 or ridges[RATE] == np.inf:
        return None
    # The GLM is held to the strictest penalty that the user set.
    strictest = max((own for own in ridges if own and own < np.inf), default=None)
    # A few wild means may be no significant part of a deviance, yet most of the sum.
    if (glm := better_means(tweedie, strictest, means.are_wild(panel))) is None:
        return None
    change = glm.coefficients[0] - tweedie.own[0]
    change[0] -= panel.design.shares @ (panel.design.matrix @ change)
    return Correction(glm, part, change)


def balanced(model: Model, gap: float, part: int | None) -> Model:
    """Raise all log means by the gap; a GLM changed ``part``."""
    if part is None and not model.has_size_effects:
        return model
    # Without a GLM the gap comes from a few large totals, so from the largest jumps.
    if part is None and (tilted := model.jumps.with_larger_mean(np.exp(gap))):
        return model._replace(jumps=tilted)
    coefficients = model.coefficients.copy()
    coefficients[part or RATE, 0] += gap
    return model._replace(coefficients=coefficients)
