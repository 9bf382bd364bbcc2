"""Learn the shared laws from a sample, and keep only the parts that the data show.

The first model has everything on, since a jump law that was fitted without some factor
would explain away the very entities that show it. Then each part is tested:

- Size effects by Wald's test (`errors`). Without them, exact amounts stay exact.
- Drift, hidden sizes and hidden rates, in this order, by a fit without that factor. The
  factor stays if it raises the log-likelihood by log(n), as the BIC asks of two
  parameters, and by the loop's tolerance besides.
"""

from typing import NamedTuple

import numpy as np

from skdecompound._regression.fit.em import (
    BOTH_LAWS,
    FINE,
    ROUGH,
    Fit,
    converge,
    tolerance_for,
    with_entities,
)
from skdecompound._regression.fit.errors import Errors
from skdecompound._regression.fit.model import Model, Settings
from skdecompound._regression.fit.panel import Panel
from skdecompound._regression.fit.prior import Prior
from skdecompound._regression.fit.start import Factors, Guess, first_hidden, first_jumps

SAMPLE_ROWS = 30_000  # laws from 100,000 forecast no better, by 1%, on five real panels
_SIZE_LEVELS = 0.01, 0.001  # of their test; stricter where a lattice is at stake
_NEARBY, _LEAST_GROWTH = 0.1, 1e-6  # a step of the log size factor, and its effect
_NO_FACTORS = Factors(False, False, False)


class Options(NamedTuple):
    """What the totals and the settings allow."""

    may_scale: bool  # whether sizes may vary although the user did not ask for it
    is_rounded: bool  # whether they would then be rounded up to whole units
    is_discrete: bool


class Selected(NamedTuple):
    """A fit to ``rows``; ``size_errors`` are those of size effects left out."""

    fit: Fit
    rows: Panel
    size_errors: Errors | None


def select(
    panel: Panel, guess: Guess, settings: Settings, options: Options
) -> Selected:
    """Return the fit of the parts that stay; on all rows if no factor does."""
    factors, tried = _possible_factors(panel, settings, options), None
    if any(factors):
        sample = panel.sample(SAMPLE_ROWS)
        own = settings_for(sample, panel, settings)
        first = _first_model(panel, guess, own, options, factors)
        tried, _, size_errors = _with_sizes_tested(first, sample, own, options)
        tried = _without_idle_factors(tried, sample, panel, guess, own)
        if tried.model.hidden.is_on:
            final = _continued(tried, tried.model, sample, own, FINE)
            return Selected(final, sample, size_errors)
    first = _first_model(panel, guess, settings, options, _NO_FACTORS)
    fit, _, size_errors = _with_sizes_tested(first, panel, settings, options)
    return Selected(fit.after(tried) if tried else fit, panel, size_errors)


def settings_for(sample: Panel, panel: Panel, settings: Settings) -> Settings:
    """Give a sample its share of any given penalty, which is meant for all the rows."""
    share = float(sample.weights.sum() / panel.weights.sum())
    of_rates, of_sizes = (ridge and share * ridge for ridge in settings.ridges)
    return settings._replace(ridges=(of_rates, of_sizes))


def _continued(
    fit: Fit, model: Model, rows: Panel, settings: Settings, gain: float
) -> Fit:
    """Go on from a model that has the fit's states, so that its windows serve."""
    tolerance, windows = tolerance_for(rows, gain), fit.expected.windows
    later = converge(model, rows, settings, BOTH_LAWS, tolerance, windows=windows)
    return later.after(fit)


