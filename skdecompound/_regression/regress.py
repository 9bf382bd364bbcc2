"""One whole regression, step by step.

1. Fleets, refunds, launch fills and entities with bulk orders lose weight
   (`influence`). Each entity's totals are counted in its own unit, if that makes jumps
   of a few units.
2. The shared laws are learned from a bounded sample, and idle parts dropped
   (`selection`). That works on a jump law that is cheap to refit. The factor that all
   rates share is read from all the rows, in turn with the effects (`periods`).
3. The final jump law is fitted, every entity is filtered, and the coefficients are
   fitted to all the rows (`final_fit`).
4. Safer effects are taken if there are any (`means`): a GLM's, or those of a fit
   without the known counts, if sizes go with these.
5. The fit is restated for the user (`summary`), and a tariff's means are balanced.
6. What it then predicts is held against the totals as they were given (`checks`).

From step 4 on, a censored total stands at its mean under the fit of step 3, given its
bound. Steps 5 and 6 leave out the rows of `spikes`, entities without an exact total,
and fleets that clearly cost more or less than the rest. A doubt names each of these.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skdecompound._checks.fit import doubts_about_fit
from skdecompound._regression.checks import features, totals
from skdecompound._regression.checks.censoring import hidden_by_censoring
from skdecompound._regression.fit.em import Fit, with_entities
from skdecompound._regression.fit.errors import Errors
from skdecompound._regression.fit.final_fit import (
    FinalFit,
    JumpFit,
    corrected,
    fit_jumps,
    kind_of_totals,
    with_jumps_of_em,
    with_rounded_jumps,
    with_scaled_jumps,
)
from skdecompound._regression.fit.influence import bounds_on, with_bounded_influence
from skdecompound._regression.fit.means import (
    RATE,
    SIZE,
    Correction,
    FittedMeans,
    balanced,
    correction_of,
    has_main_sign,
)
from skdecompound._regression.fit.model import Model, Settings
from skdecompound._regression.fit.panel import (
    Panel,
    Units,
    common_divisors,
    entity_units,
    lattice_of,
)
from skdecompound._regression.fit.periods import with_factor
from skdecompound._regression.fit.selection import (
    SAMPLE_ROWS,
    Options,
    Selected,
    select,
)
from skdecompound._regression.fit.spikes import Spikes
from skdecompound._regression.fit.start import Guess
from skdecompound._regression.fit.summary import (
    Summary,
    summarise_effects,
    summarise_regression,
    summary_without_jumps,
)
from skdecompound._regression.hidden.periods import PeriodFactor
from skdecompound._regression.inputs.rows import Training
from skdecompound._regression.jumps.censored import expected_totals
from skdecompound._regression.jumps.row_likelihood import bounded_exp
from skdecompound._utils.doubts import Doubt
from skdecompound._utils.typing import TINY, Array
from skdecompound.descent import DescentResult

_IF_SUM_MISSED = (
    "Leave the grid and the dispersions at 'auto', and look for totals that are codes "
    "or errors."
)
_POOR_FIT = Doubt(
    "poor_fit",
    "The fit is poor: one jump law, scaled for each row, misses the histogram of the "
    "totals, so quantiles are in doubt. Leave the grid and the dispersions at 'auto', "
    "and fit unlike kinds of jumps or rows apart.",
)


class Regressed(NamedTuple):
    """A fitted regression, and how its fit went."""

    summary: Summary
    structure: str
    descent: DescentResult | None  # of the jump law, unless EM fitted it
    ridges: tuple[float, float]
    n_rounds: int
    settled: bool
    doubts: list[Doubt]


class _Problem(NamedTuple):
    """What is to be fitted. ``panel`` has the rows as the likelihood sees them."""

    training: Training
    settings: Settings
    spikes: Spikes
    panel: Panel
    units: Units
    guess: Guess
    options: Options


class _Solution(NamedTuple):
    """A final fit with its safest effects.

    ``completed`` is the problem's panel with each censored total at its mean.
    """

    final: FinalFit
    factor: PeriodFactor
    errors: Errors | None
    size_errors: Errors | None
    correction: Correction | None
    completed: Panel
    has_main_sign: bool
    doubts: list[Doubt]


def regress(training: Training, settings: Settings) -> Regressed:
    """Fit the rows, by the six steps above."""
    if not training.panel.totals.any():
        return _without_jumps(training, settings)
    problem = _prepared(training, settings)
    problem, factor, selected = _with_shared_laws(problem)
    final = _final(problem, selected)
    if final.jump_fit and not final.jump_fit.law.rate:  # the user's grid fits no total
        return _without_jumps(training, settings)
    solution = _with_safer_effects(problem, final, factor, selected.size_errors)
    summary, rows, of_fleets = _restated_and_balanced(problem, solution)
    doubts = [
        *problem.spikes.doubts(training.panel, training.reader.labels),
        *of_fleets,
        *solution.doubts,
        *_doubts(problem, solution, rows),
    ]
    return _report(solution.final, summary, doubts)


def _prepared(training: Training, settings: Settings) -> _Problem:
    spikes = Spikes.of(training.panel)
    bounded = with_bounded_influence(training.panel, spikes)
    panel, units, guess = _in_own_units(bounded, settings)
    options = _options(panel, guess, settings)
    return _Problem(training, settings, spikes, panel, units, guess, options)


def _in_own_units(panel: Panel, settings: Settings) -> tuple[Panel, Units, Guess]:
    """Return the rows, each entity's unit, and the first guess.

    Among jumps of many units, a common divisor is a round price and no box.
    """
    lattice, units = lattice_of(panel.exact), np.ones(panel.owners[-1] + 1)
    is_free = settings.variances[1] is None and settings.request.is_automatic
    if lattice and panel.repeats and is_free and not settings.request.bounds_sizes:
        divisors = entity_units(*common_divisors(panel.exact, panel.owners, lattice))
        divided = panel._replace(totals=panel.totals / divisors[panel.owners])
        if (guess := Guess.of(divided, lattice)).has_few_units or np.all(divisors == 1):
            return divided, Units(divisors, lattice * guess.has_few_units), guess
    return panel, Units(units, 0.0), Guess.of(panel, lattice)


def _options(panel: Panel, guess: Guess, settings: Settings) -> Options:
    request, kind = settings.request, kind_of_totals(panel.sample(SAMPLE_ROWS))
    # Sums of a few exact amounts, or of the user's sizes, are left as they are.
    is_fixed = kind.has_only_amounts or (kind.is_discrete and request.bounds_sizes)
    is_free = not request.bounds_sizes and request.spacing in (None, guess.lattice)
    return Options(not is_fixed, guess.has_few_units and is_free, kind.is_discrete)


def _with_shared_laws(problem: _Problem) -> tuple[_Problem, PeriodFactor, Selected]:
    """Select a model, and put the period factor into the problem's rows."""
    panel, settings = problem.panel, problem.settings
    factor, panel = with_factor(panel, np.zeros((1, panel.design.width)), settings)
    selected = select(panel, problem.guess, settings, problem.options)
    if panel.design.width > 1:  # the effects are now known, so the periods show better
        factor, panel = with_factor(panel, selected.fit.model.coefficients, settings)
        sample = selected.rows._replace(log_factors=panel.log_factors)
        selected = selected._replace(rows=sample)
    return problem._replace(panel=panel), factor, selected


