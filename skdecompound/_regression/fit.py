"""Alternate between the jump law, given each row's rate and size, and the effects."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from skdecompound._binning.kinds import classify
from skdecompound._binning.pilot import pilot_estimate
from skdecompound._binning.request import Request
from skdecompound._binning.sample import BinnedSample
from skdecompound._binning.table import Table, Totals, summarise
from skdecompound._fitting.centre import centred_sample
from skdecompound._fitting.criterion import criterion
from skdecompound._fitting.estimate import Estimate, Procedure
from skdecompound._fitting.summary import fitted_law
from skdecompound._law.fitted import FittedLaw
from skdecompound._regression.effects import LEAST_ERROR, Effects, Panel
from skdecompound._regression.mean_sizes import mean_terms, means_disagree
from skdecompound._regression.terms import Terms, likelihood_terms, working_terms
from skdecompound._typing import Array

_MAX_ROUNDS = 30
_SETTLED = 0.5  # standard errors


class JumpFit(NamedTuple):
    """The jump law, fitted with each row's expected count for its time span."""

    totals: Totals
    sample: BinnedSample
    estimate: Estimate
    law: FittedLaw


class Regression(NamedTuple):
    effects: Effects
    jumps: JumpFit
    n_rounds: int
    settled: bool


def fit_regression(
    panel: Panel,
    alphas: tuple[float | None, float | None],
    dispersion: float | None,
    request: Request,
    procedure: Procedure,
    max_rounds: int,
) -> Regression:
    if not panel.totals.any():
        return _without_jumps(panel, request, procedure)
    sizes_may_vary = panel.design.width > 1 and alphas[1] not in (None, np.inf)
    if is_discrete := not sizes_may_vary and _is_discrete(panel):
        alphas = alphas[0], np.inf
    cancels = is_discrete and panel.totals.min() < 0 < panel.totals.max()
    effects = Effects(panel, alphas, dispersion, cancels)
    weights = panel.weights[effects.jumped]
    working = partial(working_terms, weights=weights)
    effects.climb(working, scale_moves=True, enough=2.0)
    # Without zeros the rate is unknown, and more rounds would only wander.
    max_rounds = min(max_rounds, 2 if panel.totals.all() else _MAX_ROUNDS)
    n_rounds, settled, by_means = 0, False, False
    while n_rounds < max_rounds and not settled:
        n_rounds += 1
        sizes_vary = effects.sizes_vary
        effects.centre_sizes()
        before = _position(effects)
        asked = replace(request, exact_sizes=not sizes_vary)
        jumps = _fit_jumps(_standard_totals(effects), asked, procedure)
        effects.coefficients[0, 0] += np.log(jumps.law.rate or 1e-300)
        if not jumps.law.rate:  # no size on the grid can explain any total
            return Regression(effects, jumps, n_rounds, True)
        if not by_means:
            start = effects.coefficients, effects.precisions
            terms = partial(likelihood_terms, jumps.law, by_size=sizes_vary)
            effects.climb(terms, scale_moves=sizes_vary, enough=_SETTLED)
            if by_means := sizes_vary and means_disagree(effects, jumps.law):
                effects.coefficients, effects.precisions = start
        if by_means:
            terms = partial(mean_terms, jumps.law, weights=weights)
            effects.climb(terms, scale_moves=sizes_vary, enough=_SETTLED)
        if sizes_vary and effects.automatic[1]:
            _drop_idle_size_effects(effects)
        settled = effects.sizes_vary == sizes_vary and _is_settled(effects, before)
    if sizes_vary:
        effects.keep_jump_law()
    return Regression(effects, jumps, n_rounds, settled)


def _fit_jumps(totals: Totals, request: Request, procedure: Procedure) -> JumpFit:
    sample = centred_sample(totals, request)
    estimate = procedure(sample)
    return JumpFit(totals, sample, estimate, fitted_law(sample, estimate))


