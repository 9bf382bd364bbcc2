"""Turn a settled regression into what an estimator keeps, in the user's units.

Restate the coefficients and their errors in the user's units.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skdecompound._law.fitted import FittedLaw
from skdecompound._regression.fit.design import Design
from skdecompound._regression.fit.em import Fit
from skdecompound._regression.fit.errors import Errors
from skdecompound._regression.fit.final_fit import JumpFit
from skdecompound._regression.fit.means import RATE, SIZE, Correction
from skdecompound._regression.fit.model import Model, Settings
from skdecompound._regression.fit.panel import Panel, Units, fitted_units, over_units
from skdecompound._regression.hidden.entities import EntityStates, path_of
from skdecompound._regression.hidden.law import masses_from_counts, mean_and_dispersion
from skdecompound._regression.inputs.features import Encoding
from skdecompound._regression.jumps.base import JumpLaw
from skdecompound._regression.jumps.row_likelihood import bounded_exp
from skdecompound._regression.jumps.scaled import ScaledJumps
from skdecompound._tails.posterior import MeasurePosterior, measure_posterior
from skdecompound._utils.typing import TINY, Array


class Effects(NamedTuple):
    """The effects of the features. Pairs of rows are for the rate and the size.

    Attributes
    ----------
    coefficients : ndarray of shape (2, 1 + n_features)
        The first column is the intercept.
    centres, errors, freedoms : ndarray of shape (2, n_features)
        Of the intervals; and each coefficient's degrees of freedom.
    covariance : ndarray of shape (1 + n_features, 1 + n_features)
        Of the sums of the two rows. For rounded jumps, that overstates the log mean's.
    of_curves : dict of int to ndarray of shape (2, k, k)
        The covariances of each curve's k coefficients, by its column of X.
    """

    coefficients: Array
    centres: Array
    errors: Array
    freedoms: Array
    covariance: Array
    of_curves: dict[int, Array]

    @classmethod
    def exact(cls, coefficients: Array, encoding: Encoding) -> "Effects":
        """Return these coefficients, with errors of zero."""
        width, curves = coefficients.shape[1], encoding.curve_terms.items()
        of_curves = {j: np.zeros((2, len(own), len(own))) for j, own in curves}
        centres, errors, freedoms = np.zeros((3, 2, width - 1))
        covariance = np.zeros((width, width))
        return cls(coefficients, centres, errors, freedoms, covariance, of_curves)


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
        other, errors = 1 - correction.part, correction.glm.errors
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
    return found._replace(covariance=to_raw(to_raw(of_sums).T))


def _of_curve(design: Design, errors: Errors, part: int, features: Array) -> Array:
    """Return the covariance of one curve's coefficients, in the user's units."""
    to_raw = (features[:, None] == design.columns) / design.scales
    return to_raw @ errors.of_part(errors.sandwich, part)[1:, 1:] @ to_raw.T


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