def _without_idle_factors(
    fit: Fit, sample: Panel, panel: Panel, guess: Guess, settings: Settings
) -> Fit:
    """Try the fit without each factor in turn, and keep that if it is as good."""
    tolerance = tolerance_for(sample, ROUGH)
    price = np.log(sample.weights.sum()) + tolerance
    for name in "drift", "sizes", "rates":
        hidden = fit.model.hidden
        factors = Factors(hidden.has_rates, hidden.has_sizes, hidden.drifts)
        fewer = factors._replace(**{name: False})
        is_given = name != "drift" and settings.variances[name == "sizes"]
        if fewer == factors or is_given or (fewer.drift and not fewer.rates):
            continue
        # One entity's steady rate is the intercept.
        if not (fewer.drift or panel.owners[-1] or settings.variances[0]):
            fewer = _NO_FACTORS._replace(sizes=bool(settings.variances[1]))
        goal = fit.expected.expansion.log_likelihood - price
        start = _without(fit, panel, guess, settings, fewer)
        rival = converge(start, sample, settings, BOTH_LAWS, tolerance, goal)
        is_as_good = rival.expected.expansion.log_likelihood > goal
        fit = rival.after(fit) if is_as_good else fit.after(rival)
    return fit


def _possible_factors(panel: Panel, settings: Settings, options: Options) -> Factors:
    (of_rates, of_sizes), several = settings.variances, panel.owners[-1] > 0
    drift = of_rates != 0 and panel.repeats and panel.periods is not None
    # One total for each entity can't tell more jumps from larger ones; a count can.
    rates_show = several and (panel.repeats or np.nan_to_num(panel.counts).any())
    sizes_show = several and panel.repeats and options.may_scale
    return Factors(
        rates=bool(drift or (rates_show if of_rates is None else of_rates)),
        sizes=bool(sizes_show if of_sizes is None else of_sizes),
        drift=bool(drift),
    )


def _first_model(
    panel: Panel, guess: Guess, settings: Settings, options: Options, factors: Factors
) -> Model:
    ridge, width = settings.ridges[1], panel.design.width
    has_sizes = width > 1 and (options.may_scale if ridge is None else ridge < np.inf)
    coefficients = np.zeros((1 + has_sizes, width))
    coefficients[0, 0] = guess.log_rate
    return Model(
        coefficients,
        Prior.first(panel.design, settings.ridges),
        first_jumps(panel, guess, options.is_rounded),
        first_hidden(panel, guess, factors, settings.variances),
    )


def _with_sizes_tested(
    first: Model, rows: Panel, settings: Settings, options: Options
) -> Selected:
    fit = converge(first, rows, settings, BOTH_LAWS, tolerance_for(rows, ROUGH))
    fit = fit._replace(model=(model := fit.model.centred(rows.design)))
    if not model.has_size_effects or settings.ridges[1] is not None:
        return Selected(fit, rows, None)
    expansion = with_entities(rows, model.hidden, fit.expected)
    errors = Errors.at(rows, model.coefficients, expansion, model.prior)
    if errors.size_effects_p_value() < _SIZE_LEVELS[options.is_discrete]:
        return Selected(fit, rows, None)
    errors = errors.with_sizes_times(_growth(model))
    # Where the price is bound, the rate takes over the size's effect, and stays so.
    rates, sizes = model.coefficients
    is_bound = rows.design.rises.any(axis=0)
    model = model._replace(coefficients=(rates + sizes * is_bound)[None])
    return Selected(_continued(fit, model, rows, settings, ROUGH), rows, errors)


def _growth(model: Model) -> float:
    """Return how a jump's log root mean square follows b: less, if it is rounded."""
    nearby = np.add.outer([-_NEARBY, _NEARBY], model.hidden.log_sizes)
    low, high = np.log(model.jumps.mean(nearby, 2) @ model.hidden.masses.sum(axis=1))
    return float(max((high - low) / (4 * _NEARBY), _LEAST_GROWTH))


def _without(
    fit: Fit, panel: Panel, guess: Guess, settings: Settings, factors: Factors
) -> Model:
    """Start again from even masses. A factor that goes leaves its mean behind."""
    (coefficients, prior, jumps, old), statistics = fit.model, fit.expected.statistics
    assert statistics is not None
    shares = statistics.occupancy / statistics.occupancy.sum()
    coefficients = coefficients.copy()
    if not factors.rates:
        coefficients[0, 0] += np.log(shares.sum(axis=0) @ np.exp(old.log_rates))
    if not factors.sizes:
        jumps = jumps.shifted(shares.sum(axis=1) @ old.log_sizes)
    hidden = first_hidden(panel, guess, factors, settings.variances)
    return Model(coefficients, prior, jumps, hidden)
