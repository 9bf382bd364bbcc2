"""Newton's step, its prior and its errors, against dense algebra."""

from itertools import starmap

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse, stats

from skdecompound._regression.fit import em
from skdecompound._regression.fit import means as tweedie
from skdecompound._regression.fit.design import Design
from skdecompound._regression.fit.errors import Errors
from skdecompound._regression.fit.model import Model, Settings
from skdecompound._regression.fit.monotone import Bounds
from skdecompound._regression.fit.newton import (
    Expansion,
    convex_curvatures,
    quadratic_at,
)
from skdecompound._regression.fit.panel import Panel
from skdecompound._regression.fit.prior import Prior
from skdecompound._regression.fit.start import Guess, first_jumps
from skdecompound._regression.hidden.law import NO_FACTORS, HiddenLaw
from skdecompound._sample.grid import Request


def panel_of(X, totals=None, curves=(), **entities):
    ones = np.ones(X.shape[0])
    design, totals = Design(X, ones, curves=curves), ones if totals is None else totals
    return Panel(design, totals, ones, ones, np.nan * ones, ones < 0, **entities)


def least_squares(panel, y, point):
    """Return the expansion of normal errors of variance one."""
    residuals = y - panel.design.matrix @ point[0]
    return Expansion(
        -residuals @ residuals / 2, residuals[None], np.ones((1, 1, len(y)))
    )


def wide_book():
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.normal(size=300), np.eye(40)[np.arange(300) % 40]])
    roots = rng.normal(size=(2, 2, 300))
    curvatures = np.einsum("ikn,jkn->ijn", roots, roots)
    expansion = Expansion(0.0, rng.normal(size=(2, 300)), curvatures)
    return panel_of(X), rng.normal(size=(2, 42)), expansion


@pytest.mark.parametrize("are_joined", [False, True])
def test_a_wide_category_gives_what_a_dense_inverse_does(are_joined):
    panel, point, expansion = wide_book()
    if are_joined:  # as by hidden factors
        expansion = expansion._replace(explained=lambda *_: np.full((84, 84), 1e-3))
    quadratic = quadratic_at(panel, point, expansion, expansion.curvatures)
    assert sparse.issparse(quadratic.information) != are_joined
    precisions = np.random.default_rng(1).uniform(1, 9, (2, 42))
    found, covariance = quadratic.posterior(precisions)
    assert covariance.factor.shape == (84, 84 if are_joined else 4)

    total = quadratic.information @ np.eye(84) + np.diag(precisions.ravel())
    inverse = np.linalg.inv(total)
    step = inverse @ (quadratic.score - precisions * point).ravel()
    assert_allclose((found - point).ravel(), step, atol=1e-6)
    assert_allclose(covariance.written_out(), inverse, atol=1e-7)
    assert_allclose(covariance.times(np.eye(84)), inverse, atol=1e-7)
    assert_allclose(covariance.diagonal(), inverse.diagonal(), atol=1e-7)
    assert covariance.log_determinant == pytest.approx(-np.linalg.slogdet(total)[1])


def test_convex_curvatures_keep_their_sum_and_spare_zeros():
    rng = np.random.default_rng(0)
    rows, weights = rng.normal(size=(2, 2, 200)), rng.uniform(1, 2, 200)
    rows = rows + rows.swapaxes(0, 1) + np.eye(2)[..., None]
    rows[..., :50] = np.diag([0.3, 0])[..., None]
    convex = convex_curvatures(rows, weights)
    assert (
        np.linalg.eigvalsh(rows.T).min()
        < -1
        < -1e-12
        < np.linalg.eigvalsh(convex.T).min()
    )
    assert_allclose(convex @ weights, rows @ weights)
    assert_allclose(convex[..., :50], rows[..., :50])


def test_a_lone_terms_penalty_maximises_the_marginal_likelihood():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(80, 8))
    X -= X.mean(axis=0)
    y, point = X @ rng.normal(0, 0.2, 8) + rng.normal(size=80), np.full((1, 9), 0.1)
    panel = panel_of(X, curves=[np.arange(8)])
    expansion, prior = (
        least_squares(panel, y, point),
        Prior.first(panel.design, (None,)),
    )
    quadratic = quadratic_at(panel, point, expansion, expansion.curvatures)
    for _ in range(50):
        prior = prior.learned(quadratic)

    def evidence(variance):
        return stats.multivariate_normal.logpdf(y, cov=np.eye(80) + variance * X @ X.T)

    best = optimize.minimize_scalar(lambda v: -evidence(v), bounds=(1e-4, 1)).x
    assert_allclose(prior.of_columns, best, rtol=0.02)
    # The GLM's test rests on this Bayes factor.
    found = quadratic.posterior(prior.precisions(1))[0]
    gain = least_squares(
        panel, y - y.mean(), found - found * np.eye(1, 9)
    ).log_likelihood
    gain += (y - y.mean()) @ (y - y.mean()) / 2 - prior.penalty(found)
    gain += tweedie._log_shrinkage(quadratic, prior) / 2
    assert gain == pytest.approx(evidence(prior.of_columns[0, 0]) - evidence(0))


