"""Rows as mixtures of the laws at a few size factors and mean counts.

A row's state has a law on the nodes of W and Z. That gives a law of its size factor and
of its mean count, which is shared between nodes that all the rows have in common, so as
to keep its mean. Only the laws at those nodes then need a transform.

Quantiles of many rows' totals, from the laws at a few mean counts and size factors.

A row's distribution function is a mixture of those laws', and is inverted in two steps:
first the stretch of totals is found, and then the total within it.
Rows are taken in bands of like mean counts, so that few nodes serve each band.

The log-likelihood of rows with their own rates, size factors and hidden factors.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from skdecompound._law.fitted import FittedLaw, likelihoods, over_spans, with_floor
from skdecompound._regression.hidden.law import average_nodes, average_rates
from skdecompound._regression.jumps.base import JumpLaw
from skdecompound._regression.predict.rows import NewRows
from skdecompound._regression.shares import shared_between, sharing
from skdecompound._utils.limits import ENTRIES_AT_ONCE, MAX_JUMPS
from skdecompound._utils.typing import TINY, Array, Mapper

_SIZE_STEP = 1 / 16  # between nodes of the log size factor
_MOST_COUNTS, _MOST_RUNGS = 128, 2048  # budgets of time: nodes, and candidates for them
_RUNGS_PER_ROOT, _RUNGS_PER_LOG, _RUNG_SEARCH = 8, 16, 512


class Averages(NamedTuple):
    """For each number of periods, the law of the mean of Z given its first value.

    Each law has the shape (n_rates, n_nodes), for these ``nodes``.
    """

    nodes: Array
    laws: dict[int, Array]

    @classmethod
    def of(cls, rows: NewRows) -> "Averages":
        states, lengths = rows.states, np.unique(rows.n_periods).tolist()
        if states.transition is None or max(lengths, default=1) == 1:
            return cls(states.rates, dict.fromkeys(lengths, np.eye(len(states.rates))))
        laws = average_rates(
            states.rates, states.transition, np.ones(lengths[-1]), lengths
        )
        return cls(average_nodes(states.rates), dict(zip(lengths, laws, strict=True)))


class Nodes:
    """The nodes for some rows, less the states that are ``negligible`` in every row.

    Attributes
    ----------
    counts, log_sizes : ndarray of shape (n_counts,) and (n_sizes,)
    factors : ndarray of shape (n_rows,)
        A row's total is so many times one at the nodes.
    """

    def __init__(self, rows: NewRows, averages: Averages, negligible: float) -> None:
        overall = rows._replace(states=rows.states.without_sizes())
        first = overall.states.at(rows.entities, rows.periods)
        # Rows of one count and length need no more than their largest shares do.
        keys = rows.counts * overall.corrections()[:, 0] + 1j * rows.n_periods
        keys, groups = np.unique(keys, return_inverse=True)
        most = np.zeros((len(keys), len(rows.states.rates)))
        np.maximum.at(most, groups, first.shares[first.groups, 0])
        shares = np.empty((len(keys), len(averages.nodes)))
        for length, law in averages.laws.items():
            shares[keys.imag == length] = most[keys.imag == length] @ law
        self.counts = _count_nodes(keys.real, averages.nodes, shares, negligible)

        inner, factors = rows.jumps.split(rows.log_sizes)
        states = rows.states.on_likely_sizes(rows.entities, negligible)
        used = np.unique(np.add.outer(np.unique(inner), states.log_sizes))
        evenly = np.linspace(used[0], used[-1], int(np.ptp(used) / _SIZE_STEP) + 2)
        self.log_sizes = used if len(used) <= len(evenly) else evenly
        self.factors, self._averages = factors * rows.units, averages
        self._rows = rows._replace(states=states, log_sizes=inner)

    def shares(self) -> Iterator[tuple[Array, Array, Array]]:
        """Yield some rows, each one's group of like rows, and the groups' shares.

        The last have the shape (n_groups, n_sizes, n_counts).
        """
        rows = self._rows
        periods = rows.periods * (rows.entities >= 0) * rows.states.drifts
        keys = rows.n_periods, rows.counts, rows.log_sizes, periods, rows.entities
        _, first, groups = np.unique(
            np.column_stack(keys), axis=0, return_index=True, return_inverse=True
        )
        groups, n_sizes = groups.ravel(), len(rows.states.log_sizes)
        step = ENTRIES_AT_ONCE // (max(len(self.log_sizes), n_sizes) * _MOST_COUNTS) + 1
        for start in range(0, len(first), step):
            own = np.flatnonzero((groups >= start) & (groups < start + step))
            shares = self._on_nodes(rows.at(first[start : start + step]))
            yield own, groups[own] - start, shares

    def _on_nodes(self, rows: NewRows) -> Array:
        """Return the shares of some rows that are sorted by their lengths."""
        parts = np.split(
            np.arange(len(rows.counts)), np.unique(rows.n_periods, True)[1]
        )
        found = np.vstack([self._on_counts(rows.at(own)) for own in parts[1:]])
        values = rows.log_sizes[:, None] + rows.states.log_sizes
        if values.shape[1] == len(self.log_sizes) and np.all(values == self.log_sizes):
            return found
        matrices = sharing(self.log_sizes, values.ravel()).reshape(*values.shape, -1)
        return matrices.swapaxes(1, 2) @ found

    def _on_counts(self, rows: NewRows) -> Array:
        """Share the mean counts of rows of one length, at each node of W."""
        rates, law = self._averages.nodes, self._averages.laws[rows.n_periods[0]]
        first = rows.states.at(rows.entities, rows.periods)
        counts = rows.counts[:, None] * rows.corrections()
        if not np.ptp(counts):  # one matrix then serves all the rows
            matrix = shared_between(self.counts, counts[:1, :1] * rates, law)
            return np.tensordot(first.shares, matrix, 1)[first.groups]
        counts = counts if np.ptp(counts, axis=1).any() else counts[:, :1]
        shares = np.tensordot(first.shares, law, 1)[first.groups]
        return shared_between(self.counts, counts[..., None] * rates, shares)


def _count_nodes(
    counts: Array, rates: Array, shares: Array, negligible: float
) -> Array:
    """Cover the mean counts ``outer(counts, rates)``, which have these shares.

    They are their own nodes if they are few. If they need more than the budget, the
    nodes are kept closest where some row has much of its law.
    """
    below = shares.cumsum(axis=1)
    is_used = (below > negligible) & (below - shares < below[:, -1:] - negligible)
    values = np.outer(counts, rates).clip(TINY**0.5, MAX_JUMPS)
    used = values[is_used]
    rungs = _rungs(used.min(), used.max())
    if len(distinct := np.unique(used)) <= min(len(rungs), _MOST_COUNTS):
        return distinct
    if len(rungs) <= _MOST_COUNTS:
        return rungs
    most = np.zeros(len(rungs))
    np.maximum.at(
        most, rungs.searchsorted(used).clip(max=len(rungs) - 1), shares[is_used]
    )
    # Sharing errs by a gap's square times the share in it, which this power evens out.
    places = np.cumsum(most ** (1 / 3))
    marks = places.searchsorted(np.linspace(0, places[-1], _MOST_COUNTS))
    return rungs[np.unique(np.append(marks, len(rungs) - 1).clip(max=len(rungs) - 1))]


def _rungs(low: float, high: float) -> Array:
    """Cover a range of mean counts so finely that a law is linear between them.

    They lie evenly in ``8 * sqrt(m) + 16 * arcsinh(sqrt(m))``: at most a quarter of a
    Poisson deviation apart, and closer for small means m.
    """
    roots = np.linspace(np.sqrt(low), np.sqrt(high), _RUNG_SEARCH)
    position = _RUNGS_PER_ROOT * roots + _RUNGS_PER_LOG * np.arcsinh(roots)
    count = int(min(np.ceil(np.ptp(position)) + 2, _MOST_RUNGS))
    return (
        np.interp(np.linspace(position[0], position[-1], count), position, roots) ** 2
    )


_TAIL_SHARE = 1e-3  # of the rarest level asked: what the nodes may leave out of a law
_ROUNDING = 1e-10  # the error of a distribution function
_FEW_JUMPS = 16.0  # rows that expect fewer need no more nodes for differing among them


def row_quantiles(rows: NewRows, levels: Array, mapper: Mapper) -> Array:
    """Return quantiles of the shape (n_rows, n_levels)."""
    quantiles, averages = np.zeros((len(rows.counts), len(levels))), Averages.of(rows)
    places: list[Array] = []

    def tasks() -> Iterator[tuple[NewRows, Averages, Array]]:
        # The counts at Z = 1 are a factor of four apart, and so are the expected ones.
        counts = np.array([rows.counts.clip(1), rows.means()[0].clip(_FEW_JUMPS)])
        bands = np.frexp(counts)[1].T // 2 @ [1j * (not rows.states.drifts), 1]
        has_jumps = rows.counts * rows.jumps.law.rate > 0
        for band in np.unique(bands[has_jumps]):
            for own, piece in rows.pieces(np.flatnonzero(has_jumps & (bands == band))):
                places.append(own)
                yield piece, averages, levels

    for i, found in enumerate(mapper(_quantiles, tasks())):
        quantiles[places[i]] = found
    if lattice := rows.jumps.lattice:
        steps = lattice * rows.units[:, None]
        quantiles = np.rint(quantiles / steps) * steps
    return quantiles


def _quantiles(rows: NewRows, averages: Averages, levels: Array) -> Array:
    nodes = Nodes(rows, averages, _TAIL_SHARE * np.minimum(levels, 1 - levels).min())
    totals, below = rows.jumps.cdfs(nodes.counts, nodes.log_sizes)
    table = _Table(below.reshape(-1, len(totals)))
    found = np.empty((len(rows.counts), len(levels)))
    for own, groups, shares in nodes.shares():
        places = table.inverted(shares.reshape(len(shares), -1), levels)
        found[own] = totals.take(places, mode="clip")[groups]
    return found * nodes.factors[:, None]


class _Table:
    """The nodes' distribution functions, (n_nodes, n_totals), cut into stretches."""

    def __init__(self, below: Array) -> None:
        self.below, self.width = below, int(np.sqrt(below.shape[1])) + 1
        self.at_ends = below[:, self.width - 1 : -1 : self.width].copy()

    def inverted(self, shares: Array, levels: Array) -> Array:
        """Return the first places at which each mixture reaches each level."""
        wanted = np.outer(shares.sum(axis=1), levels - _ROUNDING)[..., None]
        starts = self.width * np.sum((shares @ self.at_ends)[:, None] < wanted, axis=2)
        places = starts.copy()
        for start in np.unique(starts):
            own = (is_inside := starts == start).any(axis=1)
            below = shares[own] @ self.below[:, start : start + self.width]
            places[own] += is_inside[own] * np.sum(below[:, None] < wanted[own], axis=2)
        return places


