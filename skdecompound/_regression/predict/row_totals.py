"""The quantiles and the score of each row's total, from its shares at the `Nodes`.

With F and f the distribution function and the likelihood of a total at a node,

    P(total <= x) = sum over nodes of shares * F(x / factor),
    score(y) = log(sum over nodes of shares * f(y / factor)).

A censored y scores the log of P(total >= y), with the same floor.

A density is also divided by the factor, and each size's f has the floor of
`_law.fitted.with_floor`. A quantile is found in two steps, so that a row reads only
twice the root of a table's totals: first its stretch, and then the total within it.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from skdecompound._law.fitted import FittedLaw, likelihoods, over_spans, with_floor
from skdecompound._regression.jumps.base import JumpLaw, least_beyond
from skdecompound._regression.predict.row_law import (
    LEAST_COUNT,
    MeanRate,
    Nodes,
    mean_rates_by_length,
)
from skdecompound._regression.predict.rows import NewRows
from skdecompound._utils.intervals import moved
from skdecompound._utils.typing import TINY, Array, Mapper

_TAIL_SHARE = 1e-3  # of the rarest level asked: what the nodes may leave out of a law
_ROUNDING = 1e-10  # the error of a distribution function
_FEW_JUMPS = 16.0  # rows that expect fewer need no more nodes for differing among them
_COUNTS = LEAST_COUNT, 1e7  # the mean counts within which the engine is read
_NEGLIGIBLE = 1e-9  # a state's share, far below that of the floor of any score


def row_quantiles(rows: NewRows, levels: Array, mapper: Mapper) -> Array:
    """Return quantiles of the shape (n_rows, n_levels)."""
    quantiles, places = np.zeros((len(rows.counts), len(levels))), []
    mean_rates = mean_rates_by_length(rows)

    def tasks() -> Iterator[tuple[NewRows, dict[int, MeanRate], Array]]:
        for own, piece in _in_bands(rows):
            places.append(own)
            yield piece, mean_rates, levels

    for i, found in enumerate(mapper(_quantiles, tasks())):
        quantiles[places[i]] = found
    if lattice := rows.jumps.lattice:
        steps = lattice * rows.units[:, None]
        quantiles = np.rint(quantiles / steps) * steps
    return quantiles


def _in_bands(rows: NewRows) -> Iterator[tuple[Array, NewRows]]:
    """Yield pieces of the rows that may have jumps, and their places."""
    # Few nodes serve a band of rows whose expected counts lie within a factor of 4.
    bands = np.frexp(rows.means()[0].clip(_FEW_JUMPS))[1] // 2
    has_jumps = rows.counts * rows.jumps.law.rate > 0
    for band in np.unique(bands[has_jumps]):
        yield from rows.pieces(np.flatnonzero(has_jumps & (bands == band)))


def _quantiles(rows: NewRows, mean_rates: dict[int, MeanRate], levels: Array) -> Array:
    nodes = Nodes(rows, mean_rates, _TAIL_SHARE * np.minimum(levels, 1 - levels).min())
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


def row_scores(rows: NewRows, totals: Array, censored: Array) -> Array:
    """Return each total's log probability, or log density."""
    scores = np.zeros(len(totals))  # a total is surely at least zero
    for own, score in (
        (~censored, _exact_scores),
        (censored & (totals > 0), _censored_scores),
    ):
        if own.any():
            scores[own] = score(rows if own.all() else rows.at(own), totals[own])
    return scores


def _censored_scores(rows: NewRows, bounds: Array) -> Array:
    jumps, beyond = rows.jumps, np.zeros(len(bounds))
    bounds = rows.units * (
        least_beyond(bounds / rows.units, jumps.lattice) - jumps.lattice / 2
    )
    for some, piece in _in_bands(rows):
        nodes = Nodes(piece, mean_rates_by_length(piece), _NEGLIGIBLE)
        totals, below = jumps.cdfs(nodes.counts, nodes.log_sizes)
        below = np.pad(below.T, ((1, 0), (0, 0), (0, 0)))
        for own, groups, shares in nodes.shares():
            places = totals.searchsorted(
                moved(bounds[some[own]] / nodes.factors[own], -1)
            )
            beyond[some[own]] = np.einsum(
                "nwm,nmw->n", shares[groups], 1 - below[places]
            )
    n_rows, cauchy = (
        jumps.law.n_rows,
        np.arctan2(jumps.law.typical_size, bounds) / np.pi,
    )
    return np.log((n_rows * beyond.clip(0, 1) + cauchy) / (n_rows + 1))


def _exact_scores(rows: NewRows, totals: Array) -> Array:
    jumps, scores = rows.jumps, np.empty(len(totals))
    inner, factors = jumps.split(rows.log_sizes)
    is_sure = not (rows.states.law.is_on or rows.factor)
    if is_sure and not inner.any():  # one law serves all rows, at any mean count
        law, factors = jumps.at(0.0)[0], factors * rows.units
        sizes, means = totals / factors, rows.counts.clip(*_COUNTS)
        spans = means / law.rate if law.rate else np.ones(len(means))
        logs, is_exact = over_spans(law, sizes, spans, fixed=bool(law.rate))
        scores = _unscaled(law, sizes, np.exp(logs), is_exact, factors)
    else:
        for some, piece in rows.pieces():
            nodes = Nodes(piece, mean_rates_by_length(piece), _NEGLIGIBLE)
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
