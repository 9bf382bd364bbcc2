"""The safety net: take a plain GLM's means if they are better, and make them add up.

A zero says nothing of its row's size factor. So the likelihood lets a wild feature
value predict anything there, and it follows the many small jumps where a price must
follow the mean. A deviance of the means sees both. For a total y with mean M and
exposure e, the Tweedie quasi-likelihood of power 1.5 and dispersion phi is

    -2 * sqrt(e) * (y / sqrt(M) + sqrt(M)) / phi,

with log M linear in the features. The GLM knows nothing of hidden factors, or each
entity would excuse its own error. They only add to phi, which is read from the scatter
of whole entities. A total of the rarer sign enters by its tangent, which keeps the
quasi-likelihood concave and its score unbiased.

The GLM's prior is learned (`prior`), and centred on the likelihood's own slopes. So it
changes only those terms in which the two disagree. With D the deviance that it saves, d
its change of the slopes, L their prior's precisions and V their covariance, twice the
log Bayes factor of the change is

    D - d' L d + log det(V L).

Were the likelihood right, that would be zero half the time, and else chi-square of one
degree at most. Under a ridge that the user gave, the GLM is centred on zero instead,
and D is chi-square with a degree for each slope.

The GLM is taken if that test passes and it moves the means by 2% or more. Where a few
wild means overcharge by half of all totals, any lower deviance will do. It is refused
if it shares out each entity's own totals worse. Where sizes go with the known counts,
the slopes of a fit without those take the place of the likelihood's.

Last, the means are made to add up to the training totals, as a tariff's must. Where all
counts are known, the rates first add up to those. The rest of the gap goes to

    the sizes' intercept      after a change of the sizes' effects
    the rates' intercept      after one of theirs, or if the jumps cannot be tilted
    a tilt of the jump law    otherwise, since the gap comes from a few large totals
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from skdecompound._regression.fit.em import Fit
from skdecompound._regression.fit.errors import Errors
from skdecompound._regression.fit.model import Model, Settings
from skdecompound._regression.fit.monotone import Bounds
from skdecompound._regression.fit.newton import Clusters, Expansion, newton_step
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
# The GLM is taken anyway if so few rows are overcharged by so much of all totals.
_FEW_ROWS, _MOST_EXCESS = 0.01, 0.5
RATE, SIZE = 0, 1  # the parts of coefficients


class Tweedie:
    """The quasi-likelihood of the totals, around a model's means for new entities.

    Attributes
    ----------
    own, flat : ndarray of shape (1, width)
        The model's slopes, and none; each with its best intercept.
    bounds : Bounds
        On its slopes. With rounded jumps they must leave room for the sizes' effects.
    """

    def __init__(self, panel: Panel, model: Model) -> None:
        self.panel, design, slopes = panel, panel.design, model.coefficients.sum(axis=0)
        scale = np.average(panel.totals, weights=panel.weights)
        self._net = panel.totals / scale
        self._totals = self._net.clip(0)
        means = FittedMeans.given(model.jumps, panel.predictors(model.coefficients))
        self._offsets = means.log_totals - np.log(abs(scale)) - design.matrix @ slopes
        held = model.coefficients[1:].sum(axis=0) * model.is_rounded
        self.bounds = Bounds(design.rises, design.rises @ held)
        self._root_exposures = np.sqrt(
            panel.exposures / (design.shares @ panel.exposures)
        )
        owners = panel.owners if model.hidden.is_on else np.arange(len(panel.totals))
        firsts = np.flatnonzero(np.diff(owners, prepend=-1))
        self._clusters = Clusters(owners, np.maximum.reduceat(panel.weights, firsts))
        self.own, self.flat = self.levelled(slopes), self.levelled(0 * slopes)
        self._tangents = self._net.clip(max=0) / self._root_means(self.own)
        # A few wild means would pass for a huge dispersion.
        self._dispersion = min(self._pearson(self.own), self._pearson(self.flat))

    def _root_means(self, coefficients: Array) -> Array:
        logs = self._offsets + self.panel.design.matrix @ coefficients[0]
        return 1 / bounded_exp(-np.minimum(logs / 2, 100))

    def levelled(self, slopes: Array) -> Array:
        coefficients = slopes[None].copy()
        roots = self._root_means(coefficients)
        weights = self.panel.weights * self._root_exposures
        ratio = weights @ (self._net / roots) / (weights @ roots)
        coefficients[0, 0] += np.log(max(ratio, TINY))
        return coefficients

    def _pearson(self, coefficients: Array) -> float:
        """Return Pearson's phi: the entities' squared scores over the information."""
        roots, (owners, repeats) = self._root_means(coefficients), self._clusters
        weights = self.panel.weights * self._root_exposures
        residuals = (self._totals / roots - roots).clip(max=_LARGEST_RESIDUAL)
        scores = np.bincount(owners, weights * (residuals + self._tangents))
        return float(scores**2 @ (1 / repeats) / (weights @ roots)) + _LEAST_DISPERSION

    def expansion(self, coefficients: Array) -> Expansion:
        roots = self._root_means(coefficients)
        scales = self._root_exposures / self._dispersion
        sums = scales * (self._totals / roots + roots)
        scores = scales * (self._totals / roots - roots + self._tangents)
        values = 2 * scales * self._tangents * np.log(roots) - 2 * sums
        return Expansion(
            self.panel.weights @ values,
            scores[None],
            sums[None, None] / 2,
            clusters=self._clusters if self.panel.repeats else None,
        )

    def errors(self, point: Array, expansion: Expansion, prior: Prior) -> Errors:
        learned = newton_step(self.panel, point, expansion, prior)[1]
        return Errors.at(self.panel, point, expansion, learned)

    def loss_within_entities(self, coefficients: Array) -> float:
        """Return how much worse than ``own`` these share out each entity's totals.

        It is Poisson's deviance for a unit of the totals: a mean square of log errors.
        """
        owners, weights, logs = self._clusters.codes, self.panel.weights, []
        for own in self.own, coefficients:
            means = self._root_means(own) ** 2
            logs.append(np.log(means / np.bincount(owners, weights * means)[owners]))
        return 2 * float(np.average(logs[0] - logs[1], weights=weights * self._totals))


def _better_slopes(
    tweedie: Tweedie, start: Array, first: Prior, is_forced: bool
) -> Array | None:
    """Return the GLM's, if its deviance is significantly and materially below start's.

    With ``is_forced``, it is centred on zero, and any lower deviance will do.
    """
    panel, ridge = tweedie.panel, first.ridges[0]
    centre = start if ridge is None and not is_forced else tweedie.flat
    found, prior, quadratic = _maximum(tweedie, centre, first)
    expansion, before = tweedie.expansion(found), tweedie.expansion(start)
    saved = 2 * (expansion.log_likelihood - before.log_likelihood)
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
    # Heavy tails make the slopes that changed scatter more than the dispersion says. A
    # small level can fit its one large total, so that counts as it did before.
    scores = np.maximum(expansion.scores, before.scores)
    errors = tweedie.errors(found, expansion._replace(scores=scores), first)
    changes = (found - start)[0] ** 2 * quadratic.information.diagonal()
    ratio = errors.intervals(0).variance_ratio(changes[1:])
    return found if saved > by_chance * ratio else None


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
    points = [tweedie.own] + [tweedie.flat] * tweedie.bounds.hold_at(tweedie.flat)
    starts = [(own, tweedie.expansion(own)) for own in points]
    bounds = tweedie.bounds.measured_from(centre)
    point, expansion = max(starts, key=lambda start: start[1].log_likelihood)
    for _ in range(_MAX_STEPS):
        step, prior, quadratic = newton_step(
            tweedie.panel, point - centre, expansion, prior, bounds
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
        cls, jumps: JumpLaw, predictors: Array, moments: Array | None = None
    ) -> "FittedMeans":
        a, b = predictors
        inner = jumps.split(b)[0]  # the part of b that acts before any rounding
        log_totals = a + b - inner + np.log(np.abs(jumps.mean(inner)).clip(TINY))
        if moments is None:
            return cls(bounded_exp(a), b, log_totals)
        rates, _, log_sizes, _, factors = moments  # see `Statistics`
        return cls(bounded_exp(a) * rates, b + log_sizes, log_totals + np.log(factors))

    def are_wild(self, panel: Panel) -> bool:
        """Say whether the few highest means are far above their totals."""
        top = self.log_totals >= np.quantile(self.log_totals, 1 - _FEW_ROWS)
        totals = panel.weights * np.abs(panel.totals)
        highest = panel.weights[top] @ bounded_exp(self.log_totals[top])
        return bool(highest - totals[top].sum() > _MOST_EXCESS * totals.sum())


class Correction(NamedTuple):
    """A change of the effects on the mean, the part that takes it, and their errors.

    It comes from the GLM, or else from a fit to the totals without their counts.
    """

    change: Array
    part: int
    errors: Errors
    is_of_glm: bool

    def applied(self, model: Model) -> Model:
        n_parts = max(len(model.coefficients), self.part + 1)
        coefficients = np.vstack([model.coefficients, 0 * self.change])[:n_parts]
        coefficients[self.part] += self.change
        return model._replace(coefficients=coefficients)


def has_main_sign(panel: Panel, jumps: JumpLaw) -> bool:
    """Say whether most of the totals' value has the mean jump's sign, so logs serve."""
    net = panel.weights @ panel.totals * np.sign(jumps.mean(np.zeros(1))[0])
    return bool(2 * net > panel.weights @ np.abs(panel.totals))


def correction_of(
    fit: Fit, panel: Panel, settings: Settings, part: int, slopes: Array | None
) -> Correction | None:
    """Return the change to these ``slopes`` if any, or to the GLM's if it is better."""
    ridges, model = settings.ridges, fit.model
    # The GLM is held to the strictest penalty that the user set.
    strictest = max((own for own in ridges if own and own < np.inf), default=None)
    tweedie, first = Tweedie(panel, model), Prior.first(panel.design, (strictest,))
    start = tweedie.own if slopes is None else tweedie.levelled(slopes)
    # A few wild means may be no significant part of a deviance, yet most of the sum.
    is_forced = FittedMeans.of(fit, panel).are_wild(panel)
    glm = _better_slopes(tweedie, start, first, is_forced)
    # A price may go with an item's scale, and yet act otherwise on its own sales.
    if glm is not None and tweedie.loss_within_entities(glm) > _MATERIAL**2:
        glm = None
    if glm is None and slopes is None:
        return None
    found = start if glm is None else glm
    change = found[0] - tweedie.own[0]
    change[0] -= panel.design.shares @ (panel.design.matrix @ change)
    # The likelihood's slopes are now in doubt, so the errors do not lean on them.
    errors = tweedie.errors(found, tweedie.expansion(found), first)
    return Correction(change, part, errors, glm is not None)


def balanced(model: Model, gaps: Array, part: int | None) -> Model:
    """Close the log gaps of counts and totals; a correction changed ``part``."""
    coefficients, rest = model.coefficients.copy(), gaps[1] - gaps[0]
    coefficients[RATE, 0] += gaps[0]
    if part is None and (tilted := model.jumps.with_larger_mean(np.exp(rest))):
        return model._replace(coefficients=coefficients, jumps=tilted)
    coefficients[part or RATE, 0] += rest
    return model._replace(coefficients=coefficients)
