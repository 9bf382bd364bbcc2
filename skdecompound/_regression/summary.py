"""Turn a settled regression into what an estimator keeps, in the user's units."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from skdecompound._fitting.likelihood import fit_likelihood
from skdecompound._hidden.entities import LEAST_DISPERSION, EntityStates
from skdecompound._hidden.law import mean_and_dispersion
from skdecompound._law.fitted import FittedLaw
from skdecompound._regression.errors import Errors
from skdecompound._regression.fit import Jumps, Regression
from skdecompound._regression.jump_fit import fit_as_if_seen
from skdecompound._regression.likelihood import bounded_exp
from skdecompound._regression.marginal import Posterior
from skdecompound._regression.rounded import WIDEST_LOG_SIZE, RoundedJumps
from skdecompound._regression.tweedie import BetterMeans, Tweedie, better_means
from skdecompound._tails.fit import measure_posterior
from skdecompound._tails.posterior import MeasurePosterior
from skdecompound._typing import TINY, Array
from skdecompound.descent._minimize import Descent


@dataclass(eq=False)
class Summary:
    """A fitted regression. Pairs of rows are for the rate and the size.

    Attributes
    ----------
    coefficients : ndarray of shape (2, 1 + n_features)
        The first column is the intercept.
    centres, errors : ndarray of shape (2, n_features)
        Of the intervals.
    covariance : ndarray of shape (1 + n_features, 1 + n_features)
        Of the coefficients of the log mean.
    law : FittedLaw
        The jumps of all entities together, at the mean rate and mean log size factor.
    posterior : MeasurePosterior
        For one expected jump, at a size factor of one.
    """

    coefficients: Array
    centres: Array
    errors: Array
    covariance: Array
    jumps: Jumps
    law: FittedLaw
    posterior: MeasurePosterior
    states: EntityStates | None
    dispersions: tuple[float, float]


class FittedMeans:
    """What is expected of the training rows, given the totals of their entities.

    Attributes
    ----------
    counts, log_sizes, log_totals : ndarray of shape (n_rows,)
        The mean count, the log size factor, and the log magnitude of the mean total.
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
    fit: Regression, tweedie: Tweedie
) -> tuple[int, BetterMeans] | None:
    """Adopt the GLM's means if they are better; say which block took the difference."""
    ridges = fit.settings.ridges
    is_exact = fit.kind.is_discrete and not fit.sizes_vary
    block = int(ridges[1] != np.inf and not is_exact and fit.jumps.scales)
    if fit.panel.design.width == 1 or ridges[block] == np.inf:
        return None
    # The GLM is held to the strictest penalty that the user set.
    strictest = max(
        (ridge for ridge in ridges if ridge and ridge < np.inf), default=None
    )
    if (better := better_means(tweedie, strictest)) is None:
        return None
    if block == len(fit.coefficients):
        fit.coefficients = np.vstack([fit.coefficients, 0 * fit.coefficients])
    change = better.coefficients[0] - tweedie.own[0]
    change[0] -= fit.panel.design.shares @ (fit.panel.design.matrix @ change)
    fit.coefficients[block] += change
    fit.refit_jumps()
    return block, better


