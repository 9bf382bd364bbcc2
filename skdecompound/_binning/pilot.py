"""A first look at the jumps, from which the grid is laid and a fit can start."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skdecompound._binning.lattice import residue_threshold
from skdecompound._binning.sums import MAX_EXACT_JUMPS
from skdecompound._binning.table import Table, Totals
from skdecompound._typing import Array

_OUTLIER_GAP = 1000
_MAX_OUTLIERS = 32
_LEAST_ROWS = 20


@dataclass(frozen=True, eq=False)
class PilotEstimate:
    """The non-zero totals that are neither outliers nor sums of very many jumps."""

    totals: Table
    n_zeros: float
    spans: Table  # of these rows and the zeros, in a few groups
    zero_below: float
    ceiling: float  # above which a jump is an outlier
    mean: float  # of a step's total
    scatter: float  # its standard deviation
    long_span: float  # beyond which a row is a sum of very many jumps

    @cached_property
    def sizes(self) -> Table:
        return self.totals.magnitudes()

    @cached_property
    def typical_size(self) -> float:
        return float(self.sizes.quantile(0.5))

    @property
    def longest(self) -> float:
        return float(self.spans.values[-1])

    @cached_property
    def measure(self) -> Table:
        """Return masses per step as if each total were its largest jump."""
        values, weights = self.totals
        order = np.argsort(np.abs(values), kind="stable")
        below = np.append(0.0, weights[order].cumsum()) + max(self.n_zeros, 0.5)
        masses = np.empty(len(values))
        masses[order] = -np.diff(_rate(below / below[-1], self.spans))
        return Table(values, masses.clip(1e-300))

    @property
    def rate(self) -> float:
        return self.measure.n

    @property
    def cdf_error(self) -> float:
        """The sampling error of the jumps' distribution function."""
        rate = min(self.rate, 4.0)
        return float(np.sqrt(np.expm1(rate) / (self.totals.n + self.n_zeros)) / rate)

    def largest_jumps(self, sizes: Array, spans: Array | None) -> Array:
        """Return the totals, with a long row's cut down to what stands out in it."""
        if spans is None or spans.max() <= self.long_span:
            return sizes
        excess = sizes - self.mean * spans
        stands_out = np.abs(excess) > 6 * self.scatter * np.sqrt(spans) + 0.5 * np.abs(
            self.mean * spans
        )
        stands_out &= np.abs(excess) < np.abs(sizes)
        return np.where(spans > self.long_span, excess * stands_out, sizes)


def pilot_estimate(totals: Totals, origin: float, fallback: float) -> PilotEstimate:
    """Look at the totals; ``fallback`` is the size assumed if all are zero."""
    whole = totals.table(origin)
    least = max(1e-12 * abs(origin), 1.5 * totals.slack)
    sizes = whole.where(np.abs(whole.values) > least).magnitudes()
    zero_below = max(residue_threshold(sizes), least)
    sizes = sizes.where(sizes.values > zero_below)
    spans, long_span, table = Table(np.ones(1), np.ones(1)), np.inf, whole
    if totals.spans is not None:
        values = totals.without_drift(origin)
        jumped = np.abs(values) > zero_below
        spans = _grouped(totals.spans, totals.weights)
        zeros = max(float(totals.weights @ ~jumped), 0.5) / totals.n
        limit = MAX_EXACT_JUMPS / max(float(_rate(np.array(zeros), spans)), 1e-300)
        short = totals.spans <= limit
        if not short.all() and totals.weights @ (short & jumped) >= _LEAST_ROWS:
            long_span, table = limit, Table.of(values[short], totals.weights[short])
            spans = _grouped(totals.spans[short], totals.weights[short])
            sizes = table.where(np.abs(table.values) > zero_below).magnitudes()
    ceiling = _ceiling(sizes)
    jumped = np.abs(table.values) > zero_below
    kept = table.where(jumped & (np.abs(table.values) <= ceiling)).without_float_noise()
    n_zeros = float(table.weights @ ~jumped)
    if not len(kept.values):
        kept = Table(np.array([fallback]), np.ones(1))
    magnitudes = np.abs(kept.values)
    largest = magnitudes.max()
    time = (kept.n + n_zeros) * float(np.average(spans.values, weights=spans.weights))
    return PilotEstimate(
        totals=kept,
        n_zeros=n_zeros,
        spans=spans,
        zero_below=max(
            zero_below, min(1e-9 * np.median(magnitudes), magnitudes.min() / 2)
        ),
        ceiling=ceiling,
        mean=float(kept.values @ kept.weights / time),
        scatter=largest
        * float(np.sqrt((kept.values / largest) ** 2 @ kept.weights / time)),
        long_span=long_span,
    )


def _ceiling(sizes: Table) -> float:
    """Find a wide gap with only a few totals above it."""
    values = sizes.values[-_MAX_OUTLIERS - 1 :]
    rows_above = sizes.weights[::-1].cumsum()[::-1][-len(values) + 1 :][
        : len(values) - 1
    ]
    gaps = (values[1:] / _OUTLIER_GAP > values[:-1]) & (rows_above < sizes.n / 5)
    return 100 * float(values[gaps.argmax()]) if gaps.any() else np.inf


def _grouped(spans: Array, weights: Array) -> Table:
    groups = np.rint(4 * np.log(spans / spans.min())).astype(int)
    return Table.pooled(groups, spans, weights)


def _rate(quiet_shares: Array, spans: Table) -> Array:
    """Return the rates at which such shares of the rows would have no jump."""
    if len(spans.values) == 1:
        return -np.log(quiet_shares) / spans.values[0]
    rates = np.geomspace(1e-3 / spans.values[-1], 50 / spans.values[0], 400)
    logs = -np.log(np.exp(-np.outer(rates, spans.values)) @ spans.weights / spans.n)
    return np.interp(-np.log(quiet_shares), np.append(0, logs), np.append(0, rates))
