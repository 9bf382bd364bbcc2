"""One whole regression, step by step.

1. Each entity's totals are counted in its own unit, if that makes jumps of a few units.
2. The shared laws are learned from a bounded sample, and idle parts dropped
   (`selection`). That works on a jump law that is cheap to refit.
3. The descent core fits the final jump law (`jump_fit`), unless jumps stay rounded.
4. Every entity is filtered, and the coefficients are fitted to all the rows (`em`).
5. The means are checked against a GLM, and balanced (`means`).
6. The doubts are listed (`doubts`), and the fit is restated for the user (`summary`).

Steps 2 to 4 raise the one objective of `em`. Step 5 only adjusts.
"""

from typing import NamedTuple, cast

import numpy as np

from skdecompound._diagnostics.fit import doubts_about_fit
from skdecompound._inputs.features import Encoding
from skdecompound._jumps.base import PseudoRows
from skdecompound._jumps.rounded import RoundedJumps
from skdecompound._jumps.scaled import ScaledJumps
from skdecompound._regression import doubts, entity_doubts
from skdecompound._regression.effects import summarise_effects
from skdecompound._regression.em import (
    BOTH_LAWS,
    HIDDEN_LAW,
    NO_LAW,
    Fit,
    converge,
    expect,
    with_entities,
)
from skdecompound._regression.errors import Errors
from skdecompound._regression.jump_fit import (
    JumpFit,
    fit_as_if_seen,
    fit_jumps,
    kind_of_totals,
    quiet_rows,
)
from skdecompound._regression.means import (
    RATE,
    SIZE,
    FittedMeans,
    balanced,
    correction_by,
)
from skdecompound._regression.model import Model, Settings
from skdecompound._regression.panel import Panel, Units, entity_units, lattice_of
from skdecompound._regression.selection import (
    SAMPLE_ROWS,
    Options,
    Selected,
    select,
    tolerance_for,
)
from skdecompound._regression.start import Guess, count_to_resolve
from skdecompound._regression.summary import (
    Summary,
    summarise_regression,
    summary_without_jumps,
)
from skdecompound._regression.tweedie import Tweedie
from skdecompound._typing import Array
from skdecompound.descent import DescentResult

_TAIL_ROWS = 2**19  # that the final jump law is fitted to; its tail needs the rare ones
_MOST_JUMP_FITS = 3
# A new jump law is not worth fitting if the slopes moved the predictors so little that
# a total's variance changes by about 1%.
_SETTLED_PREDICTORS = 0.1


class Regressed(NamedTuple):
    """A fitted regression, and how its fit went."""

    summary: Summary
    structure: str
    descent: DescentResult | None  # of the jump law, unless EM fitted it
    ridges: tuple[float, float]
    n_rounds: int
    settled: bool
    doubts: list[str]


class Names(NamedTuple):
    """What the user calls the features and the entities, and each row's given place."""

    encoding: Encoding
    labels: Array
    positions: Array


