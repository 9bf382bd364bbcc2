"""The log-likelihood of rows with their own rates, size factors and hidden factors."""

import numpy as np
from scipy import special

from skdecompound._jumps.base import JumpLaw
from skdecompound._law.fitted import FittedLaw
from skdecompound._law.scoring import likelihoods, over_spans, with_floor
from skdecompound._prediction.nodes import Averages, Nodes
from skdecompound._prediction.rows import NewRows
from skdecompound._typing import TINY, Array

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
