"""A first estimate of the law of the counts, where some of them are known.

Jumps come at the rate r, and each is nil (of size zero) with the probability p. A row
of span t has a Poisson count N of mean r * t * Z, where Z is one, or else gamma with
mean one and the variance ``dispersion``. Only the zeros among the totals are used here:

    P(total = 0 | N = k) = p**k,    P(total = 0) = E[exp(-r * (1 - p) * t * Z)].

The dispersion matters only to non-zero totals of unknown count: under Poisson counts,
a busy row would pass for large jumps. So it is estimated only if there are such totals.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from skdecompound._binning.table import Table, Totals
from skdecompound._typing import TINY, Array

_SPAN_GROUP = 0.05  # in the log of the span; pooling adds a dispersion of 0.0002
_CRITICAL = stats.chi2.isf(2 * 0.01, 1)  # of a one-sided likelihood-ratio test at 1%
_LOG_DISPERSIONS = -14.0, 5.0  # the first is negligible up to 1e5 jumps in a row
_LOG_RANGE = 10.0  # around its first guess, within which the log rate is sought


class CountModel(NamedTuple):
    """The parameters r, per step, p, and the variance of Z."""

    rate: float
    nil_share: float = 0.0
    dispersion: float = 0.0

    @property
    def real_rate(self) -> float:
        """The rate of the jumps that are not nil."""
        return self.rate * (1 - self.nil_share)

    def real_jumps(self, spans: Array, counts: Array) -> tuple[Array, Array]:
        """Return the mean and variance of the real jumps' number, given there is one.

        ``counts`` (n,) are positive, or NaN.
        """
        p, is_known = self.nil_share, ~np.isnan(counts)
        means = np.where(is_known, counts * (1 - p), self.real_rate * spans)
        variances = means * np.where(is_known, p, 1 + self.dispersion * means)
        some = -np.expm1(log_no_jump(means, self.dispersion))
        some = np.where(is_known, 1 - p**counts, some)
        given = means / some
        return given, ((variances + means**2) / some - given**2).clip(0)


def log_no_jump(means: Array, dispersion: float) -> Array:
    """Return log P(N = 0) for counts of these means."""
    return -np.log1p(dispersion * means) / dispersion if dispersion else -means


def log_count(counts: Array, means: Array, dispersion: float) -> Array:
    """Return the terms of log P(N = count) that depend on the mean."""
    powers = special.xlogy(counts, means)
    return powers + (1 + dispersion * counts) * log_no_jump(means, dispersion)


def span_groups(spans: Array) -> Array:
    """Number the spans, so that those of one number can be pooled."""
    return np.rint(np.log(spans / spans.min()) / _SPAN_GROUP).astype(int)


def first_nil_share(counts: Array, is_zero: Array, weights: Array) -> float:
    """Solve ``zeros = sum of p**k`` over rows of positive counts k.

    Half a row with a real jump is added, which keeps p below one.
    """
    if not (zeros := float(weights @ is_zero)):
        return 0.0
    k, rows = Table.of(np.append(counts, 1), np.append(weights, 0.5))
    return float(optimize.brentq(lambda p: rows @ p**k - zeros, 0, 1))


def fit_counts(
    totals: Totals, jumped: Array | None, nil_share: float, may_disperse: bool
) -> CountModel:
    """Maximise the likelihood of the known counts, and of which other totals are zero.

    ``jumped`` (n,) marks the non-zero totals. It is None if jumps may cancel: zeros
    then say little, and only the known counts are used.
    """
    assert totals.counts is not None
    assert totals.spans is not None
    is_known = ~np.isnan(totals.counts)
    time = totals.weights @ (totals.spans * is_known)
    first = float(totals.weights @ np.nan_to_num(totals.counts) / time)
    if is_known.all():
        return CountModel(first, nil_share)
    # Unknown counts are coded as -1 for a zero total, and -2 for any other.
    codes = np.where(is_known, totals.counts, -2 if jumped is None else -1 - jumped)
    rows = pd.DataFrame({"n": totals.weights, "time": totals.weights * totals.spans})
    rows = rows.groupby([codes, span_groups(totals.spans)]).sum()
    k, weights = rows.index.get_level_values(0).to_numpy(), rows["n"].to_numpy()
    spans, known = rows["time"].to_numpy() / weights, k >= 0

    def deviance(log_rate: float, dispersion: float) -> float:
        means, n = np.exp(log_rate) * spans, k[known]
        logs = log_no_jump(means * (1 - nil_share), dispersion)
        logs = np.where(k == -1, logs, np.log(TINY - np.expm1(logs)))
        logs *= jumped is not None
        logs[known] = log_count(n, means[known], dispersion)
        if dispersion:  # the log of prod(1 + j * dispersion) over j < n
            rising = special.gammaln(n + 1 / dispersion) + n * np.log(dispersion)
            logs[known] += rising - special.gammaln(1 / dispersion)
        return float(-2 * weights @ logs)

    def profile(dispersion: float) -> optimize.OptimizeResult:
        bounds = np.log(first) + _LOG_RANGE * np.array([-1, 1])
        return optimize.minimize_scalar(deviance, bounds=bounds, args=(dispersion,))

    dispersion = 0.0
    if may_disperse and np.any(k == -2):
        best = optimize.minimize_scalar(
            lambda log: profile(np.exp(log)).fun, bounds=_LOG_DISPERSIONS
        )
        if profile(0.0).fun - best.fun > _CRITICAL:
            dispersion = float(np.exp(best.x))
    return CountModel(float(np.exp(profile(dispersion).x)), nil_share, dispersion)
