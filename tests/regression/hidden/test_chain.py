"""The hidden chain's recursions, against sums over every sequence of states."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from numpy.linalg import matrix_power
from numpy.testing import assert_allclose, assert_array_equal

from skdecompound._regression.hidden.chain import Chain, Emissions, Occasions
from skdecompound._regression.hidden.law import (
    HiddenLaw,
    average_nodes,
    average_rates,
    first_transition,
    fitted_transition,
    gamma_masses,
    keeping_law,
)

RNG = np.random.default_rng(0)
RATES = np.array([0.3, 1.0, 2.5])
TRANSITION = 0.7 * np.eye(3) + 0.3 * RNG.dirichlet(np.ones(3), 3)
MASSES = RNG.dirichlet(np.ones(6)).reshape(2, 3)
LAW = HiddenLaw(np.log(RATES), np.array([-0.5, 0.5]), MASSES, TRANSITION)

# Entities of unequal length, gaps of 3, 5, 6, 7 and 11, and two rows in one period.
HISTORIES = [[2, 3, 10], [5], [0, 3, 3, 14], [1, 7], [4, 9, 10, 12]]
ENTITIES = np.repeat(np.arange(5), [len(h) for h in HISTORIES])
PERIODS = np.concatenate(HISTORIES)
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


def chains(law, n_blocks):
    occasions = Occasions(ENTITIES, PERIODS * law.drifts, WEIGHTS)
    for entities in np.array_split(np.array([3, 0, 4, 1, 2]), n_blocks):
        block = occasions.block(entities)
        logs = np.zeros((len(block.occasions), 6))
        weighted = LOGS * occasions.row_weights[:, None]
        np.add.at(logs, block.places, weighted[block.rows])
        logs, patterns = np.unique(logs, axis=0, return_inverse=True)
        peaks, patterns = logs.max(axis=1), patterns.ravel()
        values = np.exp(logs - peaks[:, None], dtype=np.float32)
        emissions = Emissions(values, patterns, peaks[patterns])
        transition = law.transition if law.drifts else np.eye(3)
        weights = occasions.entity_weights[block.entities]
        yield Chain(block, emissions, transition, weights)


def test_empty_occasions_cut_every_gap_into_powers_of_two():
    periods = np.arange(70).cumsum()
    occasions = Occasions(np.zeros(70, dtype=int), periods, np.ones(70))
    assert_array_equal(occasions.periods[occasions.of_rows], periods)
    assert_array_equal(occasions.gaps[1:], np.diff(occasions.periods))
    assert set(occasions.gaps[1:]) == {1, 2, 4, 8, 16, 32, 64}
    assert len(occasions) == 1 + sum(gap.bit_count() for gap in range(70))


@pytest.mark.parametrize("n_blocks", [1, 2, 5])
@pytest.mark.parametrize("law", [LAW, replace(LAW, transition=None)])
def test_likelihood_and_posterior(law, n_blocks):
    total, posteriors = 0.0, np.full((14, 6), np.nan)
    given_first, lasts = np.full((2, 5, 6), np.nan)
    for chain in chains(law, n_blocks):
        block, found = chain.block, chain.smoothed(MASSES.ravel())
        total += found.log_likelihood
        posteriors[block.rows] = found.laws[block.places]
        given_first[block.entities] = found.given_first
        lasts[block.entities] = chain.filtered(MASSES.ravel())[block.lasts]
    assert total == pytest.approx(log_likelihood(law), rel=1e-5)
    for entity in range(5):
        expected = enumerated(law, entity)[1]
        assert_allclose(posteriors[entity == ENTITIES], expected, rtol=1e-4)
        assert_allclose(given_first[entity] * MASSES.ravel(), expected[0], rtol=1e-4)
        assert_allclose(lasts[entity], expected[-1], rtol=1e-4)


def test_moves_are_the_derivatives_by_the_log_transitions():
    moves = sum(chain.smoothed(MASSES.ravel()).moves for chain in chains(LAW, 2))
    for move, step in zip(moves.flat, 1e-5 * np.eye(9), strict=True):
        up, down = (
            log_likelihood(replace(LAW, transition=TRANSITION * np.exp(change)))
            for change in (step.reshape(3, 3), -step.reshape(3, 3))
        )
        assert move == pytest.approx((up - down) / 2e-5, rel=1e-4)


@pytest.mark.parametrize(
    "weights", [[1], [1, 1], [1, 1, 1, 1, 1], [3, 0, 1, 2], [0, 1, 1, 0]]
)
def test_average_rate(weights):
    weights = np.divide(weights, sum(weights))
    (shares,) = average_rates(RATES, TRANSITION, weights, [len(weights)])
    nodes = average_nodes(RATES)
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


LOG_RATES = np.linspace(-3, 1.5, 20)


def test_a_chain_can_be_made_to_keep_a_law():
    law = gamma_masses(LOG_RATES, 1.0, 0.5)
    chain = keeping_law(first_transition(LOG_RATES), law)
    assert_allclose(chain.sum(axis=1), 1)
    assert_allclose(law @ chain, law, atol=1e-12)


def test_many_moves_give_their_own_transition_and_none_the_prior():
    steps = 0.8 * np.eye(20) + 0.15 * np.eye(20, k=-1) + 0.05 * np.eye(20, k=1)
    found = fitted_transition(LOG_RATES, 1e5 * steps)
    assert_allclose(found[6:14], steps[6:14], atol=1e-3)
    assert found.min() > 0
    assert_allclose(
        fitted_transition(LOG_RATES, 0 * steps), first_transition(LOG_RATES)
    )
