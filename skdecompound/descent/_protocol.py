"""What the solvers ask of a functional, and the optimality conditions they stop on."""

from typing import NamedTuple, Protocol

import numpy as np

from skdecompound._utils.typing import Array

SUFFICIENT_DECREASE = 1e-4
# Relative. A likelihood is no more exact than this, if it has a very improbable row.
VALUE_NOISE = 1e-8


class Functional(Protocol):
    """A differentiable function of a measure on a grid; no need to inherit from it.

    A *point* is one vector: the masses of the atoms, then any extra scalars.

    Two further methods are optional, and used by the Newton solver alone.
    ``hessian(point, index)`` returns the rows and columns ``index`` of the Hessian,
    or of a positive semi-definite stand-in such as Gauss-Newton's; without it the
    solver takes differences of the gradient. ``step_limit(point, direction)``
    returns the largest share of a step that is worth trying.

    Examples
    --------
    >>> import numpy as np
    >>> from skdecompound.descent import minimize
    >>> class Distance:
    ...     target = np.array([2.0, -1.0])
    ...
    ...     def value(self, point):
    ...         return np.sum((point - self.target) ** 2)
    ...
    ...     def gradient(self, point):
    ...         return 2 * (point - self.target)
    >>> minimize(Distance(), [1.0, 1.0]).masses.round(6)
    array([2., 0.])
    """

    def value(self, point: Array) -> float:
        """Return the functional at a point."""

    def gradient(self, point: Array) -> Array:
        """Return the gradient function at each atom, then each scalar's derivative."""


class HessianOperator(Protocol):
    """A Hessian too large to write out, which ``hessian`` may return instead."""

    def __matmul__(self, vector: Array) -> Array: ...

    def entries(self, rows: Array, columns: Array) -> Array: ...


class Iterate(NamedTuple):
    point: Array
    value: float
    gradient: Array


def optimality_gap(point: Array, gradient: Array, lower: Array | float) -> float:
    """Measure the worst violation of Theorem 1, over empty atoms as well as full."""
    violation = np.where(point > lower, np.abs(gradient), -gradient)
    return float(violation.max(initial=0.0))
