"""A rough estimate of the jumps in closed form, to lay the grid and to start a fit.

It takes each total for the largest jump in it. A row of span t has no jump larger than
x with the chance ``exp(-t * nu(|size| > x))``. So the share F(x) of rows with ``|total|
<= x`` gives the measure's tail, as the solution of

    F(x) = mean over rows of exp(-t * nu(|size| > x)).

At x = 0 this is the usual estimate of the rate from the share of zeros. Three sorts of
totals are left out of it: rounding residues, which are zeros; outliers; and rows so
long that their totals say nothing of a single jump.

`PilotEstimate` is all that later steps know of a pilot. Rows that tell more, as by
their counts (`known_counts`), get a subclass that answers the same questions.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skdecompound._sample.repeats import MAX_EXACT_JUMPS
from skdecompound._sample.table import (
    EMPTY,
    FLOAT64_ERROR,
    LEVEL_ERROR,
    Table,
    Totals,
    lattice_unit,
)
from skdecompound._utils.typing import TINY, Array

# Gaps are ratios of neighbouring sizes. Only a law over dozens of orders leaves such.
_OUTLIER_GAP, _RESIDUE_GAP = 1e3, 1e4
_MAX_OUTLIERS = 32  # distinct ones; more are a second scale of jumps
_SLACK_MARGIN = 1.5  # leaves room for the error of the drift beside that of rounding
_MINORITY = 0.2  # of the rows: any fewer are not the bulk of the totals
_LEAST_SHORT_ROWS = 20  # with a jump, if the pilot is to rest on these alone
# A long row holds a huge jump if it misses its mean by more than chance allows, in
# deviations, plus a share of that mean by which the rows' own rates may differ.
_CHANCE_DEVIATIONS, _RATES_DIFFER_BY = 6, 0.5
_HIGHEST_RATE = 4.0  # beyond it zeros are rare, and their share no guide to the error
_SPAN_GROUP = 0.25  # in the log of the span
# The tabulated rates, as jumps in the longest and the shortest row, and their number.
_FEWEST_JUMPS, _MOST_JUMPS, _N_RATES = 1e-3, 50, 400


class KnownCounts(NamedTuple):
    """The rows whose count is known.

    Attributes
    ----------
    of_classes : ndarray of shape (n_known_classes,)
        The count in each of the sample's last classes.
    spans, means, weights : ndarray of shape (n_groups,)
        For groups of like spans: their mean span, mean count and number of rows.
    nil_share, dispersion : float
        The pilot's share of nil jumps, and its variance of the rows' own rates.
    nil_rate : ndarray of shape (1,) or (0,)
        The pilot's rate of nil jumps, if that is to be fitted.
    mean_jump : float
    """

    of_classes: Array
    spans: Array
    means: Array
    weights: Array
    nil_share: float
    dispersion: float
    nil_rate: Array
    mean_jump: float


class Classes(NamedTuple):
    """The classes of n rows, each with one law of the count, and so one of totals.

    Attributes
    ----------
    of_rows : ndarray of shape (n,)
    spans : ndarray of shape (n_classes,)
        The mean span of each class.
    known : KnownCounts or None
    factors : float or ndarray of shape (n,)
        By which each total is to be multiplied, to stand for one of its class.
    """

    of_rows: Array
    spans: Array
    known: KnownCounts | None = None
    factors: Array | float = 1.0


@dataclass(frozen=True, eq=False)
class PilotEstimate:
    """The ordinary rows of a sample, and the rough measure that they give.

    Attributes
    ----------
    totals : Table
        The non-zero totals less their drift, without outliers and long rows.
    n_zeros : float
        The number of zeros beside them.
    spans : Table
        The spans of all these rows, in a few groups.
    zero_below, ceiling : float
        A total up to the first size is a zero; a jump beyond the second, an outlier.
    long_span : float
        A row of a longer span is a sum of very many jumps.
    """

    totals: Table
    n_zeros: float
    spans: Table
    zero_below: float
    ceiling: float
    long_span: float

    @property
    def singles(self) -> Table:
        """The non-zero totals that are known to be one jump."""
        return EMPTY

    @property
    def rests_on_singles(self) -> bool:
        """Whether those, and not the zeros, show the masses of exact amounts."""
        return False

    @property
    def is_below_unit(self) -> bool:
        """Whether some jumps must be fractions of the totals' unit."""
        return False

    @property
    def n_rows(self) -> float:
        return self.totals.n + self.n_zeros

    @cached_property
    def sizes(self) -> Table:
        """Rough magnitudes of the jumps: here, those of the totals."""
        return self.totals.magnitudes()

    @property
    def recorded(self) -> Table:
        """The magnitudes of the totals."""
        return self.sizes

    @property
    def unit(self) -> float:
        """The unit of the jumps' lattice, or zero."""
        return lattice_unit(self.sizes)

    @property
    def least_jump(self) -> float:
        """The least magnitude of a jump, if all have one sign."""
        return float(self.sizes.values[0])

    @cached_property
    def typical_size(self) -> float:
        return float(self.sizes.quantile(0.5))

    @property
    def longest(self) -> float:
        return float(self.spans.values[-1])

    @cached_property
    def measure(self) -> Table:
        """The masses per step, at the totals. No zeros count as half of one."""
        values, weights = self.totals
        order = np.argsort(np.abs(values), kind="stable")
        below = np.append(0.0, weights[order].cumsum()) + max(self.n_zeros, 0.5)
        masses = np.empty(len(values))
        masses[order] = -np.diff(_rate(below / below[-1], self.spans))
        return Table(values, masses.clip(TINY))

    @property
    def rate(self) -> float:
        return self.measure.n

    @property
    def cdf_error(self) -> float:
        """The sampling error of the jumps' cdf, taken as the relative one of the rate.

        By the delta method, ``-log(share of zeros)`` has variance ``expm1(rate) / n``.
        """
        rate = min(self.rate, _HIGHEST_RATE)
        return float(np.sqrt(np.expm1(rate) / self.n_rows) / rate)

    def single_amounts(self, resolution: float) -> Table:
        """Return the exact amounts that the single jumps show, with their masses."""
        return EMPTY

    @property
    def mass_of_one(self) -> float:
        """The mass of an amount that was seen once: nu(a) = q(a) / q(0)."""
        return 1 / max(self.n_zeros, 1.0)

    def equivalent_jumps(self, jumps: Array, is_known: Array) -> Array:
        """Return the Poisson means whose totals need bins as narrow as these do."""
        return jumps

    def classes_of(self, rows: Totals, by_span: Callable[[Array], Array]) -> Classes:
        """Class rows that all have weight; ``by_span`` numbers groups of like spans."""
        if rows.spans is None:
            return Classes(np.zeros(len(rows.weights), dtype=int), np.ones(1))
        classes = by_span(rows.spans)
        return Classes(classes, Table.pooled(classes, rows.spans, rows.weights).values)

    def largest_jumps(self, totals: Totals, origin: float) -> Array:
        """Guess the largest jump in each row, from its total less the drift.

        That is the total itself. In a long row it is the excess over the row's mean if
        that stands out, and otherwise zero.
        """
        sizes, spans = totals.without_drift(origin), totals.spans
        if spans is None or spans.max() <= self.long_span:
            return sizes
        values, weights = self.totals
        time = self.n_rows * np.average(self.spans.values, weights=self.spans.weights)
        scale = self.sizes.values[-1]  # keeps the squares from overflowing
        means = spans * (values @ weights) / time
        deviations = scale * np.sqrt(spans * ((values / scale) ** 2 @ weights) / time)
        excess = sizes - means
        usual = _CHANCE_DEVIATIONS * deviations + _RATES_DIFFER_BY * np.abs(means)
        stands_out = (np.abs(excess) > usual) & (np.abs(excess) < np.abs(sizes))
        return np.where(spans > self.long_span, excess * stands_out, sizes)