def _final(problem: _Problem, selected: Selected) -> FinalFit:
    panel, settings = problem.panel, problem.settings
    if problem.options.is_rounded and selected.fit.model.sizes_vary:
        return with_rounded_jumps(selected, panel, settings)
    has_zeros = not problem.training.panel.totals.all()  # a row left out is no zero
    is_busy = panel.repeats and not has_zeros and np.isnan(panel.counts).all()
    is_free = settings.request.is_automatic and not settings.request.bounds_sizes
    if is_busy and is_free and settings.structure == "auto":
        return with_jumps_of_em(selected, panel, settings)
    return with_scaled_jumps(selected, panel, problem.guess, settings)


def _with_safer_effects(
    problem: _Problem, final: FinalFit, factor: PeriodFactor, size_errors: Errors | None
) -> _Solution:
    panel, settings, fit = problem.panel, problem.settings, final.fit
    errors, completed = _errors(fit, panel), _completed(fit, panel)
    doubts, correction = list(_doubts_about_counts(fit.model, panel)), None
    has_sign = has_main_sign(panel, fit.model.jumps)
    if has_sign and panel.design.width > 1 and settings.ridges[RATE] != np.inf:
        slopes = _without_counts(problem) if doubts else None
        part = _part_to_correct(fit.model, settings, problem.options)
        if correction := correction_of(fit, completed, settings, part, slopes):
            final = corrected(final, correction, panel, problem.guess, settings)
    return _Solution(
        final, factor, errors, size_errors, correction, completed, has_sign, doubts
    )


