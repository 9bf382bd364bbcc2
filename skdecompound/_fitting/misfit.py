"""How far a fitted law is from the sample it was fitted to."""

from typing import NamedTuple

import numpy as np

from skdecompound._binning.ladder import bin_centres
from skdecompound._binning.outcomes import EXACT_SUM, REST_OF_BIN, WHOLE_BIN, Outcomes
from skdecompound._binning.sample import BinnedSample
from skdecompound._losses._likelihood import engine_for
from skdecompound._typing import Array


class ExpectedFrequencies(NamedTuple):
    """The chance of every outcome that a sample's classes could have."""

    sample: BinnedSample
    outcomes: Outcomes
    chances: Array

    @classmethod
    def of(cls, sample: BinnedSample, point: Array) -> "ExpectedFrequencies":
        layout, level_cells = sample.layout, sample.outcomes.level_cells
        low, high = (1.5 * end + 8 * np.sign(end) for end in map(float, sample.extent))
        if sample.on_one_lattice:
            low, high = np.clip([low, high], -level_cells.min(), level_cells.min())
        cells, readings = [], []
        for n_cells, tells in zip(
            level_cells, layout.resolves_sums(sample.spans), strict=True
        ):
            bins, sums = bin_centres(low, high, int(n_cells)), layout.sums.values
            if tells:
                bins = bins[(bins != 0) & ~sample.grid.exact.all()]
            cells.append(np.append(bins, sums if tells else []))
            kinds = [REST_OF_BIN if tells else WHOLE_BIN, EXACT_SUM]
            readings.append(np.repeat(kinds, [len(bins), len(cells[-1]) - len(bins)]))
        classes = np.arange(len(cells)).repeat([len(some) for some in cells])
        outcomes = Outcomes(
            np.concatenate(cells), classes, np.concatenate(readings), level_cells
        )
        pilot = point + 1e-12
        chances = engine_for(sample, outcomes, pilot).evaluate(point).values.clip(0)
        if sample.grid.exact.any():  # whose sums also took a sliver of their bins
            chances /= np.bincount(classes, chances).clip(1)[classes]
        return cls(sample, outcomes, chances)

    @property
    def shares(self) -> Array:
        """The share of all rows that each outcome should have."""
        sample = self.sample
        rows = np.bincount(sample.classes, sample.weights, len(sample.spans))
        return self.chances * (rows / sample.n)[self.outcomes.classes]

    def _pooled(self) -> tuple[Array, Array]:
        sample = self.sample
        cells, position = np.unique(
            np.append(self.outcomes.cells, sample.outcomes.cells), return_inverse=True
        )
        fitted = np.bincount(position[: len(self.chances)], self.shares, len(cells))
        observed = np.bincount(
            position[len(self.chances) :], sample.weights / sample.n, len(cells)
        )
        grid = sample.grid
        if (
            sample.layout.kind.is_discrete
            and grid.has_blocks
            and grid.cell < grid.spacing
        ):
            # Exact sizes are blurred over a few cells: compare whole peaks.
            valleys = (fitted <= np.roll(fitted, 1)) & (fitted <= np.roll(fitted, -1))
            valleys &= fitted < 0.01 / sample.n
            starts = np.union1d(0, np.flatnonzero(valleys))
            return np.add.reduceat(fitted, starts), np.add.reduceat(observed, starts)
        return fitted, observed

    def rules_out_a_total(self) -> bool:
        fitted, observed = self._pooled()
        return bool(np.any(fitted[observed > 0] < 1e-9))

    def kolmogorov_distance(self) -> float:
        fitted, observed = self._pooled()
        return float(np.abs((fitted - observed).cumsum()).max())

    def anderson_darling(self) -> float:
        """Return the statistic, with the tails' weight capped at one row's worth."""
        fitted, observed = self._pooled()
        n, cdf = self.sample.n, fitted.cumsum().clip(0, 1)
        gaps = (fitted - observed).cumsum()
        widths = (fitted + np.append(fitted[1:], 0.0)) / 2
        return float(n * np.sum(widths * gaps**2 / (cdf * (1 - cdf) + 1 / n)))
