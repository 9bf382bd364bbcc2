"""How far a fitted law is from the sample it was fitted to.

With F the fitted and G the observed distribution function of the n binned totals,
pooled over the classes of rows,

    Kolmogorov distance = max |F - G|,
    Anderson-Darling    = n * integral of (F - G)**2 / (F * (1 - F) + 1 / n) dF.

The term 1 / n is not in the usual statistic. It keeps one row in the far tail from
deciding it.

A row that is an interval is first given a total within it, as the fitted law would.
Under a truncation, the law is that of the totals that are recorded. Where some counts
of jumps are known, the other rows are compared given their number of zeros.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skdecompound._engine.projection import window
from skdecompound._fitting.log_likelihood import engine_for, truncation_in_cells
from skdecompound._sample.outcomes import (
    EXACT_SUM,
    REST_OF_BIN,
    WHOLE_BIN,
    Outcomes,
    bin_centres,
    bin_edges,
)
from skdecompound._sample.sample import BinnedSample
from skdecompound._utils.typing import TINY, Array

# Outcomes are listed this far beyond the totals seen: a factor, and further cells.
_REACH, _MARGIN = 1.5, 8
_TINY_MASS = 1e-12  # on every atom, so that the engine is laid out for all of them
_IMPOSSIBLE = 1e-9  # a probability that no sample of a usual size would show
_EMPTY = 0.01  # rows expected in a cell between two peaks
_LEFT_OUT = 14.0  # beyond an open interval or a family's totals: exp(-14), one in 1e6
_MOST_DRAWS = 2**20  # a budget of time
_GOLDEN = (5**0.5 - 1) / 2  # its multiples, modulo one, are as even as any sequence


class ExpectedFrequencies(NamedTuple):
    """The fitted probability of every outcome, seen or not, in each class of rows.

    ``probabilities`` has shape (n_outcomes,), and sums to about one in each class.
    """

    sample: BinnedSample
    outcomes: Outcomes
    probabilities: Array

    @classmethod
    def of(
        cls, sample: BinnedSample, point: Array, rng: np.random.Generator | None = None
    ) -> "ExpectedFrequencies":
        """Evaluate the law at a point: the masses per step, then any scalars.

        Intervals get their totals evenly, or at random from ``rng``.
        """
        layout, level_cells = sample.layout, sample.outcomes.level_cells
        low, high = (
            _REACH * end + _MARGIN * np.sign(end) for end in map(float, sample.extent)
        )
        if sample.outcomes.bounds is not None:
            sizes, masses = (
                sample.grid.centres / sample.grid.cell,
                point[: len(sample.grid)],
            )
            reach = window(sizes, masses * sample.spans.max(), _LEFT_OUT)
            low, high = min(low, reach[0]), max(high, reach[1])
        elif sample.on_one_lattice:
            low, high = np.clip([low, high], -level_cells.min(), level_cells.min())
        cells, readings = [], []
        for n_cells, has_sums in zip(
            level_cells, layout.resolves_sums(sample.expected_jumps), strict=True
        ):
            bins, sums = bin_centres(low, high, int(n_cells)), layout.sums.values
            if has_sums:
                bins = bins[(bins != 0) & ~sample.grid.exact.all()]
            cells.append(np.append(bins, sums if has_sums else []))
            kinds = [REST_OF_BIN if has_sums else WHOLE_BIN, EXACT_SUM]
            readings.append(np.repeat(kinds, [len(bins), len(cells[-1]) - len(bins)]))
        classes = np.arange(len(cells)).repeat([len(some) for some in cells])
        outcomes = Outcomes(
            np.concatenate(cells), classes, np.concatenate(readings), level_cells
        )
        pilot = point + _TINY_MASS
        probabilities = (
            engine_for(sample, outcomes, pilot).evaluate(point).values.clip(0)
        )
        if sample.grid.exact.any():  # a bin also counts a little of the sums in it
            probabilities /= np.bincount(classes, probabilities).clip(1)[classes]
        fit = cls(sample, outcomes, probabilities)
        return fit if sample.outcomes.bounds is None else fit._completed(rng)

    def _completed(self, rng: np.random.Generator | None) -> "ExpectedFrequencies":
        """Give each row of an interval a listed outcome, by inverting the law there."""
        sample, seen = self.sample, self.sample.outcomes
        assert seen.bounds is not None
        probabilities, counts = self.probabilities.copy(), 0 * self.probabilities
        for own, n_cells in enumerate(seen.level_cells):
            listed = np.flatnonzero(self.outcomes.classes == own)
            listed = listed[np.argsort(self.outcomes.cells[listed])]
            edges = np.maximum.accumulate(
                bin_edges(self.outcomes.cells[listed], n_cells)
            )
            cdf = np.append(0, probabilities[listed].cumsum())
            if sample.layout.request.truncation is not None:
                below = np.interp(truncation_in_cells(sample)[own, 0], edges, cdf)
                cdf = (cdf - below).clip(0) / (cdf[-1] - below + TINY)
                probabilities[listed] = np.diff(cdf)
            if not (rows := seen.is_interval & (seen.classes == own)).any():
                continue
            ends = sample.weights[rows].cumsum()
            draws = np.arange(np.clip(round(ends[-1]), 1, _MOST_DRAWS)) + 1 / 2
            each = ends[-1] / len(draws)
            low, high = np.interp(seen.bounds[rows], edges, cdf)[
                ends.searchsorted(draws * each)
            ].T
            is_random = rng is not None and len(draws) < _MOST_DRAWS
            levels = (
                rng.random(len(draws)) if rng and is_random else draws * _GOLDEN % 1
            )
            places = cdf[1:-1].searchsorted(low + levels * (high - low))
            counts[listed] = each * np.bincount(places, minlength=len(listed))
        parts = seen.where(~seen.is_interval)[:3], self.outcomes.where(counts > 0)[:3]
        cells, classes, readings = map(np.append, *parts)
        exact = np.full((len(cells), 2), np.nan)
        completed = replace(
            sample,
            outcomes=Outcomes(cells, classes, readings, seen.level_cells, exact),
            weights=np.append(sample.weights[~seen.is_interval], counts[counts > 0]),
        )
        outcomes = self.outcomes._replace(bounds=np.full((len(counts), 2), np.nan))
        return ExpectedFrequencies(completed, outcomes, probabilities)

    @property
    def shares(self) -> Array:
        """The share of all rows that each outcome should have."""
        sample = self.sample
        rows = np.bincount(sample.classes, sample.weights, len(sample.spans))
        return self.probabilities * (rows / sample.n)[self.outcomes.classes]

    def _shares_given_zeros(self) -> Array:
        """Return `shares`, but with as many zeros of unknown count as were seen.

        Whether a count was recorded often depends on whether the total is zero.
        """
        sample, (cells, classes, *_) = self.sample, self.outcomes
        if sample.known is None:
            return self.shares
        size, groups = 2 * len(sample.spans), 2 * classes + (cells == 0)
        seen = 2 * sample.classes + (sample.outcomes.cells == 0)
        observed = np.bincount(seen, sample.weights / sample.n, size)
        ratios = observed / (np.bincount(groups, self.shares, size) + TINY)
        is_known = ~np.isnan(sample.counts[classes])
        return self.shares * np.where(is_known, 1.0, ratios[groups])

    def pooled(self) -> tuple[Array, Array, Array]:
        """Return sorted cells, and the fitted and observed shares of all rows there."""
        sample = self.sample
        cells, position = np.unique(
            np.append(self.outcomes.cells, sample.outcomes.cells), return_inverse=True
        )
        fitted = np.bincount(
            position[: len(self.probabilities)], self._shares_given_zeros(), len(cells)
        )
        observed = np.bincount(
            position[len(self.probabilities) :], sample.weights / sample.n, len(cells)
        )
        grid = sample.grid
        if (
            sample.layout.kind.is_discrete
            and grid.has_blocks
            and grid.cell < grid.spacing
        ):
            # Atoms between cells are blurred over a few, so whole peaks are compared.
            valleys = (fitted <= np.roll(fitted, 1)) & (fitted <= np.roll(fitted, -1))
            valleys &= fitted < _EMPTY / sample.n
            starts = np.union1d(0, np.flatnonzero(valleys))
            cells = cells[starts] * np.logical_and.reduceat(cells != 0, starts)
            fitted, observed = np.add.reduceat([fitted, observed], starts, axis=1)
        return cells, fitted, observed

    def rules_out_a_total(self) -> bool:
        _, fitted, observed = self.pooled()
        return bool(np.any(fitted[observed > 0] < _IMPOSSIBLE))

    def kolmogorov_distance(self) -> float:
        _, fitted, observed = self.pooled()
        return float(np.abs((fitted - observed).cumsum()).max())

    def anderson_darling(self) -> float:
        _, fitted, observed = self.pooled()
        n, cdf = self.sample.n, fitted.cumsum().clip(0, 1)
        gaps = (fitted - observed).cumsum()
        widths = (fitted + np.append(fitted[1:], 0.0)) / 2
        return float(n * np.sum(widths * gaps**2 / (cdf * (1 - cdf) + 1 / n)))