def _errors(fit: Fit, panel: Panel) -> Errors | None:
    if panel.design.width == 1:
        return None
    expansion = with_entities(panel, fit.model.hidden, fit.expected)
    return Errors.at(panel, fit.model.coefficients, expansion, fit.model.prior)


def _completed(fit: Fit, panel: Panel) -> Panel:
    means = FittedMeans.of(fit, panel)
    in_states = panel.at(np.array([np.log(means.counts + TINY), means.log_sizes]))
    return panel._replace(totals=expected_totals(fit.model.jumps, in_states))


def _doubts_about_counts(model: Model, panel: Panel) -> Iterator[Doubt]:
    """Test that sizes do not go with counts, where no hidden size factor allows it."""
    if not (model.hidden.has_sizes or model.is_rounded):
        sizes = np.abs(panel.totals) * bounded_exp(
            -panel.predictors(model.coefficients)[1]
        )
        yield from totals.doubts_about_counts(panel.counts, sizes, panel.weights)


def _without_counts(problem: _Problem) -> Array:
    """Return the effects on the log mean that the totals alone give."""
    panel = problem.panel._replace(counts=np.full(len(problem.panel.counts), np.nan))
    guess = Guess.of(panel, problem.guess.lattice)
    options = problem.options._replace(is_rounded=False)
    selected = select(panel, guess, problem.settings, options)
    final = _final(
        problem._replace(panel=panel, guess=guess, options=options), selected
    )
    return final.fit.model.coefficients.sum(axis=0)


def _part_to_correct(model: Model, settings: Settings, options: Options) -> int:
    """A change of the means goes to the sizes, unless they must stay as they are."""
    is_exact = model.is_rounded or (options.is_discrete and not model.has_size_effects)
    return RATE if is_exact or settings.ridges[SIZE] == np.inf else SIZE


def _restated_and_balanced(
    problem: _Problem, solution: _Solution
) -> tuple[Summary, totals.Compared, list[Doubt]]:
    """Return the summary, the rows that are to check it, and any doubt about fleets."""
    given, model = problem.training.panel, solution.final.fit.model
    summary, rows = _restated(problem, solution, model)
    is_fleet = bounds_on(given.exposures, given.owners, given.weights) < 1
    doubts = list(totals.doubts_about_fleets(rows, is_fleet, problem.training))
    is_apart = is_fleet & bool(doubts)
    if solution.has_main_sign and _is_tariff(model, given, problem.settings):
        # With hidden factors, one entity's error is its own, and not the others'.
        usual = rows.without(is_apart | _missed(rows, given)[1] & model.hidden.is_on)
        gaps = totals.log_gaps(usual, given.counts / (1 + model.jumps.nil_ratio))
        model = balanced(model, gaps, solution.correction and solution.correction.part)
        summary, rows = _restated(problem, solution, model)
    return summary, rows.without(is_apart), doubts


def _restated(
    problem: _Problem, solution: _Solution, model: Model
) -> tuple[Summary, totals.Compared]:
    """Return the summary with this model, and what it predicts of the given rows."""
    training, spikes, given = problem.training, problem.spikes, problem.training.panel
    sources = solution.errors, solution.size_errors, solution.correction
    summary = summarise_regression(
        solution.final.fit._replace(model=model),
        problem.panel._replace(weights=given.weights),
        problem.units,
        summarise_effects(given.design, model, *sources, training.reader.encoding),
        solution.final.jump_fit,
        problem.settings,
        training.reader,
        solution.factor,
    )
    completed = solution.completed.totals * problem.units.multiples[given.owners]
    seen = np.where(given.censored, completed, given.totals)
    rows = totals.Compared.of(summary.fitted.rows(training.inputs), seen, given.weights)
    is_unbounded = np.bincount(given.owners, ~given.censored)[given.owners] == 0
    is_unbounded &= given.repeats  # its totals are then only the model's own guess
    return summary, rows.without(spikes.is_fill | spikes.is_odd | is_unbounded)