def _without_jumps(panel: Panel, request: Request, procedure: Procedure) -> Regression:
    effects = Effects(panel, (np.inf, np.inf), 0.0)
    effects.look(lambda sizes, means: Terms(*[means] * 6), scale_moves=False)
    totals = summarise(panel.totals, panel.weights, None, 1.0, exact=False)
    return Regression(effects, _fit_jumps(totals, request, procedure), 1, True)


def _is_discrete(panel: Panel) -> bool:
    jumped = panel.totals != 0
    rows = panel.totals[jumped], panel.spans[jumped], panel.weights[jumped]
    totals = _with_zeros(*rows, panel.spans[~jumped], panel.weights[~jumped])
    return classify(totals, pilot_estimate(totals, 0.0, 1.0), 0.0).is_discrete


def _position(effects: Effects) -> Array:
    return np.append(effects.coefficients, np.log(effects.dispersion or 1.0))


def _is_settled(effects: Effects, before: Array) -> bool:
    errors = np.append(np.sqrt(effects.covariance.diagonal()), effects.dispersion_error)
    moves = np.abs(_position(effects) - before) / np.maximum(errors, LEAST_ERROR)
    blocks = moves[:-1].reshape(2, -1)
    slopes = blocks[np.isfinite(effects.precisions), 1:]
    # The jump law takes up any change of an intercept, unless hidden rates share it.
    shared = max(blocks[0, 0], moves[-1]) if effects.hidden else 0.0
    # The slopes lean so little on the jump law that a next move would be far shorter.
    usual = np.sqrt(np.sum(slopes**2) / max(slopes.size, 1))
    return max(usual / 3, shared) < _SETTLED


def _drop_idle_size_effects(effects: Effects) -> None:
    """Turn them off unless they are worth their price: exact amounts then stay so."""
    quadratic, without = effects.quadratic, np.array([effects.precisions[0], np.inf])
    on, off = quadratic.solve(effects.precisions), quadratic.solve(without)
    if criterion(off.log_evidence, 0) <= criterion(on.log_evidence, 1):
        effects.idle_size_variances = quadratic.solve(
            np.minimum(effects.precisions, quadratic.typical_information())
        ).covariance.diagonal()
        effects.precisions = without
        effects.coefficients = off.coefficients.reshape(2, -1)


def _standard_totals(effects: Effects) -> Totals:
    """Restate the rows as totals of one law: each once for each hidden rate."""
    panel, means, jumped = effects.panel, effects.means(), effects.jumped
    # Shares in binary fractions add up to whole rows again.
    shares = np.diff(
        np.rint(effects.posterior.shares.cumsum(axis=0) * 2**10), axis=0, prepend=0
    )
    kept, quiet = shares > 0, np.ones(len(means), dtype=bool)
    quiet[jumped] = False
    return _with_zeros(
        np.broadcast_to(effects.sizes(), kept.shape)[kept],
        (means[jumped] * effects.nodes)[kept],
        (panel.weights[jumped] * shares)[kept] / 2**10,
        (means * effects.factors)[quiet],
        panel.weights[quiet],
    )


def _with_zeros(
    values: Array, spans: Array, weights: Array, zero_spans: Array, zero_weights: Array
) -> Totals:
    # A zero's log-likelihood is linear in its span, so like ones are pooled.
    groups = (32 * np.log(zero_spans / zero_spans.min(initial=np.inf)) + 0.5).astype(
        int
    )
    zeros = Table.pooled(groups, zero_spans, zero_weights)
    values = np.append(values, np.zeros(len(zeros.values)))
    spans, weights = np.append(spans, zeros.values), np.append(weights, zeros.weights)
    step = float(np.average(spans, weights=weights))
    if np.ptp(spans) < 1e-9 * step:
        return summarise(values, weights, None, step, exact=False)
    return Totals(
        values, weights, np.maximum(np.float32(spans / step), 1e-30, dtype=float), step
    )
