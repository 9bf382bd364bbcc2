"""The pilot estimate where counts are known: each total is restated as one jump.

Let a jump have the mean mu and the variance s**2. If a row's number of real jumps has
the mean n and the variance v, its total x has the mean n * mu and the variance

    V = n * s**2 + v * mu**2.

Both parameters are estimated from these moments. A total is then moved to the same
quantile of one jump's law, taking both laws to be normal:

    jump = mu + (x - n * mu) * s / sqrt(V),

or log-normal if all totals have one sign (the Fenton-Wilkinson approximation). A row of
one jump stays as it is. Zeros are not needed, and the rate may be high.

The n and v follow from a first law of the counts. Jumps come at the rate r, and each is
nil (of size zero) with the probability p. A row of span t has a Poisson count N of mean
r * t * Z, where Z is one, or else gamma with mean one and the variance ``dispersion``.
That law is fitted to the counts, and to which of the totals are zero:

    P(total = 0 | N = k) = p**k,    P(total = 0) = E[exp(-r * (1 - p) * t * Z)].

The dispersion matters only to non-zero totals of unknown count: under Poisson counts,
a busy row would pass for large jumps. So it is estimated only if there are such totals.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from skdecompound._sample.grid import Request
from skdecompound._sample.pilot import (
    Classes,
    KnownCounts,
    PilotEstimate,
    outlier_threshold,
    residue_threshold,
    span_groups,
)
from skdecompound._sample.repeats import FEW, MAX_EXACT_JUMPS, MAX_RECURRING, recurring
from skdecompound._sample.table import (
    FLOAT64_ERROR,
    ON_LATTICE,
    Table,
    Totals,
    lattice_unit,
)
from skdecompound._utils.typing import TINY, Array

_SPAN_GROUP = 0.05  # in the log of the span; pooling adds a dispersion of 0.0002
_CRITICAL = stats.chi2.isf(2 * 0.01, 1)  # of a one-sided likelihood-ratio test at 1%
_LOG_DISPERSIONS = -14.0, 5.0  # the first is negligible up to 1e5 jumps in a row
_LOG_RANGE = 10.0  # around its first guess, within which the log rate is sought
_LEAST_VARIATION = 1e-3  # s over the mean size; it keeps jumps of one size from 0 / 0
_DEVIATIONS = 3  # by which the other jumps of a row may fall short of their mean
_LISTED_ODDS = 1e-3  # of the largest count; a millionth of that is still listed
_MOST_EQUIVALENT = 3e5  # jumps; a budget of memory, for levels of 2**14 cells
_MAX_COUNTS = 48  # classes; a budget of time, since each costs its own transforms
_LEAST_EXACT = 16  # counts up to here are never pooled; a class is at most 1 / 16 wide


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


def _first_nil_share(counts: Array, is_zero: Array, weights: Array) -> float:
    """Solve ``zeros = sum of p**k`` over rows of positive counts k.

    Half a row with a real jump is added, which keeps p below one.
    """
    if not (zeros := float(weights @ is_zero)):
        return 0.0
    k, rows = Table.of(np.append(counts, 1), np.append(weights, 0.5))
    return float(optimize.brentq(lambda p: rows @ p**k - zeros, 0, 1))


def _fit_counts(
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
    rows = rows.groupby([codes, span_groups(totals.spans, _SPAN_GROUP)]).sum()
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


@dataclass(frozen=True, eq=False)
class CountedPilot(PilotEstimate):
    """A pilot whose ``totals`` are only those of few jumps, or else of the fewest.

    Attributes
    ----------
    counts : CountModel
    may_be_nil : bool
        Whether a row of positive count is zero. If not, no jump is taken to be nil.
    magnitudes : Table
        Those of all non-zero totals, however many jumps they hold.
    jumps : Table
        The non-zero totals, each restated as one jump.
    single_jumps : Table
        The non-zero totals whose count is one.
    mean, deviation : float
        mu and s.
    least_mean : float
        The least magnitude of a total over its count.
    lattice : float
        The unit of the totals' lattice, or zero.
    may_offset : bool
        Whether nil or negative jumps may explain a total of fewer units than jumps.
    """

    counts: CountModel
    may_be_nil: bool
    magnitudes: Table
    jumps: Table
    single_jumps: Table
    mean: float
    deviation: float
    least_mean: float
    lattice: float
    may_offset: bool

    @property
    def singles(self) -> Table:
        return self.single_jumps

    @property
    def is_below_unit(self) -> bool:
        return self.least_mean < self.unit * (1 - ON_LATTICE) and not self.may_offset

    @cached_property
    def sizes(self) -> Table:
        return self.jumps.magnitudes()

    @property
    def recorded(self) -> Table:
        return self.magnitudes

    @property
    def unit(self) -> float:
        return self.lattice

    @cached_property
    def measure(self) -> Table:
        values, weights = self.jumps
        return Table(values, weights * self.counts.real_rate / self.jumps.n)

    @property
    def cdf_error(self) -> float:
        """As for rows of one jump each; no row tells more than such a one."""
        return float(1 / np.sqrt(self.jumps.n))

    @property
    def least_jump(self) -> float:
        """Zero, unless single jumps are so many that those below theirs are few."""
        return self.least_mean if self.singles.n * self.cdf_error >= 1 else 0.0

    @property
    def rests_on_singles(self) -> bool:
        """Whether the known single jumps are most of those that the zeros imply."""
        return 2 * self.singles.n >= self.n_zeros * self.rate or self.n_zeros < FEW

    def single_amounts(self, resolution: float) -> Table:
        """Return the single jumps that recur; or all, if they are too few to tell.

        Without any, the least total for its count is taken for jumps of one size.
        """
        singles = self.singles
        if not singles.n:
            singles = Table.of(np.copysign([self.least_mean], self.mean))
        sizes, counts = singles
        if len(sizes) > FEW:
            sizes, counts = recurring(singles, resolution, 0.0).heaviest(MAX_RECURRING)
        return Table.of(sizes, counts * self.rate / singles.n)

    @property
    def mass_of_one(self) -> float:
        if self.rests_on_singles:
            return self.rate / max(self.singles.n, 1.0)
        return super().mass_of_one

    def equivalent_jumps(self, jumps: Array, is_known: Array) -> Array:
        """Count a total of known count, which has only the jumps' variance, as more.

        Bins are halved again, since sharing jumps between cells adds a variance that
        is not corrected for tens of jumps.
        """
        equivalent = 2**2 * jumps * (1 + (self.mean / self.deviation) ** 2)
        return np.where(is_known, equivalent.clip(0, _MOST_EQUIVALENT), jumps)

    def classes_of(self, rows: Totals, by_span: Callable[[Array], Array]) -> Classes:
        """Class rows of unknown count by their span, and the others after them.

        If the distinct counts are too many, large ones are pooled: a total of k jumps,
        times K / k, stands for one of the class's K. That keeps its mean, and the
        errors in its variance cancel over the class.
        """
        spans, weights, counts = rows.spans, rows.weights, rows.counts
        if counts is None or spans is None:
            return super().classes_of(rows, by_span)
        known, classes = ~np.isnan(counts), np.full(len(counts), -1)
        if not known.all():
            classes[~known] = by_span(spans[~known])
        counts, own_weights = counts[known], weights[known]
        own = _by_count(counts)
        classes[known] = classes.max() + 1 + own
        pooled = np.rint(Table.pooled(own, counts, own_weights).values)
        factors = np.ones(len(classes))
        factors[known] = pooled[own].clip(1) / counts.clip(1)
        groups = span_groups(spans, _SPAN_GROUP)[known]
        summary = KnownCounts(
            pooled,
            Table.pooled(groups, spans[known], own_weights).values,
            *Table.pooled(groups, counts, own_weights),
            *self.counts[1:],
            np.full(int(self.may_be_nil), self.counts.rate * self.counts.nil_share),
            self.mean,
        )
        mean_spans = Table.pooled(classes, spans, weights).values
        return Classes(classes, mean_spans, summary, factors)

    def largest_jumps(self, totals: Totals, origin: float) -> Array:
        """Bound the largest jump in each row by what the others can leave of it."""
        x, (n, v) = totals.values, _real_jumps(totals, self.counts)
        spread = np.hypot(self.deviation * np.sqrt(n), self.mean * np.sqrt(v))
        bound = np.abs(x - (n - 1) * self.mean) + _DEVIATIONS * spread
        bound = np.minimum(bound, self.ceiling)
        return np.where(np.abs(x) / n > self.ceiling, x, x.clip(-bound, bound))


def counted_pilot(totals: Totals, request: Request, fallback: float) -> CountedPilot:
    """Look at rows with counts; if all are zero, assume one jump of ``fallback``."""
    assert totals.counts is not None
    x, weights, counts = totals.values, totals.weights, totals.counts
    zero_below = residue_threshold(totals.table(), 0.0)
    jumped = np.abs(x) > zero_below
    nil_share, may_cancel = _nil_share(totals, jumped)
    model = _fit_counts(
        totals, None if may_cancel else jumped, nil_share, request.may_disperse
    )
    may_be_nil = bool(np.any(~jumped & (counts > 0)))
    n_zeros = float(weights @ ~jumped)
    if not jumped.any():  # as without counts, one jump is assumed
        one = np.ones(1)
        totals, jumped = Totals(fallback * one, one, one, 1.0, counts=one), one > 0

    per_jump = np.abs(totals.values) / _real_jumps(totals, model)[0]
    ceiling = outlier_threshold(Table.of(per_jump[jumped], totals.weights[jumped]))
    rows = totals.where(jumped & (per_jump <= ceiling))
    assert rows.counts is not None
    x, weights, counts = rows.values, rows.weights, rows.counts
    jumps, mean, deviation = _restated(rows, model)
    magnitudes = rows.table().magnitudes()
    unit = _unit(rows, magnitudes, jumps)
    n = _real_jumps(rows, model)[0]
    least_mean = float(np.min(np.abs(x) / np.fmax(counts, 1)))
    may_offset = may_be_nil or request.bounds_sizes or x.min() < 0 < x.max()

    most = np.fmax(counts, n)
    is_short = most <= max(MAX_EXACT_JUMPS, most.min())
    # The span at which Poisson counts would list the sums of so many exact amounts.
    k = min(most.max(), MAX_EXACT_JUMPS)
    longest = (_LISTED_ODDS * special.gamma(k + 1)) ** (1 / k)
    longest = max(longest, n[is_short & np.isnan(counts)].max(initial=0) - 1)
    return CountedPilot(
        totals=Table.of(x[is_short], weights[is_short]).merged(),
        n_zeros=n_zeros,
        spans=Table(np.array([min(longest, k) / model.real_rate]), np.ones(1)),
        zero_below=max(
            zero_below, min(FLOAT64_ERROR * np.median(np.abs(x)), least_mean / 2)
        ),
        ceiling=ceiling,
        long_span=np.inf,
        counts=model,
        may_be_nil=may_be_nil,
        magnitudes=magnitudes,
        jumps=jumps,
        single_jumps=Table.of(x[counts == 1], weights[counts == 1]).merged(),
        mean=mean,
        deviation=deviation,
        least_mean=least_mean,
        lattice=unit,
        may_offset=may_offset,
    )


def _by_count(counts: Array) -> Array:
    """Return each row's class: one for each count up to a turn, then geometric ones."""
    distinct, position = np.unique(counts, return_inverse=True)
    places, turn = distinct, distinct.max(initial=0)
    while len(np.unique(places)) > _MAX_COUNTS and turn > _LEAST_EXACT:
        turn = max(turn // 2, _LEAST_EXACT)
        beyond = np.ceil(turn * np.log(distinct.clip(turn) / turn))
        places = np.minimum(distinct, turn) + beyond
    return np.unique(places, return_inverse=True)[1][position]


def _real_jumps(totals: Totals, model: CountModel) -> tuple[Array, Array]:
    """Return n and v for each row, as if its total were not zero."""
    assert totals.counts is not None
    assert totals.spans is not None
    return model.real_jumps(totals.spans, totals.counts.clip(1))


def _nil_share(totals: Totals, jumped: Array) -> tuple[float, bool]:
    """Return a first share of nil jumps, and whether jumps seem able to cancel."""
    assert totals.counts is not None
    x, weights, counts = totals.values * jumped, totals.weights, totals.counts
    rarer = min(x[x > 0], x[x < 0], key=len)
    may_cancel = bool(2 * np.isin(-rarer, x).sum() > len(rarer))
    used = counts == 1 if may_cancel else counts > 0
    x, weights, counts = x[used], weights[used], counts[used]
    share = _first_nil_share(counts, x == 0, weights)
    if share and x.any():
        # Nil jumps alone give a jump the variance p / (1 - p) times its squared mean.
        x = x / np.abs(x).max()
        mean = weights @ x / (weights @ counts)
        variance = weights @ (x - counts * mean) ** 2 / (weights @ counts)
        share = min(share, variance / (variance + mean**2))
    return share, may_cancel


def _restated(rows: Totals, model: CountModel) -> tuple[Table, float, float]:
    """Return the rows' non-zero totals as one jump each, then mu and s."""
    scale = float(np.abs(rows.values).max())  # keeps the squares from overflowing
    x, (n, v) = rows.values / scale, _real_jumps(rows, model)
    # The less sure its count, the less a row tells of either moment.
    weights = rows.weights / (1 + v / n) ** 2
    mean = weights @ x / (weights @ n)
    variance = weights @ ((x - n * mean) ** 2 - v * mean**2) / (weights @ n)
    least = _LEAST_VARIATION * (weights @ np.abs(x)) / (weights @ n)
    variance = max(variance, least**2)
    variances = n * variance + v * mean**2
    if x.min() < 0 < x.max():
        jumps = mean + (x - n * mean) * np.sqrt(variance / variances)
    else:
        one, whole = np.log1p(variance / mean**2), np.log1p(variances / (n * mean) ** 2)
        logs = (np.log(x / (n * mean)) + whole / 2) * np.sqrt(one / whole) - one / 2
        jumps = mean * np.exp(np.minimum(logs, np.log(x / mean)))
    table = Table.of(scale * jumps, rows.weights).merged()
    return table, float(scale * mean), float(scale * np.sqrt(variance))


def _unit(rows: Totals, magnitudes: Table, jumps: Table) -> float:
    """Return the unit of the jumps, or zero if its multiples are too many."""
    assert rows.counts is not None
    unit = lattice_unit(magnitudes, jumps.magnitudes())
    # Sums of two odd numbers are all even.
    counts = np.nan_to_num(rows.counts, nan=1).astype(np.int64)
    common = np.gcd.reduce(counts)
    is_too_wide = np.min(np.abs(rows.values) / counts) < unit * (1 - ON_LATTICE)
    return float(unit / common) if is_too_wide else unit
