"""What known counts add to the likelihood, beside the totals given those counts.

Let r be the rate of all jumps: the masses' sum, plus the rate of nil jumps. A row of
span t and count k adds, up to a constant,

    k * log(r * t) - (k + 1 / d) * log(1 + d * r * t),

for the dispersion d. At d = 0 the second term is r * t, and r is then the counts' sum
over the spans', however the counts are really distributed.
"""

import numpy as np

from skdecompound._binning.counted_pilot import CountedPilot
from skdecompound._binning.counts import log_count
from skdecompound._binning.sample import BinnedSample
from skdecompound._engine.count_laws import (
    CountLaw,
    GammaPoisson,
    KnownCount,
    Poisson,
    Stacked,
)
from skdecompound._typing import Array

_LEAST_RATE = 1e-100  # keeps a trial step to no mass at all from dividing by zero


def count_law(sample: BinnedSample) -> CountLaw:
    """Return the law of each class's count, at the pilot's share of nil jumps."""
    pilot = sample.layout.pilot
    if sample.known is None or not isinstance(pilot, CountedPilot):
        return Poisson(sample.spans)
    counts, (_, nil_share, dispersion) = sample.known.of_classes, pilot.counts
    spans, own = np.split(sample.spans, [len(sample.spans) - len(counts)])
    unknown: CountLaw = Poisson(spans)
    if dispersion:
        unknown = GammaPoisson(spans, np.full(len(spans), 1 / dispersion))
    return Stacked.of(unknown, KnownCount(own, counts, np.full(len(own), nil_share)))


class CountTerm:
    """Minus the sum above over the sample's rows, as a function of the point.

    With counts there is no Brownian part, so r is the sum of the whole point.
    """

    def __init__(self, sample: BinnedSample) -> None:
        pilot = sample.layout.pilot
        assert sample.known is not None
        assert isinstance(pilot, CountedPilot)
        _, self.spans, self.counts, weights = sample.known
        self.shares, self.dispersion = weights / sample.n, pilot.counts.dispersion

    def _means(self, point: Array) -> tuple[float, Array]:
        rate = max(float(point.sum()), _LEAST_RATE)
        return rate, rate * self.spans

    def value(self, point: Array) -> float:
        """Return the term, less its value at means that equal the counts."""
        fitted, best = (
            log_count(self.counts, means, self.dispersion)
            for means in (self._means(point)[1], self.counts)
        )
        return float(self.shares @ (best - fitted))

    def slope(self, point: Array) -> float:
        """Return the derivative by r."""
        rate, means = self._means(point)
        residuals = (means - self.counts) / (1 + self.dispersion * means)
        return float(self.shares @ residuals / rate)

    def information(self, point: Array) -> float:
        """Return the second derivative by log r, over the square of r."""
        (rate, means), d = self._means(point), self.dispersion
        curvatures = means * (1 + d * self.counts) / (1 + d * means) ** 2
        return float(self.shares @ curvatures / rate**2)
