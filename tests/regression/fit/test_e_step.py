"""The E-step, against sums over states and against finite differences."""

from dataclasses import replace
from itertools import product, starmap

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse

from skdecompound._regression.fit import e_step as module
from skdecompound._regression.fit.design import Design, block_product
from skdecompound._regression.fit.e_step import Wanted, e_step
from skdecompound._regression.fit.newton import explained_information
from skdecompound._regression.fit.panel import Panel
from skdecompound._regression.fit.start import Guess, first_jumps
from skdecompound._regression.hidden.chain import Occasions
from skdecompound._regression.hidden.law import HiddenLaw, autocorrelation
from skdecompound._regression.jumps.row_likelihood import Reach

STEADY = HiddenLaw(
    np.array([-0.5, 0.0, 0.75]),
    np.array([-0.25, 0.5]),
    np.array([[0.1, 0.3, 0.1], [0.2, 0.1, 0.2]]),
)
DRIFTING = replace(STEADY, transition=0.7 * np.eye(3) + 0.3 * STEADY.masses.sum(axis=0))

# 40 weighted rows of 8 entities; some have known counts, and some are alike.
RNG = np.random.default_rng(0)
X, COUNTS = RNG.integers(3, size=(40, 2)) * 1.0, RNG.poisson(1.2, 40)
WEIGHTS, ENTITIES = RNG.uniform(1, 2, 40), np.arange(40) // 5
PANEL = Panel(
    Design(X, WEIGHTS),
    np.ceil(RNG.gamma(2 * COUNTS)),
    WEIGHTS,
    np.ones(40),
    np.where(RNG.random(40) < 0.3, COUNTS, np.nan),
    np.zeros(40, bool),
    ENTITIES,
    np.sort(RNG.integers(12, size=(8, 5))).ravel(),
)
POINT = RNG.normal(0, 0.2, (2, 3))
EVERY_STATE = np.array([[0, 2], [0, 3]])[..., None].repeat(8, axis=2)


@pytest.fixture(params=[False, True], ids=["scaled", "rounded"])
def jumps(request):
    return first_jumps(PANEL, Guess.of(PANEL, 1.0), request.param)


def statistics(jumps, law, point=POINT, windows=EVERY_STATE):
    rows = PANEL.histories(point, law.drifts)
    return e_step(jumps, law, rows, windows, Wanted(n_scores=2, n_draws=2), starmap)


def likelihood_of(jumps):
    shifts = np.array([-1.0, 1.0])
    reach = Reach(PANEL.predictors(POINT), shifts, shifts)
    return jumps.likelihood(PANEL.totals, PANEL.counts, reach, PANEL.censored)


def differences(function, step):
    steps = step * np.eye(6).reshape(6, 2, 3)
    changes = [function(POINT + own) - function(POINT - own) for own in steps]
    return np.array(changes) / (2 * step)


def test_derivatives_without_hidden_factors(jumps):
    rows, matrix = likelihood_of(jumps), PANEL.design.matrix

    def at(point):
        return rows.derivatives(PANEL.predictors(point))

    def gradient(point):
        return (at(point).scores * WEIGHTS @ matrix).ravel()

    expected = differences(lambda point: at(point).values @ WEIGHTS, 1e-3)
    assert_allclose(gradient(POINT), expected, atol=0.01)
    # The curvature of rounded jumps leaves out a term of mean zero in the sizes' block.
    own = slice(3 if jumps.law.unit else 6)
    information = block_product(matrix, at(POINT).curvatures * WEIGHTS)
    assert_allclose(information[own], -differences(gradient, 1e-3)[own], atol=0.1)


def test_the_likelihood_sums_over_each_entitys_states(jumps):
    rows, predictors = likelihood_of(jumps), PANEL.predictors(POINT)
    logs = [
        rows.derivatives(predictors + np.array([[z], [w]])).values
        for w, z in product(STEADY.log_sizes, STEADY.log_rates)
    ]
    expected, found = 0.0, statistics(jumps, STEADY)
    for entity, last in enumerate(found.states.toarray()):
        own = WEIGHTS * (entity == ENTITIES)
        chances = np.exp(np.array(logs) @ own / own.max()) * STEADY.masses.ravel()
        expected += own.max() * np.log(chances.sum())
        assert_allclose(last, chances / chances.sum(), atol=0.01)
    # Each row is read from a tangent plane, which errs by under 1%.
    assert found.log_likelihood == pytest.approx(expected, abs=0.01 * WEIGHTS.sum())


