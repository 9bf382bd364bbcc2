"""Turn a settled regression into what an estimator keeps, in the user's units.

The coefficients and their errors are restated for the features as they were given. The
hidden factors get a mean of one, which moves the intercepts.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from skdecompound._law.fitted import FittedLaw
from skdecompound._regression.effects import Effects, training_range
from skdecompound._regression.fit.caps import caps_of
from skdecompound._regression.fit.design import Design
from skdecompound._regression.fit.em import Fit
from skdecompound._regression.fit.errors import Errors
from skdecompound._regression.fit.final_fit import JumpFit, jump_posterior
from skdecompound._regression.fit.means import RATE, SIZE, Correction, FittedMeans
from skdecompound._regression.fit.model import Model, Settings
from skdecompound._regression.fit.panel import Panel, Units, fitted_units, over_units
from skdecompound._regression.fitted import FittedRegression
from skdecompound._regression.hidden.entities import EntityStates, path_of
from skdecompound._regression.hidden.law import masses_from_counts, mean_and_dispersion
from skdecompound._regression.hidden.periods import PeriodFactor
from skdecompound._regression.inputs.features import Encoding
from skdecompound._regression.inputs.rows import Reader
from skdecompound._regression.jumps.row_likelihood import bounded_exp
from skdecompound._regression.jumps.scaled import ScaledJumps
from skdecompound._utils.typing import TINY, Array

_NO_RATE = -700.0  # a log rate whose exponential is still a float


def summarise_effects(
    design: Design,
    model: Model,
    errors: Errors | None,
    size_errors: Errors | None,
    correction: Correction | None,
    encoding: Encoding,
) -> Effects:
    """Change the units; ``size_errors`` are those of size effects left out."""

    def to_raw(values: Array) -> Array:
        return design.to_raw_units(values, encoding.categories)

    is_held = [ridge == np.inf for ridge in model.prior.ridges]
    coefficients = np.vstack([model.coefficients, np.zeros(design.width)])[:2]
    coefficients[is_held, 1:] = 0.0
    raw = to_raw(coefficients.T).T
    found = Effects.exact(raw, encoding)
    if errors is None:
        return found

    # Each part's errors come from (a fit, that fit's part). A GLM knows only the sum
    # of the parts, so the one that took its change has the other's error as well.
    sources = [[(errors, RATE)], [(size_errors or errors, SIZE)]]
    if correction:
        other, errors = 1 - correction.part, correction.errors
        of_other = sources[other] if raw[other, 1:].any() else []
        sources[correction.part] = [*of_other, (errors, 0)]
    for part in RATE, SIZE:
        for source, own in sources[part]:
            if is_held[part] or own >= len(source.point):
                continue
            intervals = source.intervals(own, lambda values: to_raw(values)[1:])
            found.centres[part] = intervals.centres
            found.errors[part] = np.hypot(found.errors[part], intervals.errors)
            if raw[part, 1:].any():
                freedoms = source.prior.freedoms(source.quadratic)
                found.freedoms[part, design.columns] = freedoms[own, 1:]
            point = to_raw(source.point.T)[1:, own]
            for j, features in encoding.curve_terms.items():
                found.of_curves[j][part] += _of_curve(design, source, own, features)
                found.centres[part, features] = point[features]
    if correction:
        found.centres[correction.part] -= raw[1 - correction.part, 1:]
    n_parts, width = errors.point.shape
    of_sums = errors.sandwich.reshape(n_parts, width, n_parts, width).sum(axis=(0, 2))

    def at_means(values: Array) -> Array:
        return np.vstack([design.matrix.T @ design.shares @ values, to_raw(values)[1:]])

    origin = np.zeros(design.n_features)
    origin[design.columns] = design.means
    return found._replace(covariance=at_means(at_means(of_sums).T), origin=origin)


def _of_curve(design: Design, errors: Errors, part: int, features: Array) -> Array:
    """Return the covariance of one curve's coefficients, in the user's units."""
    to_raw = (features[:, None] == design.columns) / design.scales
    return to_raw @ errors.of_part(errors.sandwich, part)[1:, 1:] @ to_raw.T


class Summary(NamedTuple):
    """A fitted regression, and the figures that describe it.

    Attributes
    ----------
    law : FittedLaw
        The jumps of all entities together, at the mean rate and mean log size factor.
    dispersions : pair of float
        The variances of the hidden factors of the rate and of the mean jump.
    """

    fitted: FittedRegression
    law: FittedLaw
    dispersions: tuple[float, float]


def summarise_regression(
    fit: Fit,
    panel: Panel,
    units: Units,
    effects: Effects,
    jump_fit: JumpFit | None,
    settings: Settings,
    reader: Reader,
    factor: PeriodFactor,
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
    law = replace(
        states.law, log_sizes=log_sizes - np.log(mean_size), masses=population
    )
    coefficients, given = effects.coefficients.copy(), settings.variances
    coefficients[:, 0] += np.log([mean_rate, mean_size])
    totals = panel.exact * units.multiples[panel.owners]  # a bound is no cap
    mean_counts = FittedMeans.of(fit, panel).counts
    fitted = FittedRegression(
        reader=reader,
        effects=_with_range(effects._replace(coefficients=coefficients), panel),
        jumps=jumps,
        posterior=jump_posterior(fit, panel, jump_fit),
        states=states.on_nodes(law),
        first=hidden.masses,
        unit_effects=unit_effects,
        caps=caps_of(totals, mean_counts, panel.weights, panel.counts),
        factor=factor,
        **_of_entities(panel, units),
    )
    dispersions = given[0] or dispersion, given[1] or size_dispersion
    return Summary(fitted, _pooled_law(fit.model, panel, units, masses), dispersions)


def _with_range(effects: Effects, panel: Panel) -> Effects:
    return effects._replace(seen=training_range(panel, effects.slopes.sum(axis=0)))


def _of_entities(panel: Panel, units: Units) -> dict[str, Any]:
    """Return the fields that an update goes on from."""
    n_entities = _n_entities(panel)
    return {
        "units": units.multiples[:n_entities],
        "unit_lattice": units.lattice,
        "divisors": np.ones((2, n_entities), int),
        "last_periods": None if panel.periods is None else panel.periods[panel.lasts],
    }


def _states(fit: Fit, panel: Panel, mean_rate: float) -> EntityStates:
    """Return what is known of each named entity, with Z over its mean."""
    hidden, statistics, path = fit.model.hidden, fit.expected.statistics, None
    last = EntityStates.alike(n_entities := _n_entities(panel)).last
    if statistics:
        last = statistics.states if n_entities else statistics.states[:0]
    if statistics and hidden.drifts:
        assert panel.entities is not None and panel.periods is not None
        path = path_of(panel.entities, panel.periods, statistics.moments, mean_rate)
    law = replace(hidden, log_rates=hidden.log_rates - np.log(mean_rate))
    return EntityStates(law, last, path)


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


def summary_without_jumps(panel: Panel, jump_fit: JumpFit, reader: Reader) -> Summary:
    coefficients = np.zeros((2, 1 + len(reader.encoding.names)))
    coefficients[RATE, 0] = _NO_RATE
    fitted = FittedRegression(
        reader=reader,
        effects=_with_range(Effects.exact(coefficients, reader.encoding), panel),
        jumps=ScaledJumps(jump_fit.law, nil_ratio=jump_fit.nil_ratio),
        posterior=jump_fit.posterior(),
        states=EntityStates.alike(_n_entities(panel)),
        first=np.ones((1, 1)),
        unit_effects=None,
        **_of_entities(panel, Units(np.ones(_n_entities(panel)), 0.0)),
    )
    return Summary(fitted, jump_fit.law, (0.0, 0.0))


def _at_rate(law: FittedLaw, rate: float) -> FittedLaw:
    """Change the unit of time, so that jumps come at this rate."""
    factor = rate / law.rate if law.rate else 1.0
    return replace(
        law,
        masses=law.masses * factor,
        point_masses=law.point_masses * factor,
        mean_span=law.mean_span / factor,
    )
