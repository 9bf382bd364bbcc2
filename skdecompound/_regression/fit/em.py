"""The loop that fits a model: expectation and maximisation, in rounds.

With l the rows' log-likelihood (`row_likelihood`), summed over each entity's hidden
states (`e_step`), the objective is

    F = l(coefficients, jump law, hidden law) - penalty(coefficients).

A round runs the E-step once. From its statistics the M-step then moves whatever
is being fitted:

    what moves      step
    coefficients    one of Newton's, after the penalty is learned anew (`prior`)
    jump law        one of EM, on rows drawn from the posterior that are not busy
    hidden law      several of EM for the masses, one for the drift (`hidden.law`)

EM creeps, so a round first tries to go on in the direction of the last two steps, as
Nesterov's method does. If F falls, it takes the plain step, and then ever shorter ones.
So within a round F never falls by more than the tolerance; between rounds the penalty
changes. The steps are approximate: the laws have priors and are smoothed, which F does
not show, and the jump law's step reads no table.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import starmap
from typing import NamedTuple

import numpy as np

from skdecompound._regression.fit.e_step import Statistics, Wanted, e_step
from skdecompound._regression.fit.model import Model, Settings
from skdecompound._regression.fit.newton import (
    Clusters,
    Expansion,
    explained_information,
    newton_step,
)
from skdecompound._regression.fit.panel import Panel
from skdecompound._regression.hidden.chain import Occasions
from skdecompound._regression.hidden.law import (
    HiddenLaw,
    Variances,
    fitted_masses,
    fitted_transition,
    keeping_law,
)
from skdecompound._regression.jumps.base import PseudoRows
from skdecompound._regression.jumps.row_likelihood import Reach, bounded_exp
from skdecompound._utils.typing import Array

# A gain in log-likelihood for each non-zero total: at which parts of a model are
# compared, and at which the laws that stay are final.
ROUGH, FINE = 1e-3, 1e-4
_PSEUDO_ROWS, _MOST_DRAWS = 2**16, 8  # a budget of time, and of draws for each row
_MOST_MOMENTUM = 0.8
_IDLE_ROUNDS = 2
_MOST_HALVINGS = 6
# Of the coefficients, in standard errors. A step costs more with hidden factors.
_SHORT_STEPS = 0.05, 0.5


class Laws(NamedTuple):
    """Which laws are fitted besides the coefficients."""

    jumps: bool
    hidden: bool


BOTH_LAWS = Laws(jumps=True, hidden=True)
HIDDEN_LAW = Laws(jumps=False, hidden=True)
NO_LAW = Laws(jumps=False, hidden=False)


class Expectation(NamedTuple):
    """What the M-step needs; ``statistics`` is None without hidden factors."""

    expansion: Expansion
    pseudo_rows: PseudoRows
    statistics: Statistics | None

    @property
    def windows(self) -> Array | None:
        return self.statistics and self.statistics.windows


class Fit(NamedTuple):
    """A model, its E-step on the rows that it was fitted to, and how the loop ended."""

    model: Model
    expected: Expectation
    n_rounds: int
    settled: bool

    def after(self, *others: "Fit") -> "Fit":
        """Count in the rounds of other fits, which led to this one."""
        return self._replace(n_rounds=sum(fit.n_rounds for fit in (self, *others)))


def tolerance_for(panel: Panel, gain: float) -> float:
    """Return the gain of a round that no longer matters; at least half a unit."""
    return float(gain * (panel.weights @ (panel.totals != 0)) + 0.5)


def converge(
    model: Model,
    panel: Panel,
    settings: Settings,
    laws: Laws,
    tolerance: float,
    goal: float = -np.inf,
    windows: Array | None = None,
) -> Fit:
    """Run rounds until two running gain less than the tolerance.

    The loop also ends once the log-likelihood has no hope of reaching ``goal``. If no
    law is fitted, it ends when Newton's step is short.
    """
    model = model._replace(prior=model.prior._replace(ridges=settings.ridges))
    laws = laws._replace(hidden=laws.hidden and model.hidden.is_on)
    expected, earlier = expect(model, panel, settings, laws, windows), None
    n_idle = n_running = 0
    for n_rounds in range(settings.max_rounds):
        target, is_short = _m_step(model, panel, expected, settings, laws)
        if is_short and not any(laws):
            if not model.hidden.is_on:  # an E-step is then cheap
                model, expected = target, expect(target, panel, settings, laws)
            return Fit(model._replace(prior=target.prior), expected, n_rounds, True)
        reached = _objective(model._replace(prior=target.prior), expected)
        for trial in _trials(model, target, earlier, n_running):
            found = expect(trial, panel, settings, laws, expected.windows)
            if (gain := _objective(trial, found) - reached) > -tolerance:
                break
            n_running = 0
        else:  # what is left is the noise of the tables
            return Fit(model, expected, n_rounds, bool(np.isfinite(gain)))
        model, expected, n_running = trial, found, n_running + 1
        earlier = target if any(laws) else None  # Newton's steps need no momentum
        n_idle = n_idle + 1 if gain < tolerance else 0
        settings.on_round()
        hope = max(gain, tolerance) * (settings.max_rounds - n_rounds)
        if n_idle == _IDLE_ROUNDS or expected.expansion.log_likelihood + hope < goal:
            return Fit(model, expected, n_rounds + 1, True)
    return Fit(model, expected, settings.max_rounds, False)


def _objective(model: Model, expected: Expectation) -> float:
    return expected.expansion.log_likelihood - model.prior.penalty(model.coefficients)


def _trials(
    model: Model, target: Model, earlier: Model | None, n_running: int
) -> Iterator[Model]:
    if earlier is not None and n_running > 1:
        momentum = min((n_running - 1) / (n_running + 2), _MOST_MOMENTUM)
        yield earlier.towards(target, 1 + momentum)
    yield target
    for halving in range(1, _MOST_HALVINGS + 1):
        yield model.towards(target, 0.5**halving)


def expect(
    model: Model,
    panel: Panel,
    settings: Settings,
    laws: Laws,
    windows: Array | None = None,
) -> Expectation:
    """Run the E-step, for what these laws need."""
    coefficients, _, jumps, hidden = model
    if not hidden.is_on:
        predictors = panel.predictors(coefficients)
        reach = Reach(predictors, hidden.log_rates, hidden.log_sizes)
        likelihood = jumps.likelihood(panel.totals, panel.counts, reach, panel.censored)
        values, scores, curvatures = likelihood.derivatives(predictors)
        rows = panel.at(predictors)
        own = slice(len(coefficients))
        expansion = Expansion(
            float(panel.weights @ values), scores[own], curvatures[own, own]
        )
        return Expectation(expansion, rows, None)

    # A power of two of draws, so that their weights add up to whole rows again.
    n_draws = np.clip(_PSEUDO_ROWS / np.count_nonzero(panel.totals), 1, _MOST_DRAWS)
    wanted = Wanted(
        n_scores=len(coefficients) * _has_newton(model, settings),
        n_draws=laws.jumps * 2 ** int(np.log2(n_draws)),
        learns=laws.hidden,
    )
    histories = panel.histories(coefficients, hidden.drifts)
    # Laws are fitted to a sample, which is too small to be worth sending to workers.
    mapper = starmap if any(laws) else settings.mapper
    found = e_step(jumps, hidden, histories, windows, wanted, mapper)
    own = slice(1 + model.sizes_vary)
    expansion = Expansion(
        found.log_likelihood, found.scores, found.curvatures[own, own]
    )
    return Expectation(expansion, found.pseudo_rows, found)


def _has_newton(model: Model, settings: Settings) -> bool:
    """Say whether Newton's method has work: free masses take an intercept's."""
    has_slopes = model.coefficients.shape[1] > 1
    return has_slopes or not _has_free_rates(model.hidden, settings)


def _has_free_rates(hidden: HiddenLaw, settings: Settings) -> bool:
    return hidden.has_rates and not settings.variances[0]


def with_entities(panel: Panel, hidden: HiddenLaw, expected: Expectation) -> Expansion:
    """Add what hidden factors of this law explain, and their clusters."""
    if expected.statistics is None:
        return expected.expansion
    owners, occupancy = panel.owners, expected.statistics.occupancy
    periods = 0 * owners if panel.periods is None else panel.periods * hidden.drifts
    occasions = Occasions(owners, periods, panel.weights)
    given = panel.design.matrix, occasions, hidden, occupancy / occupancy.sum()
    return expected.expansion._replace(
        explained=partial(explained_information, *given),
        clusters=Clusters(owners, occasions.entity_weights),
    )


def _m_step(
    model: Model,
    panel: Panel,
    expected: Expectation,
    settings: Settings,
    laws: Laws,
) -> tuple[Model, bool]:
    """Return the next model, and whether its coefficients are nearly the same."""
    if laws.jumps and not model.hidden.is_on:
        return _in_turn(model, panel, expected), False
    coefficients, prior, jumps, hidden = model
    is_short = True
    if _has_newton(model, settings):
        # Drift would explain more. Leaving it out shortens the step, which is safe.
        expansion = with_entities(panel, replace(hidden, transition=None), expected)
        step, prior, quadratic = newton_step(
            panel, coefficients, expansion, prior, model.bounds(panel.design)
        )
        # A law that is fitted to these rows, or to a sample, has their level already.
        holds_rate = _has_free_rates(hidden, settings) or not hidden.is_on
        coefficients = _levelled(panel, coefficients, step, holds_rate)
        step = coefficients - model.coefficients
        is_short = quadratic.length(step) < _SHORT_STEPS[hidden.is_on]
    if laws.jumps:
        jumps = jumps.refitted(expected.pseudo_rows)
    if laws.hidden and expected.statistics:
        hidden = _refitted(hidden, expected.statistics, panel, settings.variances)
    return Model(coefficients, prior, jumps, hidden), is_short


def _in_turn(model: Model, panel: Panel, expected: Expectation) -> Model:
    """Move the coefficients, and then the jump law: no hidden state needs an E-step.

    Busy rows fix the rate times the mean jump, but the law's step does not see them.
    So the rate makes up for a change of that mean, by their share of the jumps.
    """
    step, prior, _ = newton_step(
        panel,
        model.coefficients,
        expected.expansion,
        model.prior,
        model.bounds(panel.design),
    )
    coefficients = model.coefficients + step
    rows = expected.pseudo_rows._replace(predictors=panel.predictors(coefficients))
    jumps = model.jumps.refitted(rows)
    if (
        jumps.law.sign_of_totals
        and (is_busy := rows.is_busy & np.isnan(rows.counts)).any()
    ):
        counts, log_sizes = (
            rows.weights * bounded_exp(rows.predictors[0]),
            rows.predictors[1],
        )
        growth = np.log(jumps.mean(log_sizes) / model.jumps.mean(log_sizes))
        coefficients[0, 0] -= np.average(growth * is_busy, weights=counts)
    return Model(coefficients, prior, jumps, model.hidden)


def _levelled(panel: Panel, start: Array, step: Array, holds_rate: bool) -> Array:
    """Take a step, but keep the mean log size factor, and the count if it is held."""
    end = start + step
    end[1:, 0] -= panel.design.shares @ (panel.design.matrix @ step[1:].T)
    if holds_rate:
        counts = [
            panel.weights @ bounded_exp(panel.predictors(c[:1])[0])
            for c in (start, end)
        ]
        end[0, 0] += np.log(counts[0] / counts[1])
    return end


def _refitted(
    hidden: HiddenLaw, statistics: Statistics, panel: Panel, variances: Variances
) -> HiddenLaw:
    weights = np.maximum.reduceat(panel.weights, np.append(0, panel.lasts[:-1] + 1))
    masses = fitted_masses(hidden, statistics.states, weights, variances)
    if not hidden.drifts:
        return replace(hidden, masses=masses)
    transition = fitted_transition(hidden.log_rates, statistics.moves)
    if variances[0]:
        transition = keeping_law(transition, masses.sum(axis=0))
    return replace(hidden, masses=masses, transition=transition)