_COUNTS = 1e-20, 1e7  # the mean counts within which the engine is read
_NEGLIGIBLE = 1e-9  # a state's share, far below that of the floor of any score


def row_scores(rows: NewRows, totals: Array) -> Array:
    """Return each total's log probability, or log density; see `_law.scoring`."""
    jumps, scores = rows.jumps, np.empty(len(totals))
    inner, factors = jumps.split(rows.log_sizes)
    if rows.states.population.size == 1 and not inner.any():  # one law serves all rows
        law, factors = jumps.at(0.0)[0], factors * rows.units
        sizes, means = totals / factors, rows.counts.clip(*_COUNTS)
        spans = means / law.rate if law.rate else np.ones(len(means))
        logs, is_exact = over_spans(law, sizes, spans)
        scores = _unscaled(law, sizes, np.exp(logs), is_exact, factors)
    else:
        for some, piece in rows.pieces():
            nodes = Nodes(piece, Averages.of(piece), _NEGLIGIBLE)
            for own, groups, shares in nodes.shares():
                given = totals[some[own]], nodes.factors[own], shares[groups]
                scores[some[own]] = _mixed(jumps, nodes, *given)
    if jumps.lattice and not jumps.law.unit:  # a density stands for a probability
        scores = np.minimum(
            scores + (totals != 0) * np.log(jumps.lattice * rows.units), 0.0
        )
    return scores


