"""The hidden chain's recursions, against sums over every sequence of states."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from numpy.linalg import matrix_power
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from skdecompound._hidden.chain import Emissions, ForwardPass
from skdecompound._hidden.drift import average_rate, simple_chains
from skdecompound._hidden.entities import EntityStates
from skdecompound._hidden.law import HiddenLaw, gamma_masses
from skdecompound._hidden.occasions import Occasions
from skdecompound._limits import ENTRIES_AT_ONCE

RNG = np.random.default_rng(0)
RATES = np.array([0.3, 1.0, 2.5])
TRANSITION = 0.7 * np.eye(3) + 0.3 * RNG.dirichlet(np.ones(3), 3)
MASSES = RNG.dirichlet(np.ones(6)).reshape(2, 3)
LAW = HiddenLaw(np.log(RATES), np.array([-0.5, 0.5]), MASSES, TRANSITION)

# Entities of unequal length, gaps of 3, 5, 6, 7 and 11, and two rows in one period.
HISTORIES = [[2, 3, 10], [5], [0, 3, 3, 14], [1, 7], [4, 9, 10, 12]]
SHUFFLED = RNG.permutation(14)
ENTITIES = np.repeat(np.arange(5), [len(h) for h in HISTORIES])[SHUFFLED]
PERIODS = np.concatenate(HISTORIES)[SHUFFLED]
WEIGHTS = RNG.uniform(0.5, 3, 14)
LOGS = RNG.normal(size=(14, 6))  # each row's log-likelihood in each state


def enumerated(law, entity):
    """Return an entity's log-likelihood, and the posterior law at each row's period."""
    rows = np.flatnonzero(entity == ENTITIES)
    periods, places = np.unique(PERIODS[rows], return_inverse=True)
    transition = np.eye(3) if law.transition is None else law.transition
    moves = [matrix_power(transition, gap) for gap in np.diff(periods)]
    joint = np.zeros((len(periods), 6))
    for w, *path in product(range(2), *[range(3)] * len(periods)):
        states = 3 * w + np.array(path)
        logs = LOGS[rows, states[places]] * WEIGHTS[rows] / WEIGHTS[rows].max()
        prior = np.prod([move[path[t], path[t + 1]] for t, move in enumerate(moves)])
        joint[np.arange(len(periods)), states] += (
            law.masses[w, path[0]] * prior * np.exp(logs.sum())
        )
    return np.log(joint[0].sum()), joint[places] / joint[0].sum()


def log_likelihood(law):
    return sum(WEIGHTS[e == ENTITIES].max() * enumerated(law, e)[0] for e in range(5))


def passes(law, block_size=1000):
    periods = None if law.transition is None else PERIODS
    occasions = Occasions(ENTITIES, periods, WEIGHTS)
    for block in occasions.blocks(ENTRIES_AT_ONCE // block_size):
        logs = np.zeros((len(block.occasions), 6))
        weighted = LOGS * occasions.row_weights[:, None]
        np.add.at(logs, block.places, weighted[block.rows])
        logs, patterns = np.unique(logs, axis=0, return_inverse=True)
        peaks, patterns = logs.max(axis=1), patterns.ravel()
        emissions = Emissions(np.exp(logs - peaks[:, None]), patterns, peaks[patterns])
        weights = occasions.entity_weights[block.entities]
        yield block, ForwardPass(block, emissions, law, weights)


def test_empty_occasions_cut_every_gap_into_powers_of_two():
    periods = np.arange(70).cumsum()
    occasions = Occasions(np.zeros(70, dtype=int), periods, np.ones(70))
    assert_array_equal(occasions.periods[occasions.of_rows], periods)
    assert_array_equal(occasions.gaps[1:], np.diff(occasions.periods))
    assert set(occasions.gaps[1:]) == {1, 2, 4, 8, 16, 32, 64}
    assert len(occasions) == 1 + sum(gap.bit_count() for gap in range(70))


@pytest.mark.parametrize("block_size", [1, 4, 12, 1000])
@pytest.mark.parametrize("law", [LAW, replace(LAW, transition=None)])
def test_likelihood_and_posterior(law, block_size):
    total, posteriors, n_blocks = 0.0, np.full((14, 6), np.nan), 0
    given_first = np.full((5, 6), np.nan)
    for block, forward in passes(law, block_size):
        smoothed = forward.smoothed()
        total, n_blocks = total + forward.log_likelihood, n_blocks + 1
        posteriors[block.rows] = smoothed.posterior[block.places]
        given_first[block.entities] = smoothed.given_first
    assert n_blocks > 1 or block_size > 4
    assert total == pytest.approx(log_likelihood(law))
    for entity in range(5):
        own, expected = entity == ENTITIES, enumerated(law, entity)[1]
        assert_allclose(posteriors[own], expected)
        first = expected[PERIODS[own].argmin()]
        assert_allclose(given_first[entity] * MASSES.ravel(), first)


def test_moves_are_the_derivatives_by_the_log_transitions():
    moves = sum(forward.smoothed().moves for _, forward in passes(LAW, 12))
    for move, step in zip(moves.flat, 1e-5 * np.eye(9), strict=True):
        up, down = (
            log_likelihood(replace(LAW, transition=TRANSITION * np.exp(change)))
            for change in (step.reshape(3, 3), -step.reshape(3, 3))
        )
        assert move == pytest.approx((up - down) / 2e-5, rel=1e-6)


@pytest.mark.parametrize(
    "weights", [[1], [1, 1], [1, 1, 1, 1, 1], [3, 0, 1, 2], [0, 1, 1, 0]]
)
def test_average_rate(weights):
    weights = np.divide(weights, sum(weights))
    nodes, shares = average_rate(RATES, TRANSITION, weights)
    paths = np.array(list(product(range(3), repeat=len(weights))))
    chances = TRANSITION[paths[:, :-1], paths[:, 1:]].prod(axis=1)
    exact = chances * (paths[:, 0] == np.arange(3)[:, None])
    sums = RATES[paths] @ weights
    assert_allclose(shares.sum(axis=1), 1)
    assert_allclose(shares @ nodes, exact @ sums)
    # Sharing between nodes can only spread a law, and so raise its stop-loss transform.
    for level in np.linspace(0.3, 2.5, 12):
        added = shares @ (nodes - level).clip(0) - exact @ (sums - level).clip(0)
        assert np.all((added > -1e-12) & (added < 0.015 * level))


def test_simple_chains_keep_their_law_and_forget_ever_more_slowly():
    log_rates = np.linspace(-3, 1.5, 12)
    law = gamma_masses(log_rates, 1.0, 0.5)
    chains = list(simple_chains(log_rates, law, longest=10))
    assert_allclose(law @ np.array(chains), [law] * 4, atol=1e-9)
    memories = [-1 / np.log(np.sort(np.linalg.eigvals(c).real)[-2]) for c in chains]
    assert_allclose(memories, [2, 8, 32, 128], rtol=0.2)


@pytest.fixture
def states():
    """Return two entities, seen in the periods 2, 6 and 8, and 0 and 3."""
    rates, rng = np.geomspace(0.01, 20, 60), np.random.default_rng(1)
    laws = special.softmax(rng.normal(size=(3, 2, 60)), axis=(1, 2))
    transition = 0.9 * np.eye(60) + 0.1 * rng.dirichlet(np.ones(60), 60)
    path = {
        "entities": np.array([0, 0, 0, 1, 1]),
        "periods": np.array([2, 6, 8, 0, 3]),
        "means": np.array([1.0, 2.0, 1.5, 0.5, 0.8]),
        "dispersions": np.array([0.2, 0.4, 0.3, 0.5, 0.2]),
    }
    return EntityStates(rates, LAW.log_sizes, laws[2], laws[:2], transition, path)


def test_later_states_follow_by_powers_of_the_transition(states):
    entities = np.array([1, 0, -1, 0, 1, 0, -1, 1])
    periods = np.array([3, 9, 4, 21, 10, 9, -50, 1003])
    laws = states.at(entities, periods)
    for entity, period, group in zip(entities, periods, laws.groups, strict=True):
        expected = states.population
        if entity >= 0:
            ahead = period - [8, 3][entity]
            expected = states.last[entity] @ matrix_power(states.transition, ahead)
        assert_allclose(laws.shares[group], expected)
    steady = replace(states, transition=None, path=None).at(entities, periods)
    everyone = np.array([*states.last, states.population])
    assert_allclose(steady.shares[steady.groups], everyone[entities])


def test_earlier_states_have_the_moments_of_the_path(states):
    laws = states.at(np.array([0, 0, 0, 1, 1]), np.array([-5, 3, 6, -1, 2]))
    shares = laws.shares[laws.groups]
    means, squares = (shares.sum(axis=1) @ laws.rates**k for k in (1, 2))
    assert_allclose(means, [1, 1.25, 2, 0.5, 0.7], rtol=1e-4)
    assert_allclose(squares / means**2 - 1, [0.2, 0.25, 0.4, 0.5, 0.3], atol=0.01)
    assert_allclose(shares.sum(axis=2), states.last[[0, 0, 0, 1, 1]].sum(axis=2))


def test_the_mean_over_periods_is_that_of_each_period(states):
    def mean(laws):
        return (laws.shares.sum(axis=1) @ laws.rates)[laws.groups]

    entities, periods = np.array([0, 0, 0, 1]), np.array([3, 7, 12, 3])
    each = [mean(states.at(entities, periods + t)) for t in range(4)]
    asked = entities, periods, 4
    found = mean(states.averaged(*asked)) * states.corrections(*asked)
    assert_allclose(found, np.mean(each, axis=0))
