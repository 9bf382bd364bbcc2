"""Totals that recur exactly: the sums of a few amounts, and a test that finds them.

If amount a_i comes a Poisson(m_i) number of times, the counts (k_1, k_2, ...) have the
odds ``prod_i m_i**k_i / k_i!`` against no jump at all. The sums ``sum_i k_i * a_i`` are
built up one amount at a time, and those of negligible odds are dropped on the way. Only
the list is kept: the engine computes the probabilities.

Under a density, the count of one recordable value is about Poisson. Its mean m is
estimated from the nearest other totals: their count over the number of recordable
values that they span. A value seen c times then has the p-value

    P(Poisson(m) >= c) / P(Poisson(m) >= 1),

given that it was seen at all. The tests share one level by Bonferroni's correction. But
if sums of totals recur too and chance ties are rare, as under a price list, each test
only screens: Panjer's identity will sort the candidates, and needs all its equations.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from skdecompound._sample.table import FLOAT32_ERROR, Table
from skdecompound._utils.typing import Array

# Budgets of time and memory: the engine steps through a table of amounts by sums.
MAX_AMOUNTS = 64
MAX_RECURRING = 3 * MAX_AMOUNTS // 4  # which leaves room for the rare amounts
_MAX_SUMS, _MAX_TABLE = 40_000, 400_000
# A row that expects more jumps has too many sums to list, and is read as a density.
MAX_EXACT_JUMPS = 12
_MAX_REPEATS = 6 * MAX_EXACT_JUMPS  # of one amount; even then the odds are below 1e-25
_NEGLIGIBLE_ODDS = 1e-9
_MOST_SLACK = 0.45  # in recording units: under half, so that neighbours stay apart

_LEVEL = 1e-3  # the chance that a density shows any value that seems to recur
_SCREENING_LEVEL, _RARE_TIES = 0.05, 0.2  # at this m, a tenth of the values seen tie
_NEIGHBOURS = 8  # on each side; they give m to within about a quarter
_LEAST_RATIO = 1.5  # of c to m; the top of a smooth law exceeds its neighbours by less
FEW = 12  # values: too few to be each other's neighbours, or to cost any time
_ORDINARY_SHARE = 0.9  # of the distinct values, from the rarest: these are no heaps
# Sums are compared with control values so many recordable values further out, or
# without a recording unit by this share. The first is prime, to miss round numbers.
_CONTROL_UNITS, _CONTROL_SHARE = 37, 1e-3
_MORE_THAN_CONTROLS = 0.15  # 2 standard errors of a difference in shares of 78 sums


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
        table = Table.in_order(values, odds)
        values, merged = table.merged(0.0, self.slack(table.values[1:]))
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


def count_at(totals: Table, sizes: Array, resolution: float) -> Array:
    """Return how many totals equal each size, in an array of any shape."""
    position = find(totals.values, sizes, slack_of(sizes, totals.values, resolution))
    return totals.weights[position] * (position >= 0)


def recurring(totals: Table, resolution: float, rounding: float) -> Table:
    """Return the non-zero totals that recur too often for a density.

    Recordable values are ``resolution`` apart, or ``rounding`` times their size.
    """
    values, counts = totals
    tied = np.flatnonzero(counts >= 2)
    if not len(tied) or (len(values) <= FEW and counts.mean() >= 3):
        return totals.where(tied)
    low = (tied - _NEIGHBOURS).clip(0)
    high = (tied + _NEIGHBOURS).clip(0, len(values) - 1)
    cumulative = np.append(0.0, counts.cumsum())
    others = cumulative[high + 1] - cumulative[low] - counts[tied]
    apart = np.maximum(resolution, max(rounding, FLOAT32_ERROR) * np.abs(values[tied]))
    mean = others / np.maximum((values[high] - values[low]) / apart, 1.0)
    level = _LEVEL / len(values)
    if not _sums_recur(totals, resolution):
        # Weights and resampling repeat rows, and so raise the counts of all values.
        ordinary = np.sort(counts)[: 1 + int(_ORDINARY_SHARE * len(counts))]
        mean = np.maximum(mean, ordinary.mean() - 1)
    elif np.median(mean) < _RARE_TIES:
        level = _SCREENING_LEVEL
    p_values = special.pdtrc(counts[tied] - 1, mean)
    is_significant = p_values <= -np.expm1(-mean) * level
    return totals.where(tied[is_significant & (counts[tied] > _LEAST_RATIO * mean)])


def _sums_recur(totals: Table, resolution: float) -> bool:
    """Say whether sums of two common totals are seen more than values near them are.

    That holds if jumps repeat, and not if whole rows do.
    """
    common = totals.heaviest(FEW).values
    sums = np.add.outer(common, common).ravel()
    offset = _CONTROL_UNITS * resolution or _CONTROL_SHARE * np.abs(sums)
    seen, by_chance = (
        np.mean(count_at(totals, sizes, resolution) > 0)
        for sizes in (sums, sums + np.sign(sums) * offset)
    )
    return bool(seen > by_chance + _MORE_THAN_CONTROLS)
