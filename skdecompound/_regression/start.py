"""Where a regression starts: no effects, and log-normal jumps.

The sum of k log-normal jumps is taken to be log-normal with the same mean and variance
(Fenton and Wilkinson's approximation). This law only steers the first Newton steps, so
that the first jump law is fitted to rows whose rates and sizes are about right.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from skdecompound._binning.table import Table
from skdecompound._regression.blurred import blurred_likelihood
from skdecompound._regression.likelihood import Reach, RowLikelihood
from skdecompound._regression.panel import Panel
from skdecompound._typing import Array

_BLUR = 0.25  # wide, as the rows are still far from their means
_QUARTILES = np.array([0.25, 0.5, 0.75])


def jumps_given_any(means: Array) -> Array:
    """Return the mean of a Poisson count, given that it is not zero."""
    return 1 / special.exprel(-means)


def first_log_rate(panel: Panel) -> float:
    """Estimate the rate from the known counts, or else from the share of zeros."""
    weights, exposures, shown = panel.weights, panel.exposures, panel.totals != 0
    if n_counted := weights @ np.nan_to_num(panel.counts * shown):
        return float(
            np.log(n_counted / (weights @ (exposures * ~np.isnan(panel.counts))))
        )
    n_rows = weights.sum()
    quiet = max(weights @ ~shown / n_rows, 0.5 / (n_rows + 1))
    exposure = Table.of(exposures[shown], weights[shown]).quantile(0.5)
    return float(np.log(-np.log(quiet) / min(exposure, weights @ exposures / n_rows)))


class LogNormalJumps(NamedTuple):
    """Jumps whose log magnitude is normal, with ``balance`` their mean sign."""

    location: float
    deviation: float
    balance: float

    @classmethod
    def of(cls, panel: Panel, predictors: Array) -> "LogNormalJumps":
        """Match the quartiles of the totals over their numbers of jumps."""
        shown = panel.totals != 0
        totals, weights, known = (
            values[shown] for values in (panel.totals, panel.weights, panel.counts)
        )
        counts = np.where(
            np.isnan(known), jumps_given_any(np.exp(predictors[0, shown])), known
        )
        balance = abs(np.average(np.sign(totals), weights=weights))
        logs = np.log(np.abs(totals)) - _log_growth(counts, balance)
        low, median, high = Table.of(logs, weights).quantile(_QUARTILES)
        return cls(median, (high - low) / (2 * special.ndtri(0.75)) + _BLUR, balance)

    def likelihood(self, panel: Panel, reach: Reach) -> RowLikelihood:
        return blurred_likelihood(
            panel, reach, self._given_counts, blur=_BLUR, log_jump=self.location
        )

    def _given_counts(self, counts: Array, edges: Array) -> Array:
        some = np.maximum(counts, 1)[:, None]
        variances = np.log1p(np.expm1(min(self.deviation**2, 100)) / some)
        means = self.location + _log_growth(some, self.balance)
        means += (self.deviation**2 - variances) / 2
        # Where jumps cancel, the magnitude of their sum never settles.
        deviations = np.sqrt(variances + (1 - self.balance) * (1 - 1 / some))
        cells = (
            np.diff(special.ndtr((edges - means) / deviations)) * (counts > 0)[:, None]
        )
        return np.array([cells, 0 * cells, cells])


def _log_growth(counts: Array, balance: float) -> Array:
    """Return the log root mean square of a sum of so many signs."""
    return np.log(counts + counts * (counts - 1) * balance**2) / 2