def regress(given: Panel, settings: Settings, names: Names) -> Regressed:
    """Fit the rows."""
    if not given.totals.any():
        return _without_jumps(given, settings)
    panel, units, guess = _in_own_units(given, settings)
    options = _options(panel, guess, settings)
    selected = select(panel, guess, settings, options)
    stays_rounded = options.is_rounded and selected.fit.model.sizes_vary
    if stays_rounded:
        fit, jump_fit = _with_rounded_law(selected, panel, settings)
    else:
        fit, jump_fit = _with_fitted_law(selected, panel, guess, settings)
    if not jump_fit.law.rate:  # no size on the user's grid can explain any total
        return _without_jumps(given, settings)

    own, means, correction = fit.model, FittedMeans.of(fit, panel), None
    terms = (
        with_entities(panel, own.hidden, fit.expected)
        if panel.design.width > 1
        else None
    )
    errors = terms and Errors.at(panel, own.coefficients, terms, own.prior)
    found = [*doubts.doubts_about_levels(panel, names.encoding.names)]
    tweedie = None
    if own.jumps.law.sign_of_totals and (errors or np.ptp(panel.exposures)):
        tweedie = Tweedie(panel, means.log_totals, own.coefficients.sum(axis=0))
        is_exact = options.is_discrete and not own.has_size_effects
        block = (
            RATE
            if settings.ridges[SIZE] == np.inf or is_exact or stays_rounded
            else SIZE
        )
        correction = correction_by(tweedie, means, settings, block)
    if correction:
        model = correction.applied(own)
        if (
            not stays_rounded
            and panel.design.moves(correction.change) > _SETTLED_PREDICTORS
        ):
            model, jump_fit = _with_core_law(model, panel, guess, settings)
        fit = fit._replace(model=model, expected=expect(model, panel, settings, NO_LAW))
        means = FittedMeans.of(fit, panel)

    of_entities = [
        *entity_doubts.doubts_about_entities(
            fit, panel, means, units.multiples, names.labels
        )
    ]
    found += doubts.doubts_about_effects(
        panel.design,
        own.coefficients,
        tweedie,
        correction,
        names.encoding,
        not of_entities,
    )
    found += doubts.doubts_about_order(
        panel, means, names.positions, jump_fit.law.zero_below, own.hidden.has_sizes
    )
    found += entity_doubts.doubts_about_hidden_factors(fit, panel, settings)
    found += (
        doubts.doubts_about_quiet_rows(panel, means)
        if stays_rounded
        else _doubts_of(jump_fit)
    )
    found += [] if jump_fit.sample.n_far else doubts.doubts_about_largest_total(panel)

    model = fit.model
    if model.jumps.law.sign_of_totals and not (
        model.hidden.is_on or settings.request.bounds_sizes
    ):
        model = balanced(
            model, means.log_balance(panel), correction and correction.block
        )
    effects = summarise_effects(
        panel.design, model, errors, selected.size_errors, correction, names.encoding
    )
    summary = summarise_regression(
        fit._replace(model=model), panel, units, effects, jump_fit, settings
    )
    ridges = (
        own.prior.typical(RATE),
        own.prior.typical(SIZE) if model.has_size_effects else np.inf,
    )
    is_free = stays_rounded and settings.structure in ("auto", "free")
    return Regressed(
        summary,
        "free" if is_free else jump_fit.estimate.structure,
        None if stays_rounded else jump_fit.estimate.result,
        ridges,
        max(fit.n_rounds, 1),
        fit.settled,
        found + of_entities,
    )


def _in_own_units(panel: Panel, settings: Settings) -> tuple[Panel, Units, Guess]:
    """Return the rows, each entity's unit, and the first guess.

    Among jumps of many units, a common divisor is a round price and no box.
    """
    lattice, units = lattice_of(panel.totals), np.ones(panel.owners[-1] + 1)
    is_free = settings.variances[1] is None and settings.request.is_automatic
    if lattice and panel.repeats and is_free and not settings.request.bounds_sizes:
        divisors = entity_units(panel.totals, panel.owners, lattice)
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


def _with_fitted_law(
    selected: Selected, panel: Panel, guess: Guess, settings: Settings
) -> tuple[Fit, JumpFit]:
    """Fit the jump law by the core, and the rest under it; again if slopes moved."""
    fit = selected.fit
    n_rounds, settled = fit.n_rounds, fit.settled
    for _ in range(_MOST_JUMP_FITS):
        model, jump_fit = _with_core_law(fit.model, panel, guess, settings)
        if not jump_fit.law.rate:
            break
        fit = _on_all_rows(model, selected.rows, panel, settings)
        n_rounds += fit.n_rounds
        if (
            panel.design.moves(fit.model.coefficients - model.coefficients).max()
            < _SETTLED_PREDICTORS
        ):
            break
    return fit._replace(n_rounds=n_rounds, settled=settled and fit.settled), jump_fit


