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
from skdecompound._regression.means import FittedMeans, balanced
from skdecompound._regression.rounded import RoundedJumps
from skdecompound._regression.tweedie import BetterMeans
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
        Of the sums of the two rows. For rounded jumps, that overstates the log mean's.
    law : FittedLaw
        The jumps of all entities together, at the mean rate and mean log size factor.
    posterior : MeasurePosterior
        For one expected jump, of about the usual size.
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


def summarise_regression(
    fit: Regression,
    means: FittedMeans,
    errors: Errors,
    correction: tuple[int, BetterMeans] | None,
    categories: list[Array],
) -> Summary:
    """Balance the means, give the hidden factors mean one, and change the units."""
    panel, hidden = fit.panel, fit.hidden
    coefficients = fit.with_sizes()
    coefficients[[ridge == np.inf for ridge in fit.settings.ridges], 1:] = 0.0
    posterior = _measure_posterior(fit, means)
    jumps, (log_rate, log_size) = balanced(
        fit, means, correction[0] if correction else None
    )
    coefficients[:, 0] += log_rate, log_size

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
    mean_jumps = np.log(np.abs(fit.jumps.mean(hidden.log_sizes)).clip(TINY))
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
