"""The loop that both solvers share: stopping, history and warnings."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning

from skdecompound._utils import parameters
from skdecompound._utils.columns import as_numbers, as_vector
from skdecompound._utils.doubts import warn
from skdecompound._utils.parallel import single_threaded_blas
from skdecompound._utils.typing import Array
from skdecompound.descent._newton import go_newton
from skdecompound.descent._protocol import (
    VALUE_NOISE,
    Functional,
    Iterate,
    optimality_gap,
)
from skdecompound.descent._steepest import go_steep

_SOLVERS = {"newton": go_newton, "steepest": go_steep}
_NUDGE = 1e-13  # relative: it changes how a gradient is rounded, and little else
_ROUNDING_MARGIN = 3  # one nudge is a single draw of the rounding error


@dataclass(frozen=True, eq=False)
class DescentResult:
    """Where `minimize` ended, and how it got there.

    Attributes
    ----------
    masses : ndarray of shape (n_atoms,)
        The measure found.
    scalars : ndarray of shape (n_scalars,)
        The extra scalars found.
    loss : float
        The functional there.
    loss_curve : ndarray of shape (n_iter + 1,)
        The functional at the start and after each iteration.
    gradient : ndarray of shape (n_atoms,)
        The gradient function: at a minimum it is non-negative everywhere, and zero
        wherever there is mass.
    optimality_gap : float
        The worst violation of those conditions, the scalars' included.
    n_iter : int
        The number of iterations, at least 1.
    converged : bool
        Whether the gap is within the tolerance, or the gradient's rounding error.

    Examples
    --------
    >>> from types import SimpleNamespace
    >>> from skdecompound.descent import minimize
    >>> square = SimpleNamespace(value=lambda m: m @ m, gradient=lambda m: 2 * m)
    >>> result = minimize(square, [1.0, 2.0])
    >>> result.converged, float(result.loss_curve[0])
    (True, 5.0)
    """

    masses: Array
    scalars: Array
    loss: float
    loss_curve: Array
    gradient: Array
    optimality_gap: float
    n_iter: int
    converged: bool


@dataclass(frozen=True)
class Descent:
    """Checked solver settings. Calling them runs the solver, without warnings."""

    solver: str = "newton"
    tol: float = 1e-7
    max_iter: int = 100_000
    verbose: int = 0

    def __post_init__(self) -> None:
        parameters.option("solver", self.solver, _SOLVERS)
        parameters.non_negative_number("tol", self.tol)
        parameters.whole_number("max_iter", self.max_iter)
        if not isinstance(self.verbose, bool):
            parameters.whole_number("verbose", self.verbose, 0)

    def __call__(
        self, functional: Functional, start: Array, scalar_floors: ArrayLike = ()
    ) -> DescentResult:
        n_atoms = len(start) - np.size(scalar_floors)
        lower = np.concatenate([np.zeros(n_atoms), scalar_floors])
        current = Iterate(start, functional.value(start), functional.gradient(start))
        solve = _SOLVERS[self.solver]
        gap = optimality_gap(start, current.gradient, lower)
        # A start that is only just within tol still gets one step.
        is_optimal = not gap > 1e-6 * self.tol
        iterates = iter(()) if is_optimal else solve(functional, current, lower)
        curve, reachable, is_measured = [current.value], self.tol, False
        for iteration in range(1, self.max_iter + 1):
            previous, current = current, next(iterates, current)
            last_gap, gap = gap, optimality_gap(current.point, current.gradient, lower)
            curve.append(current.value)
            if self.verbose:
                print(f"iteration {iteration}: loss {current.value:.9g}, gap {gap:.3g}")
            is_flat = previous.value - current.value <= VALUE_NOISE * abs(current.value)
            if is_flat and gap > max(self.tol, last_gap / 2) and not is_measured:
                reachable = max(self.tol, _rounding_error(functional, current, lower))
                is_measured = True
            if gap <= reachable or current is previous:
                break
        return DescentResult(
            masses=current.point[:n_atoms],
            scalars=current.point[n_atoms:],
            loss=float(current.value),
            loss_curve=np.array(curve),
            gradient=current.gradient[:n_atoms],
            optimality_gap=gap,
            n_iter=iteration,
            converged=bool(gap <= reachable),
        )

    def warn_if_short(self, result: DescentResult) -> None:
        if result.converged:
            return
        ran_out = result.n_iter == self.max_iter
        remedy = "Raise max_iter or tol" if ran_out else "It has stalled: raise tol"
        other = ", or use solver='newton'" if self.solver == "steepest" else ""
        warn(
            f"The descent did not converge: after {result.n_iter} iteration(s) the "
            f"optimality gap is {result.optimality_gap:.2g}, above tol={self.tol:g}. "
            f"{remedy}{other}.",
            ConvergenceWarning,
        )


def _rounding_error(functional: Functional, current: Iterate, lower: Array) -> float:
    """Measure the least gap that rounding allows, from the gradient at a nudged point.

    It can exceed any usual tolerance. A likelihood's gradient divides by probabilities,
    and an FFT gives one of 1e-11 to only three digits.
    """
    point, _, gradient = current
    nudged = functional.gradient(point + _NUDGE * np.abs(point))
    errors = np.abs(nudged - gradient)[(point > lower) | (gradient < 0)]
    return _ROUNDING_MARGIN * float(errors.max(initial=0.0))


def minimize(
    functional: Functional,
    masses: ArrayLike,
    scalars: ArrayLike = (),
    *,
    scalar_floors: ArrayLike | None = None,
    solver: str = "newton",
    tol: float = 1e-7,
    max_iter: int = 100_000,
    verbose: int = 0,
) -> DescentResult:
    """Find a local minimum of a functional over non-negative measures on a grid.

    Parameters
    ----------
    functional : Functional
        An object with ``value(point)`` and ``gradient(point)``, where a point is the
        masses followed by the scalars.
    masses : array-like of shape (n_atoms,)
        The starting measure.
    scalars : array-like of shape (n_scalars,), default=()
        Starting values of extra parameters, such as a drift.
    scalar_floors : array-like of shape (n_scalars,), default=None
        A lower bound for each scalar, ``-np.inf`` for none. By default all are free.
    solver : {"newton", "steepest"}, default="newton"
        Newton steps on the cone, or the paper's GoSteep.
    tol : float, default=1e-7
        Stop when the gradient is above ``-tol`` on the whole grid, and within ``tol``
        of zero wherever there is mass. Scale the functional to be of order 1. If
        the gradient's rounding error is larger, that takes the place of ``tol``.
    max_iter : int, default=100_000
        The most iterations. Newton needs about ten, and stops if it stalls.
    verbose : int, default=0
        If positive, print each iteration.

    Returns
    -------
    DescentResult
        The minimum and its history.

    Warns
    -----
    ConvergenceWarning
        If the conditions are not met at the end.

    Examples
    --------
    The measure nearest to a signed one, after a free shift that costs its square:

    >>> import numpy as np
    >>> from skdecompound.descent import minimize
    >>> class Shifted:
    ...     def residual(self, point):
    ...         return point[:2] + point[2] - np.array([1.0, -1.0])
    ...
    ...     def value(self, point):
    ...         return (np.sum(self.residual(point) ** 2) + point[2] ** 2) / 2
    ...
    ...     def gradient(self, point):
    ...         residual = self.residual(point)
    ...         return np.append(residual, residual.sum() + point[2])
    >>> result = minimize(Shifted(), masses=[1.0, 1.0], scalars=[0.0])
    >>> result.masses.round(4), result.scalars.round(4)
    (array([1.5, 0. ]), array([-0.5]))
    """
    descent = Descent(solver, tol, max_iter, verbose)
    measure, extras = as_vector(masses, "masses"), as_vector(scalars, "scalars")
    floors = np.full(len(extras), -np.inf)
    if scalar_floors is not None:
        floors = np.atleast_1d(as_numbers(scalar_floors, "scalar_floors"))
    if floors.shape != extras.shape or not np.all(floors <= extras):
        raise ValueError("scalar_floors must hold one bound at or below each scalar.")
    start = np.concatenate([measure, extras])
    if not len(start) or np.any(measure < 0):
        raise ValueError("masses must be one non-negative number for each atom.")
    gradient = functional.gradient(start)
    if np.shape(gradient) != start.shape:
        raise ValueError(
            f"gradient returned shape {np.shape(gradient)}; it must return an array "
            f"with one value for each of the {len(start)} masses and scalars."
        )
    if not np.isfinite(functional.value(start) + np.sum(gradient)):
        raise ValueError("The functional is not finite at the start. Start elsewhere.")
    with single_threaded_blas():
        result = descent(functional, start, floors)
    descent.warn_if_short(result)
    return result
