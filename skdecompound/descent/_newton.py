"""The default solver: Newton steps on the cone, with a line search."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from skdecompound._utils.typing import Array
from skdecompound.descent._protocol import (
    SUFFICIENT_DECREASE,
    VALUE_NOISE,
    Functional,
    Iterate,
    optimality_gap,
)
from skdecompound.descent._quadratic import bounded_newton_step

_SMALL_GRID = 48
_PATIENCE = 150
_MAX_BACKTRACKS = 40


def go_newton(
    functional: Functional, start: Iterate, lower: Array
) -> Iterator[Iterate]:
    """Yield iterates until no step lowers the functional, or the gap stalls."""
    hessian = getattr(functional, "hessian", partial(_differenced_hessian, functional))
    current: Iterate | None = start
    gap_to_halve, waited = np.inf, 0
    while current is not None and waited < _PATIENCE:
        point, _, gradient = current
        gap = optimality_gap(point, gradient, lower)
        gap_to_halve, waited = (
            (gap, 0) if gap < gap_to_halve / 2 else (gap_to_halve, waited + 1)
        )
        # An empty atom with a positive gradient seldom moves. On a small grid the first
        # step takes it along anyway, and so solves a quadratic problem at once.
        whole = current is start and len(point) <= _SMALL_GRID
        index = np.flatnonzero((point > lower) | (gradient < 0) | whole)
        if not len(index):
            return
        direction = np.zeros(len(point))
        direction[index] = bounded_newton_step(
            hessian(point, index), gradient[index], (lower - point)[index]
        )
        current = _line_search(functional, current, direction, lower)
        if current is not None:
            yield current


def _line_search(
    functional: Functional, current: Iterate, direction: Array, lower: Array
) -> Iterate | None:
    point, value, gradient = current
    slope = gradient @ direction
    noise = VALUE_NOISE * abs(value)
    if not slope < noise:
        return None
    share = 1.0
    if hasattr(functional, "step_limit"):
        share = min(share, functional.step_limit(point, direction))
    for _ in range(_MAX_BACKTRACKS):
        moved = np.where(
            share * direction <= lower - point, lower, point + share * direction
        )
        moved_value = functional.value(moved)
        if -share * slope <= noise and moved_value <= value + noise:
            # Rounding hides so small a gain in the value, but not in the gradient.
            moved_gradient = functional.gradient(moved)
            before = optimality_gap(point, gradient, lower)
            closer = optimality_gap(moved, moved_gradient, lower) < before
            if closer or moved_value < value:
                return Iterate(moved, min(value, moved_value), moved_gradient)
        elif moved_value <= value + 0.25 * share * slope or (
            share < 1 and moved_value <= value + SUFFICIENT_DECREASE * share * slope
        ):
            return Iterate(moved, moved_value, functional.gradient(moved))
        excess = moved_value - value - share * slope
        parabola = -0.5 * share * slope / excess if 0 < excess < np.inf else 0.0
        share *= min(max(parabola, 0.1), 0.7)
    return None


def _differenced_hessian(functional: Functional, point: Array, index: Array) -> Array:
    gradient = functional.gradient(point)[index]
    typical = np.abs(point).mean() or 1.0
    rows = np.empty((len(index), len(index)))
    for row, coordinate in zip(rows, index, strict=True):
        moved = point.copy()
        moved[coordinate] += 1e-7 * max(abs(point[coordinate]), 1e-2 * typical)
        change = functional.gradient(moved)[index] - gradient
        row[:] = change / (moved[coordinate] - point[coordinate])
    return (rows + rows.T) / 2
