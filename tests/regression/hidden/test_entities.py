"""What follows from the stored laws of entities, for any period."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.linalg import matrix_power
from numpy.testing import assert_allclose
from scipy import sparse, special

from skdecompound._regression.hidden.entities import EntityStates
from skdecompound._regression.hidden.law import HiddenLaw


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
    last = sparse.csr_array(laws[:2].reshape(2, -1))
    law = HiddenLaw(np.log(rates), np.array([-0.5, 0.5]), laws[2], transition)
    return EntityStates(law, last, path)


def last_laws(states):
    return states.last.toarray().reshape(2, 2, 60)


def test_later_states_follow_by_powers_of_the_transition(states):
    entities = np.array([1, 0, -1, 0, 1, 0, -1, 1])
    periods = np.array([3, 9, 4, 21, 10, 9, -50, 1003])
    laws = states.at(entities, periods)
    for entity, period, group in zip(entities, periods, laws.groups, strict=True):
        expected = states.population
        if entity >= 0:
            ahead = period - [8, 3][entity]
            expected = last_laws(states)[entity] @ matrix_power(
                states.transition, ahead
            )
        assert_allclose(laws.shares[group], expected)
    steady = EntityStates(replace(states.law, transition=None), states.last)
    steady = steady.at(entities, periods)
    everyone = np.array([*last_laws(states), states.population])
    assert_allclose(steady.shares[steady.groups], everyone[entities])


def test_earlier_states_have_the_moments_of_the_path(states):
    laws = states.at(np.array([0, 0, 0, 1, 1]), np.array([-5, 3, 6, -1, 2]))
    shares = laws.shares[laws.groups]
    means, squares = (shares.sum(axis=1) @ states.rates**k for k in (1, 2))
    assert_allclose(means, [1, 1.25, 2, 0.5, 0.7], rtol=1e-4)
    assert_allclose(squares / means**2 - 1, [0.2, 0.25, 0.4, 0.5, 0.3], atol=0.01)
    assert_allclose(shares.sum(axis=2), last_laws(states)[[0, 0, 0, 1, 1]].sum(axis=2))


@pytest.mark.parametrize("length", [1, 4])
def test_mean_rates_are_those_of_the_laws(states, length):
    entities, periods = np.array([0, 0, 0, 1, -1]), np.array([3, 7, 12, 3, 5])
    each = (states.at(entities, periods + step) for step in range(length))
    expected = np.mean([own.shares[own.groups] @ states.rates for own in each], axis=0)
    found = states.mean_rates(entities, periods, np.full(5, length))
    assert_allclose(found, expected, rtol=1e-4)
