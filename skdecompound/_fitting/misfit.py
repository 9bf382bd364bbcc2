"""How far a fitted law is from the sample it was fitted to.

With F the fitted and G the observed distribution function of the n binned totals,
pooled over the classes of rows,

    Kolmogorov distance = max |F - G|,
    Anderson-Darling    = n * integral of (F - G)**2 / (F * (1 - F) + 1 / n) dF.

The term 1 / n is not in the usual statistic. It keeps one row in the far tail from
deciding it.
"""

from typing import NamedTuple

import numpy as np

from skdecompound._fitting.log_likelihood import engine_for
from skdecompound._sample.outcomes import (
    EXACT_SUM,
    REST_OF_BIN,
    WHOLE_BIN,
    Outcomes,
    bin_centres,
)
from skdecompound._sample.sample import BinnedSample
from skdecompound._utils.typing import TINY, Array

# Outcomes are listed this far beyond the totals seen: a factor, and further cells.
_REACH, _MARGIN = 1.5, 8
_TINY_MASS = 1e-12  # on every atom, so that the engine is laid out for all of them
_IMPOSSIBLE = 1e-9  # a probability that no sample of a usual size would show
_EMPTY = 0.01  # rows expected in a cell between two peaks


class ExpectedFrequencies(NamedTuple):
    """The fitted probability of every outcome, seen or not, in each class of rows.

    ``probabilities`` has shape (n_outcomes,), and sums to about one in each class.
    """

    sample: BinnedSample
    outcomes: Outcomes
    probabilities: Array

    @classmethod
    def of(cls, sample: BinnedSample, point: Array) -> "ExpectedFrequencies":
        """Evaluate the law at a point: the masses per step, then any scalars."""
        layout, level_cells = sample.layout, sample.outcomes.level_cells
        low, high = (
            _REACH * end + _MARGIN * np.sign(end) for end in map(float, sample.extent)
        )
        if sample.on_one_lattice:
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
        return cls(sample, outcomes, probabilities)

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
