"""Turn on the hidden factors that the data show, and only those.

Hidden rates, their drift and hidden sizes are proposed in turn. Each is kept if it
raises the log-likelihood by `_LEAST_GAIN`, with all else held and both models read from
one table. Unequal sizes can pass for unequal rates, so those are tested again at the
end.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skdecompound._hidden.drift import simple_chains
from skdecompound._hidden.law import (
    NO_FACTORS,
    HiddenLaw,
    fitted_masses,
    gamma_masses,
    mean_and_dispersion,
)
from skdecompound._hidden.occasions import Occasions
from skdecompound._regression.fit import Regression, Settings
from skdecompound._regression.likelihood import RowLikelihood
from skdecompound._regression.marginal import MarginalLikelihood
from skdecompound._regression.nodes import covering_rates, covering_sizes
from skdecompound._regression.panel import Panel
from skdecompound._typing import Array

_LEAST_GAIN = 5.0  # chance gives that to two free parameters in 0.7% of samples
_MOST_RATES, _MOST_JOINT_RATES, _MOST_STATES = 96, 32, 512  # budgets of time and memory
_STRAY = (
    1e-5  # of a simple chain's law, spread evenly so that every state can be reached
)
_DRIFT_DISPERSIONS = (
    1 / 16,
    1 / 4,
    1.0,
)  # of Z over time: slight, clear and strong drift
_MOST_ROUNDS_BEFORE_SIZES = 5  # in all; only a drifting rate takes longer to settle
_NEAR_SIZES = np.array([-0.375, 0.0, 0.375])  # log W, a usual deviation on each side
_MOST_SIZES = 64


class Proposal(NamedTuple):
    law: HiddenLaw
    log_likelihood: float


def fit_regression(panel: Panel, settings: Settings) -> Regression:
    """Run the rounds, with each proposal in its turn."""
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


def _is_better(
    fit: Regression, rows: RowLikelihood, proposal: Proposal, least: float = _LEAST_GAIN
) -> bool:
    present = fit.marginal(rows).log_likelihoods(fit.predictors, [fit.hidden])[0]
    return bool(proposal.log_likelihood > present + least)


def _add_rates(fit: Regression) -> bool:
    if fit.occasions.entities[-1] == 0 and not fit.settings.variances[0]:
        return False  # one entity's rate is the intercept
    law = _evenly(covering_rates(fit, fit.occasions, _MOST_RATES), NO_FACTORS.log_sizes)
    rows = fit.jumps.likelihood(fit.panel, fit.reach(law))
    proposal = _fitted(fit, rows, law)
    if is_kept := bool(fit.settings.variances[0]) or _is_better(fit, rows, proposal):
        fit.hidden, fit.rows = proposal.law, rows
    return is_kept


def _add_drift(fit: Regression) -> bool:
    panel, given = fit.panel, fit.settings.variances[0]
    assert panel.entities is not None and panel.periods is not None
    occasions = Occasions(panel.entities, panel.periods, panel.weights)
    log_rates = covering_rates(fit, occasions, _MOST_JOINT_RATES)
    states = _evenly(log_rates, NO_FACTORS.log_sizes)
    moments = [
        (1.0, variance) for variance in ([given] if given else _DRIFT_DISPERSIONS)
    ]
    if fit.hidden.has_rates and not given:
        mean, steady = mean_and_dispersion(fit.hidden.log_rates, fit.hidden.masses[0])
        # The variance of a product of independent factors: an entity's, and drift's.
        moments = [(mean, steady + (1 + steady) * more) for _, more in moments[:-1]]
    longest = int(np.bincount(occasions.entities, occasions.gaps).max())
    laws = []
    for mean, variance in moments:
        masses = gamma_masses(log_rates, mean, variance) + _STRAY / len(log_rates)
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
        log_rates = covering_rates(fit, fit.occasions, _MOST_JOINT_RATES)
    most = min(_MOST_STATES // len(log_rates), _MOST_SIZES)
    # A jump law that counts as settled leaves a gain that any change of scale can take.
    least = _LEAST_GAIN + fit.settled_gain
    # Three nodes show whether there is any spread, at a fifth of the cost.
    for log_sizes in [_NEAR_SIZES, covering_sizes(fit, most)][bool(given) :]:
        law = _evenly(log_rates, log_sizes, hidden.transition)
        rows = fit.table_for_sizes(jumps, fit.reach(law))
        proposal = _fitted(fit, rows, law)
        if not (given or _is_better(fit, rows, proposal, least)):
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
