"""The log-likelihood of each row, as a function of just two numbers.

Let a be a row's log mean count and b its log size factor, hidden factors included. Then

    l(a, b) = k * a - c * exp(a) + T_j(a, v - b),

where T_j is a function in a `SplineTable`, and terms without a or b are left out:

    row                     k    c                T
    zero                    0    1                none
    any other total         0    0                log p(total | a, b)
    n jumps, nil included   n    1 + nil ratio    log p(total | n, b), or none if zero

A zero that may hide jumps that cancel counts as any other total. For jumps that scale,
v is the log of the total's magnitude and j its sign. For rounded ones, v is zero and j
stands for the total.
"""

from collections.abc import Iterator
from copy import copy
from typing import NamedTuple

import numpy as np

from skdecompound._hidden.law import HiddenLaw
from skdecompound._regression.panel import Panel
from skdecompound._regression.spline import Order, SplineTable
from skdecompound._typing import Array

MAX_LOG_MEAN = 16.0  # nine million jumps in a row; tables end there
MIN_LOG_MEAN = -25.0
_OVERFLOW = 100.0  # a trial step's logarithms are held below this


def bounded_exp(logs: Array) -> Array:
    return np.exp(np.minimum(logs, _OVERFLOW))


class Tabulated(NamedTuple):
    """The rows that read one table; the arrays have the shape (n_rows,).

    Attributes
    ----------
    functions : ndarray
        j, or -1 for a row that does not read this table.
    positions : ndarray
        v.
    """

    table: SplineTable
    functions: Array
    positions: Array


class RowLikelihood:
    """The function l of every row, for one jump law."""

    def __init__(self, panel: Panel, parts: list[Tabulated], nil_ratio: float) -> None:
        self.parts, is_counted = parts, ~np.isnan(panel.counts)
        self.is_tabulated = np.zeros(len(panel.totals), dtype=bool)
        for part in parts:
            self.is_tabulated |= part.functions >= 0
        self.counts = np.where(is_counted, panel.counts, 0.0)
        self.mean_factors = np.where(is_counted, 1 + nil_ratio, ~self.is_tabulated)

    def shifted(self, log_size: float) -> "RowLikelihood":
        """Return the same functions, for size factors less this logarithm."""
        shifted = copy(self)
        shifted.parts = [
            p._replace(positions=p.positions - log_size) for p in self.parts
        ]
        return shifted

    def _by_table(
        self, rows: Array, predictors: Array
    ) -> Iterator[tuple[Array, SplineTable, tuple[Array, Array, Array]]]:
        for table, functions, positions in self.parts:
            if len(own := np.flatnonzero(functions[rows] >= 0)):
                at = rows[own]
                a, b = predictors[:, at]
                yield own, table, (functions[at], a, positions[at] - b)

    def derivatives(self, predictors: Array, orders: list[Order]) -> Array:
        """Return these derivatives of l by a and b, of the shape (n_orders, n_rows)."""
        a = predictors[0]
        found, means = (
            np.zeros((len(orders), len(a))),
            self.mean_factors * bounded_exp(a),
        )
        for values, (by_a, by_b) in zip(found, orders, strict=True):
            if not by_b:
                # The derivatives of k * a, less those of c * exp(a).
                linear = self.counts * a if by_a == 0 else self.counts * (by_a == 1)
                values[:] = linear - means
        signs = np.array([[(-1) ** by_b] for _, by_b in orders])
        for own, table, points in self._by_table(np.arange(len(a)), predictors):
            found[:, own] += signs * table.at(*points, orders)
        return found

    def tabulated_at_states(
        self, rows: Array, predictors: Array, law: HiddenLaw, orders: list[Order]
    ) -> Array:
        """Return derivatives of T in each state: (n_orders, n_rows, n_states)."""
        found = np.empty((len(orders), len(rows), law.masses.size))
        shifts = law.log_rates, -law.log_sizes
        for own, table, points in self._by_table(rows, predictors):
            for i, values in enumerate(table.shifted(*points, shifts, orders)):
                found[i, own] = -values if orders[i][1] % 2 else values
        return found


class Reach(NamedTuple):
    """Where a table will be read: around these predictors, in these laws' states."""

    predictors: Array
    laws: tuple[HiddenLaw, ...]
    margin: float  # how far Newton's method may move a predictor

    def span(self, axis: int, values: Array) -> tuple[float, float]:
        """Return the range of some values of a (axis 0) or v - b, in every state."""
        shifts = self._shifts(axis)
        low, high = values.min() + shifts.min(), values.max() + shifts.max()
        return float(low - self.margin), float(high + self.margin)

    def log_means(self, rows: Array) -> tuple[float, float]:
        low, high = np.clip(
            self.span(0, self.predictors[0, rows]), MIN_LOG_MEAN, MAX_LOG_MEAN
        )
        return float(low), float(high)

    def step(self, axis: int, widest: float) -> float:
        """Return a step no wider than given, which divides every hidden shift."""
        finest = 2.0**-10
        unit = finest * np.gcd.reduce(np.rint(self._shifts(axis) / finest).astype(int))
        return float(unit / np.ceil(unit / widest)) if unit else widest

    def _shifts(self, axis: int) -> Array:
        return np.concatenate(
            [-law.log_sizes if axis else law.log_rates for law in self.laws]
        )
