"""One whole regression: fit it, check its means against a GLM, and list the doubts."""

from typing import NamedTuple

import numpy as np

from skdecompound._diagnostics.fit import doubts_about_fit
from skdecompound._inputs.features import Encoding
from skdecompound._regression import doubts
from skdecompound._regression.fit import Settings
from skdecompound._regression.jump_fit import JumpFit, fit_jumps
from skdecompound._regression.marginal import PseudoRows
from skdecompound._regression.means import FittedMeans, follow_better_means, tweedie_of
from skdecompound._regression.panel import Panel
from skdecompound._regression.scaled import ScaledJumps
from skdecompound._regression.selection import fit_regression
from skdecompound._regression.summary import Summary, summarise_regression
from skdecompound._tails.fit import measure_posterior
from skdecompound.descent import DescentResult

_NO_RATE = -700.0  # a log rate whose exponential is still a float
_ONE_ROW_EACH = (
    "Each entity has one row, and one total can't tell the spread of their rates from "
    "larger jumps, so dispersion_ is 0. Pass several periods for each entity, or "
    "n_jumps, or fix dispersion."
)


class Regressed(NamedTuple):
    """A fitted regression, and how its fit went."""

    summary: Summary
    structure: str
    descent: DescentResult | None  # of the jump law, unless EM fitted it
    ridges: tuple[float, float]
    n_rounds: int
    settled: bool
    doubts: list[str]


def regress(panel: Panel, settings: Settings, encoding: Encoding) -> Regressed:
    """Fit the rows; ``encoding`` names the features and their categories."""
    if not panel.totals.any():
        rows, predictors = np.arange(len(panel.totals)), panel.predictors(np.empty(0))
        pseudo = PseudoRows(rows, predictors, panel.weights)
        return _without_jumps(
            panel, fit_jumps(panel, pseudo, settings.request, settings.procedure)
        )
    fit = fit_regression(panel, settings)
    if not fit.jumps.law.rate:
        return _without_jumps(panel, fit.jump_fit)

    errors = fit.size_errors if fit.sizes_vary and fit.settled else None
    errors = errors or fit.errors(fit.rows, fit.coefficients)
    means, own, names = FittedMeans(fit), fit.coefficients.copy(), encoding.names
    found, correction, change = [*doubts.doubts_about_levels(panel, names)], None, None
    if tweedie := tweedie_of(fit, means):
        best = tweedie.own
        if correction := follow_better_means(fit, means, tweedie):
            best, means = correction[1].coefficients, FittedMeans(fit)
            change = (best - tweedie.own)[0]
        found += doubts.doubts_about_exposure(tweedie, best)
    found += doubts.doubts_about_features(panel.design, own, change, names)
    found += doubts.doubts_about_order(fit, means)
    found += doubts.doubts_about_given_variances(fit, means)
    is_final = fit.jumps.scales  # else the last such fit only started EM
    found += _doubts_about_jumps(fit.jump_fit, is_final)
    if not fit.jump_fit.sample.n_far:  # else it was named as an outlier
        found += doubts.doubts_about_largest_total(panel)
    is_alone = panel.entities is not None and np.bincount(panel.entities).max() == 1
    if is_alone and settings.variances[0] is None and np.isnan(panel.counts).all():
        found.insert(0, _ONE_ROW_EACH)
    summary = summarise_regression(fit, means, errors, correction, encoding.categories)
    ridges = fit.prior.typical(0), fit.prior.typical(1) if fit.sizes_vary else np.inf
    estimate = fit.jump_fit.estimate
    structure, descent = (
        (estimate.structure, estimate.result) if is_final else ("free", None)
    )
    return Regressed(
        summary, structure, descent, ridges, fit.n_rounds, fit.settled, found
    )


def _doubts_about_jumps(jump_fit: JumpFit, is_final: bool = True) -> list[str]:
    return doubts_about_fit(
        jump_fit.totals, jump_fit.sample, jump_fit.estimate.result, None, is_final
    )


def _without_jumps(panel: Panel, jump_fit: JumpFit) -> Regressed:
    width = 1 + panel.design.n_features
    coefficients = np.zeros((2, width))
    coefficients[0, 0] = _NO_RATE
    summary = Summary(
        coefficients,
        centres=np.zeros((2, width - 1)),
        errors=np.zeros((2, width - 1)),
        covariance=np.zeros((width, width)),
        jumps=ScaledJumps(jump_fit.law, nil_ratio=jump_fit.nil_ratio),
        law=jump_fit.law,
        posterior=measure_posterior(jump_fit.sample, jump_fit.estimate),
        states=None,
        dispersions=(0.0, 0.0),
    )
    found = _doubts_about_jumps(jump_fit)
    return Regressed(
        summary, jump_fit.estimate.structure, None, (np.inf, np.inf), 1, True, found
    )