@pytest.mark.parametrize("law", [STEADY, DRIFTING])
def test_scores_are_the_gradient_of_the_likelihood(jumps, law):
    found = statistics(jumps, law).scores * WEIGHTS @ PANEL.design.matrix
    expected = differences(lambda at: statistics(jumps, law, at).log_likelihood, 0.1)
    assert_allclose(found.ravel(), expected, atol=0.05 * np.abs(expected).max())


def test_the_statistics_of_chunks_add_up(jumps, monkeypatch):
    whole = statistics(jumps, DRIFTING)
    monkeypatch.setattr(module, "_CHUNK_ROWS", 12)
    assert len(list(module.chunks(PANEL.histories(POINT, True)))) == 4
    parts = statistics(jumps, DRIFTING)
    for name in "log_likelihood", "occupancy", "moves", "moments", "scores":
        assert_allclose(getattr(parts, name), getattr(whole, name), 0.02, 0.02)
    assert parts.pseudo_rows.weights.sum() == pytest.approx(WEIGHTS.sum())


@pytest.mark.parametrize("drifts", [False, True])
def test_windows_only_save_time(jumps, drifts):
    nodes, masses = np.arange(-16, 17) / 4, np.full((33, 33), 33.0**-2)
    steps = np.exp(-8 * np.abs(nodes - nodes[:, None]))
    law = HiddenLaw(
        nodes, nodes, masses, steps / steps.sum(1)[:, None] if drifts else None
    )
    whole = statistics(jumps, law, windows=np.array([[[0] * 8, [33] * 8]] * 2))
    assert np.prod(np.diff(whole.windows, axis=1), axis=0).mean() < 0.5 * 33**2
    for windows in None, whole.windows:
        found = statistics(jumps, law, windows=windows)
        assert found.log_likelihood == pytest.approx(whole.log_likelihood, abs=0.1)
        assert_allclose(found.moments[4], whole.moments[4], rtol=0.02)


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("law", [STEADY, DRIFTING])
def test_explained_information_is_a_schur_complement(law, container):
    occasions = Occasions(ENTITIES, PANEL.periods * law.drifts, WEIGHTS)
    X = PANEL.design.matrix
    roots = np.random.default_rng(0).normal(size=(2, 2, 40))
    curvatures = np.einsum("ikn,jkn->ijn", roots, roots)

    def variance(logs, masses):
        factors = np.exp(logs) / (masses @ np.exp(logs))
        return min(np.cov(x, aweights=masses, ddof=0) for x in (logs, factors))

    entities, rates = occasions.entities, law.masses.sum(axis=0)
    covariance = (entities == entities[:, None]) / occasions.entity_weights[entities]
    if law.transition is not None:
        assert autocorrelation(law.log_rates, rates, law.transition) == pytest.approx(
            0.7
        )
        covariance *= 0.7 ** np.abs(occasions.periods - occasions.periods[:, None])
    sizes = variance(law.log_sizes, law.masses.sum(axis=1)) / occasions.entity_weights
    prior = linalg.block_diag(
        variance(law.log_rates, rates) * covariance, np.diag(sizes)
    )
    indicators = linalg.block_diag(
        np.eye(len(occasions))[occasions.of_rows], np.eye(8)[ENTITIES]
    )
    h = np.block([[np.diag(entry) for entry in row] for row in curvatures])
    cross = indicators.T @ h @ linalg.block_diag(X, X)
    joint = np.linalg.inv(prior) + indicators.T @ h @ indicators
    found = explained_information(
        container(X), occasions, law, law.masses, curvatures, 2
    )
    assert_allclose(found, cross.T @ np.linalg.solve(joint, cross), rtol=1e-3)
