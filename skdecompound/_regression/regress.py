"""One whole regression, step by step.

1. Each entity's totals are counted in its own unit, if that makes jumps of a few units.
2. The shared laws are learned from a bounded sample, and idle parts dropped
   (`selection`). That works on a jump law that is cheap to refit.
3. The final jump law is fitted, every entity is filtered, and the coefficients are
   fitted to all the rows (`final_fit`).
4. The means are checked against a GLM, and balanced (`means`).
5. The doubts are listed (`checks`).
6. The fit is restated for the user (`summary`).

Steps 2 and 3 optimise, by the loop of `em`. Step 4 may replace the effects by the
GLM's, and then fits the jump law again.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skdecompound._checks.fit import doubts_about_fit
from skdecompound._regression.checks import entities as entity_doubts
from skdecompound._regression.checks import features as doubts
from skdecompound._regression.fit.em import Fit, with_entities
from skdecompound._regression.fit.errors import Errors
from skdecompound._regression.fit.final_fit import (
    FinalFit,
    JumpFit,
    corrected,
    fit_jumps,
    kind_of_totals,
    with_rounded_jumps,
    with_scaled_jumps,
)
from skdecompound._regression.fit.means import (
    RATE,
    SIZE,
    Correction,
    FittedMeans,
    Tweedie,
    balanced,
    correction_by,
)
from skdecompound._regression.fit.model import Settings
from skdecompound._regression.fit.panel import (
    Panel,
    Units,
    common_divisors,
    entity_units,
    lattice_of,
)
from skdecompound._regression.fit.selection import SAMPLE_ROWS, Options, select
from skdecompound._regression.fit.start import Guess
from skdecompound._regression.fit.summary import (
    Summary,
    summarise_effects,
    summarise_regression,
    summary_without_jumps,
)
from skdecompound._regression.inputs.rows import Training
from skdecompound._regression.jumps.base import PseudoRows
from skdecompound._utils.doubts import Doubt
from skdecompound._utils.typing import Array
from skdecompound.descent import DescentResult


class Regressed(NamedTuple):
    """A fitted regression, and how its fit went."""

    summary: Summary
    structure: str
    descent: DescentResult | None  # of the jump law, unless EM fitted it
    ridges: tuple[float, float]
    n_rounds: int
    settled: bool
    doubts: list[Doubt | str]


class _Check(NamedTuple):
    """The likelihood's coefficients, a GLM to check them, and its change if better."""

    coefficients: Array
    tweedie: Tweedie | None
    correction: Correction | None


def regress(training: Training, settings: Settings) -> Regressed:
    """Fit the rows."""
    given, reader = training.panel, training.reader
    if not given.totals.any():
        return _without_jumps(training, settings)
    panel, units, guess = _in_own_units(given, settings)
    options = _options(panel, guess, settings)
    selected = select(panel, guess, settings, options)
    if options.is_rounded and selected.fit.model.sizes_vary:
        final = with_rounded_jumps(selected, panel, settings)
    else:
        final = with_scaled_jumps(selected, panel, guess, settings)
    if final.jump_fit and not final.jump_fit.law.rate:  # the user's grid fits no total
        return _without_jumps(training, settings)

    errors, means = _errors(final.fit, panel), FittedMeans.of(final.fit, panel)
    check = _check(final, means, panel, settings, options)
    if correction := check.correction:
        final = corrected(final, correction, panel, guess, settings)
        means = FittedMeans.of(final.fit, panel)
    found = list(_doubts(final, check, means, panel, units, settings, training))

    fit, model = final.fit, final.fit.model
    is_adjustable = not (model.hidden.is_on or settings.request.bounds_sizes)
    if is_adjustable and model.jumps.law.sign_of_totals:
        part = correction and correction.part
        model = balanced(model, means.log_balance(panel), part)
    effects = summarise_effects(
        panel.design, model, errors, selected.size_errors, correction, reader.encoding
    )
    summary = summarise_regression(
        fit._replace(model=model),
        panel,
        units,
        effects,
        final.jump_fit,
        settings,
        reader,
    )
    size_ridge = model.prior.typical(SIZE) if model.has_size_effects else np.inf
    return Regressed(
        summary,
        final.structure,
        final.jump_fit and final.jump_fit.estimate.result,
        (model.prior.typical(RATE), size_ridge),
        max(fit.n_rounds, 1),
        fit.settled,
        found,
    )


