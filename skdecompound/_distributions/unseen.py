"""Tell when an answer would change with jumps rarer than the sample can show."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skdecompound._binning.caps import is_cap
from skdecompound._law.fitted import FittedLaw
from skdecompound._typing import Array

_DECADES = np.array([0.0, 0.5, 1.0, 1.5, 2.0, 3.0])


class Unseen(NamedTuple):
    """Sizes beyond the largest seen, and how many of each the horizon may hold.

    Each tenfold fall in rate is taken to multiply the size as the last one did.
    """

    sizes: Array
    counts: Array
    largest: Array  # seen on each size's side

    @classmethod
    def of(cls, law: FittedLaw, horizon: float) -> "Unseen | None":
        measure, time, parts = law.measure(), law.n_rows * law.mean_span, []
        for side in -1, 1:
            own = np.flatnonzero(side * measure.atoms > 0)[::-side]
            seen = measure.masses[own].cumsum() * time
            if not len(own) or seen[-1] < 2:
                continue
            ranks = seen.searchsorted([0.7, min(7, seen[-1])]).clip(max=len(own) - 1)
            largest, tenth = measure.atoms[own[ranks]]
            atoms, jumps = measure.atoms[own], measure.masses[own] * time
            if not is_cap(atoms, jumps, atoms, jumps).any():
                growth = min(largest / tenth, 100.0)
                counts = -np.diff(0.7 * 10.0**-_DECADES, append=0) * horizon / time
                sizes = largest * growth ** (_DECADES + 0.25)
                parts.append((sizes, counts, np.full(len(sizes), largest)))
        return cls(*map(np.concatenate, zip(*parts, strict=True))) if parts else None

    def _change(self, function: Callable[[Array], Array], x: Array, side: int) -> Array:
        """Return what they add to a function of the law, over the largest seen."""
        own, x = side * self.sizes > 0, x[..., None]
        gains = function(x - self.sizes[own]) - function(x - self.largest[own])
        return gains @ self.counts[own]

    def moves(
        self,
        quantiles: Array,
        below: Array,
        above: Array,
        tail: Callable[[Array, bool], Array],
    ) -> bool:
        """Say whether a quantile would be exceeded much more often than it claims."""
        asked = (below > 0) & (above > 0)
        x = quantiles[asked]
        up = self._change(lambda points: tail(points, True), x, 1)
        down = self._change(lambda points: tail(points, False), x, -1)
        return bool(
            np.any((up > 0.5 * above[asked]) | (down > 0.5 * below[asked]))
            or self._beyond(1, above[asked], tail, x)
            or self._beyond(-1, below[asked], tail, x)
        )

    def _beyond(
        self, side: int, levels: Array, tail: Callable[[Array, bool], Array], x: Array
    ) -> bool:
        """Say whether such a jump alone would mostly pass a quantile rarer than it."""
        own = side * self.sizes > 0
        passing = tail(x[:, None] - self.sizes[own], side > 0)
        return bool(
            np.any((passing > 0.5 + levels[:, None]) @ self.counts[own] > levels)
        )

    def adds_to(
        self, excesses: Array, thresholds: Array, excess: Callable[[Array], Array]
    ) -> bool:
        """Say whether a mean excess would grow by half."""
        asked = np.isfinite(thresholds)
        gains = self._change(excess, thresholds[asked], 1)
        return bool(np.any(gains > 0.5 * excesses[asked]))

    def message(self, what: str) -> str:
        return (
            f"This {what} depends on jumps rarer than the sample can show. The fitted "
            "measure has none beyond the largest total, so the answer is not extreme "
            "enough. Use inference.forecast, which carries the tail beyond the data; "
            "for a regressor, total_distribution(..., forecast=True)."
        )
