"""The Newton step: minimise a convex quadratic above lower bounds."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import lsq_linear, nnls

from skdecompound._utils.typing import Array
from skdecompound.descent._protocol import HessianOperator, optimality_gap

# Up to this size scipy's nnls, which frees one variable at a time, is the fastest.
_NNLS_SIZE = 48
_MAX_WRITTEN_OUT = 5_000
_PATIENT_SIZE = 150
_PATIENT_PIVOTS = 6
_MAX_PIVOTS = 60
_MAX_CG_STEPS = 150
_RIDGE = 1e-12

_Solve = Callable[[Array, Array], Array]


class _Stalled(Exception):
    """A fast method gave up on an ill-conditioned problem."""


def bounded_newton_step(
    hessian: Array | HessianOperator, gradient: Array, floor: Array
) -> Array:
    """Minimise ``gradient @ d + d @ hessian @ d / 2`` over ``d >= floor``."""
    if not isinstance(hessian, np.ndarray):
        with suppress(_Stalled):
            return _pivot(
                hessian, _ConjugateGradients(hessian, len(floor)), gradient, floor
            )
        index = np.arange(len(floor))
        if len(index) > _MAX_WRITTEN_OUT:
            return np.maximum(-gradient / hessian.entries(index, index), floor)
        hessian = hessian.entries(index[:, None], index)
    return _dense_step(hessian, gradient, floor)


def _dense_step(hessian: Array, gradient: Array, floor: Array) -> Array:
    diagonal = np.abs(hessian.diagonal())
    scale = np.sqrt(np.maximum(diagonal, 1e-30 * diagonal.max() or 1.0))
    matrix = hessian / scale / scale[:, None]
    slope, bound = gradient / scale, floor * scale

    def solve(free: Array, rhs: Array) -> Array:
        return lapack.dpotrs(_cholesky(matrix[free][:, free]), rhs)[0]

    step = None
    if len(floor) > _NNLS_SIZE or np.isinf(floor).any():
        with suppress(_Stalled):
            step = _pivot(matrix, solve, slope, bound)
    if step is None:
        step = _least_squares(matrix, slope, bound)
    return np.where(step <= bound, floor, step / scale)


def _cholesky(matrix: Array) -> Array:
    """Factor a matrix of unit diagonal, plus the least ridge that makes it definite."""
    ridge = _RIDGE
    while True:
        shifted = matrix.copy()
        shifted.flat[:: len(matrix) + 1] += ridge
        factor, failed = lapack.dpotrf(shifted.T, overwrite_a=True)
        if not failed:
            return factor
        if not np.isfinite(ridge):
            raise FloatingPointError("The Hessian is not finite.")
        ridge *= 30


def _least_squares(matrix: Array, gradient: Array, floor: Array) -> Array:
    factor = _cholesky(matrix)
    unbounded = np.isinf(floor)
    base = np.where(unbounded, 0.0, floor)
    target = -lapack.dtrtrs(factor, gradient, trans=1)[0] - factor @ base
    # A variable without a bound is the difference of two non-negative ones.
    design = np.concatenate([factor, -factor[:, unbounded]], axis=1)
    solution = _checked_nnls(design, target)
    step = base + solution[: len(floor)]
    step[unbounded] -= solution[len(floor) :]
    return step


def _checked_nnls(design: Array, target: Array) -> Array:
    """Fall back on a slower method when nnls misses, as scipy 1.15's sometimes does."""
    with suppress(RuntimeError):
        solution = nnls(design, target, maxiter=30 * design.shape[1])[0]
        slope = (design @ solution - target) @ design
        if optimality_gap(solution, slope, 0.0) ** 2 <= 1e-14 * (target @ target):
            return solution
    return lsq_linear(design, target, (0, np.inf), "bvls", tol=1e-14).x


def _pivot(
    hessian: Array | HessianOperator, solve: _Solve, gradient: Array, floor: Array
) -> Array:
    """Block principal pivoting: guess which bounds bind, and mend all wrong guesses.

    The last few guesses can take many rounds. On a large problem they are left to the
    next Newton step: bounds are then only added, until the step is feasible.
    """
    free = np.ones(len(floor), dtype=bool)
    step, slope = np.zeros(len(floor)), gradient
    negligible = 1e-3 * np.abs(gradient).max()
    for round_ in range(_MAX_PIVOTS):
        index = np.flatnonzero(free)
        if len(index):
            step[index] += solve(index, -slope[index])
        below = step < floor
        pulled = np.zeros(len(floor), dtype=bool)
        if not free.all():
            slope = gradient + hessian @ step
            pulled = ~free & (slope < -negligible)
        if not (below.any() or pulled.any()):
            return step
        if round_ >= _PATIENT_PIVOTS:
            if len(floor) <= _PATIENT_SIZE:
                break
            if below.any():
                pulled[:] = False
            elif step @ (gradient + slope) < 0:
                return step
        free = (free | pulled) & ~below
        step = np.maximum(step, floor)
        slope = gradient + hessian @ step
    raise _Stalled


class _ConjugateGradients:
    """Solves for the free variables, all to the accuracy that the first solve set."""

    def __init__(self, hessian: HessianOperator, size: int) -> None:
        self.hessian, self.size, self.goal = hessian, size, np.inf

    def __call__(self, free: Array, rhs: Array) -> Array:
        precondition = _markov_preconditioner(self.hessian, free)
        solution, residual, padded = (
            np.zeros(len(free)),
            rhs.copy(),
            np.zeros(self.size),
        )
        direction = precondition(residual)
        energy = residual @ direction
        if self.goal == np.inf:
            self.goal = 1e-6 * energy
        for _ in range(_MAX_CG_STEPS):
            if energy <= self.goal:
                return solution
            padded[free] = direction
            product = (self.hessian @ padded)[free]
            curvature = direction @ product
            if not curvature > 0:
                break
            solution += energy / curvature * direction
            residual -= energy / curvature * product
            preconditioned = precondition(residual)
            previous, energy = energy, residual @ preconditioned
            direction = preconditioned + energy / previous * direction
        raise _Stalled


def _markov_preconditioner(
    hessian: HessianOperator, free: Array
) -> Callable[[Array], Array]:
    """Invert the Hessian as if it were the covariance of a Markov chain along the grid.

    That is exact for a distance between distribution functions, the worst-conditioned
    case.
    """
    variance = hessian.entries(free, free)
    covariance = hessian.entries(free[:-1], free[1:])
    regression = covariance / variance[:-1]
    innovation = np.maximum(
        variance - np.append(0, regression * covariance), 1e-9 * variance
    )

    def precondition(vector: Array) -> Array:
        result = vector.copy()
        result[1:] -= regression * vector[:-1]
        result /= innovation
        result[:-1] -= regression * result[1:]
        return result

    return precondition
