"""The log-likelihood of rows with their own rates, size factors and hidden factors."""

import numpy as np
from scipy import special

from skdecompound._law.fitted import FittedLaw
from skdecompound._law.scoring import likelihoods, over_spans, with_floor
from skdecompound._prediction.gamma import COUNTS, gamma_log_likelihood
from skdecompound._prediction.rows import NewRows
from skdecompound._typing import TINY, Array


def row_scores(rows: NewRows, totals: Array) -> Array:
    """Return each total's log probability, or log density; see `_law.scoring`."""
    jumps, scores = rows.jumps, np.empty(len(totals))
    if rows.states is None and jumps.scales:
        law, factors = jumps.law, np.exp(rows.log_sizes)
        sizes, means = totals / factors, rows.counts.clip(*COUNTS)
        spans = means / law.rate if law.rate else np.ones(len(means))
        logs, is_exact = over_spans(law, sizes, spans)
        if rows.shapes is not None and law.rate:
            logs = gamma_log_likelihood(law, sizes, means, rows.shapes)
        scores = _unscaled(law, sizes, np.exp(logs), is_exact, factors)
    else:
        for own, piece in rows.pieces(np.arange(len(totals))):
            scores[own] = _mixed(piece, totals[own])
    if (
        jumps.scales and jumps.unit
    ):  # the density stands for a probability on the lattice
        scores = np.minimum(scores + (totals != 0) * np.log(jumps.unit), 0.0)
    return scores


def _unscaled(
    law: FittedLaw, sizes: Array, model: Array, is_exact: Array, factors: Array
) -> Array:
    scores = with_floor(law, sizes, model, is_exact)
    return scores if law.unit else scores - ~is_exact * np.log(factors)


def _mixed(rows: NewRows, totals: Array) -> Array:
    """Sum the likelihood over the nodes of the size factor and of the mean count."""
    nodes = rows.on_nodes()
    logs = np.full((len(nodes.log_sizes), len(totals)), -np.inf)
    for j, log_size in enumerate(nodes.log_sizes):
        shares = nodes.shares[nodes.groups, j]
        own = np.flatnonzero(shares.any(axis=1))
        if not len(own):
            continue
        law, factor = rows.jumps.at(log_size)
        factors, shares = nodes.factors[own] * factor, shares[own]
        sizes, spans = totals[own] / factors, nodes.counts.clip(*COUNTS) / law.rate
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