def pilot_estimate(totals: Totals, origin: float, fallback: float) -> PilotEstimate:
    """Look at the totals less a drift ``origin``; if all are zero, assume one jump.

    ``fallback`` is that jump's size.
    """
    table = totals.table(origin)
    least = max(LEVEL_ERROR * abs(origin), _SLACK_MARGIN * totals.slack)
    zero_below = residue_threshold(table, least)
    spans, long_span = Table(np.ones(1), np.ones(1)), np.inf
    if totals.spans is not None:
        values = totals.without_drift(origin)
        jumped = np.abs(values) > zero_below
        spans = _grouped(totals.spans, totals.weights)
        zeros = max(float(totals.weights @ ~jumped), 0.5) / totals.n
        limit = MAX_EXACT_JUMPS / max(float(_rate(np.array(zeros), spans)), TINY)
        short = totals.spans <= limit
        if not short.all() and totals.weights @ (short & jumped) >= _LEAST_SHORT_ROWS:
            long_span, table = limit, Table.of(values[short], totals.weights[short])
            spans = _grouped(totals.spans[short], totals.weights[short])
    ceiling = outlier_threshold(_sizes_beyond(table, zero_below))
    jumped = np.abs(table.values) > zero_below
    kept = table.where(jumped & (np.abs(table.values) <= ceiling)).merged()
    if not len(kept.values):
        kept = Table(np.array([fallback]), np.ones(1))
    # Totals that are scored later may have residues, even if these have none.
    sizes = np.abs(kept.values)
    zero_below = max(zero_below, min(FLOAT64_ERROR * np.median(sizes), sizes.min() / 2))
    n_zeros = float(table.weights @ ~jumped)
    return PilotEstimate(kept, n_zeros, spans, zero_below, ceiling, long_span)