def _is_tariff(model: Model, panel: Panel, settings: Settings) -> bool:
    """Say whether the means are to add up to the totals.

    Not if the user bounded the jumps. Nor for items' demand, whose drift or stray bulk
    orders are past: there the sum is only checked.
    """
    hidden = model.hidden
    is_demand = hidden.drifts or (model.is_rounded and hidden.is_on and panel.repeats)
    return not (is_demand or settings.request.bounds_sizes)


def _missed(rows: totals.Compared, panel: Panel) -> tuple[Array, Array]:
    """Return the entities that their predictions miss, and mark their rows."""
    missed = np.empty(0, int)
    if panel.repeats:
        missed = totals.Sums.of(rows, panel.owners).misses(totals.FAR_OFF)
    return missed, np.isin(panel.owners, missed)


def _doubts(
    problem: _Problem, solution: _Solution, rows: totals.Compared
) -> Iterator[Doubt]:
    """List the causes that are known, and then any other miss of the totals."""
    training, settings, panel = problem.training, problem.settings, solution.completed
    fit, jump_fit, reader = solution.final.fit, solution.final.jump_fit, training.reader
    missed, is_missed = _missed(rows, panel)
    others, means = rows.without(is_missed), FittedMeans.of(fit, panel)
    residuals = totals.Residuals.of(others, panel.owners)
    yield from features.doubts_about_levels(panel, reader.encoding.names)
    causes = [
        *features.doubts_about_effects(
            panel, fit, solution.correction, residuals, reader.encoding
        ),
        *totals.doubts_about_exposure(residuals, panel.exposures),
    ]
    # Many shrunk levels would sort the rows by their own luck, and so seem to miss it.
    is_sorting = np.append(True, ~fit.model.prior.is_many)
    prices = panel.design.matrix @ (fit.model.coefficients.sum(axis=0) * is_sorting)
    is_penalised = any(settings.ridges)
    yield from causes or totals.doubts_about_prices(residuals, prices, is_penalised)
    zero_below, has_sizes = fit.model.jumps.law.zero_below, fit.model.hidden.has_sizes
    # With a few weights lowered, the rows would pass for a table of counts.
    as_given = panel._replace(weights=training.panel.weights)
    of_order = as_given, means, training.positions, zero_below, has_sizes
    yield from (in_order := list(features.doubts_about_order(*of_order)))
    yield from features.doubts_about_hidden_factors(fit, panel, settings)
    yield from features.doubts_about_weights(training.panel)
    yield from hidden_by_censoring(training.panel)
    if jump_fit is None:
        yield from features.doubts_about_quiet_rows(panel, means)
    else:
        yield from _doubts_of(jump_fit)
    if not (jump_fit and jump_fit.sample.n_far):  # or its doubts have named that total
        yield from features.doubts_about_largest_total(
            training.panel._replace(weights=rows.weights)
        )
    yield from totals.doubts_about_sum(others, 1 + totals.MATERIAL, _IF_SUM_MISSED)
    if panel.periods is not None and not in_order:
        yield from totals.doubts_about_periods(others, panel.periods, reader)
    sums = totals.Sums.of(rows, panel.owners)
    yield from totals.doubts_about_entities(sums, missed, reader.labels)


def _doubts_of(fitted: JumpFit) -> list[Doubt]:
    """Return the jump law's. Its histogram is of scaled totals, which no user has."""
    found = doubts_about_fit(fitted.totals, fitted.sample, fitted.estimate.result, None)
    return [_POOR_FIT if doubt.kind == _POOR_FIT.kind else doubt for doubt in found]


def _report(final: FinalFit, summary: Summary, doubts: list[Doubt]) -> Regressed:
    fit, model = final.fit, final.fit.model
    size_ridge = model.prior.typical(SIZE) if model.has_size_effects else np.inf
    return Regressed(
        summary,
        final.structure,
        final.jump_fit and final.jump_fit.estimate.result,
        (model.prior.typical(RATE), size_ridge),
        max(fit.n_rounds, 1),
        fit.settled,
        doubts,
    )


def _without_jumps(training: Training, settings: Settings) -> Regressed:
    panel = training.panel
    predictors = panel.predictors(np.empty(0))
    rows = panel.at(predictors)
    fitted = fit_jumps(rows, settings, exact_sizes=True)
    summary = summary_without_jumps(panel, fitted, training.reader)
    structure, ridges = fitted.estimate.structure, (np.inf, np.inf)
    return Regressed(summary, structure, None, ridges, 1, True, _doubts_of(fitted))
