"""List the totals that a few exact amounts can add up to.

If amount a_i comes a Poisson(m_i) number of times, the counts (k_1, k_2, ...) have the
odds ``prod_i m_i**k_i / k_i!`` against no jump at all. The sums ``sum_i k_i * a_i`` are
built up one amount at a time, and those of negligible odds are dropped on the way. Only
the list is kept: the engine computes the probabilities.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skdecompound._binning.tolerances import FLOAT32_ERROR
from skdecompound._typing import Array

# Budgets of time and memory: the engine steps through a table of amounts by sums.
MAX_AMOUNTS = 64
_MAX_SUMS, _MAX_TABLE = 40_000, 400_000
# A row that expects more jumps has too many sums to list, and is read as a density.
MAX_EXACT_JUMPS = 12
_MAX_REPEATS = 6 * MAX_EXACT_JUMPS  # of one amount; even then the odds are below 1e-25
_NEGLIGIBLE_ODDS = 1e-9
_MOST_SLACK = 0.45  # in recording units: under half, so that neighbours stay apart


@dataclass(frozen=True, eq=False)
class Sums:
    """Zero and every likely sum of some amounts.

    Attributes
    ----------
    amounts : ndarray of shape (n_amounts,)
    values : ndarray of shape (n_sums,)
        The sums, sorted.
    resolution : float
        The unit that totals are recorded in, or zero.
    """

    amounts: Array
    values: Array
    resolution: float

    @classmethod
    def of(
        cls,
        amounts: Array,
        expected: Array,
        resolution: float,
        least: float = _NEGLIGIBLE_ODDS,
    ) -> "Sums":
        """List the sums whose odds reach ``least``; ``expected`` holds the m_i."""
        sums, odds = cls(amounts, np.zeros(1), resolution), np.ones(1)
        most = min(_MAX_SUMS, _MAX_TABLE // max(len(amounts), 1))
        counts = np.arange(1, _MAX_REPEATS)
        for i in np.argsort(-expected):
            # Capped at one, so that a listed sum's parts are listed as well.
            factors = np.append(1.0, np.cumprod(expected[i] / counts)).clip(0, 1)
            factors = factors[: max(2, np.count_nonzero(factors >= least))]
            product = np.outer(factors, odds)
            product[1, sums.find(np.zeros(1))] += least  # an amount alone is listed
            times, kept = np.nonzero(product >= least)
            values, odds = sums._merge(
                sums.values[kept] + times * amounts[i], product[times, kept]
            )
            if len(values) > most:
                kept = np.sort(np.argpartition(-odds, most)[:most])
                values, odds = values[kept], odds[kept]
            sums = cls(amounts, values, resolution)
        return sums

    def slack(self, sizes: Array) -> Array:
        """Return how far a total may lie from a sum and still be that sum."""
        return slack_of(sizes, self.amounts, self.resolution)

    def width(self, sizes: Array) -> Array:
        """Return the range of other totals that would be recorded as these sums."""
        return np.maximum(2 * self.slack(sizes), self.resolution)

    def find(self, sizes: Array) -> Array:
        """Return the position of each size among the sums, or -1."""
        return find(self.values, sizes, self.slack(sizes))

    @cached_property
    def before(self) -> Array:
        """The position of each sum less each amount, or -1; (n_amounts, n_sums + 1).

        The last column is -1, so that a position of -1 leads to -1 again.
        """
        positions = self.find(self.values - self.amounts[:, None])
        return np.pad(positions, ((0, 0), (0, 1)), constant_values=-1)

    def _merge(self, values: Array, odds: Array) -> tuple[Array, Array]:
        """Sort sums, and add up the odds of those that are the same."""
        order = np.argsort(values, kind="stable")
        values = values[order]
        is_new = np.append(True, np.diff(values) > self.slack(values[1:]))
        merged = np.add.reduceat(odds[order], np.flatnonzero(is_new))
        values = values[is_new]
        return values * (np.abs(values) > self.slack(values)), merged.clip(0, 1)


def slack_of(sizes: Array, parts: Array, resolution: float) -> Array:
    """Return the rounding error of sums of some parts, which may cancel."""
    least = np.abs(parts).min() if len(parts) else 0.0
    slack = FLOAT32_ERROR * np.maximum(np.abs(sizes), least)
    return np.minimum(slack, _MOST_SLACK * resolution) if resolution else slack


def find(values: Array, sizes: Array, slack: Array | float) -> Array:
    """Return where each size lies among the sorted values, to within slack, or -1."""
    position = values.searchsorted(sizes - slack).clip(0, len(values) - 1)
    return np.where(np.abs(values[position] - sizes) <= slack, position, -1)
