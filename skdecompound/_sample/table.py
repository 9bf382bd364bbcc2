"""Reduce the rows to a frequency table, from which the rest of a fit works.

Rows of one time span are exchangeable, so their distinct values and counts are a
sufficient statistic. Rows of unequal spans, or with counts of jumps, are kept one by
one.

When two numbers count as the same. Each tolerance follows from data's storage.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skdecompound._utils.typing import Array

# Relative. Totals taken as differences of levels lose up to half of float64's digits.
FLOAT64_ERROR = 1e-8
# Relative to a level or drift: a few thousand roundings of float64, as in a cumsum.
LEVEL_ERROR = 1e-12
# Relative. One rounding to float32 errs by 6e-8; this leaves room for a sum of several.
FLOAT32_ERROR = 4e-7
# As a share of a lattice's unit: thirds that were stored to four decimals still pass.
ON_LATTICE = 1e-3


MAX_DISTINCT = 2**16  # a table with more values is rounded, which bounds all later work
_CHUNK = 2**16  # rows read at a time: they fit the cache, and bound the memory
_GLANCE = 64  # rows looked at to guess whether a fast path will apply
MAX_WHOLE = 2**53  # float64 holds every whole number up to this

# A large sample is rounded to the leading bits of a float32.
_FLOAT32_BITS, _MANTISSA_BITS, _DROPPED_BITS = 32, 23, 10
_ROUNDING = 2.0 ** (_DROPPED_BITS - _MANTISSA_BITS)  # a bin's relative width, at most
_LEAST_ROUNDED = 1e-30  # times the largest total; float32 loses bits soon below it
_HEAP_DEVIATIONS = 8  # in Poisson deviations: too far for chance in any of 2**22 bins


class Table(NamedTuple):
    """A discrete measure: sorted distinct ``values`` (k,), with ``weights`` (k,)."""

    values: Array
    weights: Array

    @classmethod
    def of(cls, values: Array, weights: Array | None = None) -> "Table":
        """Sort the values, add up the weights of equal ones, and drop zero weights."""
        if weights is None:
            distinct, counts = np.unique(values, return_counts=True)
        elif np.all(values[1:] > values[:-1]):
            distinct, counts = values, weights
        else:
            if not values[:_GLANCE].all():
                # Most rows of a portfolio are zeros, which need no sorting.
                jumped = values != 0
                zeros = weights[~jumped].sum()
                values = np.append(values[jumped], 0)
                weights = np.append(weights[jumped], zeros)
            distinct, position = np.unique(values, return_inverse=True)
            counts = np.bincount(position, weights, len(distinct))
        return cls(distinct.astype(float), counts.astype(float)).where(counts > 0)

    @classmethod
    def in_order(cls, values: Array, weights: Array) -> "Table":
        """Sort the values, and leave equal ones for `merged` to join."""
        return cls(values, weights).where(np.argsort(values, kind="stable"))

    @classmethod
    def pooled(cls, groups: Array, values: Array, weights: Array) -> "Table":
        """Put each group at its weighted mean; ``groups`` (n,) are their numbers."""
        rows = np.bincount(groups, weights)
        used = rows > 0
        return cls(np.bincount(groups, weights * values)[used] / rows[used], rows[used])

    @property
    def n(self) -> float:
        """The total weight."""
        return float(self.weights.sum())

    def where(self, keep: Array) -> "Table":
        return Table(self.values[keep], self.weights[keep])

    def heaviest(self, count: int) -> "Table":
        """Return so many entries of the largest weights, in that order."""
        return self.where(np.argsort(-self.weights, kind="stable")[:count])

    def merged(
        self, relative: float = FLOAT64_ERROR, absolute: float | Array = 0.0
    ) -> "Table":
        """Merge neighbours within either tolerance, at the commonest of them.

        The default merges values that differ only by the order of their summation.
        """
        values, weights = self
        apart = np.diff(values) > np.maximum(relative * np.abs(values[1:]), absolute)
        if apart.all():
            return self
        group = np.append(0, apart.cumsum())
        heaviest = np.maximum.reduceat(weights, np.flatnonzero(np.append(True, apart)))
        tops = np.flatnonzero(~(weights < heaviest[group]))
        tops = tops[np.diff(group[tops], prepend=-1) > 0]
        return Table(values[tops], np.bincount(group, weights))

    def magnitudes(self) -> "Table":
        """Return the table of absolute values."""
        if len(self.values) and self.values[0] < 0:
            return Table.of(np.abs(self.values), self.weights).merged()
        return self.merged()

    def quantile(self, level: float | Array) -> Array:
        """Return the least value at which the cdf reaches each level."""
        cumulative = self.weights.cumsum()
        return self.values[cumulative.searchsorted(level * cumulative[-1])]

    def shortest_interval(self, share: float) -> tuple[float, float]:
        """Return the ends of the shortest interval that holds a share of the weight."""
        cumulative = self.weights.cumsum()
        ends = cumulative.searchsorted(
            cumulative - self.weights + share * cumulative[-1]
        )
        ends = ends[ends < len(cumulative)]
        best = np.argmin(self.values[ends] - self.values[: len(ends)])
        return float(self.values[best]), float(self.values[ends[best]])


EMPTY = Table(np.empty(0), np.empty(0))


class Totals(NamedTuple):
    """The data of one fit.

    Attributes
    ----------
    values, weights : ndarray of shape (n,)
        The totals and how often each occurred. Without spans, they form a `Table`.
    spans : ndarray of shape (n,) or None
        Each row's time span in steps, or None if all rows span one step.
    step : float
        The mean span of a row, in the user's unit of time.
    rounding : float
        The relative width of the bins that a large sample was rounded to, or zero.
    slack : float
        How far recording may have moved a total without jumps from its drift.
    counts : ndarray of shape (n,) or None
        Each row's number of jumps, or NaN. With counts there are always spans.
    """

    values: Array
    weights: Array
    spans: Array | None
    step: float
    rounding: float = 0.0
    slack: float = 0.0
    counts: Array | None = None

    @property
    def n(self) -> float:
        """The number of rows."""
        return float(self.weights.sum())

    def where(self, keep: Array) -> "Totals":
        return self._replace(
            values=self.values[keep],
            weights=self.weights[keep],
            spans=None if self.spans is None else self.spans[keep],
            counts=None if self.counts is None else self.counts[keep],
        )

    def without_drift(self, drift: float) -> Array:
        return self.values - drift * (1.0 if self.spans is None else self.spans)

    def table(self, drift: float = 0.0) -> Table:
        """Count the totals less their drift, whatever their spans."""
        if self.spans is None and not drift:
            return Table(self.values, self.weights)
        return Table.of(self.without_drift(drift), self.weights)


def summarise(
    x: Array,
    weights: Array | None,
    exposure: Array | None,
    time_step: float,
    exact: bool,
    n_jumps: Array | None = None,
) -> Totals:
    """Collect the rows, rounding a large continuous sample unless it must be exact."""
    if n_jumps is not None and tells_of_jumps(n_jumps, weights):
        ones = np.ones(len(x))
        counts = ones if weights is None else weights
        spans = time_step * ones if exposure is None else exposure
        step = float(np.average(spans, weights=counts) if np.ptp(spans) else spans[0])
        totals = Totals(x.astype(float), counts, spans / step, step, counts=n_jumps)
        totals = totals.where(counts > 0)
    elif exposure is None:
        table = _tabulate(x, weights, np.inf if exact else MAX_DISTINCT)
        rounding = 0.0 if table else _ROUNDING
        totals = Totals(
            *(table or _tabulate_rounded(x, weights)), None, time_step, rounding
        )
    else:
        counts = np.ones(len(x)) if weights is None else weights
        if not (kept := counts > 0).all():
            x, exposure, counts = x[kept], exposure[kept], counts[kept]
        if exposure.min() == exposure.max():
            return summarise(x, counts, None, float(exposure[0]), exact)
        step = float(np.average(exposure, weights=counts))
        totals = Totals(x.astype(float), counts, exposure / step, step)
    # Weights may be shares in place of counts, but each value was seen at least once.
    return totals._replace(
        weights=totals.weights * max(1, len(totals.values) / totals.n)
    )


def tells_of_jumps(n_jumps: Array, weights: Array | None) -> bool:
    """Say whether any known count is positive; the others only repeat zero totals."""
    return bool(np.any((n_jumps > 0) & (weights is None or weights > 0)))


def _chunks(x: Array, weights: Array | None) -> Iterator[tuple[Array, Array | None]]:
    for start in range(0, len(x), _CHUNK):
        rows = slice(start, start + _CHUNK)
        yield x[rows], None if weights is None else weights[rows]


def _joined(parts: list[Table]) -> Table:
    return Table.of(*map(np.concatenate, zip(*parts, strict=True)))


def _tabulate(x: Array, weights: Array | None, max_distinct: float) -> Table | None:
    """Count exactly, or return None as soon as there are too many distinct values."""
    parts: list[Table] = []
    for chunk in _chunks(x, weights):
        parts.append(_count_integers(*chunk) or Table.of(*chunk))
        if sum(len(part.values) for part in parts) > max_distinct:
            parts = [_joined(parts)]
            if len(parts[0].values) > max_distinct:
                return None
    return _joined(parts)


def _count_integers(x: Array, weights: Array | None) -> Table | None:
    """Count whole numbers in a narrow range, three times as fast as by sorting."""
    if np.any(x[:_GLANCE] % 1):
        return None
    low, high = float(x.min()), float(x.max())
    if high - low > len(x) or max(-low, high) > MAX_WHOLE:
        return None
    whole = x.astype(np.intp)
    if x.dtype.kind == "f" and not np.array_equal(whole, x):
        return None
    whole -= int(low)
    counts = np.bincount(whole, weights).astype(float)
    return Table(low + np.arange(len(counts)), counts).where(counts > 0)


def _tabulate_rounded(x: Array, weights: Array | None) -> Table:
    """Count in bins of equal relative width, and put each count at its bin's middle.

    A bin's key is the leading bits of ``float32(x / max|x|)``, so the result depends on
    neither the order of the rows nor their unit. Zero stays zero. A second pass keeps
    the exact values in bins that hold a heap, and in those too small for float32.
    """
    seen = x if weights is None or weights.all() else x[weights > 0]
    low, high = float(seen.min()), float(seen.max())
    unit = np.float64(max(-low, high))

    def keys_of(values: Array) -> Array:
        with np.errstate(over="ignore"):  # only rows without weight can overflow
            bits = (values / unit).astype(np.float32).view(np.uint32)
        return (bits >> _DROPPED_BITS).astype(np.intp)

    counts = np.zeros(2 ** (_FLOAT32_BITS - _DROPPED_BITS))
    for values, weight in _chunks(x, weights):
        np.add.at(counts, keys_of(values), 1.0 if weight is None else weight)
    keys = np.flatnonzero(counts != 0)
    first = keys.astype(np.uint32) << _DROPPED_BITS
    middle = (first | np.uint32(1 << _DROPPED_BITS - 1)).view(np.float32) * unit
    middle[first.view(np.float32) == 0] = 0.0

    # Of totals in cents, one bin can hold twice as many possible values as the next.
    around = sum(counts.take(keys + shift, mode="wrap") for shift in (-2, -1, 1, 2)) / 4
    is_heap = counts[keys] > 2 * around + _HEAP_DEVIATIONS * np.sqrt(around + 1)
    is_tiny = np.abs(middle) < _LEAST_ROUNDED * unit
    exact = np.where(middle == 0, np.any(is_tiny & (middle != 0)), is_heap | is_tiny)
    parts = [Table(np.clip(middle, low, high), counts[keys]).where(~exact)]
    if exact.any():
        is_exact = np.zeros(len(counts), dtype=bool)
        is_exact[keys[exact]] = True
        for values, weight in _chunks(x, weights):
            rows = is_exact[keys_of(values)]
            parts.append(
                Table.of(values[rows], None if weight is None else weight[rows])
            )
    return _joined(parts)