def _in_own_units(panel: Panel, settings: Settings) -> tuple[Panel, Units, Guess]:
    """Return the rows, each entity's unit, and the first guess.

    Among jumps of many units, a common divisor is a round price and no box.
    """
    lattice, units = lattice_of(panel.totals), np.ones(panel.owners[-1] + 1)
    is_free = settings.variances[1] is None and settings.request.is_automatic
    if lattice and panel.repeats and is_free and not settings.request.bounds_sizes:
        divisors = entity_units(*common_divisors(panel.totals, panel.owners, lattice))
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


def _errors(fit: Fit, panel: Panel) -> Errors | None:
    if panel.design.width == 1:
        return None
    expansion = with_entities(panel, fit.model.hidden, fit.expected)
    return Errors.at(panel, fit.model.coefficients, expansion, fit.model.prior)


def _check(
    final: FinalFit,
    means: FittedMeans,
    panel: Panel,
    settings: Settings,
    options: Options,
) -> _Check:
    """Hold the means against a GLM's, if rows differ and totals have one sign."""
    model = final.fit.model
    rows_differ = panel.design.width > 1 or np.ptp(panel.exposures) > 0
    if not (rows_differ and model.jumps.law.sign_of_totals):
        return _Check(model.coefficients, None, None)
    tweedie = Tweedie(panel, means.log_totals, model.coefficients.sum(axis=0))
    # The GLM's change goes to the sizes, unless they must stay as they are.
    is_exact = final.is_rounded or (options.is_discrete and not model.has_size_effects)
    part = RATE if is_exact or settings.ridges[SIZE] == np.inf else SIZE
    correction = correction_by(tweedie, means, settings, part)
    return _Check(model.coefficients, tweedie, correction)


def _doubts(
    final: FinalFit,
    check: _Check,
    means: FittedMeans,
    panel: Panel,
    units: Units,
    settings: Settings,
    training: Training,
) -> Iterator[Doubt | str]:
    fit, jump_fit, reader = final.fit, final.jump_fit, training.reader
    of_entities = list(
        entity_doubts.doubts_about_entities(
            fit.model.jumps,
            panel.owners,
            panel.totals,
            means,
            units.multiples,
            reader.labels,
        )
    )
    yield from doubts.doubts_about_levels(panel, reader.encoding.names)
    yield from doubts.doubts_about_effects(
        panel,
        fit.expected.expansion,
        *check,
        reader.encoding,
        entities_fit=not of_entities,
    )
    yield from doubts.doubts_about_order(
        panel,
        means,
        training.positions,
        fit.model.jumps.law.zero_below,
        fit.model.hidden.has_sizes,
    )
    yield from entity_doubts.doubts_about_hidden_factors(fit, panel, settings)
    yield from entity_doubts.doubts_about_weights(panel)
    if check.tweedie is not None:  # rows differ, and totals have one sign
        yield from entity_doubts.doubts_about_giants(
            panel, means, reader.labels, training.positions
        )
    if jump_fit is None:
        yield from doubts.doubts_about_quiet_rows(panel, means)
    else:
        yield from _doubts_of(jump_fit)
    if not (jump_fit and jump_fit.sample.n_far):  # or its doubts have named that total
        yield from doubts.doubts_about_largest_total(panel)
    yield from of_entities


def _doubts_of(fitted: JumpFit) -> list[Doubt | str]:
    return [
        *doubts_about_fit(fitted.totals, fitted.sample, fitted.estimate.result, None)
    ]


def _without_jumps(training: Training, settings: Settings) -> Regressed:
    panel = training.panel
    predictors = panel.predictors(np.empty(0))
    rows = PseudoRows(panel.totals, panel.counts, predictors, panel.weights)
    fitted = fit_jumps(rows, settings, exact_sizes=True)
    summary = summary_without_jumps(panel, fitted, training.reader)
    structure, ridges = fitted.estimate.structure, (np.inf, np.inf)
    return Regressed(summary, structure, None, ridges, 1, True, _doubts_of(fitted))
