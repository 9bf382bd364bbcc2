"""Functions of two variables, tabulated on a regular grid.

A table holds several functions f_j(x, v), with values of the shape (n_functions, len(x
axis), len(v axis)). Beyond the grid, and along an axis of one node, they are constant.
It is read in two ways:

- `at` gives a point's value and derivatives as those of one cubic spline, which is
  what Newton's method needs. Each is a weighted sum of 4 x 4 spline coefficients.
- `near` gives values at many shifts of each point, from the tangent plane at the
  nearest node. Shifts are whole steps, so all of a point's readings err alike.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from skdecompound._typing import Array

# Row k holds the coefficients of t**k in the four B-splines over a cell.
_BASIS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
_DERIVATIVE = np.diag([1.0, 2.0, 3.0], 1)
_ORDERS = (0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)  # by x and by v
SPARE_NODES = 6  # a spline's error at its end falls 2000-fold over so many
_SLOPE = np.array([1, -8, 0, 8, -1]) / 12  # a central difference of the fourth order
_FAR = 2**19  # steps from a grid's start: beyond any grid, and any shift


class Axis(NamedTuple):
    """Evenly spaced nodes."""

    start: float
    step: float
    size: int

    @classmethod
    def covering(cls, low: float, high: float, step: float, spare: int = 0) -> "Axis":
        """Cover a range by multiples of the step, so no node depends on the rows."""
        first, last = np.floor(low / step) - spare, np.ceil(high / step) + spare
        return cls(first * step, step, int(last - first) + 1)

    @property
    def nodes(self) -> Array:
        return self.start + self.step * np.arange(self.size)

    def _positions(self, x: Array) -> Array:
        return ((x - self.start) / self.step).clip(-_FAR, _FAR)

    def nearest(self, x: Array) -> tuple[Array, Array]:
        """Return the nearest node, were there no ends, and how far x lies beyond it."""
        positions = self._positions(x)
        nodes = np.rint(positions)
        return nodes.astype(np.intp), (positions - nodes) * self.step

    def splines(self, x: Array) -> tuple[Array, list[Array]]:
        """Return the four nodes around each x, with their weights for f, f', f''."""
        cells, inside = np.divmod(self._positions(x), 1)
        powers = np.vander(inside, 4, increasing=True)
        first = _DERIVATIVE @ _BASIS / self.step
        bases = _BASIS, first, _DERIVATIVE @ first / self.step
        nodes = cells.astype(int)[:, None] + np.arange(-1, 3)
        return nodes.clip(0, self.size - 1), [powers @ basis for basis in bases]


CONSTANT = Axis(0.0, 1.0, 1)


class Near(NamedTuple):
    """Values, and the slopes at the nearest nodes, of the shape (n, m, n_shifts).

    ``beyond_x`` and ``beyond_v``, both (n, m), lead from the nodes to the points.
    """

    values: Array
    by_x: Array
    by_v: Array
    beyond_x: Array
    beyond_v: Array


class SplineTable:
    """Some functions' values at the nodes of two axes."""

    def __init__(self, values: Array, x: Axis, v: Axis) -> None:
        self.values, self.x, self.v = values, x, v

    @cached_property
    def _coefficients(self) -> Array:
        along_x = ndimage.spline_filter1d(self.values, axis=1, mode="nearest")
        return ndimage.spline_filter1d(along_x, axis=2, mode="nearest")

    @cached_property
    def _planes(self) -> list[Array]:
        """The values and their two central differences, with x running fastest."""
        values = np.ascontiguousarray(self.values.swapaxes(1, 2), np.float32)
        by_x = ndimage.correlate1d(values, _SLOPE / self.x.step, mode="nearest")
        by_v = np.gradient(values, self.v.step, axis=1) if self.v.size > 1 else 0 * by_x
        return [values, by_x, by_v]

    def at(self, functions: Array, x: Array, v: Array, smoothed: bool) -> Array:
        """Return f, f_x, f_v, f_xx, f_xv and f_vv at n points, of the shape (6, n).

        A smoothed spline has the values for its coefficients, and needs no solving.
        """
        coefficients = (
            self._planes[0].swapaxes(1, 2) if smoothed else self._coefficients
        )
        (x_nodes, by_x), (v_nodes, by_v) = self.x.splines(x), self.v.splines(v)
        cells = coefficients[
            functions[:, None, None], x_nodes[:, None], v_nodes[..., None]
        ]
        lines = [np.einsum("nvx,nv->nx", cells, weights) for weights in by_v]
        return np.array([np.einsum("nx,nx->n", lines[j], by_x[i]) for i, j in _ORDERS])

    def near(self, functions: Array, x: Array, v: Array, shifts: Array) -> Near:
        """Read n functions at m points each, (n, m), with each shift added to x."""
        x_nodes, beyond_x = self.x.nearest(x + shifts[0])
        v_nodes, beyond_v = self.v.nearest(v)
        steps = np.rint((shifts - shifts[0]) / self.x.step).astype(np.intp)
        cells = x_nodes[..., None] + steps
        cells.clip(0, self.x.size - 1, out=cells)
        lines = functions[:, None] * self.v.size + v_nodes.clip(0, self.v.size - 1)
        cells += (lines * self.x.size)[..., None]
        values, by_x, by_v = (plane.take(cells) for plane in self._planes)
        values += beyond_x.astype(np.float32)[..., None] * by_x
        values += beyond_v.astype(np.float32)[..., None] * by_v
        return Near(values, by_x, by_v, beyond_x, beyond_v)
