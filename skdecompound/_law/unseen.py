"""Tell when an answer would change with jumps rarer than the sample can show.

A fitted measure ends at the largest jump seen. Here its tail is carried on as a power
law, to first order: a few rare sizes x_i, expected c_i times in the horizon, each take
the place of a largest jump x_0. A function g of the law, such as a tail probability at
x, then changes by

    sum_i c_i * (g(x - x_i) - g(x - x_0)).

An answer is doubted if that would raise it by half. So is a quantile, if the jumps that
would mostly pass it alone are expected more often than its level. The x_i, c_i and x_0
are the fields of `Unseen`, each of shape (n_sizes,).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skdecompound._law.fitted import FittedLaw
from skdecompound._sample.amounts import is_cap
from skdecompound._utils.doubts import Doubt
from skdecompound._utils.typing import Array

# The largest jump of a sample has, at the median, log(2) jumps expected beyond it.
_BEYOND_LARGEST = 0.7
_DECADES = np.array([0, 0.5, 1, 1.5, 2, 3])  # by which the rate falls from there
_MIDDLE = 0.25  # of a step between those decades
_MAX_GROWTH = 100.0  # of the size in one decade: a tail index of one half
_MATERIAL = 0.5  # the relative change that deserves a warning


class Unseen(NamedTuple):
    """Sizes beyond the largest seen, and how many of each the horizon may hold.

    Each tenfold fall in rate is taken to multiply the size as the last one did.
    Pickles hold these fields, and some name this class: it must stay in this module.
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
            ranks = seen.searchsorted(
                [_BEYOND_LARGEST, min(10 * _BEYOND_LARGEST, seen[-1])]
            ).clip(max=len(own) - 1)
            largest, tenth = measure.atoms[own[ranks]]
            atoms, jumps = measure.atoms[own], measure.masses[own] * time
            if not is_cap(atoms, jumps, atoms, jumps).any():
                growth = min(largest / tenth, _MAX_GROWTH)
                in_sample = -np.diff(_BEYOND_LARGEST * 10.0**-_DECADES, append=0)
                counts = in_sample * horizon / time
                sizes = largest * growth ** (_DECADES + _MIDDLE)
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
        up = self._change(lambda totals: tail(totals, True), x, 1)
        down = self._change(lambda totals: tail(totals, False), x, -1)
        return bool(
            np.any((up > _MATERIAL * above[asked]) | (down > _MATERIAL * below[asked]))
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
        return bool(np.any(gains > _MATERIAL * excesses[asked]))

    def doubt(self, what: str) -> Doubt:
        return Doubt(
            "unseen_jumps",
            f"This {what} depends on jumps rarer than the sample can show. The fitted "
            "measure has none beyond the largest total, so the answer is not extreme "
            "enough. Use inference.forecast, which carries the tail beyond the data; "
            "for a regressor, total_distribution(..., forecast=True).",
        )
