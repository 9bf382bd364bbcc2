"""Turn on the hidden factors that the data show, and only those.

Hidden rates, their drift and hidden sizes are proposed in turn. Each is kept if it
raises the log-likelihood by `_LEAST_GAIN`, with all else held and both models read from
one table. Unequal sizes can pass for unequal rates, so those are tested again at the
end.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skdecompound._binning.table import Table
from skdecompound._engine.count_laws import gamma_range
from skdecompound._hidden.drift import simple_chains
from skdecompound._hidden.law import (
    NO_FACTORS,
    HiddenLaw,
    fitted_masses,
    gamma_masses,
    mean_and_dispersion,
    rate_nodes,
    size_nodes,
)
from skdecompound._hidden.occasions import Occasions
from skdecompound._regression.fit import Regression, Settings
from skdecompound._regression.likelihood import RowLikelihood, bounded_exp
from skdecompound._regression.marginal import MarginalLikelihood
from skdecompound._regression.panel import Panel
from skdecompound._regression.start import jumps_given_any
from skdecompound._typing import Array

_LEAST_GAIN = 5.0  # half a deviance of 10, which chance gives in under 1% of samples
_MOST_RATES, _MOST_JOINT_RATES, _MOST_STATES = 96, 32, 512  # budgets of time and memory
_LEAST_JUMPS = 16.0  # rates are resolved at least as for an entity with so many
_LEAST_COUNT = 0.02  # of a usual entity at the lowest rate: it is as good as none
_LONGEST_MEMORY = 64  # periods, from which a drifting rate is told at best
_HEADROOM = 3.0  # of the highest rate over the highest crude estimate
_TAIL = 1e-5  # of a gamma law, beyond the nodes
_LOG_SIZES = 1.5, 8.0  # the least and the most that the nodes reach on either side
_DRIFT_DISPERSIONS = 1 / 16, 1 / 4, 1.0  # of the simple chains
_MOST_ROUNDS_BEFORE_SIZES = 5  # in all; only a drifting rate takes longer to settle
_NEAR_SIZES, _MOST_SIZES = np.array([-0.375, 0.0, 0.375]), 64


class Proposal(NamedTuple):
    law: HiddenLaw
    log_likelihood: float


def fit_regression(panel: Panel, settings: Settings) -> Regression:
    fit, (of_rates, of_sizes) = Regression(panel, settings), settings.variances
    fit.start()
    fit.round()
    if not fit.jumps.law.rate:
        return fit
    # One total for each entity can't tell more jumps from larger ones; a count can.
    repeats = panel.entities is not None and np.bincount(panel.entities).max() > 1
    rates_show = repeats or np.nan_to_num(panel.counts).any()
    if of_rates or of_sizes or rates_show:
        entities = (
            np.arange(len(panel.totals)) if panel.entities is None else panel.entities
        )
        fit.occasions = Occasions(entities, None, panel.weights)

    if (of_rates or (of_rates is None and rates_show)) and _add_rates(fit):
        fit.round()
    if of_rates != 0 and repeats and panel.periods is not None and _add_drift(fit):
        fit.round()
    if of_sizes or (of_sizes is None and repeats and fit.may_scale):
        # Until the jump law has settled, any change of its scale would gain.
        fit.run_rounds(_MOST_ROUNDS_BEFORE_SIZES)
        if _add_sizes(fit):
            fit.round()
    fit.settle()
    hidden = fit.hidden
    is_doubtful = hidden.has_rates and hidden.has_sizes and hidden.transition is None
    if is_doubtful and of_rates is None and _drop_rates(fit):
        fit.round()
        fit.settle()
    fit.keep_jump_law()
    return fit


def _fitted(
    fit: Regression, rows: RowLikelihood, law: HiddenLaw, shift: float = 0.0
) -> Proposal:
    """Fit the masses on some states, after adding ``shift`` to every log rate."""
    marginal = MarginalLikelihood(fit.panel, rows, fit.occasions, law)
    posterior = marginal.posterior(fit.predictors + np.array([[shift], [0]]))
    masses, gain = fitted_masses(
        law, posterior.given_first, fit.occasions.entity_weights, fit.settings.variances
    )
    return Proposal(replace(law, masses=masses), posterior.log_likelihood + gain)


def _evenly(
    log_rates: Array, log_sizes: Array, transition: Array | None = None
) -> HiddenLaw:
    masses = np.ones((len(log_sizes), len(log_rates)))
    return HiddenLaw(log_rates, log_sizes, masses / masses.size, transition)


def _is_better(fit: Regression, rows: RowLikelihood, proposal: Proposal) -> bool:
    present = fit.marginal(rows).log_likelihoods(fit.predictors, [fit.hidden])[0]
    return bool(proposal.log_likelihood > present + _LEAST_GAIN)


def _add_rates(fit: Regression) -> bool:
    if fit.occasions.entities[-1] == 0 and not fit.settings.variances[0]:
        return False  # one entity's rate is the intercept
    law = _evenly(_rate_nodes(fit, fit.occasions, _MOST_RATES), NO_FACTORS.log_sizes)
    rows = fit.jumps.likelihood(fit.panel, fit.reach(law))
    proposal = _fitted(fit, rows, law)
    if is_kept := bool(fit.settings.variances[0]) or _is_better(fit, rows, proposal):
        fit.hidden, fit.rows = proposal.law, rows
    return is_kept


def _add_drift(fit: Regression) -> bool:
    panel, given = fit.panel, fit.settings.variances[0]
    assert panel.entities is not None and panel.periods is not None
    occasions = Occasions(panel.entities, panel.periods, panel.weights)
    log_rates = _rate_nodes(fit, occasions, _MOST_JOINT_RATES)
    states = _evenly(log_rates, NO_FACTORS.log_sizes)
    moments = [
        (1.0, variance) for variance in ([given] if given else _DRIFT_DISPERSIONS)
    ]
    if fit.hidden.has_rates and not given:
        mean, steady = mean_and_dispersion(fit.hidden.log_rates, fit.hidden.masses[0])
        moments = [(mean, steady + (1 + steady) * more) for _, more in moments[:2]]
    longest = int(np.bincount(occasions.entities, occasions.gaps).max())
    laws = []
    for mean, variance in moments:
        masses = gamma_masses(log_rates, mean, variance) + _TAIL / len(log_rates)
        masses /= masses.sum()
        chains = simple_chains(log_rates, masses, longest)
        laws += [replace(states, masses=masses[None], transition=c) for c in chains]
    if not laws:
        return False
    rows = fit.jumps.likelihood(panel, fit.reach(states))
    marginal = MarginalLikelihood(panel, rows, occasions, states)
    best = laws[marginal.log_likelihoods(fit.predictors, laws).argmax()]
    steady_occasions, fit.occasions = fit.occasions, occasions
    proposal = _fitted(fit, rows, best)
    fit.occasions = steady_occasions
    if is_kept := _is_better(fit, rows, proposal):
        fit.hidden, fit.rows, fit.occasions = proposal.law, rows, occasions
        fit.first_transition = np.asarray(best.transition)
    return is_kept


def _add_sizes(fit: Regression) -> bool:
    hidden, given = fit.hidden, fit.settings.variances[1]
    if fit.occasions.entities[-1] == 0 and not given:
        return False
    log_rates, jumps = hidden.log_rates, fit.scalable_jumps()
    if len(log_rates) > _MOST_JOINT_RATES:
        log_rates = _rate_nodes(fit, fit.occasions, _MOST_JOINT_RATES)
    # Three nodes show whether there is any spread, at a fifth of the cost.
    for log_sizes in (
        _NEAR_SIZES,
        _size_nodes(
            fit, _MOST_STATES // max(len(log_rates), _MOST_STATES // _MOST_SIZES)
        ),
    ):
        law = _evenly(log_rates, log_sizes, hidden.transition)
        rows = fit.table_for_sizes(jumps, fit.reach(law))
        proposal = _fitted(fit, rows, law)
        if not (given or _is_better(fit, rows, proposal)):
            return False
    fit.hidden, fit.rows, fit.jumps = proposal.law, rows, jumps
    return True


def _drop_rates(fit: Regression) -> bool:
    hidden = fit.hidden
    shift = np.log(mean_and_dispersion(hidden.log_rates, hidden.masses.sum(axis=0))[0])
    without = _fitted(
        fit, fit.rows, _evenly(NO_FACTORS.log_rates, hidden.log_sizes), shift
    )
    if (
        _fitted(fit, fit.rows, hidden).log_likelihood
        > without.log_likelihood + _LEAST_GAIN
    ):
        return False
    fit.hidden = without.law
    fit.coefficients[0, 0] += shift
    return True


def _rate_nodes(fit: Regression, occasions: Occasions, most: int) -> Array:
    """Cover crude estimates of the rates: the totals over a median jump."""
    panel, (a, b) = fit.panel, fit.predictors
    measure, weights = fit.jump_fit.law.measure(), occasions.row_weights
    jump = Table.of(np.abs(measure.atoms), measure.masses).quantile(0.5)
    counts = np.abs(panel.totals) * bounded_exp(-b) / jump
    counts = np.where(np.isnan(panel.counts), counts, panel.counts)

    def crude(codes: Array) -> tuple[Array, Array]:
        """Return each group's rate and mean count; logs keep one huge total out."""
        n_rows, logs, means = (
            np.bincount(codes, weights * values)[np.unique(codes)]
            for values in (1, np.log1p(counts), bounded_exp(a))
        )
        # A little more exposure keeps one jump in a short span from setting the range.
        return n_rows * np.expm1(logs / n_rows) / (
            means + min(np.median(means), 1)
        ), means

    rates, means = crude(occasions.entities[occasions.of_rows])
    given = fit.settings.variances[0]
    if occasions.gaps.any():
        means = np.minimum(
            means, _LONGEST_MEMORY * np.median(crude(occasions.of_rows)[1])
        )
    n_jumps = max(
        float(np.median(means)), _LEAST_JUMPS, _LEAST_JUMPS / 4 / (given or 1)
    )
    low, high = gamma_range(np.ones(1), np.array([1 / (given or 1)]), _TAIL)
    if not given:
        low, high = np.array([1 / _HEADROOM]), high / 2
    if panel.entities is not None or not given:
        low, high = (
            np.append(low, rates / _HEADROOM**2),
            np.append(high, rates * _HEADROOM),
        )
    if occasions.gaps.any():
        # Two occasions running must show a rate: one alone may be a large jump.
        each = crude(occasions.of_rows)[0]
        low = np.append(low, np.maximum(each[1:], each[:-1]) / _HEADROOM)
        high = np.append(high, np.minimum(each[1:], each[:-1]) * _HEADROOM)
    least, highest = np.log([max(low.min(), _LEAST_COUNT / n_jumps), high.max()])
    return rate_nodes(least, highest, n_jumps, most)


def _size_nodes(fit: Regression, most: int) -> Array:
    """Cover each entity's mean log total, over what its features lead one to expect."""
    panel, shown = fit.panel, fit.panel.totals != 0
    a, b = fit.predictors[:, shown]
    logs = np.log(np.abs(panel.totals[shown]) / jumps_given_any(bounded_exp(a))) - b
    codes = fit.occasions.entities[fit.occasions.of_rows][shown]
    # One more row at the median keeps a single total from setting the range.
    means = np.bincount(codes, logs - np.median(logs)) / (np.bincount(codes) + 1)
    ends = np.array([-means.min(), means.max()])
    if given := fit.settings.variances[1]:
        low, high = gamma_range(np.ones(1), np.array([1 / given]), _TAIL**0.5)
        ends = np.append(-np.log(low + 1e-300), np.log(high))
    low, high = ends.clip(*_LOG_SIZES)
    return size_nodes(-low, high, most)
