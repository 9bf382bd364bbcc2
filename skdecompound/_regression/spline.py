"""Functions of two variables, tabulated on a regular grid and read by cubic B-splines.

A table holds several functions f_j(a, v), with values of the shape (n_functions, len(a
axis), len(v axis)). Reading one is a weighted sum of 4 x 4 spline coefficients, and so
is reading a derivative: values and derivatives are those of one smooth function, as
Newton's method needs. Beyond the grid, and along an axis of one node, it is constant.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import ndimage, sparse

from skdecompound._typing import Array

Order = tuple[int, int]  # of a derivative, by a and by v

# Row k holds the coefficients of t**k in the four B-splines over a cell.
_BASIS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
_DERIVATIVE = np.diag([1.0, 2.0, 3.0], 1)
SPARE_NODES = 4  # a spline's error at its end falls 200-fold over so many
_FAR = 2**19  # steps from a grid's start: beyond any grid, and any shift


class Axis(NamedTuple):
    """Evenly spaced nodes."""

    start: float
    step: float
    size: int

    @classmethod
    def covering(
        cls, low: float, high: float, step: float, origin: float, spare: int = 0
    ) -> "Axis":
        """Cover a range by nodes that lie whole steps from the origin."""
        first = np.floor((low - origin) / step) - spare
        last = np.ceil((high - origin) / step) + spare
        return cls(origin + first * step, step, int(last - first) + 1)

    @property
    def nodes(self) -> Array:
        return self.start + self.step * np.arange(self.size)

    def nearest(self, x: Array) -> Array:
        return np.rint((x - self.start) / self.step).clip(0, self.size - 1).astype(int)

    def splines(self, x: Array, order: int) -> tuple[Array, list[Array]]:
        """Return the four nodes around each x, and their weights in each derivative."""
        positions = ((x - self.start) / self.step).clip(-_FAR, _FAR)
        cells = np.floor(positions)
        powers = np.vander(positions - cells, 4, increasing=True)
        bases = [_BASIS]
        for _ in range(order):
            bases.append(_DERIVATIVE @ bases[-1] / self.step)
        nodes = cells.astype(int)[:, None] + np.arange(-1, 3)
        return nodes, [powers @ basis for basis in bases]


CONSTANT = Axis(0.0, 1.0, 1)


class SplineTable:
    """The interpolating splines of some functions."""

    def __init__(self, values: Array, a: Axis, v: Axis) -> None:
        self.axes = a, v
        for axis in 1, 2:
            values = ndimage.spline_filter1d(values, axis=axis, mode="nearest")
        self.coefficients = values

    def _gathered(self, functions: Array, a_nodes: Array, v_nodes: Array) -> Array:
        """Return the coefficients at all pairs of nodes, (n, n_v_nodes, n_a_nodes)."""
        a, v = self.axes
        starts = (functions[:, None] * a.size + a_nodes.clip(0, a.size - 1)) * v.size
        places = starts[:, None] + v_nodes.clip(0, v.size - 1)[..., None]
        return self.coefficients.take(places)

    def at(self, functions: Array, a: Array, v: Array, orders: list[Order]) -> Array:
        """Return derivatives at n points, each of its own function: (n_orders, n)."""
        a_order, v_order = np.max(orders, axis=0)
        a_nodes, by_a = self.axes[0].splines(a, a_order)
        v_nodes, by_v = self.axes[1].splines(v, v_order)
        cells = self._gathered(functions, a_nodes, v_nodes)
        lines = [np.einsum("nva,nv->na", cells, weights) for weights in by_v]
        return np.array([np.einsum("na,na->n", lines[j], by_a[i]) for i, j in orders])

    def shifted(
        self,
        functions: Array,
        a: Array,
        v: Array,
        shifts: tuple[Array, Array],
        orders: list[Order],
    ) -> list[Array]:
        """Do as `at`, with each point moved by every pair of shifts along a and v.

        Shifts are whole steps, so a point keeps its weights. Each derivative is then
        one sparse product, of the shape (n, n_v_shifts * n_a_shifts).
        """
        a_nodes, by_a = self.axes[0].splines(a, max(i for i, _ in orders))
        v_nodes, by_v = self.axes[1].splines(v, max(j for _, j in orders))
        shape = len(self.coefficients), 4 * _FAR, 4 * _FAR
        triples = functions[:, None, None], a_nodes[:, None], v_nodes[..., None]
        keys = np.ravel_multi_index(
            (triples[0], triples[1] + 2 * _FAR, triples[2] + 2 * _FAR), shape
        )
        columns, distinct = pd.factorize(keys.ravel())
        owners, *nodes = np.unravel_index(distinct, shape)
        moved = [
            own[:, None] - 2 * _FAR + np.rint(shift / axis.step).astype(int)
            for own, shift, axis in zip(nodes, shifts, self.axes, strict=True)
        ]
        windows = self._gathered(owners, *moved).reshape(len(distinct), -1)
        ends = 16 * np.arange(len(a) + 1)
        return [
            sparse.csr_array(
                ((by_v[j][..., None] * by_a[i][:, None]).ravel(), columns, ends),
                (len(a), len(distinct)),
            )
            @ windows
            for i, j in orders
        ]
