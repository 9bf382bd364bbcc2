"""Turn a settled regression into what an estimator keeps, in the user's units."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skdecompound._hidden.entities import EntityStates, path_of
from skdecompound._hidden.law import (
    Variances,
    masses_from_counts,
    mean_and_dispersion,
)
from skdecompound._jumps.base import JumpLaw
from skdecompound._jumps.row_likelihood import bounded_exp
from skdecompound._jumps.scaled import ScaledJumps
from skdecompound._law.fitted import FittedLaw
from skdecompound._regression.effects import Effects
from skdecompound._regression.em import Fit
from skdecompound._regression.jump_fit import JumpFit
from skdecompound._regression.means import RATE
from skdecompound._regression.model import Settings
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
    (coefficients, _, jumps, hidden), statistics = fit.model, fit.expected.statistics
    masses, n_entities = (
        hidden.masses,
        len(units.multiples) * (panel.entities is not None),
    )
    if statistics is not None:
        masses = masses_from_counts(hidden, statistics.occupancy, settings.variances)
    unit_effects, unexplained = fitted_units(panel, units.multiples)
    log_sizes, population = over_units(jumps, hidden.log_sizes, masses, unexplained)
    rate, dispersion = mean_and_dispersion(hidden.log_rates, population.sum(axis=0))
    size = mean_and_dispersion(log_sizes, population.sum(axis=1))[0]
    mean_jumps = np.log(np.abs(jumps.mean(log_sizes)).clip(TINY))
    size_dispersion = mean_and_dispersion(mean_jumps, population.sum(axis=1))[1]

    rates, path = np.exp(hidden.log_rates) / rate, None
    last = EntityStates.alike(n_entities).last
    if statistics:
        last = statistics.states if n_entities else statistics.states[:0]
    if statistics and hidden.drifts:
        assert panel.entities is not None and panel.periods is not None
        path = path_of(panel.entities, panel.periods, statistics.moments, rate)
    states = EntityStates(
        rates, hidden.log_sizes, hidden.masses, last, hidden.transition, path
    )
    states = states.on_nodes(rates, log_sizes - np.log(size), population)

    a, b = panel.predictors(coefficients)
    log_sizes, pooled = over_units(jumps, hidden.log_sizes, masses, units.multiples)
    shares, count = pooled @ rates, rate * panel.weights @ bounded_exp(a)
    usual = (panel.design.shares @ b).round(12)
    law = jumps.mixed(log_sizes + usual, shares / shares.sum())
    raw = effects.coefficients.copy()
    raw[:, 0] += np.log([rate, size])
    return Summary(
        effects._replace(coefficients=raw),
        jumps,
        at_rate(law, count / (panel.weights @ panel.exposures)),
        _posterior(jump_fit),
        states,
        hidden.masses,
        units,
        unit_effects,
        _given_or(settings.variances, (dispersion, size_dispersion)),
    )


def _given_or(given: Variances, found: tuple[float, float]) -> tuple[float, float]:
    return given[0] or found[0], given[1] or found[1]


def _posterior(jump_fit: JumpFit) -> MeasurePosterior:
    posterior = measure_posterior(jump_fit.sample, jump_fit.estimate)
    return replace(posterior, masses=posterior.masses / (jump_fit.law.rate or 1.0))


def summary_without_jumps(panel: Panel, jump_fit: JumpFit) -> Summary:
    n = panel.design.n_features
    n_entities = 0 if panel.entities is None else panel.entities[-1] + 1
    coefficients, zeros = np.zeros((2, 1 + n)), np.zeros((2, n))
    coefficients[RATE, 0] = _NO_RATE
    return Summary(
        Effects(coefficients, zeros, zeros, zeros, np.zeros((1 + n, 1 + n)), {}),
        ScaledJumps(jump_fit.law, nil_ratio=jump_fit.nil_ratio),
        jump_fit.law,
        _posterior(jump_fit),
        EntityStates.alike(n_entities),
        np.ones((1, 1)),
        Units(np.ones(n_entities), 0.0),
        None,
        (0.0, 0.0),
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
