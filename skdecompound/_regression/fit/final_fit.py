"""Give a selected model its final jump law, and fit the rest to all rows under it.

Jumps that scale get their law from the descent core (`jump_fit`), with the structure
that the user asked for. Jumps that are rounded up to whole units keep EM's histogram.
The hidden law then follows the new jump law on the sample. Last, every entity is
filtered, and the coefficients are fitted to all the rows.
"""

from typing import NamedTuple, cast

import numpy as np

from skdecompound._jumps.base import PseudoRows
from skdecompound._jumps.rounded import RoundedJumps
from skdecompound._jumps.scaled import ScaledJumps
from skdecompound._regression.em import (
    BOTH_LAWS,
    FINE,
    HIDDEN_LAW,
    NO_LAW,
    ROUGH,
    Fit,
    converge,
    expect,
    tolerance_for,
)
from skdecompound._regression.jump_fit import (
    JumpFit,
    fit_as_if_seen,
    fit_jumps,
    quiet_rows,
)
from skdecompound._regression.means import RATE, Correction, FittedMeans
from skdecompound._regression.model import Model, Settings
from skdecompound._regression.panel import Panel
from skdecompound._regression.selection import Selected
from skdecompound._regression.start import Guess, count_to_resolve

_TAIL_ROWS = 2**19  # that the final jump law is fitted to; its tail needs the rare ones
_MOST_JUMP_FITS = 3
# A new jump law is not worth fitting if the slopes moved the predictors so little that
# a total's variance changes by about 1%.
_SETTLED_PREDICTORS = 0.1


class FinalFit(NamedTuple):
    """A fit to all the rows, and the core's fit of its jumps.

    If the jumps are rounded, the core's fit only serves the tail of a forecast.
    """

    fit: Fit
    jump_fit: JumpFit
    structure: str
    is_rounded: bool


def with_scaled_jumps(
    selected: Selected, panel: Panel, guess: Guess, settings: Settings
) -> FinalFit:
    """Fit the jump law by the core, and the rest under it; again if slopes moved."""
    fit = selected.fit
    for _ in range(_MOST_JUMP_FITS):
        model, jump_fit = _with_core_law(fit.model, panel, guess, settings)
        if not jump_fit.law.rate:
            break
        fit = _on_all_rows(model, panel, settings, selected.rows).after(fit)
        moves = panel.design.moves(fit.model.coefficients - model.coefficients)
        if moves.max() < _SETTLED_PREDICTORS:
            break
    return FinalFit(fit, jump_fit, jump_fit.estimate.structure, is_rounded=False)


def with_rounded_jumps(
    selected: Selected, panel: Panel, settings: Settings
) -> FinalFit:
    """Keep EM's law, or give its draws the structure that the user asked for."""
    fit, rows = selected.fit, selected.rows
    jumps, means = cast(RoundedJumps, fit.model.jumps), FittedMeans.of(fit, rows)
    most = np.abs(rows.totals) / jumps.lattice
    n_jumps = float(rows.weights @ np.minimum(means.counts, most))
    jumps, structure = jumps.without_strays(n_jumps), "free"
    if not (is_kept := settings.structure in ("auto", "free")):
        draws = fit_as_if_seen(*jumps.draws(), n_jumps, settings, exact_sizes=False)
        jumps, structure = jumps.with_draws(draws.law.cdf), draws.estimate.structure

    # The core is given the usual entity's jumps, to find the tail for forecasts.
    shown = rows.weights * (rows.totals != 0)
    usual = jumps.at(np.average(means.log_sizes, weights=shown))[0]
    sizes = jumps.lattice * np.rint(usual.atoms / jumps.lattice)
    smooth = settings._replace(structure="smooth")
    jump_fit = fit_as_if_seen(sizes, usual.masses, n_jumps, smooth, exact_sizes=True)

    model, sample = fit.model._replace(jumps=jumps), None if is_kept else rows
    fit = _on_all_rows(model, panel, settings, sample).after(fit)
    return FinalFit(fit, jump_fit, structure, is_rounded=True)


def corrected(
    final: FinalFit,
    correction: Correction,
    panel: Panel,
    guess: Guess,
    settings: Settings,
) -> FinalFit:
    """Take a GLM's effects, and fit the jumps again if that moved the predictors."""
    model = correction.applied(final.fit.model)
    has_moved = panel.design.moves(correction.change) > _SETTLED_PREDICTORS
    if has_moved and not final.is_rounded:
        model, jump_fit = _with_core_law(model, panel, guess, settings)
        final = final._replace(jump_fit=jump_fit, structure=jump_fit.estimate.structure)
    expected = expect(model, panel, settings, NO_LAW)
    return final._replace(fit=final.fit._replace(model=model, expected=expected))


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


def _on_all_rows(
    model: Model, panel: Panel, settings: Settings, sample: Panel | None
) -> Fit:
    """Let the hidden law follow a new jump law on a sample; then fit the slopes."""
    if not model.hidden.is_on:  # a round is cheap, so run until Newton's step is short
        return converge(model, panel, settings, NO_LAW, tolerance=0.0)
    if sample is None:
        return converge(model, panel, settings, NO_LAW, tolerance_for(panel, FINE))
    fit = converge(model, sample, settings, HIDDEN_LAW, tolerance_for(sample, ROUGH))
    return _on_all_rows(fit.model, panel, settings, None).after(fit)
