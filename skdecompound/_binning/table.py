"""Reduce the rows to a table of values and counts: the only pass over the sample."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skdecompound._typing import Array

MAX_DISTINCT = 2**16
_CHUNK = 2**16
_SAME = 1e-8  # the relative noise of floating-point sums and differences
_DROPPED_BITS = 10  # of float32's 23, which leaves a relative error of 2**-14


class Table(NamedTuple):
    """Sorted distinct values with their counts."""

    values: Array
    weights: Array

    @classmethod
    def of(cls, values: Array, weights: Array | None = None) -> "Table":
        if weights is None:
            distinct, counts = np.unique(values, return_counts=True)
        elif np.all(values[1:] > values[:-1]):
            distinct, counts = values, weights
        else:
            if len(values) > _CHUNK and not values[:64].all():
                # Most rows of a portfolio are zeros, which need no sorting.
                jumped = values != 0
                zeros = weights[~jumped].sum()
                values = np.append(values[jumped], 0)
                weights = np.append(weights[jumped], zeros)
            distinct, position = np.unique(values, return_inverse=True)
            counts = np.bincount(position, weights, len(distinct))
        return cls(distinct.astype(float), counts.astype(float)).where(counts > 0)

    @classmethod
    def pooled(cls, groups: Array, values: Array, weights: Array) -> "Table":
        """Put each group at its mean; groups are whole numbers that rise with it."""
        rows = np.bincount(groups, weights)
        used = rows > 0
        return cls(np.bincount(groups, weights * values)[used] / rows[used], rows[used])

    @property
    def n(self) -> float:
        return float(self.weights.sum())

    def where(self, keep: Array) -> "Table":
        return Table(self.values[keep], self.weights[keep])

    def without_float_noise(self) -> "Table":
        """Merge values that differ only by the order in which they were summed."""
        apart = np.diff(self.values) > _SAME * np.abs(self.values[1:])
        if apart.all():
            return self
        starts = np.flatnonzero(np.append(True, apart))
        return Table(self.values[starts], np.add.reduceat(self.weights, starts))

    def magnitudes(self) -> "Table":
        if len(self.values) and self.values[0] < 0:
            return Table.of(np.abs(self.values), self.weights).without_float_noise()
        return self.without_float_noise()

    def quantile(self, level: float | Array) -> Array:
        cumulative = self.weights.cumsum()
        return self.values[cumulative.searchsorted(level * cumulative[-1])]

    def shortest_interval(self, share: float) -> tuple[float, float]:
        """Return the ends of the shortest interval that holds a share of the rows."""
        cumulative = self.weights.cumsum()
        ends = cumulative.searchsorted(
            cumulative - self.weights + share * cumulative[-1]
        )
        ends = ends[ends < len(cumulative)]
        best = np.argmin(self.values[ends] - self.values[: len(ends)])
        return float(self.values[best]), float(self.values[ends[best]])


class Totals(NamedTuple):
    """The data of one fit. Time is counted in steps, the mean span of a row."""

    values: Array
    weights: Array
    spans: Array | None
    step: float
    rounding: float = 0.0  # relative, of a large sample's values
    slack: float = 0.0  # how far recording may have moved a total from its drift

    @property
    def n(self) -> float:
        return float(self.weights.sum())

    def without_drift(self, drift: float) -> Array:
        return self.values - drift * (1.0 if self.spans is None else self.spans)

    def table(self, drift: float = 0.0) -> Table:
        if self.spans is None and not drift:
            return Table(self.values, self.weights)
        return Table.of(self.without_drift(drift), self.weights)


def summarise(
    x: Array,
    weights: Array | None,
    exposure: Array | None,
    time_step: float,
    exact: bool,
) -> Totals:
    """Collect the rows, rounding a large continuous sample unless it must be exact."""
    if exposure is None:
        table = _tabulate(x, weights, np.inf if exact else MAX_DISTINCT)
        rounding = 0.0 if table else 2.0 ** (_DROPPED_BITS - 23)
        table = table or _tabulate_rounded(x, weights)
        totals = Totals(*table, None, time_step, rounding)
    else:
        counts = np.ones(len(x)) if weights is None else weights
        if not (kept := counts > 0).all():
            x, exposure, counts = x[kept], exposure[kept], counts[kept]
        if exposure.min() == exposure.max():
            return summarise(x, counts, None, float(exposure[0]), exact)
        step = float(np.average(exposure, weights=counts))
        totals = Totals(x.astype(float), counts, exposure / step, step)
    # Shares are not counts, but each distinct value was seen at least once.
    return totals._replace(
        weights=totals.weights * max(1, len(totals.values) / totals.n)
    )


def _chunks(x: Array, weights: Array | None) -> Iterator[tuple[Array, Array | None]]:
    for start in range(0, len(x), _CHUNK):
        rows = slice(start, start + _CHUNK)
        yield x[rows], None if weights is None else weights[rows]


def _tabulate(x: Array, weights: Array | None, max_distinct: float) -> Table | None:
    if len(x) <= MAX_DISTINCT:
        return Table.of(x, weights)
    parts: list[Table] = []
    for chunk in _chunks(x, weights):
        parts.append(_count_integers(*chunk) or Table.of(*chunk))
        if sum(len(part.values) for part in parts) > max_distinct:
            parts = [_merged(parts)]
            if len(parts[0].values) > max_distinct:
                return None
    return _merged(parts)


def _count_integers(x: Array, weights: Array | None) -> Table | None:
    """Count whole numbers in a narrow range without sorting them."""
    if np.any(x[:64] % 1):
        return None
    low, high = float(x.min()), float(x.max())
    if high - low > len(x) or max(-low, high) > 2**53:
        return None
    whole = x.astype(np.intp)
    if x.dtype.kind == "f" and not np.array_equal(whole, x):
        return None
    whole -= int(low)
    counts = np.bincount(whole, weights).astype(float)
    return Table(low + np.arange(len(counts)), counts).where(counts > 0)


def _merged(parts: list[Table]) -> Table:
    if len(parts) == 1:
        return parts[0]
    return Table.of(*map(np.concatenate, zip(*parts, strict=True)))


def _tabulate_rounded(x: Array, weights: Array | None) -> Table:
    """Count by the leading bits of each value, taken relative to the largest.

    The result depends on neither the rows' order nor their units. Zero stays apart,
    and so do amounts that recur and values too small for these bits.
    """
    seen = x if weights is None or weights.all() else x[weights > 0]
    low, high = float(seen.min()), float(seen.max())
    unit = np.float64(max(-low, high))

    def keys_of(values: Array) -> Array:
        with np.errstate(over="ignore"):  # only rows without weight can overflow
            bits = (values / unit).astype(np.float32).view(np.uint32)
        return (bits >> _DROPPED_BITS).astype(np.intp)

    counts = np.zeros(2 ** (32 - _DROPPED_BITS))
    for values, weight in _chunks(x, weights):
        np.add.at(counts, keys_of(values), 1.0 if weight is None else weight)
    keys = np.flatnonzero(counts != 0)
    first = keys.astype(np.uint32) << _DROPPED_BITS
    middle = (first | np.uint32(1 << _DROPPED_BITS - 1)).view(np.float32) * unit
    middle[first.view(np.float32) == 0] = 0.0
    around = sum(counts.take(keys + shift, mode="wrap") for shift in (-2, -1, 1, 2)) / 4
    size = np.abs(middle) / unit
    apart = (counts[keys] > 2 * around + 8 * np.sqrt(around + 1)) & (size > 0)
    if np.any((size > 0) & (size < 1e-30)):
        apart |= size < 1e-30
    parts = [Table(np.clip(middle, low, high), counts[keys]).where(~apart)]
    if apart.any():
        is_apart = np.zeros(len(counts), dtype=bool)
        is_apart[keys[apart]] = True
        for values, weight in _chunks(x, weights):
            rows = is_apart[keys_of(values)]
            parts.append(
                Table.of(values[rows], None if weight is None else weight[rows])
            )
    return Table.of(*map(np.concatenate, zip(*parts, strict=True)))
