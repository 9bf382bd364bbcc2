import numpy as np
import pytest
from scipy import optimize, stats
from sklearn.exceptions import ConvergenceWarning
from support import CONTINUOUS, INTEGERS, PAPER_GRID, binned

from skdecompound import LikelihoodDecompounder
from skdecompound._paper.cof import CoFLoss
from skdecompound.datasets import make_compound_poisson
from skdecompound.descent import make_step, minimize

solvers = pytest.mark.parametrize("solver", ["newton", "steepest"])


class LeastSquares:
    def __init__(self, rows, columns, seed):
        rng = np.random.default_rng(seed)
        self.design = rng.normal(size=(rows, columns)) / np.sqrt(rows)
        self.target = rng.normal(size=rows) / np.sqrt(rows)

    def value(self, point):
        return np.sum((self.design @ point - self.target) ** 2)

    def gradient(self, point):
        return 2 * self.design.T @ (self.design @ point - self.target)


@pytest.mark.parametrize("seed", range(40))
def test_make_step_solves_the_linear_programme(seed):
    rng = np.random.default_rng(seed)
    masses = rng.exponential(size=6) * rng.integers(2, size=6)
    gradient = rng.normal(rng.choice([-2, 0, 2]), size=6)
    budget = rng.exponential(2)
    best = optimize.linprog(
        np.append(gradient, -gradient),
        A_ub=np.ones((1, 12)),
        b_ub=[budget],
        bounds=[(0, None)] * 6 + [(0, mass) for mass in masses],
    )
    moved = make_step(masses, gradient, budget)
    assert moved.min() >= 0
    assert np.abs(moved - masses).sum() <= budget + 1e-12
    assert gradient @ (moved - masses) == pytest.approx(best.fun, abs=1e-10)


@pytest.mark.parametrize(
    ("solver", "size"),
    [("steepest", 10), ("newton", 10), ("newton", 80), ("newton", 300)],
)
def test_minimum_is_that_of_nnls(solver, size):
    problem = LeastSquares(3 * size, size, seed=size)
    result = minimize(problem, np.ones(size), solver=solver)
    expected = optimize.nnls(problem.design, problem.target)[0]
    np.testing.assert_allclose(result.masses, expected, atol=1e-6)
    assert result.converged
    assert result.gradient.min() >= -1e-7
    assert np.all(np.diff(result.loss_curve) <= 0)
    assert len(result.loss_curve) == result.n_iter + 1


@solvers
def test_scalars_are_free_or_floored(solver):
    problem = LeastSquares(30, 8, seed=3)
    floors = [-np.inf, -np.inf, 0.5]
    result = minimize(
        problem, np.zeros(5), np.ones(3), scalar_floors=floors, solver=solver
    )
    expected = optimize.lsq_linear(
        problem.design, problem.target, ([0] * 5 + floors, np.inf), "bvls"
    ).x
    np.testing.assert_allclose(
        np.append(result.masses, result.scalars), expected, atol=1e-6
    )


def test_matrix_free_steps_reach_the_minimum_of_nnls():
    totals = make_compound_poisson(20_000, stats.expon(), random_state=0)
    loss, zeros = (
        CoFLoss(binned(totals, spacing=0.02, support=(0, 8)), 1),
        np.zeros(400),
    )
    operator = loss.hessian(zeros, np.arange(400))
    assert not isinstance(operator, np.ndarray)
    factor = np.linalg.cholesky(operator.written_out())
    expected = optimize.nnls(factor.T, np.linalg.solve(factor, -loss.gradient(zeros)))[
        0
    ]
    np.testing.assert_allclose(
        minimize(loss, zeros, tol=1e-10).masses, expected, atol=1e-7
    )


@solvers
def test_falling_short_warns(solver, estimator):
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        model = estimator(solver=solver, max_iter=1, tol=1e-12).fit(CONTINUOUS)
    assert not model.converged_
    assert model.n_iter_ == 1
    assert model.optimality_gap_ > 1e-12


class Distance:
    """The squared distance from a measure, with an error added to its gradient."""

    target = np.linspace(1, 2, 30)

    def __init__(self, error):
        self.error = error

    def value(self, point):
        return 1 + np.sum((point - self.target) ** 2) / 2

    def gradient(self, point):
        return point - self.target + self.error(point)

    def hessian(self, point, index):
        return np.eye(len(index))


def test_a_gap_within_the_gradients_rounding_error_has_converged():
    result = minimize(Distance(lambda point: 1e-6 * np.sin(1e15 * point)), np.ones(30))
    assert result.converged
    assert 1e-7 < result.optimality_gap < 1e-5
    np.testing.assert_allclose(result.masses, Distance.target, atol=1e-5)


def test_a_wrong_gradient_stalls():
    with pytest.warns(ConvergenceWarning, match="stalled"):
        result = minimize(Distance(lambda point: 0.01), Distance.target)
    assert not result.converged


def test_the_gap_counts_empty_atoms():
    problem = LeastSquares(30, 10, seed=0)
    with pytest.warns(ConvergenceWarning):
        result = minimize(problem, np.zeros(10), solver="steepest", max_iter=1)
    assert result.optimality_gap >= -result.gradient[result.masses == 0].min() > 0


def test_solvers_agree(estimator):
    extra = {"structure": "free"} if estimator is LikelihoodDecompounder else {}
    newton, steepest = (
        estimator(solver=solver, tol=1e-6, **PAPER_GRID, **extra).fit(INTEGERS)
        for solver in ("newton", "steepest")
    )
    assert newton.levy_measure_.total_variation(steepest.levy_measure_) < 1e-4
    assert newton.n_iter_ < steepest.n_iter_


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"masses": [-1, 1]}, "non-negative"),
        ({"masses": [1], "scalars": [0], "scalar_floors": [1]}, "scalar_floors"),
        ({"masses": [1, 1], "solver": "bfgs"}, "solver must be"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        minimize(LeastSquares(4, 2, seed=0), **arguments)


def test_verbose_prints_each_iteration(capsys):
    result = minimize(LeastSquares(9, 3, seed=0), np.ones(3), verbose=1)
    assert capsys.readouterr().out.count("iteration") == result.n_iter
