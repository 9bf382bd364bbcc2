"""The totals that a few exact amounts can add up to."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skdecompound._typing import Array

SAME_AMOUNT = 4e-7  # the precision of float32, with room for a few roundings
_MAX_LINKS = 400_000
MAX_AMOUNTS = 64
# A row that expects more jumps has too many sums to list, and is read as a density.
MAX_EXACT_JUMPS = 12


@dataclass(frozen=True, eq=False)
class Sums:
    """``values`` holds, sorted, zero and every likely sum of the amounts."""

    amounts: Array
    values: Array
    resolution: float  # the unit that totals are recorded in, or zero

    @classmethod
    def of(
        cls, amounts: Array, expected: Array, resolution: float, least: float = 1e-9
    ) -> "Sums":
        """List sums down to ``least`` times the chance of no jump at all."""
        sums, odds = cls(amounts, np.zeros(1), resolution), np.ones(1)
        most = _MAX_LINKS // max(len(amounts), 10)
        counts = np.arange(1, 6 * MAX_EXACT_JUMPS)
        for i in np.argsort(-expected):
            # Capped at one, so that a listed sum's parts are listed as well.
            factors = np.append(1.0, np.cumprod(expected[i] / counts)).clip(0, 1)
            factors = factors[: max(2, np.count_nonzero(factors >= least))]
            product = np.outer(factors, odds)
            product[1, sums.find(np.zeros(1))] += least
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
        least = np.abs(self.amounts).min() if len(self.amounts) else 0.0
        slack = SAME_AMOUNT * np.maximum(np.abs(sizes), least)
        return np.minimum(slack, 0.45 * self.resolution) if self.resolution else slack

    def width(self, sizes: Array) -> Array:
        """Return the range of other totals that would be recorded as these sums."""
        return np.maximum(2 * self.slack(sizes), self.resolution)

    def find(self, sizes: Array) -> Array:
        """Return the position of each size among the sums, or -1."""
        return find(self.values, sizes, self.slack(sizes))

    @cached_property
    def before(self) -> Array:
        """For each amount, where each sum lay before it came; a last column of -1."""
        positions = self.find(self.values - self.amounts[:, None])
        return np.pad(positions, ((0, 0), (0, 1)), constant_values=-1)

    def _merge(self, values: Array, odds: Array) -> tuple[Array, Array]:
        order = np.argsort(values, kind="stable")
        values = values[order]
        is_new = np.append(True, np.diff(values) > self.slack(values[1:]))
        merged = np.add.reduceat(odds[order], np.flatnonzero(is_new))
        values = values[is_new]
        return values * (np.abs(values) > self.slack(values)), merged.clip(0, 1)


def find(values: Array, sizes: Array, slack: Array | float) -> Array:
    """Return where each size lies among the sorted values, to within slack, or -1."""
    position = values.searchsorted(sizes - slack).clip(0, len(values) - 1)
    return np.where(np.abs(values[position] - sizes) <= slack, position, -1)
