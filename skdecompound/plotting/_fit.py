"""A picture of the fitted law against the totals."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skdecompound._law.fitted import FittedLaw
from skdecompound._law.increment import IncrementDistribution
from skdecompound._law.measure import LevyMeasure
from skdecompound._sample.records import on_unit
from skdecompound._sample.table import FLOAT32_ERROR, Table
from skdecompound._utils.columns import as_weights
from skdecompound._utils.intervals import frequencies, moved
from skdecompound._utils.typing import TINY, Array
from skdecompound.plotting import _style

_BINS = 50
_SPANS = 24


class FitDisplay:
    """The totals' histogram, with the share that the model expects in each bin.

    Build it with `from_estimator`. The outermost 0.5% of a long tail is left out.
    Totals that are intervals keep their own classes, and a censored total is shared
    among the bins above it as the model would share it.

    Parameters
    ----------
    edges : ndarray of shape (n_bins + 1,)
        The bins' edges.
    observed, fitted : ndarray of shape (n_bins,)
        The share of the periods in each bin.
    zeros : (float, float), default=None
        The observed and fitted shares of zeros, if the bins leave them out.
    above : (float, float), default=None
        The same for the totals above the last edge, if censored ones lie there.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
        Set by `plot`.

    Examples
    --------
    >>> from skdecompound import CombinedDecompounder
    >>> from skdecompound.datasets import load_horse_kicks
    >>> from skdecompound.plotting import FitDisplay
    >>> kicks = load_horse_kicks()
    >>> display = FitDisplay.from_estimator(CombinedDecompounder().fit(kicks), kicks)
    >>> display.observed[:3], display.fitted[:3].round(2)
    (array([0.545, 0.325, 0.11 ]), array([0.54, 0.33, 0.1 ]))
    """

    def __init__(
        self,
        edges: Array,
        observed: Array,
        fitted: Array,
        *,
        zeros: tuple[float, float] | None = None,
        above: tuple[float, float] | None = None,
    ) -> None:
        self.edges = edges
        self.observed = observed
        self.fitted = fitted
        self.zeros = zeros
        self.above = above

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        *,
        sample_weight: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        ax: Any = None,
        censored: ArrayLike | None = None,
    ) -> "FitDisplay":
        """Draw a fitted estimator against totals, given as for its ``score``."""
        _style.law_of(estimator)
        law, x, spans, bounds = estimator._rows(X, exposure, censored)
        weights = as_weights(frequencies(X, sample_weight), len(x))
        shares = np.ones(len(x)) if weights is None else weights
        shares, spans = shares / shares.sum(), np.broadcast_to(spans, x.shape)
        drifts, typical = law.drift * spans, _typical_spans(spans, shares)
        is_exact, ends = np.ones(len(x), dtype=bool), np.empty((0, 2))
        if bounds is not None:
            is_exact = np.isnan(bounds[:, 0])
            ends = (on_unit(law.kind, bounds, drifts[:, None]) + drifts[:, None])[
                ~is_exact
            ]

        apart = not (law.unit or law.kind.is_noisy or law.is_rounded)
        apart &= law.truncation is None and bool(x[~is_exact].all())
        quiet = apart & is_exact & (np.abs(x - drifts) <= law.zero_below)
        apart = apart and shares[~quiet].any()
        binned = ~quiet if apart else np.ones(len(x), dtype=bool)
        edges = _edges(law, Table.of(x[binned], shares[binned]), spans.mean(), apart)
        edges = _around_intervals(edges, ends, x[binned & is_exact])
        binned &= is_exact
        observed = np.histogram(x[binned], edges, weights=shares[binned])[0]

        cdf = _pooled_cdf(law, typical, np.append(edges, ends), apart)
        cdf, (low, high) = cdf[: len(edges)], cdf[len(edges) :].reshape(-1, 2).T
        widths = (high - low).clip(TINY)
        below = [shares[~is_exact] @ ((at - low) / widths).clip(0, 1) for at in cdf]
        observed = observed + np.diff(below)
        zeros = above = None
        no_jump = float(apart * typical.weights @ np.exp(-law.rate * typical.values))
        if apart:
            zeros = float(shares[quiet].sum()), no_jump
        if np.isposinf(ends).any():
            beyond = shares @ (~is_exact | (x > edges[-1])) - below[-1]
            above = float(beyond), float(1 - no_jump - cdf[-1])
        return cls(edges, observed, np.diff(cdf), zeros=zeros, above=above).plot(ax)

    def plot(self, ax: Any = None) -> "FitDisplay":
        """Draw on the given axes, or on new ones, and return the display."""
        ax = _style.new_axes() if ax is None else ax
        middles = (self.edges[1:] + self.edges[:-1]) / 2
        labels = ["Observed", "Fitted"]
        parts = {"zeros": self.zeros, "above": self.above}
        for i, label in enumerate(labels):
            if left_out := [f"{s[i]:.1%} {what}" for what, s in parts.items() if s]:
                labels[i] = f"{label} (and {', '.join(left_out)})"
        ax.bar(
            middles,
            self.observed,
            0.9 * np.diff(self.edges),
            color="0.8",
            label=labels[0],
        )
        ax.plot(
            middles,
            self.fitted,
            "o-",
            ms=4,
            lw=1,
            color=_style.ESTIMATE,
            label=labels[1],
        )
        _style.whole_ticks_if_whole(ax, middles)
        _style.finish(ax, "Total", "Share of periods")
        self.ax_, self.figure_ = ax, ax.figure
        return self


def _edges(law: FittedLaw, totals: Table, span: float, skip_zero: bool) -> Array:
    """Put edges between the lattice's values, so that each bin holds as many."""
    low, high = totals.quantile(np.array([0.005, 0.995]))
    margin = 0.25 * (high - low)
    low, high = (
        max(low - margin, totals.values[0]),
        min(high + margin, totals.values[-1]),
    )
    unit = law.unit or law.is_rounded * law.resolution or law.cell
    origin = 0.0 if law.kind.is_noisy else law.drift * span
    first, last = np.rint((np.array([low, high]) - origin) / unit)
    per_bin = np.ceil((last - first + 1) / _BINS)
    counts = np.arange(first, last + per_bin + 0.5, per_bin) - 0.5
    if skip_zero and first in (0, 1):
        # The first atom stands for all sizes down to zero.
        counts = np.append(0.0, counts[1:] + (first == 0))
    return origin + counts * unit


