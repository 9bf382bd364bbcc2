"""Turn a settled regression into what an estimator keeps, in the user's units."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from skdecompound._hidden.entities import EntityStates, path_of
from skdecompound._hidden.law import (
    HiddenLaw,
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
from skdecompound._regression.panel import Panel, Units
from skdecompound._shares import sharing
from skdecompound._tails.fit import measure_posterior
from skdecompound._tails.posterior import MeasurePosterior
from skdecompound._typing import TINY, Array

_NO_RATE = -700.0  # a log rate whose exponential is still a float
_UNIT_STEP = 1 / 4  # between the log size factors that stand for larger units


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
    """

    effects: Effects
    jumps: JumpLaw
    law: FittedLaw
    posterior: MeasurePosterior
    states: EntityStates
    first: Array
    units: Units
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
    population, n_entities = (
        hidden.masses,
        0 if panel.entities is None else len(units.multiples),
    )
    if statistics is not None:
        population = masses_from_counts(
            hidden, statistics.occupancy, settings.variances
        )
    log_sizes, population = _over_units(jumps, hidden, population, units.multiples)
    rate, dispersion = mean_and_dispersion(hidden.log_rates, population.sum(axis=0))
    size = mean_and_dispersion(log_sizes, population.sum(axis=1))[0]
    mean_jumps = np.log(np.abs(jumps.mean(log_sizes)).clip(TINY))
    size_dispersion = mean_and_dispersion(mean_jumps, population.sum(axis=1))[1]

    rates, path = np.exp(hidden.log_rates) / rate, None
    last = (
        statistics.states[:n_entities]
        if statistics
        else EntityStates.alike(n_entities).last
    )
    if statistics and hidden.drifts:
        assert panel.entities is not None and panel.periods is not None
        path = path_of(panel.entities, panel.periods, statistics.moments, rate)
    states = EntityStates(
        rates, hidden.log_sizes, hidden.masses, last, hidden.transition, path
    )
    states = states.on_nodes(rates, log_sizes - np.log(size), population)

    a, b = panel.predictors(coefficients)
    shares, count = population @ rates, rate * panel.weights @ bounded_exp(a)
    law = jumps.mixed(
        log_sizes + (panel.design.shares @ b).round(12), shares / shares.sum()
    )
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
        _given_or(settings.variances, (dispersion, size_dispersion)),
    )


def _given_or(given: Variances, found: tuple[float, float]) -> tuple[float, float]:
    return given[0] or found[0], given[1] or found[1]


def _over_units(
    jumps: JumpLaw, hidden: HiddenLaw, population: Array, units: Array
) -> tuple[Array, Array]:
    """Return log sizes and a population for a new entity, whose unit is unknown.

    Larger units become larger size factors of the same mean jump, on further nodes.
    """
    nodes, (distinct, n_entities) = (
        hidden.log_sizes,
        np.unique(units, return_counts=True),
    )
    if distinct[-1] == 1:
        return nodes, population
    wanted = np.abs(jumps.mean(nodes))
    further = nodes[-1] + _UNIT_STEP * np.arange(
        1, 2 * np.log(distinct[-1] + 1) / _UNIT_STEP + 8
    )
    further = further[
        : np.abs(jumps.mean(further)).searchsorted(distinct[-1] * wanted[-1]) + 1
    ]
    means = np.abs(jumps.mean(nodes := np.append(nodes, further)))
    moves: Any = sum(
        n * sharing(means, unit * wanted)
        for unit, n in zip(distinct, n_entities, strict=True)
    )
    return nodes, moves.T @ population / len(units)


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
