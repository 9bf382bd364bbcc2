"""Reduce the rows to their distinct values, and to the unit that these share.

`summarise` makes the `Totals` that a fit reads. Rows of one time span are exchangeable,
so a `Table` of their distinct values and counts is a sufficient statistic; one of over
65,536 values is rounded, unless it must be exact. Rows of unequal spans, or with counts
of jumps, are kept one by one.

Storage moves values a little, so tolerances say when two are the same, and when one is
a multiple of a unit. The unit is thus an approximate greatest common divisor. It must
divide the least number, so the candidates are ``least / d`` for d = 1, 2, ... The first
one that leaves every number near a whole multiple k is taken, and refined by least
squares: ``unit = sum(k * size) / sum(k**2)``.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skdecompound._utils.groups import run_starts
from skdecompound._utils.limits import REACH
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
_GLANCE = 64  # values looked at before a costly test of them all
MAX_WHOLE = 2**53  # float64 holds every whole number up to this

# A large sample is rounded to the leading bits of a float32.
_FLOAT32_BITS, _MANTISSA_BITS, _DROPPED_BITS = 32, 23, 10
_ROUNDING = 2.0 ** (_DROPPED_BITS - _MANTISSA_BITS)  # a bin's relative width, at most
_LEAST_ROUNDED = 1e-30  # times the largest total; float32 loses bits soon below it
_HEAP_DEVIATIONS = 8  # in Poisson deviations: too far for chance in any of 2**22 bins

_MAX_DIVISOR = 4096  # so cents are found where the least number is up to 40.96
_MANY_CANDIDATES = 100  # after so many, one fits by chance, unless it fits exactly
# A unit is first refined on numbers up to this many times the least. Its error, so
# multiplied, still cannot change which multiple they are nearest to.
_FIRST_RANGE = 32
# A fit's time grows with its atoms. Totals of more units are treated as continuous.
_MOST_UNITS_IN_UPPER_QUARTILE = 200
# Gaps are differences, whose errors are large beside a small unit.
_GAP_TOLERANCE = 0.02
_MOST_GAPS, _WIDEST_GAP = 2048, 10_000  # enough to tell; the second is in units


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
        tops = tops[run_starts(group[tops])]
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
    bounds : ndarray of shape (n, 2) or None
        Of the rows that are intervals, else NaN. With bounds, the values are unsorted.
    """

    values: Array
    weights: Array
    spans: Array | None
    step: float
    rounding: float = 0.0
    slack: float = 0.0
    counts: Array | None = None
    bounds: Array | None = None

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
            bounds=None if self.bounds is None else self.bounds[keep],
        )

    def drifts(self, drift: float) -> Array:
        """Return what a drift per step adds to each row."""
        return drift * (np.ones(len(self.values)) if self.spans is None else self.spans)

    def without_drift(self, drift: float) -> Array:
        return self.values - drift * (1.0 if self.spans is None else self.spans)

    def table(self, drift: float = 0.0) -> Table:
        """Count the totals less their drift, whatever their spans."""
        if self.spans is None and self.bounds is None and not drift:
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


def off_lattice(multiples: Array, tolerance: float | Array = ON_LATTICE) -> Array:
    """Say which numbers are not whole, within a tolerance and float32's rounding."""
    slack = tolerance + FLOAT32_ERROR * np.abs(multiples)
    return np.abs(multiples - np.rint(multiples)) > slack


def common_unit(sizes: Array, reach: int, tolerance: float = ON_LATTICE) -> float:
    """Return the largest unit that divides the sorted positive sizes, or zero.

    Sizes of more than ``reach`` units are ignored.
    """
    least = sizes[0]
    divisors = np.arange(1.0, _MAX_DIVISOR + 1)
    while len(divisors):
        unit = least / divisors[0]
        # Any sizes nearly share a small enough unit, so it must fit more closely.
        slack = tolerance / divisors[0]
        for limit in (_FIRST_RANGE * least, reach * unit):
            multiples = sizes[: sizes.searchsorted(limit, side="right")] / unit
            if (missed := off_lattice(multiples[:_GLANCE], _FIRST_RANGE * slack)).any():
                break
            whole = np.rint(multiples)
            correction = (whole @ multiples) / (whole @ whole)
            unit, multiples = unit * correction, multiples / correction
            if (missed := off_lattice(multiples, slack)).any():
                break
        else:
            error = float(np.abs(multiples / whole - 1).max())
            by_chance = divisors[0] > _MANY_CANDIDATES and error > FLOAT64_ERROR
            return 0.0 if by_chance else _as_typed(float(unit), error)
        # The size that this candidate missed rules out most of the others too.
        ratio, divisors = sizes[missed.argmax()] / least, divisors[1:]
        divisors = divisors[~off_lattice(ratio * divisors, tolerance / divisors)]
    return 0.0


def _as_typed(unit: float, error: float) -> float:
    """Prefer 0.05 to 0.05000000001, if data of this relative error cannot tell."""
    short = float(f"{unit:.3g}")
    return short if abs(short / unit - 1) <= 4 * error + LEVEL_ERROR else unit


def lattice_unit(sizes: Table, jumps: Table | None = None) -> float:
    """Return the unit of positive totals, or zero if its multiples are too many.

    If the totals are sums of many, rough sizes of single ``jumps`` judge that. The
    least total may then be too many units for `common_unit`, but the gaps are not.
    """
    unit = common_unit(sizes.values, REACH) if len(sizes.values) else 0.0
    if jumps is None:
        jumps = sizes
    elif not unit or off_lattice(sizes.values / unit).any():
        unit = recording_unit(sizes.values) or unit
    if unit and np.rint(jumps.quantile(3 / 4) / unit) <= _MOST_UNITS_IN_UPPER_QUARTILE:
        return unit
    return 0.0


def recording_unit(sizes: Array) -> float:
    """Return the unit, such as a cent, that sorted sizes are recorded in, or zero.

    It is sought among the gaps between sizes, which are far fewer units wide.
    """
    gaps = np.sort(np.diff(sizes[:_MOST_GAPS], prepend=0.0))
    unit = common_unit(gaps, _WIDEST_GAP, _GAP_TOLERANCE)
    # Numbers stored as float32 are multiples of its last bit, but their sums are not.
    return unit if unit > FLOAT32_ERROR * np.median(sizes) else 0.0
