"""The one law of a row, from which its quantiles, its score and a book's law follow.

A row starts in the hidden state (w, z) with the probability ``first[w, z]``. Given z,
the mean of Z over its periods is ``rates[k]`` with the probability ``given[z, k]``. So

    P(total <= x) = sum_w sum_k (first @ given)[w, k] * F(x; scales[w] * rates[k], w),

where F(x; m, w) is the compound Poisson law of mean count m at node w of the size
factor. `RowLaws` holds these four arrays.

Each F costs a transform. So `Nodes` shares every mean count and log size factor between
its two neighbours on fixed ladders, keeping its mean. The ladders depend on no row, so
a row has the same law alone and among others. Last, the mean counts are multiplied by
the factor that all entities share (`shared_factor`).
"""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from skdecompound._regression.hidden.entities import EntityStates
from skdecompound._regression.hidden.law import average_nodes, average_rates
from skdecompound._regression.predict.rows import NewRows
from skdecompound._regression.predict.shared_factor import factor_nodes, row_variances
from skdecompound._regression.shares import shared_between, sharing
from skdecompound._utils.groups import group_codes, run_starts
from skdecompound._utils.limits import ENTRIES_AT_ONCE, MAX_JUMPS
from skdecompound._utils.typing import TINY, Array

LEAST_COUNT = 1e-20  # stands for zero
_SIZE_STEP = 1 / 16  # of the log size factor; sharing adds at most 0.1% to its variance
_USUAL_COUNTS = 256  # nodes in a piece of rows, for the budget of memory
_LEAST_GAP = 1 / 128  # between mean counts, relative to them
_VARIANCE_STEP = (
    1 / 64
)  # of the log of a variance; a deviation is rounded by under 0.4%
_ROUNDING = 1e-9  # relative


class MeanRate(NamedTuple):
    """The law of a mean of Z over periods, given the first: (n_rates, n_values)."""

    rates: Array
    given: Array

    @classmethod
    def over(
        cls, states: EntityStates, weights: Array, lengths: Sequence[int]
    ) -> list["MeanRate"]:
        """Return one for each of these rising numbers of the last weights."""
        rates, transition = states.rates, states.transition
        if transition is None or len(weights) == 1:
            return [cls(rates, np.eye(len(rates)))] * len(lengths)
        laws = average_rates(rates, transition, weights, lengths)
        return [cls(average_nodes(rates), given) for given in laws]


class RowLaws(NamedTuple):
    """The laws of rows that have one `MeanRate`.

    Attributes
    ----------
    first : ndarray of shape (n_rows, n_sizes, n_rates)
    rates, given : ndarray of shape (n_values,) and (n_rates, n_values)
    scales : ndarray of shape (n_rows, n_sizes)
    """

    first: Array
    rates: Array
    given: Array
    scales: Array

    @classmethod
    def with_means(cls, first: Array, mean_rate: MeanRate, means: Array) -> "RowLaws":
        """Choose the scales that give these means at each node of W.

        The chain alone would not: it leads neither through periods whose totals were
        seen, nor from the population's law back to itself.
        """
        by_chain = first @ (mean_rate.given @ mean_rate.rates)
        overall = means.sum(axis=1, keepdims=True) / by_chain.sum(axis=1, keepdims=True)
        scales = np.broadcast_to(overall, means.shape).copy()
        np.divide(means, by_chain, out=scales, where=by_chain > 0)
        return cls(first, *mean_rate, scales)

    def shares(self) -> Array:
        """Return ``first @ given``, of the shape (n_rows, n_sizes, n_values)."""
        return np.tensordot(self.first, self.given, 1)

    def likely(self, negligible: float) -> tuple[Array, Array]:
        """Mark each row's nodes of W and its rates, but for tails of this share."""
        of_rates = self.first.sum(axis=1) @ self.given
        return _inner(self.first.sum(axis=2), negligible), _inner(of_rates, negligible)


