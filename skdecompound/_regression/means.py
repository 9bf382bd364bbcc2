"""Hold the fitted means to the totals: two adjustments after the likelihood's fit.

First the means are replaced by a Tweedie GLM's, if those are clearly better
(`tweedie`). Then they are made to add up to the training totals:

    after                              by
    a GLM's change of the sizes        the size intercept
    one of the rates, or rounded jumps the rate intercept
    other fits with size factors       an exponential tilt of the jump law
    the rest                           nothing: the jump law's fit keeps the mean

Totals of both signs, and jumps that the user bounded, are not balanced.
"""

import numpy as np
from scipy import special

from skdecompound._regression.fit import Jumps, Regression
from skdecompound._regression.likelihood import bounded_exp
from skdecompound._regression.panel import Panel
from skdecompound._regression.rounded import WIDEST_LOG_SIZE, RoundedJumps
from skdecompound._regression.tweedie import BetterMeans, Tweedie, better_means
from skdecompound._typing import TINY, Array

_MOST_EXCESS = 1.5  # of the means' sum over the totals', before the GLM is taken anyway
_SMALL_CHANGE = 0.1  # a deviation of log means that leaves the jump law nearly as it is


class FittedMeans:
    """What is expected of the training rows, given the totals of their entities.

    Attributes
    ----------
    counts, log_sizes, log_totals : ndarray of shape (n_rows,)
        The mean count, the log size factor, and the log magnitude of the mean total.
        For rounded jumps, W's effect on the last is taken at a size factor of one.
    """

    def __init__(self, fit: Regression) -> None:
        (a, b), jumps, self.posterior = fit.predictors, fit.jumps, None
        self.counts, self.log_sizes = bounded_exp(a), b
        inner = (
            np.zeros(1) if jumps.scales else b.clip(-WIDEST_LOG_SIZE, WIDEST_LOG_SIZE)
        )
        self.log_totals = a + b - inner + np.log(np.abs(jumps.mean(inner)).clip(TINY))
        if fit.hidden.masses.size > 1:
            at_nodes = np.abs(jumps.mean(np.append(0, fit.hidden.log_sizes))).clip(TINY)
            self.posterior = fit.marginal().posterior(
                fit.predictors, 0, at_nodes[1:] / at_nodes[0]
            )
            moments = self.posterior.moments[:, fit.occasions.of_rows]
            self.counts, self.log_sizes = self.counts * moments[0], b + moments[2]
            self.log_totals += np.log(moments[4])


def tweedie_of(fit: Regression, means: FittedMeans) -> Tweedie | None:
    """Return the GLM's quasi-likelihood, which needs totals of one sign."""
    if not fit.jumps.law.sign_of_totals:
        return None
    return Tweedie(fit.panel, means.log_totals, fit.coefficients.sum(axis=0))


def follow_better_means(
    fit: Regression, means: FittedMeans, tweedie: Tweedie
) -> tuple[int, BetterMeans] | None:
    """Adopt the GLM's means if they are better; say which block took the difference."""
    ridges = fit.settings.ridges
    is_exact = fit.kind.is_discrete and not fit.sizes_vary
    block = int(ridges[1] != np.inf and not is_exact and fit.jumps.scales)
    if fit.panel.design.width == 1 or ridges[0] == np.inf:
        return None
    # The GLM is held to the strictest penalty that the user set.
    strictest = max(
        (ridge for ridge in ridges if ridge and ridge < np.inf), default=None
    )
    # A few wild means may be no significant part of a deviance, and yet most of the
    # sum.
    is_too_high = _log_balance(fit.panel, means) < -np.log(_MOST_EXCESS)
    if (better := better_means(tweedie, strictest, is_too_high)) is None:
        return None
    if block == len(fit.coefficients):
        fit.coefficients = fit.with_sizes()
    change = better.coefficients[0] - tweedie.own[0]
    change[0] -= fit.panel.design.shares @ (fit.panel.design.matrix @ change)
    fit.coefficients[block] += change
    if fit.panel.design.spreads(change[None])[0] > _SMALL_CHANGE:
        fit.refit_jumps()
    return block, better


def _log_balance(panel: Panel, means: FittedMeans) -> float:
    """Return the log of the totals' sum over that of their means."""
    expected = special.logsumexp(means.log_totals, b=panel.weights)
    return float(np.log(panel.weights @ np.abs(panel.totals)) - expected)


def balanced(
    fit: Regression, means: FittedMeans, block: int | None
) -> tuple[Jumps, Array]:
    """Return the jumps, and each intercept's shift; a GLM changed ``block``."""
    panel, jumps, shifts = fit.panel, fit.jumps, np.zeros(2)
    if not jumps.law.sign_of_totals or fit.settings.request.bounds_sizes:
        return jumps, shifts
    gap = _log_balance(panel, means)
    if block is not None or isinstance(jumps, RoundedJumps):
        shifts[block or 0] = gap
    elif fit.sizes_vary or fit.hidden.has_sizes:
        # The gap is then a matter of a few large totals, and so of the largest jumps.
        jumps = jumps.with_mean(np.exp(gap) * jumps.mean(np.zeros(1))[0])
        shifts[1] = gap * (jumps is fit.jumps)  # if no tilt can do it
    return jumps, shifts
