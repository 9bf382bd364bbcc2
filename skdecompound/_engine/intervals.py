"""The probability that a total lies in an interval, as a sum over bins.

Let p hold the probabilities of a class's bins in rising order, from the lowest that a
total can reach to the one that holds the highest finite bound. Their running sum,
taken as linear within a bin, is the distribution function F. Then

    P(low < total < high) = F(high) - F(low),    F(infinity) = 1.

So what lies beyond the last bin counts in an open interval, though no lattice reaches
it. Apart from that constant 1, the map from p is linear, so derivatives pass through it
as they do through the engine's M. One running sum serves all classes in turn, since the
earlier ones cancel in a difference. Bounds are in cells, of shape (n_outcomes, 2).
"""

from typing import Any

import numpy as np
from scipy import sparse

from skdecompound._engine.count_laws import CountLaw
from skdecompound._engine.engine import Engine, Evaluation, Jumps
from skdecompound._engine.projection import window
from skdecompound._sample.outcomes import WHOLE_BIN, Outcomes, bin_centres, bin_edges
from skdecompound._utils.typing import Array

_MARGIN = 2  # on the lowest total, since a fit moves away from its pilot


def engine_of(
    jumps: Jumps, outcomes: Outcomes, counts: CountLaw, precision: float
) -> Engine:
    """Return the engine that reads these outcomes."""
    has_intervals = outcomes.is_interval.any()
    return (_Summing if has_intervals else Engine)(jumps, outcomes, counts, precision)


class _Summing(Engine):
    """An engine for the exact outcomes and for bins, whose results are then summed.

    ``_differences`` takes the exact outcomes, a zero, and the bins' running sum.
    """

    def __init__(
        self, jumps: Jumps, outcomes: Outcomes, counts: CountLaw, precision: float
    ) -> None:
        assert outcomes.bounds is not None
        is_interval, lowest = outcomes.is_interval, _lowest(jumps, counts, precision)
        exact = outcomes.where(~is_interval)
        self._n_exact = start = len(exact.cells)
        self._is_open = 1.0 * np.isposinf(outcomes.bounds[:, 1])
        # Where each outcome's ends fall in the running sum.
        places, listed = np.zeros(outcomes.bounds.shape), [exact[:3]]
        for own in np.unique(outcomes.classes[is_interval]):
            rows = is_interval & (outcomes.classes == own)
            ends, n_cells = outcomes.bounds[rows], int(outcomes.level_cells[own])
            ends = np.where(np.isfinite(ends), ends, -np.inf)
            bins = bin_centres(lowest, _MARGIN * ends.max(initial=1), n_cells)
            edges = bin_edges(bins, n_cells)
            places[rows] = start + np.interp(ends, edges, np.arange(len(edges)))
            bins = bins[: int(places[rows].max()) - start + 1]
            listed.append(
                (bins, np.full(len(bins), own), np.full(len(bins), WHOLE_BIN))
            )
            start += len(bins)
        cells, classes, readings = map(np.concatenate, zip(*listed, strict=True))
        inner = Outcomes(cells, classes, readings, outcomes.level_cells)
        super().__init__(jumps, inner, counts, precision)
        self._is_known = counts.is_known[outcomes.classes]

        columns, shares = np.divmod(places, 1)
        columns = np.hstack([columns, (columns + 1).clip(max=start)]).astype(int)
        factors = np.hstack([1 - shares, shares]) * [-1, 1, -1, 1]
        columns[~is_interval] = np.arange(self._n_exact)[:, None]
        factors[~is_interval] = [1, 0, 0, 0]
        self._differences = sparse.csr_array(
            (factors.ravel(), columns.ravel(), 4 * np.arange(len(places) + 1)),
            (len(places), start + 1),
        )

    def _to_outcomes(self, parts: list[Array], *columns: int) -> Array:
        exact, bins = np.split(super()._to_outcomes(parts, *columns), [self._n_exact])
        stacked = np.concatenate([exact, 0 * bins[:1], bins.cumsum(axis=0)])
        return self._differences @ stacked

    def _to_parts(
        self, evaluation: Evaluation, weights: Array
    ) -> list[tuple[Any, Any, Array]]:
        exact, sums = np.split(weights @ self._differences, [self._n_exact])
        return super()._to_parts(
            evaluation, np.append(exact, sums[:0:-1].cumsum()[::-1])
        )

    def evaluate(self, point: Array) -> Evaluation:
        evaluation = super().evaluate(point)
        return evaluation._replace(values=evaluation.values + self._is_open)

    def given_counts(self, point: Array, counts: Array) -> Array:
        return super().given_counts(point, counts) + self._is_open[:, None]


def _lowest(jumps: Jumps, counts: CountLaw, precision: float) -> float:
    """Return a cell that no total is likely to fall below."""
    if jumps.side > 0:
        return 0.0
    masses, scalars = np.split(jumps.pilot, [len(jumps.exact)])
    variance = 0.0
    if noise := jumps.diffusion:
        variance = noise.variances @ scalars * counts.spans.max() + noise.padding.max()
    least, most = counts.exposure_range(masses.sum(), precision)
    masses = masses * np.where(jumps.sizes.low < 0, most.max(), least.min())
    low = window(jumps.sizes.middles, masses, precision, variance)[0]
    return _MARGIN * min(low, jumps.sizes.low.min(), 0)
