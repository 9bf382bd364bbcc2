"""A picture of the fitted law against the totals."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skdecompound._law.fitted import FittedLaw
from skdecompound._sample.table import Table
from skdecompound._utils.columns import as_weights
from skdecompound._utils.typing import Array
from skdecompound.plotting import _style

_BINS = 50
_SPANS = 24


class FitDisplay:
    """The totals' histogram, with the share that the model expects in each bin.

    Build it with `from_estimator`. The outermost 0.5% of a long tail is left out.

    Parameters
    ----------
    edges : ndarray of shape (n_bins + 1,)
        The bins' edges.
    observed, fitted : ndarray of shape (n_bins,)
        The share of the periods in each bin.
    zeros : (float, float), default=None
        The observed and fitted shares of zeros, if the bins leave them out.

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
    ) -> None:
        self.edges = edges
        self.observed = observed
        self.fitted = fitted
        self.zeros = zeros

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        *,
        sample_weight: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        ax: Any = None,
    ) -> "FitDisplay":
        """Draw a fitted estimator against totals, given as for its ``score``."""
        _style.law_of(estimator)
        law, x, spans = estimator._rows(X, exposure)
        weights = as_weights(sample_weight, len(x))
        shares = np.ones(len(x)) if weights is None else weights
        shares, spans = shares / shares.sum(), np.broadcast_to(spans, x.shape)

        apart = not (law.unit or law.kind.is_noisy)
        quiet = apart & (np.abs(x - law.drift * spans) <= law.zero_below)
        apart = apart and shares[~quiet].any()
        binned = ~quiet if apart else slice(None)
        edges = _edges(law, Table.of(x[binned], shares[binned]), spans.mean(), apart)
        observed = np.histogram(x[binned], edges, weights=shares[binned])[0]

        fitted, fitted_zeros = np.zeros(len(observed)), 0.0
        for span, share in zip(*_typical_spans(spans, shares), strict=True):
            cdf = estimator.increment_distribution(span).cdf(edges)
            if apart:
                zero = np.exp(-law.rate * span)
                cdf -= zero * (edges >= law.drift * span)
                fitted_zeros += share * zero
            fitted += share * np.diff(cdf)
        zeros = (float(shares[quiet].sum()), float(fitted_zeros)) if apart else None
        return cls(edges, observed, fitted, zeros=zeros).plot(ax)

    def plot(self, ax: Any = None) -> "FitDisplay":
        """Draw on the given axes, or on new ones, and return the display."""
        ax = _style.new_axes() if ax is None else ax
        middles = (self.edges[1:] + self.edges[:-1]) / 2
        labels = ["Observed", "Fitted"]
        if self.zeros is not None:
            labels = [
                f"{a} (and {b:.1%} zeros)"
                for a, b in zip(labels, self.zeros, strict=True)
            ]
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
    unit = law.unit or law.cell
    origin = 0.0 if law.kind.is_noisy else law.drift * span
    first, last = np.rint((np.array([low, high]) - origin) / unit)
    per_bin = np.ceil((last - first + 1) / _BINS)
    counts = np.arange(first, last + per_bin + 0.5, per_bin) - 0.5
    if skip_zero and first in (0, 1):
        # The first atom stands for all sizes down to zero.
        counts = np.append(0.0, counts[1:] + (first == 0))
    return origin + counts * unit


def _typical_spans(spans: Array, shares: Array) -> Table:
    table = Table.of(spans, shares)
    if len(table.values) <= _SPANS:
        return table
    group = ((table.weights.cumsum() - table.weights / 2) * _SPANS).astype(int)
    weights = np.bincount(group, table.weights)
    sums = np.bincount(group, table.weights * table.values)
    return Table(sums[weights > 0] / weights[weights > 0], weights[weights > 0])
