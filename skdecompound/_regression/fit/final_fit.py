"""Give a selected model its final jump law, and fit the rest to all rows under it.

Jumps that scale get their law from the descent core, with the structure that the user
asked for. A total over its size factor is a sum of draws from that law, with the row's
mean count in the place of a time span. So this is `LikelihoodDecompounder`'s fit with
exposure, and a fitted rate other than one is a correction to the intercept. Jumps that
are rounded up to whole units keep EM's histogram. The core gets a draw for each
censored total, under EM's law, so its fit is one more step of EM. Histories without
any zero or count keep EM's law too: the core's descent starts from the zeros, and
without them it stays near one jump in a row, whose totals scatter far too widely.

The hidden law then follows the new jump law on the sample. Last, every entity is
filtered, and the coefficients are fitted to all the rows.
"""

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from skdecompound._fitting.estimate import Estimate, nil_rate
from skdecompound._fitting.likelihood import fit_likelihood
from skdecompound._fitting.summary import fitted_law
from skdecompound._law.fitted import FittedLaw
from skdecompound._regression.fit.em import (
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
from skdecompound._regression.fit.means import RATE, Correction, FittedMeans
from skdecompound._regression.fit.model import Model, Settings
from skdecompound._regression.fit.panel import Panel
from skdecompound._regression.fit.selection import SAMPLE_ROWS, Selected, settings_for
from skdecompound._regression.fit.start import Guess, count_to_resolve
from skdecompound._regression.jumps.base import BUSY, PseudoRows, least_beyond
from skdecompound._regression.jumps.censored import drawn_totals
from skdecompound._regression.jumps.rounded import RoundedJumps
from skdecompound._regression.jumps.row_likelihood import MAX_LOG_MEAN, MIN_LOG_MEAN
from skdecompound._regression.jumps.scaled import ScaledJumps
from skdecompound._sample.grid import Request
from skdecompound._sample.kinds import Kind, classify
from skdecompound._sample.layout import choose_pilot
from skdecompound._sample.sample import BinnedSample, binned_sample
from skdecompound._sample.table import Table, Totals, summarise, tells_of_jumps
from skdecompound._tails.pareto import fit_tail
from skdecompound._tails.posterior import (
    SIGNS,
    MeasurePosterior,
    jumps_on_side,
    measure_posterior,
)
from skdecompound._utils.typing import Array

_ZERO_GROUPS = 32  # to each factor of e in the span
_ENOUGH_ROWS = 1000  # with jumps; the quietest so many are used, however busy
_TAIL_ROWS = 2**19  # that the final jump law is fitted to; its tail needs the rare ones
_MOST_JUMP_FITS = 3
# A new jump law is not worth fitting if the slopes moved the predictors so little that
# a total's variance changes by about 1%.
_SETTLED_PREDICTORS = 0.1


class JumpFit(NamedTuple):
    """A jump law, and what it was fitted from."""

    totals: Totals
    sample: BinnedSample
    estimate: Estimate
    law: FittedLaw
    nil_ratio: float = 0.0

    def posterior(self) -> MeasurePosterior:
        """Return that of the measure, for one expected jump."""
        found = measure_posterior(self.sample, self.estimate)
        return replace(found, masses=found.masses / (self.law.rate or 1.0))


class FinalFit(NamedTuple):
    """A fit to all rows, and the core's fit of its jumps unless they are EM's."""

    fit: Fit
    jump_fit: JumpFit | None
    structure: str


def with_scaled_jumps(
    selected: Selected, panel: Panel, guess: Guess, settings: Settings
) -> FinalFit:
    """Fit the jump law by the core, and the rest under it; again if slopes moved."""
    fit = selected.fit
    for _ in range(_MOST_JUMP_FITS):
        model, jump_fit = _with_core_law(fit.model, panel, guess, settings)
        if not jump_fit.law.rate:
            break
        fit = _on_all_rows(fit, model, panel, settings, selected.rows)
        moves = panel.design.moves(fit.model.coefficients - model.coefficients)
        if moves.max() < _SETTLED_PREDICTORS:
            break
    return FinalFit(fit, jump_fit, jump_fit.estimate.structure)


def with_jumps_of_em(selected: Selected, panel: Panel, settings: Settings) -> FinalFit:
    """Keep EM's law. Rounded jumps come here only if all rows have the same size."""
    model = selected.fit.model
    if isinstance(jumps := model.jumps, RoundedJumps):
        model = model._replace(jumps=ScaledJumps(jumps.at(0.0)[0]))
    fit = _on_all_rows(selected.fit, model, panel, settings, None)
    return FinalFit(fit, None, "free")


def with_rounded_jumps(
    selected: Selected, panel: Panel, settings: Settings
) -> FinalFit:
    """Keep EM's law, or give its draws the structure that the user asked for."""
    fit, rows = selected.fit, selected.rows
    n_jumps = _n_jumps(fit, rows)
    jumps = cast(RoundedJumps, fit.model.jumps).without_strays(n_jumps)
    structure, sample = "free", None
    if settings.structure not in ("auto", "free"):
        # So many quantiles of the draws, each as a row with a known count of one.
        sizes, shares = jumps.draws()
        weights = np.diff(np.rint(shares.cumsum() * max(n_jumps, 1)), prepend=0)
        ones = np.ones(len(sizes))
        seen = PseudoRows(sizes, ones, np.zeros((2, len(sizes))), weights, ones < 0)
        draws = fit_jumps(seen.where(weights > 0), settings, exact_sizes=False)
        jumps, structure = jumps.with_draws(draws.law.cdf), draws.estimate.structure
        sample = rows
    model = fit.model._replace(jumps=jumps)
    return FinalFit(_on_all_rows(fit, model, panel, settings, sample), None, structure)


def _n_jumps(fit: Fit, rows: Panel) -> float:
    """Return the jumps that are expected in the rows; each takes any unit there is."""
    lattice = fit.model.jumps.lattice
    most = np.abs(rows.totals) / lattice if lattice else np.inf
    return float(rows.weights @ np.minimum(FittedMeans.of(fit, rows).counts, most))


def jump_posterior(
    fit: Fit, panel: Panel, jump_fit: JumpFit | None
) -> MeasurePosterior:
    """Return what the rows tell of the final model's measure, for one expected jump."""
    jumps = fit.model.jumps
    if jump_fit is not None:
        # The core found the shape; balancing may since have moved the mean.
        found, final = jump_fit.posterior(), jumps.law.measure()
        if jumps.law.kind.is_discrete:
            return found
        mean = np.average(np.abs(final.atoms), weights=final.masses)
        return _scaled(found, mean / (np.abs(found.atoms) @ found.masses))

    # EM's jumps are given by the usual entity's, as many as its sample held.
    shown = panel.weights * (panel.totals != 0)
    log_size = np.average(FittedMeans.of(fit, panel).log_sizes, weights=shown)
    usual, unit = jumps.at(log_size)[0].measure(), jumps.lattice
    shares = usual.masses / usual.total_mass
    sampled = panel.sample(SAMPLE_ROWS).weights.sum() / panel.weights.sum()
    counts = sampled * _n_jumps(fit, panel) * shares
    tails = [fit_tail(jumps_on_side(usual.atoms, counts, sign), unit) for sign in SIGNS]
    return MeasurePosterior(usual.atoms, shares, counts, tails, unit)


def _scaled(posterior: MeasurePosterior, factor: float) -> MeasurePosterior:
    tails = [
        tail
        and tail._replace(
            threshold=factor * tail.threshold,
            median_excess=factor * tail.median_excess,
            log_scales=np.log(factor) + tail.log_scales,
        )
        for tail in posterior.tails
    ]
    atoms, unit = factor * posterior.atoms, factor * posterior.unit
    return replace(posterior, atoms=atoms, tails=tails, unit=unit)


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
    if has_moved and final.jump_fit:
        model, jump_fit = _with_core_law(model, panel, guess, settings)
        final = final._replace(jump_fit=jump_fit, structure=jump_fit.estimate.structure)
    expected = expect(model, panel, settings, NO_LAW)
    return final._replace(fit=final.fit._replace(model=model, expected=expected))


def _with_core_law(
    model: Model, panel: Panel, guess: Guess, settings: Settings
) -> tuple[Model, JumpFit]:
    if model.hidden.is_on:
        sample = panel.sample(_TAIL_ROWS)
        rows = _quiet_rows(expect(model, sample, settings, BOTH_LAWS).pseudo_rows)
    else:
        rows = panel.at(panel.predictors(model.coefficients))
    drawn = least_beyond(drawn_totals(model.jumps, rows), guess.lattice)
    rows = rows._replace(totals=np.where(rows.censored, drawn, rows.totals))
    fitted = fit_jumps(rows, settings, exact_sizes=not model.sizes_vary)
    jumps = ScaledJumps(fitted.law, guess.unit * model.sizes_vary, fitted.nil_ratio)
    if fitted.law.rate and not fitted.law.kind.is_discrete:
        jumps = jumps.blurred_for(count_to_resolve(panel, guess))
    coefficients = model.coefficients.copy()
    coefficients[RATE, 0] += np.log(fitted.law.rate or 1.0)
    return model._replace(coefficients=coefficients, jumps=jumps), fitted


def _on_all_rows(
    earlier: Fit, model: Model, panel: Panel, settings: Settings, sample: Panel | None
) -> Fit:
    """Let the hidden law follow a new jump law on a sample; then fit the slopes."""
    fits = [earlier]
    if model.hidden.is_on and sample is not None:
        tolerance = tolerance_for(sample, ROUGH)
        own = settings_for(sample, panel, settings)
        fits.append(converge(model, sample, own, HIDDEN_LAW, tolerance))
        model = fits[-1].model
    # Without hidden factors a round is cheap, so run until Newton's step is short.
    tolerance = tolerance_for(panel, FINE) * model.hidden.is_on
    fit = converge(model, panel, settings, NO_LAW, tolerance)
    return fit.after(*fits)._replace(settled=all(own.settled for own in (fit, *fits)))


def _quiet_rows(rows: PseudoRows) -> PseudoRows:
    """Leave out rows of unknown count that are too busy to tell of the jump law."""
    a, shown = rows.predictors[0], rows.totals != 0
    means = Table.of(a[shown], rows.weights[shown])
    most = max(np.log(BUSY), means.quantile(min(_ENOUGH_ROWS / means.n, 1)))
    return rows.where((a <= most) | ~np.isnan(rows.counts))


def fit_jumps(rows: PseudoRows, settings: Settings, exact_sizes: bool) -> JumpFit:
    """Fit the rows; ``exact_sizes`` says whether to look for a lattice or amounts."""
    a, b = rows.predictors
    means = np.exp(a.clip(MIN_LOG_MEAN, MAX_LOG_MEAN))
    sizes = rows.totals * np.exp(-b * (rows.totals != 0))
    totals = _as_totals(sizes, means, rows.weights, rows.counts)
    # Hidden factors, not the jump law's own fit, account for unequal rates.
    request = replace(settings.request, may_disperse=False, exact_sizes=exact_sizes)
    sample = binned_sample(totals, request)
    estimate = fit_likelihood(sample, settings.descent, settings.structure)
    law, nil = fitted_law(sample, estimate), nil_rate(sample, estimate) / totals.step
    return JumpFit(totals, sample, estimate, law, nil / law.rate if law.rate else 0.0)


def kind_of_totals(panel: Panel) -> Kind:
    columns = panel.totals, panel.exposures, panel.weights, panel.counts
    totals = _as_totals(*(own[~panel.censored] for own in columns))
    return classify(totals, choose_pilot(totals, Request(may_disperse=False), 0.0))


def _as_totals(values: Array, spans: Array, weights: Array, counts: Array) -> Totals:
    # A zero's log-likelihood is linear in its span, so like ones of a count are pooled.
    zero = values == 0
    logs = np.log(spans[zero] / spans[zero].min(initial=np.inf))
    groups = np.rint(_ZERO_GROUPS * logs).astype(int)
    codes, zero_counts = pd.factorize(counts[zero], use_na_sentinel=False)
    width = groups.max(initial=0) + 1
    keys = codes * width + groups
    zeros = Table.pooled(keys, spans[zero], weights[zero])
    used = np.flatnonzero(np.bincount(keys, weights[zero]))
    values = np.append(values[~zero], np.zeros(len(used)))
    spans = np.append(spans[~zero], zeros.values)
    weights = np.append(weights[~zero], zeros.weights)
    counts = np.append(counts[~zero], zero_counts[used // width])
    step = float(np.average(spans, weights=weights))
    # Single precision makes spans equal that differ only by rounding error.
    steps = np.float32(spans / step).astype(float)
    if tells_of_jumps(counts, weights):
        return Totals(values, weights, steps, step, counts=counts).where(weights > 0)
    if np.ptp(spans) < 1e-9 * step:
        return summarise(values, weights, None, step, exact=False)
    return Totals(values, weights, steps, step)