def _around_intervals(edges: Array, ends: Array, exact: Array) -> Array:
    """Take the records' own classes, (n, 2), and keep bins only for exact totals."""
    own = np.unique(ends[np.isfinite(ends)])
    is_apart = np.diff(own, prepend=-np.inf) > FLOAT32_ERROR * np.abs(own) + 4 * TINY
    own, classes = own[is_apart], np.unique(ends, axis=0)
    # Classes that overlap, as when each row is censored elsewhere, make no histogram.
    if not 0 < len(classes) <= len(own) + 1 or np.any(
        classes[1:, 1] <= classes[:-1, 1]
    ):
        return edges
    kept = np.isin(own.searchsorted(edges), own.searchsorted(exact))
    kept[0] |= np.isneginf(classes[0, 0]) and edges[0] < own[0]
    return np.union1d(edges[kept], own)


def _pooled_cdf(law: FittedLaw, spans: Table, x: Array, skip_zero: bool) -> Array:
    """Return the share of the recorded totals that the law expects up to each x."""
    # The records tell all that is asked here, so the measure's warnings are left off.
    pooled, jumps = np.zeros(len(x)), law.measure()
    jumps = LevyMeasure(jumps.atoms, jumps.masses)
    for span, share in zip(*spans, strict=True):
        total = IncrementDistribution(jumps, span, drift=law.drift, sigma=law.sigma)
        cdf = total.cdf(x) - skip_zero * np.exp(-law.rate * span) * (
            x >= law.drift * span
        )
        if law.truncation is not None:
            drift = law.drift * span
            unseen = total.cdf(
                on_unit(law.kind, moved(law.truncation, 1), drift) + drift
            )
            cdf = (cdf - unseen).clip(0) / (1 - unseen)
        pooled += share * cdf
    return pooled


def _typical_spans(spans: Array, shares: Array) -> Table:
    table = Table.of(spans, shares)
    if len(table.values) <= _SPANS:
        return table
    group = ((table.weights.cumsum() - table.weights / 2) * _SPANS).astype(int)
    weights = np.bincount(group, table.weights)
    sums = np.bincount(group, table.weights * table.values)
    return Table(sums[weights > 0] / weights[weights > 0], weights[weights > 0])