def _sizes_beyond(table: Table, least: float) -> Table:
    return table.where(np.abs(table.values) > least).magnitudes()


def residue_threshold(totals: Table, least: float) -> float:
    """Return the size up to which a total is a rounding residue; at least ``least``.

    A wide gap parts residues, within float64's error of the median, from true sizes.
    Ordinary totals under a few huge outliers look just the same. So what lies above
    must be no small minority, unless what lies below is tiny in any usual unit.
    """
    sizes = _sizes_beyond(totals, least)
    values = sizes.values
    for i in np.flatnonzero(values[1:] / _RESIDUE_GAP > values[:-1])[::-1]:
        above = sizes.where(np.arange(i + 1, len(values)))
        is_tiny = values[i] < FLOAT64_ERROR < values[i + 1] / _OUTLIER_GAP
        is_bulk = is_tiny or above.n > _MINORITY * (sizes.n - above.n)
        # A pole at zero leaves gaps too, but with tiny sizes on both sides.
        if is_bulk and values[i] <= FLOAT64_ERROR * above.quantile(0.5) < values[i + 1]:
            return _in_gap(values[i], _OUTLIER_GAP)
    return least


def outlier_threshold(
    sizes: Table, gap: float = _OUTLIER_GAP, most: int = _MAX_OUTLIERS
) -> float:
    """Return a size in the lowest wide gap that has only a few totals above it.

    These are a minority of the rows, of at ``most`` so many distinct sizes.
    """
    values, weights = (column[-most - 1 :] for column in sizes)
    rows_above = weights.sum() - weights.cumsum()[:-1]
    is_gap = values[1:] / gap > values[:-1]
    is_gap &= rows_above < _MINORITY * sizes.n
    return _in_gap(values[is_gap.argmax()], gap) if is_gap.any() else np.inf


def _in_gap(lower_end: float, gap: float) -> float:
    """Put a threshold well inside a gap, so that new totals fall on the right side."""
    return float(lower_end * np.cbrt(gap) ** 2)


def span_groups(spans: Array, width: float) -> Array:
    """Number the spans, so that those within ``width`` in the log can be pooled."""
    return np.rint(np.log(spans / spans.min()) / width).astype(int)


def _grouped(spans: Array, weights: Array) -> Table:
    return Table.pooled(span_groups(spans, _SPAN_GROUP), spans, weights)


def _rate(shares: Array, spans: Table) -> Array:
    """Solve ``share = mean of exp(-rate * span)`` for each share, by interpolation."""
    if len(spans.values) == 1:
        return -np.log(shares) / spans.values[0]
    shortest, longest = spans.values[[0, -1]]
    rates = np.geomspace(_FEWEST_JUMPS / longest, _MOST_JUMPS / shortest, _N_RATES)
    logs = -np.log(np.exp(-np.outer(rates, spans.values)) @ spans.weights / spans.n)
    return np.interp(-np.log(shares), np.append(0, logs), np.append(0, rates))
