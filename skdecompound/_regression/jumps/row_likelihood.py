"""The log-likelihood of each row, as a function of just two numbers.

Let a be a row's log mean count and b its log size factor, hidden factors included. Then

    l(a, b) = k * a - c * exp(a) + T_j(x, v),    x = a + g(b) + u,    v = p - b,

where T_j is a function in a `SplineTable`, and terms without a or b are left out:

    row                     k    c                T
    zero                    0    1                none
    any other total         0    0                log p(total | a, b)
    at least a total        0    0                log P(total or more | a, b)
    n jumps, nil included   n    1 + nil ratio    log p(total | n, b), or none if zero

A zero that may hide jumps that cancel counts as any other total. The jump law sets each
row's j, u and p, and the function g:

    jumps     j                  u                       p             g(b)
    scaled    the total's sign   0                       log |total|   0
    rounded   a total close by   log(that / the total)   0             log mean jump

So for rounded jumps x is a log mean total. A busy row fixes that closely and says
little of b, which lets the table be coarse along v.

A table has values of the shape (n_functions, n_x, n_v), on a regular grid. Beyond the
grid, and along an axis of one node, its functions are constant. It is read in two ways:

- `at` gives a point's value and derivatives as those of one cubic spline, which is
  what Newton's method needs. Each is a weighted sum of 4 x 4 spline coefficients.
- `near` gives values at many shifts of each point, from the tangent plane at the
  nearest node. Shifts are whole steps, so all of a point's readings err alike.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.interpolate import PPoly

from skdecompound._utils.typing import Array

MAX_LOG_MEAN = 16.0  # nine million jumps in a row; tables end there
MIN_LOG_MEAN = -25.0
FINEST_STEP = 2.0**-10  # hidden factors' logarithms differ by multiples of this
_OVERFLOW = 100.0  # a trial step's logarithms are held below this
_NO_GROWTH = PPoly(np.zeros((1, 1)), [0.0, 1.0])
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

    def splines(self, x: Array) -> tuple[Array, Array]:
        """Return the nodes around each x, (4, n), and their weights, (3, 4, n).

        The weights are those for f, f' and f''.
        """
        cells = np.floor(positions := self._positions(x))
        t = positions - cells
        powers = np.array([np.ones(len(t)), t, t * t, t * t * t])
        first = _DERIVATIVE @ _BASIS / self.step
        bases = np.hstack([_BASIS, first, _DERIVATIVE @ first / self.step])
        nodes = cells.astype(np.intp) + np.arange(-1, 3)[:, None]
        return nodes.clip(0, self.size - 1), (bases.T @ powers).reshape(3, 4, -1)


CONSTANT = Axis(0.0, 1.0, 1)


class _Near(NamedTuple):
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
        """Those of the B-splines, with x running fastest."""
        along_x = ndimage.spline_filter1d(self.values.swapaxes(1, 2), mode="nearest")
        return ndimage.spline_filter1d(along_x, axis=1, mode="nearest")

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
        coefficients = self._planes[0] if smoothed else self._coefficients
        (x_nodes, by_x), (v_nodes, by_v) = self.x.splines(x), self.v.splines(v)
        starts = (functions * self.v.size + v_nodes) * self.x.size
        cells = coefficients.take(starts[:, None] + x_nodes)
        lines = np.einsum("vxn,jvn->jxn", cells, by_v)
        return np.array([np.einsum("xn,xn->n", lines[j], by_x[i]) for i, j in _ORDERS])

    def near(self, functions: Array, x: Array, v: Array, shifts: Array) -> _Near:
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
        return _Near(values, by_x, by_v, beyond_x, beyond_v)


def bounded_exp(logs: Array) -> Array:
    return np.exp(np.minimum(logs, _OVERFLOW))


class Reach(NamedTuple):
    """Where a table will be read: around these predictors, in these hidden states.

    Attributes
    ----------
    predictors : ndarray of shape (2, n_rows)
    log_rates, log_sizes : ndarray of shape (n_rates,) and (n_sizes,)
    """

    predictors: Array
    log_rates: Array
    log_sizes: Array

    def span(self, axis: int, values: Array) -> tuple[float, float]:
        """Return the range of some values of a (axis 0) or of p - b, in every state."""
        shifts = -self.log_sizes if axis else self.log_rates
        low, high = values.min() + shifts.min(), values.max() + shifts.max()
        return float(low), float(high)

    def log_means(self, rows: Array) -> tuple[float, float]:
        span = self.span(0, self.predictors[0, rows])
        low, high = np.clip(span, MIN_LOG_MEAN, MAX_LOG_MEAN)
        return float(low), float(high)

    def step(self, axis: int, widest: float) -> float:
        """Return a step no wider than given, of which the nodes lie multiples apart."""
        gaps = np.diff(self.log_sizes if axis else self.log_rates)
        unit = FINEST_STEP * np.gcd.reduce(np.rint(gaps / FINEST_STEP).astype(int))
        return float(unit / np.ceil(unit / widest)) if unit else widest


class Tabulated(NamedTuple):
    """The rows that read one table; the arrays have the shape (n_rows,).

    Attributes
    ----------
    functions : ndarray
        j, or -1 for a row that does not read this table.
    offsets, positions : ndarray
        u and p.
    growth : callable
        From b and the order of a derivative to that of g.
    """

    table: SplineTable
    functions: Array
    offsets: Array
    positions: Array
    growth: Callable[[Array, int], Array] = _NO_GROWTH


class Derivatives(NamedTuple):
    """Each row's l, with its gradient and its negative Hessian by (a, b)."""

    values: Array  # (n_rows,)
    scores: Array  # (2, n_rows)
    curvatures: Array  # (2, 2, n_rows)


