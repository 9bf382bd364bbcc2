"""Continuous laws made from a table of totals x_i with probabilities p_i.

Both arrays have the shape (n_totals,), and the totals are sorted. Results have the
shape of the totals asked for.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special, stats
from scipy.optimize import elementwise

from skdecompound._limits import ENTRIES_AT_ONCE
from skdecompound._typing import TINY, Array

_NORMAL_REACH = 40.0  # deviations, beyond which a normal tail underflows to zero
_TOLERANCE = 1e-11  # of a quantile, in deviations


class NormalMixture(NamedTuple):
    """A total plus normal noise: F(x) = sum_i p_i * Phi((x - x_i) / sigma)."""

    totals: Array
    probabilities: Array
    sigma: float

    def _reduced(self, x: Array, function: Callable[[Array], Array]) -> Array:
        """Apply a function to the scores z, of shape (n_points, n_totals), by rows."""
        n_blocks = 1 + x.size * len(self.totals) // ENTRIES_AT_ONCE
        with np.errstate(over="ignore", divide="ignore"):
            values = [
                function((block[:, None] - self.totals) / self.sigma)
                for block in np.array_split(x.ravel(), n_blocks)
            ]
        return np.concatenate(values).reshape(x.shape)

    def _mean(self, x: Array, kernel: Callable[[Array], Array]) -> Array:
        return self._reduced(x, lambda z: kernel(z) @ self.probabilities)

    def _log_mean(self, x: Array, log_kernel: Callable[[Array], Array]) -> Array:
        return self._reduced(
            x,
            lambda z: special.logsumexp(log_kernel(z) + np.log(self.probabilities), 1),
        )

    def pdf(self, x: Array) -> Array:
        return self._mean(x, stats.norm.pdf) / self.sigma

    def logpdf(self, x: Array) -> Array:
        return self._log_mean(x, stats.norm.logpdf) - np.log(self.sigma)

    def tail(self, x: Array, upper: bool) -> Array:
        return self._mean(x, lambda z: special.ndtr(-z if upper else z)).clip(0, 1)

    def log_tail(self, x: Array, upper: bool) -> Array:
        return self._log_mean(x, lambda z: special.log_ndtr(-z if upper else z))

    def stop_loss(self, thresholds: Array) -> Array:
        """Return E[max(total - d, 0)]; a standard normal has phi(z) - z * Phi(-z)."""
        x = thresholds.clip(max=self.totals[-1] + _NORMAL_REACH * self.sigma)
        return self.sigma * self._mean(
            x, lambda z: stats.norm.pdf(z) - z * special.ndtr(-z)
        )

    def quantile(self, levels: Array, upper: bool) -> Array:
        """Return the x at which that tail has these probabilities."""

        def scores(probabilities: Array) -> Array:
            # Normal scores are nearly linear in x, so few steps are needed.
            return special.ndtri(probabilities.clip(TINY, np.nextafter(1, 0)))

        reach = _NORMAL_REACH * self.sigma
        return elementwise.find_root(
            lambda x, target: scores(self.tail(x, upper)) - target,
            (self.totals[0] - reach, self.totals[-1] + reach),
            args=(scores(levels),),
            tolerances={"xatol": _TOLERANCE * self.sigma, "fatol": _TOLERANCE},
        ).x


def spread_density(
    totals: Array, probabilities: Array, atoms: Array, x: Array
) -> Array:
    """Return the density of the non-zero totals, under a triangular kernel.

    f(x) = sum_i p_i * max(1 - |x_i - x| / h, 0) / h, where h is the gap around x
    between the measure's atoms, or between the totals if that is wider.
    """
    density, sizes = np.where(np.isnan(x), np.nan, 0.0), np.union1d(atoms, 0.0)
    if not len(atoms):
        return density
    probabilities, widths = probabilities * (totals != 0), np.zeros(x.shape)
    for ordered in sizes, totals:
        if len(ordered) > 1:
            at = ordered.searchsorted(x).clip(1, len(ordered) - 1)
            widths = np.maximum(widths, ordered[at] - ordered[at - 1])
    signs = np.sign(x)
    possible = np.isfinite(x) & ((signs * atoms[0] >= 0) | (signs * atoms[-1] >= 0))
    for i in map(tuple, np.argwhere(possible)):
        # Beside zero, the first total's height holds.
        centre = x[i]
        if (nearest := sizes[sizes * signs[i] > 0]).size:
            centre = np.sign(centre) * max(abs(centre), np.abs(nearest).min())
        near = slice(*totals.searchsorted([centre - widths[i], centre + widths[i]]))
        heights = 1 - np.abs(totals[near] - centre) / widths[i]
        density[i] = heights @ probabilities[near] / widths[i]
    return density
