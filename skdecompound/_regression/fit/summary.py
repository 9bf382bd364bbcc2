"""Turn a settled regression into what an estimator keeps, in the user's units."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skdecompound._hidden.entities import EntityStates, path_of
from skdecompound._hidden.law import masses_from_counts, mean_and_dispersion
from skdecompound._inputs.features import Encoding
from skdecompound._jumps.base import JumpLaw
from skdecompound._jumps.row_likelihood import bounded_exp
from skdecompound._jumps.scaled import ScaledJumps
from skdecompound._law.fitted import FittedLaw
from skdecompound._regression.effects import Effects
from skdecompound._regression.em import Fit
from skdecompound._regression.jump_fit import JumpFit
from skdecompound._regression.means import RATE
from skdecompound._regression.model import Model, Settings
from skdecompound._regression.new_units import fitted_units, over_units
from skdecompound._regression.panel import Panel, Units
from skdecompound._tails.fit import measure_posterior
from skdecompound._tails.posterior import MeasurePosterior
from skdecompound._typing import TINY, Array

_NO_RATE = -700.0  # a log rate whose exponential is still a float


class Summary(NamedTuple):
    """A fitted regression.

    Attributes
    ----------
    law : FittedLaw
        The jumps of all entities together, at the mean rate and mean log size factor.
    posterior : MeasurePosterior
        For one expected jump, of about the usual size.
    first : ndarray of shape (n_sizes, n_rates)
        The law of an entity's first state, on the leading nodes of ``states``.
    unit_effects : ndarray of shape (1 + n_features,), or None
        On the log of a new entity's unit; see `new_units`.
    """

    effects: Effects
    jumps: JumpLaw
    law: FittedLaw
    posterior: MeasurePosterior
    states: EntityStates
    first: Array
    units: Units
    unit_effects: Array | None
    dispersions: tuple[float, float]


def summarise_regression(
    fit: Fit,
    panel: Panel,
    units: Units,
    effects: Effects,
    jump_fit: JumpFit,
    settings: Settings,
) -> Summary:
    """Give the hidden factors a mean of one, which moves the intercepts."""
    jumps, hidden, masses = fit.model.jumps, fit.model.hidden, fit.model.hidden.masses
    if statistics := fit.expected.statistics:
        masses = masses_from_counts(hidden, statistics.occupancy, settings.variances)
    # A new entity's unit is unknown, which widens its law of W.
    unit_effects, unexplained = fitted_units(panel, units.multiples)
    log_sizes, population = over_units(jumps, hidden.log_sizes, masses, unexplained)
    of_rates, of_sizes = population.sum(axis=0), population.sum(axis=1)
    mean_rate, dispersion = mean_and_dispersion(hidden.log_rates, of_rates)
    mean_size = mean_and_dispersion(log_sizes, of_sizes)[0]
    log_jumps = np.log(np.abs(jumps.mean(log_sizes)).clip(TINY))
    size_dispersion = mean_and_dispersion(log_jumps, of_sizes)[1]

    states = _states(fit, panel, mean_rate)
    coefficients, given = effects.coefficients.copy(), settings.variances
    coefficients[:, 0] += np.log([mean_rate, mean_size])
    return Summary(
        effects._replace(coefficients=coefficients),
        jumps,
        _pooled_law(fit.model, panel, units, masses),
        _posterior(jump_fit),
        states.on_nodes(states.rates, log_sizes - np.log(mean_size), population),
        hidden.masses,
        units,
        unit_effects,
        (given[0] or dispersion, given[1] or size_dispersion),
    )


def _states(fit: Fit, panel: Panel, mean_rate: float) -> EntityStates:
    """Return what is known of each named entity, with Z over its mean."""
    hidden, statistics, path = fit.model.hidden, fit.expected.statistics, None
    last = EntityStates.alike(n_entities := _n_entities(panel)).last
    if statistics:
        last = statistics.states if n_entities else statistics.states[:0]
    if statistics and hidden.drifts:
        assert panel.entities is not None and panel.periods is not None
        path = path_of(panel.entities, panel.periods, statistics.moments, mean_rate)
    nodes = np.exp(hidden.log_rates) / mean_rate, hidden.log_sizes
    return EntityStates(*nodes, hidden.masses, last, hidden.transition, path)


def _pooled_law(model: Model, panel: Panel, units: Units, masses: Array) -> FittedLaw:
    """Return the jumps of all entities together, at their rate per unit of exposure."""
    (a, b), hidden = panel.predictors(model.coefficients), model.hidden
    log_sizes, pooled = over_units(
        model.jumps, hidden.log_sizes, masses, units.multiples
    )
    rates = pooled @ np.exp(hidden.log_rates)  # of the jumps at each node of W
    usual = (panel.design.shares @ b).round(12)  # exactly zero, if it is centred
    law = model.jumps.mixed(log_sizes + usual, rates / rates.sum())
    count = rates.sum() * panel.weights @ bounded_exp(a)
    return _at_rate(law, count / (panel.weights @ panel.exposures))


def _n_entities(panel: Panel) -> int:
    return 0 if panel.entities is None else panel.entities[-1] + 1


def _posterior(jump_fit: JumpFit) -> MeasurePosterior:
    posterior = measure_posterior(jump_fit.sample, jump_fit.estimate)
    return replace(posterior, masses=posterior.masses / (jump_fit.law.rate or 1.0))


def summary_without_jumps(
    panel: Panel, jump_fit: JumpFit, encoding: Encoding
) -> Summary:
    coefficients, n_entities = (
        np.zeros((2, 1 + len(encoding.names))),
        _n_entities(panel),
    )
    coefficients[RATE, 0] = _NO_RATE
    return Summary(
        Effects.exact(coefficients, encoding),
        ScaledJumps(jump_fit.law, nil_ratio=jump_fit.nil_ratio),
        jump_fit.law,
        _posterior(jump_fit),
        EntityStates.alike(n_entities),
        np.ones((1, 1)),
        Units(np.ones(n_entities), 0.0),
        None,
        (0.0, 0.0),
    )


def _at_rate(law: FittedLaw, rate: float) -> FittedLaw:
    """Change the unit of time, so that jumps come at this rate."""
    factor = rate / law.rate if law.rate else 1.0
    return replace(
        law,
        masses=law.masses * factor,
        point_masses=law.point_masses * factor,
        mean_span=law.mean_span / factor,
    )