class InStates(NamedTuple):
    """T in each hidden state, read at the table's nearest nodes.

    Attributes
    ----------
    values : ndarray of shape (n_rows, n_sizes, n_rates)
    slopes : ndarray of shape (n_slopes, n_rows, n_sizes, n_rates)
        The derivatives by a and then by b, at those nodes.
    residuals : ndarray of shape (2, n_rows, n_sizes)
        How far a and b lie beyond the nodes.
    """

    values: Array
    slopes: Array
    residuals: Array


class RowLikelihood:
    """The function l of every row, for one jump law."""

    def __init__(self, counts: Array, parts: list[Tabulated], nil_ratio: float) -> None:
        self.parts, is_counted = parts, ~np.isnan(counts)
        self.is_tabulated = np.zeros(len(counts), dtype=bool)
        for part in parts:
            self.is_tabulated |= part.functions >= 0
        self.counts = np.where(is_counted, counts, 0.0)
        self.mean_factors = np.where(is_counted, 1 + nil_ratio, ~self.is_tabulated)

    def _by_table(self, rows: Array) -> Iterator[tuple[Array, Array, Tabulated]]:
        """Yield the places among these rows that read a table, those rows, and it."""
        for part in self.parts:
            if len(places := np.flatnonzero(part.functions[rows] >= 0)):
                yield places, rows[places], part

    def derivatives(self, predictors: Array, smoothed: bool = False) -> Derivatives:
        """Return l and its derivatives; see `SplineTable.at`.

        The term in g'' has mean zero, and is omitted.
        """
        (a, b), n_rows = predictors, predictors.shape[1]
        means = self.mean_factors * bounded_exp(a)
        values = self.counts * a - means
        scores, curvatures = np.zeros((2, n_rows)), np.zeros((2, 2, n_rows))
        scores[0], curvatures[0, 0] = self.counts - means, means
        for _, own, part in self._by_table(np.arange(n_rows)):
            x = a[own] + part.growth(b[own], 0) + part.offsets[own]
            v, g = part.positions[own] - b[own], part.growth(b[own], 1)
            t, t_x, t_v, t_xx, t_xv, t_vv = part.table.at(
                part.functions[own], x, v, smoothed
            )
            cross = g * t_xx - t_xv
            values[own] += t
            scores[0, own] += t_x
            scores[1, own] = g * t_x - t_v
            curvatures[0, 0, own] -= t_xx
            curvatures[0, 1, own] = curvatures[1, 0, own] = -cross
            curvatures[1, 1, own] = g * (t_xv - cross) - t_vv
        return Derivatives(values, scores, curvatures)

    def in_states(
        self,
        rows: Array,
        predictors: Array,
        log_rates: Array,
        log_sizes: Array,
        n_slopes: int,
    ) -> InStates:
        """Return T of some tabulated rows, with these shifts added to a and to b."""
        shape = len(rows), len(log_sizes), len(log_rates)
        values = np.empty(shape, np.float32)
        slopes = np.empty((n_slopes, *shape), np.float32)
        residuals = np.empty((2, *shape[:2]))
        for places, own, part in self._by_table(rows):
            b = predictors[1, own, None] + log_sizes
            x = (predictors[0, own] + part.offsets[own])[:, None] + part.growth(b, 0)
            v, g = part.positions[own, None] - b, part.growth(b, 1)
            near = part.table.near(part.functions[own], x, v, log_rates)
            values[places] = near.values
            residuals[:, places] = near.beyond_x + g * near.beyond_v, -near.beyond_v
            if n_slopes > 0:
                slopes[0, places] = near.by_x
            if n_slopes > 1:
                slopes[1, places] = (
                    g.astype(np.float32)[..., None] * near.by_x - near.by_v
                )
        return InStates(values, slopes, residuals)
