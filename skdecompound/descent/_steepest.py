"""The paper's steepest descent: GoSteep and MakeStep."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from skdecompound._utils.columns import as_vector
from skdecompound._utils.parameters import non_negative_number
from skdecompound._utils.typing import Array
from skdecompound.descent._protocol import SUFFICIENT_DECREASE, Functional, Iterate


def make_step(masses: ArrayLike, gradient: ArrayLike, step_size: float) -> Array:
    """Move a measure as steeply downhill as a given budget of mass allows.

    This is the paper's MakeStep. It solves the linear programme: minimise
    ``gradient @ change`` subject to ``abs(change).sum() <= step_size`` and
    ``masses + change >= 0``. Unlike the paper's pseudocode, it takes the mass that it
    removes off the budget, and adds none where no gradient is negative.

    Parameters
    ----------
    masses : array-like of shape (n_atoms,)
        The current non-negative masses.
    gradient : array-like of shape (n_atoms,)
        The gradient function at each atom.
    step_size : float
        The most mass that may be added and removed in all.

    Returns
    -------
    ndarray of shape (n_atoms,)
        The new masses.

    Examples
    --------
    >>> from skdecompound.descent import make_step
    >>> make_step([0.25, 0.5, 0.0], [3.0, 0.5, -1.0], step_size=1.0)
    array([0.  , 0.5 , 0.75])
    """
    point, slope = as_vector(masses, "masses"), as_vector(gradient, "gradient")
    if len(point) != len(slope) or not len(point) or point.min() < 0:
        raise ValueError("Pass non-negative masses, and one gradient value for each.")
    budget = non_negative_number("step_size", step_size)
    return _steepest_move(point, slope, budget, np.zeros(len(point)))


def _steepest_move(point: Array, gradient: Array, budget: float, lower: Array) -> Array:
    receiver = gradient.argmin()
    gain_from_adding = max(-gradient[receiver], 0.0)
    moved = point.copy()
    donors = np.flatnonzero((gradient > gain_from_adding) & (point > lower))
    for donor in donors[np.argsort(-gradient[donors])]:
        room = point[donor] - lower[donor]
        if room > budget:
            moved[donor] -= budget
            return moved
        moved[donor] = lower[donor]
        budget -= room
    if gain_from_adding > 0:
        moved[receiver] += budget
    return moved


def go_steep(functional: Functional, start: Iterate, lower: Array) -> Iterator[Iterate]:
    """Yield iterates until no step lowers the functional."""
    point, value, gradient = start
    budget = 0.1 * (np.abs(point).sum() or 1.0)
    while True:
        moved = _steepest_move(point, gradient, budget, lower)
        slope = gradient @ (moved - point)
        if not slope < 0:
            return
        moved_value = functional.value(moved)
        if moved_value <= value + SUFFICIENT_DECREASE * slope:
            used = np.abs(moved - point).sum()
            point, value, gradient = moved, moved_value, functional.gradient(moved)
            budget = min(budget, 1e6 * used) * 1.5
            yield Iterate(point, value, gradient)
        else:
            budget *= 0.4