def _with_core_law(
    model: Model, panel: Panel, guess: Guess, settings: Settings
) -> tuple[Model, JumpFit]:
    if model.hidden.is_on:
        sample = panel.sample(_TAIL_ROWS)
        rows = quiet_rows(expect(model, sample, settings, BOTH_LAWS).pseudo_rows)
    else:
        predictors = panel.predictors(model.coefficients)
        rows = PseudoRows(panel.totals, panel.counts, predictors, panel.weights)
    fitted = fit_jumps(rows, settings, exact_sizes=not model.sizes_vary)
    jumps = ScaledJumps(fitted.law, guess.unit * model.sizes_vary, fitted.nil_ratio)
    if fitted.law.rate and not fitted.law.kind.is_discrete:
        jumps = jumps.blurred_for(count_to_resolve(panel, guess))
    coefficients = model.coefficients.copy()
    coefficients[RATE, 0] += np.log(fitted.law.rate or 1.0)
    return model._replace(coefficients=coefficients, jumps=jumps), fitted


def _with_rounded_law(
    selected: Selected, panel: Panel, settings: Settings
) -> tuple[Fit, JumpFit]:
    """Keep EM's law, or give its draws the structure that the user asked for.

    The core is also given the usual entity's jumps, to find the tail for forecasts.
    """
    fit, rows = selected.fit, selected.rows
    model, means = fit.model, FittedMeans.of(selected.fit, rows)
    counts = rows.weights * np.minimum(
        means.counts, np.abs(rows.totals) / model.jumps.lattice
    )
    jumps = cast(RoundedJumps, model.jumps).without_strays(counts.sum())
    structured = None
    if settings.structure not in ("auto", "free"):
        structured = fit_as_if_seen(
            *jumps.draws(), counts.sum(), settings, exact_sizes=False
        )
        jumps = jumps.with_draws(structured.law.cdf)
    usual = jumps.at(
        np.average(means.log_sizes, weights=rows.weights * (rows.totals != 0))
    )[0]
    sizes = jumps.lattice * np.rint(usual.atoms / jumps.lattice)
    smooth = settings._replace(structure="smooth")
    evidence = fit_as_if_seen(
        sizes, usual.masses, counts.sum(), smooth, exact_sizes=True
    )
    if structured:
        estimate = evidence.estimate._replace(structure=structured.estimate.structure)
        evidence = evidence._replace(estimate=estimate)
    final = _on_all_rows(
        model._replace(jumps=jumps), rows, panel, settings, refits=bool(structured)
    )
    return final._replace(
        n_rounds=fit.n_rounds + final.n_rounds, settled=fit.settled and final.settled
    ), evidence


def _on_all_rows(
    model: Model, sample: Panel, panel: Panel, settings: Settings, refits: bool = True
) -> Fit:
    """Let the hidden law follow a new jump law; then filter and fit the slopes."""
    n_rounds = 0
    if model.hidden.is_on and refits:
        model, _, n_rounds, _ = converge(
            model, sample, settings, HIDDEN_LAW, tolerance_for(sample, False)
        )
    fit = converge(
        model, panel, settings, NO_LAW, tolerance_for(panel, True) * model.hidden.is_on
    )
    return fit._replace(n_rounds=n_rounds + fit.n_rounds)


def _doubts_of(fitted: JumpFit) -> list[str]:
    return doubts_about_fit(fitted.totals, fitted.sample, fitted.estimate.result, None)


def _without_jumps(panel: Panel, settings: Settings) -> Regressed:
    rows = PseudoRows(
        panel.totals, panel.counts, panel.predictors(np.empty(0)), panel.weights
    )
    fitted = fit_jumps(rows, settings, exact_sizes=True)
    summary = summary_without_jumps(panel, fitted)
    structure, ridges = fitted.estimate.structure, (np.inf, np.inf)
    return Regressed(summary, structure, None, ridges, 1, True, _doubts_of(fitted))
