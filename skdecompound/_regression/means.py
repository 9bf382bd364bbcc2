"""The fitted means, and the only two adjustments after the likelihood's fit.

First the effects are moved to a Tweedie GLM's, if its means are clearly better
(`tweedie`). Then, in a model without hidden factors, the means are made to add up to
the training totals, as a tariff's must:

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

from skdecompound._jumps.base import JumpLaw
from skdecompound._jumps.row_likelihood import bounded_exp
from skdecompound._regression.em import Fit
from skdecompound._regression.model import Model, Settings
from skdecompound._regression.panel import Panel
from skdecompound._regression.tweedie import BetterMeans, Tweedie, better_means
from skdecompound._typing import TINY, Array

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