def _unscaled(
    law: FittedLaw, sizes: Array, model: Array, is_exact: Array, factors: Array
) -> Array:
    scores = with_floor(law, sizes, model, is_exact)
    return scores if law.unit else scores - ~is_exact * np.log(factors)


def _mixed(
    jumps: JumpLaw, nodes: Nodes, totals: Array, row_factors: Array, row_shares: Array
) -> Array:
    """Sum the likelihood over the nodes of the size factor and of the mean count."""
    logs = np.full((len(nodes.log_sizes), len(totals)), -np.inf)
    for j, log_size in enumerate(nodes.log_sizes):
        shares = row_shares[:, j] * (row_shares[:, j] > _NEGLIGIBLE)
        own = np.flatnonzero(shares.any(axis=1))
        if not len(own):
            continue
        law, factor = jumps.at(log_size)
        factors, shares = row_factors[own] * factor, shares[own]
        sizes, spans = totals[own] / factors, nodes.counts.clip(*_COUNTS) / law.rate
        at, classes = np.nonzero(shares)
        # All of a row's nodes must read it alike, as a probability or as a density.
        resolves = law.resolves_sums(shares @ spans / shares.sum(axis=1))[at]
        values, exact, places = likelihoods(law, sizes[at], classes, spans, resolves)
        weights = shares.sum(axis=1)
        model = np.bincount(at, shares[at, classes] * values[places]) / weights
        is_exact = np.bincount(at, exact[places]) > 0
        logs[j, own] = np.log(weights) + _unscaled(
            law, sizes, model + TINY, is_exact, factors
        )
    return special.logsumexp(logs, axis=0)