def summarise_regression(
    fit: Regression,
    means: FittedMeans,
    errors: Errors,
    correction: tuple[int, BetterMeans] | None,
    categories: list[Array],
) -> Summary:
    panel, jumps, hidden = fit.panel, fit.jumps, fit.hidden
    coefficients = np.vstack([fit.coefficients, 0 * fit.coefficients])[:2]
    coefficients[[ridge == np.inf for ridge in fit.settings.ridges], 1:] = 0.0
    posterior = _measure_posterior(fit, means)

    # Predictions add up to the totals. Where the means are the GLM's, all sizes move;
    # otherwise the gap is a matter of a few large totals, and so of the largest jumps.
    expected = panel.weights @ np.exp(means.log_totals.clip(max=-np.log(TINY)))
    log_size, balance = 0.0, panel.weights @ np.abs(panel.totals) / expected
    if jumps.law.sign_of_totals and not fit.settings.request.bounds_sizes:
        if correction and correction[0]:
            log_size = np.log(balance)
        elif correction or isinstance(jumps, RoundedJumps):
            coefficients[0, 0] += np.log(balance)
        elif fit.sizes_vary or hidden.has_sizes:
            jumps = jumps.with_mean(balance * jumps.mean(np.zeros(1))[0])
    coefficients[1, 0] += log_size

    states, dispersions, shares = None, (0.0, 0.0), np.ones(1)
    if means.posterior is not None:
        states, shifts, dispersions = _entity_states(fit, means.posterior)
        coefficients[:, 0] += shifts
        shares = states.population @ states.rates
    counts = bounded_exp(panel.predictors(coefficients)[0])
    law = jumps.mixed(hidden.log_sizes + log_size, shares / shares.sum())
    law = at_rate(law, panel.weights @ counts / (panel.weights @ panel.exposures))

    to_raw = panel.design.to_raw_units(categories)
    raw = (to_raw @ coefficients.T).T
    centres, deviations = np.zeros((2, 2, panel.design.n_features))
    for block, own in enumerate(
        [errors, errors if fit.sizes_vary else fit.size_errors]
    ):
        if own and len(own.point) > block and fit.settings.ridges[block] != np.inf:
            centres[block], deviations[block], _ = own.intervals(block, to_raw[1:, 1:])
    if correction:
        block, (_, errors) = correction
        of_means = errors.intervals(0, to_raw[1:, 1:])
        centres[block] = of_means[0] - raw[1 - block, 1:]
        others = deviations[0] if block else 0.0
        deviations[block] = np.hypot(of_means[1], others)
    n_blocks, width = errors.point.shape
    covariance = errors.sandwich.reshape(n_blocks, width, n_blocks, width).sum(
        axis=(0, 2)
    )
    covariance = to_raw @ (to_raw @ covariance).T
    return Summary(
        raw, centres, deviations, covariance, jumps, law, posterior, states, dispersions
    )


def _measure_posterior(fit: Regression, means: FittedMeans) -> MeasurePosterior:
    """Return that of jumps that scale, which a forecast uses for rounded ones too."""
    jump_fit, weights = fit.jump_fit, fit.panel.weights
    if isinstance(fit.jumps, RoundedJumps):
        usual = np.average(means.log_sizes, weights=weights * means.counts)
        law = fit.jumps.at(usual)[0]
        jump_fit = fit_as_if_seen(
            law,
            float(weights @ means.counts),
            fit.settings.request,
            partial(fit_likelihood, descent=Descent(), structure="smooth"),
        )
    posterior = measure_posterior(jump_fit.sample, jump_fit.estimate)
    return replace(posterior, masses=posterior.masses / (jump_fit.law.rate or 1.0))


def _entity_states(
    fit: Regression, posterior: Posterior
) -> tuple[EntityStates, Array, tuple[float, float]]:
    """Give Z and W a mean of one; return what they had as logs, and their variances."""
    hidden, occasions, given = fit.hidden, fit.occasions, fit.settings.variances
    is_free_chain = hidden.transition is not None and not given[0]
    population = posterior.population if is_free_chain else hidden.masses
    rate, dispersion = mean_and_dispersion(hidden.log_rates, population.sum(axis=0))
    size = mean_and_dispersion(hidden.log_sizes, population.sum(axis=1))[0]
    mean_jumps = np.log(np.abs(fit.jumps.mean(hidden.log_sizes)).clip(1e-300))
    size_dispersion = mean_and_dispersion(mean_jumps, population.sum(axis=1))[1]
    path = None
    if hidden.transition is not None:
        first, second, _, jumps, amounts = posterior.moments
        path = {
            "entities": occasions.entities.astype(np.int32),
            "periods": occasions.periods.astype(np.int32),
            "means": (amounts / jumps / rate).astype(np.float32),
            "dispersions": (second / first**2 - 1)
            .astype(np.float32)
            .clip(LEAST_DISPERSION),
        }
    last = posterior.last if fit.panel.entities is not None else posterior.last[:0]
    states = EntityStates(
        np.exp(hidden.log_rates) / rate,
        hidden.log_sizes - np.log(size),
        population,
        last.reshape(-1, *population.shape).astype(np.float32),
        hidden.transition,
        path,
    )
    return (
        states,
        np.log([rate, size]),
        (given[0] or dispersion, given[1] or size_dispersion),
    )


def at_rate(law: FittedLaw, rate: float) -> FittedLaw:
    """Change the unit of time, so that jumps come at this rate."""
    factor = rate / law.rate if law.rate else 1.0
    return replace(
        law,
        masses=law.masses * factor,
        point_masses=law.point_masses * factor,
        mean_span=law.mean_span / factor,
    )