def _inner(shares: Array, negligible: float) -> Array:
    below = shares.cumsum(axis=1)
    return (below > negligible) & (below - shares < 1 - negligible)


def mean_rates_by_length(rows: NewRows) -> dict[int, MeanRate]:
    """Return the law for each number of periods that some row covers."""
    lengths = np.unique(rows.n_periods).tolist()
    laws = MeanRate.over(rows.states, np.ones(max(lengths, default=1)), lengths)
    return dict(zip(lengths, laws, strict=True))


class Nodes:
    """The nodes that some rows need, if each leaves out tails of a negligible share.

    Attributes
    ----------
    counts, log_sizes : ndarray of shape (n_counts,) and (n_sizes,)
    factors : ndarray of shape (n_rows,)
        A row's total is so many times one at the nodes.
    """

    def __init__(
        self, rows: NewRows, mean_rates: dict[int, MeanRate], negligible: float
    ) -> None:
        inner, factors = rows.jumps.split(rows.log_sizes)
        self.factors, self._negligible = factors * rows.units, negligible
        self._rows, self._mean_rates = rows._replace(log_sizes=inner), mean_rates
        periods = rows.periods * (rows.entities >= 0) * rows.states.drifts
        # Rows of one kind have the same length, and the same law of the shared factor.
        steps = np.rint(np.log(row_variances(rows) + TINY) / _VARIANCE_STEP)
        self._variances = np.exp(steps * _VARIANCE_STEP) * bool(rows.factor)
        self._kinds = group_codes(rows.n_periods, steps)[0]
        keys = self._kinds, rows.counts, inner, periods, rows.entities
        self._groups, self._distinct = group_codes(*keys)

        # Counts below the root of a negligible share as good as never give two jumps.
        ladder = _count_ladder(1 if rows.states.law.has_rates else 2, negligible**0.5)
        is_used, log_sizes = np.zeros(len(ladder), bool), []
        for _, own, laws, (shared, _) in self._laws():
            has_size, has_rate = laws.likely(negligible)
            ends = _ends(laws.scales, has_size) * _ends(laws.rates, has_rate)
            counts = ladder[_covered(ladder, *ends)]
            is_used |= _covered(ladder, counts * shared[0], counts * shared[-1])
            log_sizes.append(np.unique(self._log_sizes(own)[has_size]))
        self.counts = ladder[is_used]
        self.log_sizes = np.unique(np.concatenate(log_sizes))
        if inner.any():  # otherwise all rows have the nodes of W in common
            steps = (self.log_sizes / _SIZE_STEP).round(6)
            self.log_sizes = _SIZE_STEP * np.union1d(np.floor(steps), np.ceil(steps))

    def shares(self) -> Iterator[tuple[Array, Array, Array]]:
        """Yield some rows, each one's group of like rows, and the groups' shares.

        The last have the shape (n_groups, n_sizes, n_counts).
        """
        for part, own, laws, (shared, chances) in self._laws():
            has_size, has_rate = laws.likely(self._negligible)
            sizes, rates = has_size.any(axis=0), has_rate.any(axis=0)
            first = (laws.first * has_size[..., None])[:, sizes]
            shares = np.tensordot(first, (laws.given[:, rates]), 1)
            shares *= has_rate[:, None, rates]
            shares = _shared(
                self.counts, laws.scales[:, sizes], laws.rates[rates], shares
            )
            if len(shared) > 1:
                moved = np.outer(self.counts, shared)
                chances = np.broadcast_to(chances, moved.shape)
                shares = np.tensordot(
                    shares, shared_between(self.counts, moved, chances), 1
                )
            log_sizes = self._log_sizes(own)[:, sizes]
            to_sizes = sharing(self.log_sizes, log_sizes.ravel())
            shares = to_sizes.reshape(*log_sizes.shape, -1).swapaxes(1, 2) @ shares
            rows = np.flatnonzero(
                (self._groups >= part[0]) & (self._groups <= part[-1])
            )
            yield rows, self._groups[rows] - part[0], shares

    def _log_sizes(self, rows: NewRows) -> Array:
        return rows.log_sizes[:, None] + rows.states.log_sizes

    def _laws(self) -> Iterator[tuple[Array, NewRows, RowLaws, tuple[Array, Array]]]:
        """Yield groups of one kind, a row of each, their laws, and the factor's."""
        distinct, kinds = self._rows.at(self._distinct), self._kinds[self._distinct]
        for groups in np.split(np.arange(len(kinds)), run_starts(kinds)[1:]):
            length = distinct.n_periods[groups[0]]
            mean_rate = self._mean_rates[length]
            shared = factor_nodes(
                self._variances[self._distinct[groups[0]]], _LEAST_GAP
            )
            n_sizes = len(distinct.states.log_sizes)
            width = n_sizes * max(len(mean_rate.rates), _USUAL_COUNTS)
            for part in np.array_split(
                groups, -(-len(groups) * width // ENTRIES_AT_ONCE)
            ):
                rows = distinct.take(part)
                states = rows.states.at(rows.entities, rows.periods)
                first = states.shares[states.groups]
                if length > 1:
                    laws = RowLaws.with_means(first, mean_rate, rows.counts_by_size())
                else:
                    scales = np.broadcast_to(rows.counts[:, None], first.shape[:2])
                    laws = RowLaws(first, *mean_rate, scales)
                yield part, rows, laws, shared


def _ends(values: Array, is_used: Array) -> Array:
    """Return the least and the greatest value that each row uses: (2, n_rows)."""
    values = np.broadcast_to(values, is_used.shape)
    least = values.min(axis=1, where=is_used, initial=np.inf)
    return np.array([least, values.max(axis=1, where=is_used, initial=0)])


def _shared(nodes: Array, scales: Array, rates: Array, shares: Array) -> Array:
    """Move the shares of the mean counts ``scales * rates`` to the nodes."""
    if np.ptp(scales) <= _ROUNDING * scales.max():  # one matrix serves all the rows
        return np.tensordot(shares, sharing(nodes, scales.max() * rates), 1)
    if np.all(np.ptp(scales, axis=1) <= _ROUNDING * scales[:, 0]):
        scales = scales[:, :1]
    return shared_between(nodes, scales[..., None] * rates, shares)


def _covered(ladder: Array, lows: Array, highs: Array) -> Array:
    """Mark the nodes in any of these ranges, and the next beyond each end."""
    starts = (ladder.searchsorted(lows, "right") - 1).clip(0)
    stops = ladder.searchsorted(highs).clip(max=len(ladder) - 1) + 1
    opened, closed = (np.bincount(at, None, len(ladder) + 1) for at in (starts, stops))
    return np.cumsum(opened - closed)[:-1] > 0


@cache
def _count_ladder(density: int, least: float) -> Array:
    """Return zero, and the nodes of the mean count m that are above the least.

    They lie at the whole values of

        density * (128 * arcsinh(sqrt(m) / 32) + 6 * log(m)).

    Sharing across a gap h adds at most h**2 / 4 to the variance of a count. At density
    one, h is under half a Poisson deviation up to m = 400, which moves no quantile by
    1%. Beyond, it nears m / 64, the least gap between nodes of Z. Without those nodes
    a law is narrower, and the density is two. For small m the logarithm keeps h below
    0.2 * m, and so the chance of a second jump within 1%. The last node is at
    `MAX_JUMPS`, and takes any state beyond.
    """
    logs = np.linspace(np.log(LEAST_COUNT), np.log(MAX_JUMPS), 2**12)
    positions = density * (128 * np.arcsinh(np.exp(logs / 2) / 32) + 6 * logs)
    whole = np.arange(np.ceil(positions[0]), positions[-1] + 1)
    counts = np.exp(np.interp(whole, positions, logs))
    return np.append(LEAST_COUNT, counts[counts > least])