def test_errors_are_the_sandwich_of_a_fit_without_that_penalty():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(4000, 1))
    y, point = X[:, 0] * (1 + rng.normal(size=4000)), np.zeros((1, 2))
    panel = panel_of(X)
    prior = Prior.first(panel.design, (4000.0,))
    errors = Errors.at(panel, point, least_squares(panel, y, point), prior)
    x, found = panel.design.matrix[:, 1], errors.intervals(0)
    assert prior.freedoms(errors.quadratic)[0, 1] == pytest.approx(0.5)
    assert found.centres == pytest.approx(x @ y / 4000)
    assert found.errors == pytest.approx(np.linalg.norm(x * y) / 4000, rel=1e-3)
    assert found.plain == pytest.approx(4000**-0.5)


MASSES = np.array([[0.1, 0.3, 0.1], [0.2, 0.1, 0.2]])
DRIFTING = HiddenLaw(
    np.array([-0.5, 0.0, 0.75]),
    np.array([-0.25, 0.5]),
    MASSES,
    0.7 * np.eye(3) + 0.3 * MASSES.sum(axis=0),
)


@pytest.mark.parametrize("law", [NO_FACTORS, DRIFTING])
def test_descent_ends_lower_and_where_the_gradient_vanishes(law, monkeypatch):
    monkeypatch.setattr(em, "_SHORT_STEPS", (1e-3, 1e-3))
    monkeypatch.setattr(em, "_IDLE_ROUNDS", 50)
    monkeypatch.setattr(em, "_levelled", lambda panel, start, step, _: start + step)
    rng, rows = np.random.default_rng(0), np.arange(40)
    X, totals = rng.integers(3, size=(40, 2)) * 1.0, rng.gamma(2 * rng.poisson(1.2, 40))
    panel = panel_of(X, totals, entities=rows // 5, periods=rows % 5)
    prior, start = Prior.first(panel.design, (3.0, 5.0)), rng.normal(0, 0.2, (2, 3))
    model = Model(start, prior, first_jumps(panel, Guess.of(panel, 0.0), False), law)
    settings = Settings(prior.ridges, (1, 1), Request(), "auto", None, 50, int, starmap)

    before = em.expect(model, panel, settings, em.NO_LAW).expansion
    fit = em.converge(model, panel, settings, em.NO_LAW, tolerance=0.05)
    after, point = fit.expected.expansion, fit.model.coefficients
    gain = after.log_likelihood - before.log_likelihood
    assert fit.settled and gain > prior.penalty(point) - prior.penalty(start)
    pull = prior.precisions(2) * point
    assert_allclose(after.scores @ panel.design.matrix, pull, atol=0.02)


def test_the_line_search_rescues_steps_that_overshoot(monkeypatch):
    """Newton's full steps on a sum of log cosh go back and forth for ever."""
    totals, centres = np.random.default_rng(0).normal(0, 0.01, 20), []

    class LogCosh:
        panel = panel_of(np.empty((20, 0)))
        own = flat = np.array([[0.4]])
        bounds = Bounds(panel.design.rises, np.empty(0))

        def expansion(self, point):
            gaps = 10 * (totals - point[0, 0])
            slopes, curvatures = 10 * np.tanh(gaps), 100 / np.cosh(gaps) ** 2
            value = -np.log(np.cosh(gaps)).sum()
            return Expansion(value, slopes[None], curvatures[None, None])

    def watched(panel, point, expansion, prior, bounds, step=tweedie.newton_step):
        centres.append(expansion.log_likelihood)
        return step(panel, point, expansion, prior, bounds)

    monkeypatch.setattr(tweedie, "newton_step", watched)
    prior = Prior.first(LogCosh.panel.design, (1.0,))
    found = tweedie._maximum(LogCosh(), np.zeros((1, 1)), prior)[0]
    assert 2 < len(centres) < 10 and np.all(np.diff(centres) > 0)
    assert found[0, 0] == pytest.approx(totals.mean(), abs=1e-3)
