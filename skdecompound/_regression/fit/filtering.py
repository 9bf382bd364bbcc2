"""Move entities' states on by further rows: the E-step's forward half, with laws held.

A known entity starts from its last law, moved on to its first new period. A new one
starts from the law of a first state, as in a fit. Earlier periods are not revised.

Rows beyond all that the fit saw get further nodes of W and of Z. Those are so unlikely
that they change nothing for the other entities.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skdecompound._regression.fit.e_step import Evidence, chunks, in_order
from skdecompound._regression.hidden.chain import Histories, Occasions
from skdecompound._regression.hidden.entities import (
    LEAST_SHARE,
    EntityStates,
    moved_on,
    path_of,
)
from skdecompound._regression.hidden.law import HiddenLaw, fitted_transition, rate_nodes
from skdecompound._regression.hidden.windows import Spread, rate_windows, size_windows
from skdecompound._regression.jumps.base import JumpLaw
from skdecompound._regression.jumps.row_likelihood import MAX_LOG_MEAN, bounded_exp
from skdecompound._utils.typing import TINY, Array, Mapper

_HEADROOM = 2.0  # of the highest node over the highest factor that the rows suggest
_UNSEEN = 1e-4  # thins the moves to new nodes: no forecast then changes by that much
_CHUNK_ENTITIES = 2**14  # a budget of memory, as each brings its last law
_WIDEST_LOG_SIZE = 20.0  # no new node of W lies beyond


class Updated(NamedTuple):
    """The states, and the law of a first state on their nodes."""

    states: EntityStates
    first: Array


def updated(
    states: EntityStates,
    first: Array,
    jumps: JumpLaw,
    rows: Histories,
    entities: Array,
    mapper: Mapper,
) -> Updated:
    """Take in these rows.

    ``entities`` has the position of each of the rows' entities, in order. Those of new
    ones follow on from the positions that ``states`` has.
    """
    states, first = _with_higher_rates(states, first, jumps, rows)
    states, first = _with_larger_sizes(states, first, _largest_sizes(jumps, rows).max())
    log_sizes = states.log_sizes[: len(first)]
    law = replace(states.law, log_sizes=log_sizes, masses=first)
    n_known = states.last.shape[0]
    given = (
        (jumps, law, chunk, *_left_at(states, entities[own][entities[own] < n_known]))
        for own, chunk in chunks(rows, -(-len(entities) // _CHUNK_ENTITIES))
    )
    laws, by_chunk = zip(*mapper(_filtered, given), strict=True)
    for own in laws:
        own.resize(own.shape[0], states.population.size)
    others = np.setdiff1d(np.arange(n_known), entities)
    last = sparse.vstack([states.last[others], *laws], "csr")
    del laws  # as large as the model, and the next line may copy that once more
    if len(others) and others[-1] > entities[0]:
        last = last[np.argsort(np.append(others, entities))]

    moments, path = np.hstack(by_chunk), states.path
    if path is not None:
        added = path_of(entities[rows.entities], rows.periods, moments, 1.0)
        at = path["entities"].searchsorted(added["entities"], "right")
        path = {name: np.insert(own, at, added[name]) for name, own in path.items()}
    return Updated(replace(states, last=last, path=path), first)


def _left_at(states: EntityStates, known: Array) -> tuple[sparse.csr_array, Array]:
    """Return some entities' last laws, and the periods of those."""
    return states.last[known], states.spans(known)[1] if states.drifts else 0 * known


def _filtered(
    jumps: JumpLaw,
    law: HiddenLaw,
    rows: Histories,
    last: sparse.csr_array,
    periods: Array,
) -> tuple[sparse.csr_array, Array]:
    """Return the last laws, and the rows' moments. The first entities are the known."""
    occasions = Occasions(rows.entities, rows.periods, rows.weights)
    windows = _windows(jumps, law, rows, occasions, last)
    gaps = occasions.periods[occasions.gaps == 0][: len(periods)] - periods

    moments, found = np.empty((5, len(rows.totals)), np.float32), []
    states = np.arange(law.masses.size).reshape(law.masses.shape)
    evidence = Evidence(jumps, law, rows, occasions, windows)
    for block, window in evidence.blocks():
        known = block.entities[is_known := block.entities < len(periods)]
        first = np.tile(np.float32(law.masses[window]), (len(is_known), 1, 1))
        chain = evidence.read(block, window, 0)[1]
        held = last[known][:, states[window].ravel()].toarray()
        held = held.reshape(-1, *first.shape[1:])
        first[is_known] = moved_on(held, chain.powers[0], gaps[known])
        laws = chain.filtered(first.reshape(len(first), -1))
        moments[:, block.rows] = evidence.moments(laws, window)[:, block.places]
        kept = evidence.on_whole_grid(laws[block.lasts], LEAST_SHARE, window)
        found.append((block.entities, kept))
    return in_order(found), moments


def _windows(
    jumps: JumpLaw,
    law: HiddenLaw,
    rows: Histories,
    occasions: Occasions,
    last: sparse.csr_array,
) -> Array:
    """Return windows, (2, 2, n_entities), that hold the last laws and the new rows."""
    known, starts = slice(last.shape[0]), last.indptr[:-1]
    held_sizes, held_rates = (
        (np.minimum.reduceat(nodes, starts), np.maximum.reduceat(nodes, starts) + 1)
        for nodes in np.divmod(last.indices, len(law.log_rates))
    )
    sizes = size_windows(rows, jumps, law)
    # A short past may have ruled out a size too soon.
    largest = law.log_sizes.searchsorted(_largest_sizes(jumps, rows)[known])
    sizes[:, known] = held_sizes[0], np.maximum(held_sizes[1], largest)
    # Each occasion counts alone, so that it does not matter how the rows are batched.
    rates = rate_windows(rows, occasions, jumps, law, sizes, in_pairs=False)
    rates[0, known] = np.minimum(rates[0, known], held_rates[0])
    rates[1, known] = np.maximum(rates[1, known], held_rates[1])
    return np.array([sizes, rates])


def _largest_sizes(jumps: JumpLaw, rows: Histories) -> Array:
    """Return each entity's log W if its usual total were one jump, with headroom."""
    seen = Spread.of(rows)
    logs = seen.log_totals - seen.log_sizes - np.log(jumps.median(np.zeros(1)) + TINY)
    return np.where(seen.n > 0, logs + np.log(_HEADROOM), -np.inf)


def _with_larger_sizes(
    states: EntityStates, first: Array, top: float
) -> tuple[EntityStates, Array]:
    """Let an entity have the nodes of W up to this one; add any that are missing."""
    logs, top = states.log_sizes, min(top, _WIDEST_LOG_SIZE)
    if len(first) == 1 or top <= logs[len(first) - 1]:
        return states, first
    step = logs[1] - logs[0]
    added = logs[-1] + step * np.arange(1, (top - logs[-1]) / step + 1)
    population = np.pad(states.population, ((0, len(added)), (0, 0)))
    states = states.on_nodes(
        replace(states.law, log_sizes=np.append(logs, added), masses=population)
    )
    n_added = len(population) - len(first)
    return states, np.vstack([first, *[LEAST_SHARE * first.sum(axis=0)] * n_added])


def _with_higher_rates(
    states: EntityStates, first: Array, jumps: JumpLaw, rows: Histories
) -> tuple[EntityStates, Array]:
    """Add higher nodes of Z if some rows need them, with jumps of the usual size."""
    (a, b), logs = rows.predictors, states.law.log_rates
    if len(logs) == 1:
        return states, first
    usual = states.log_sizes[first.sum(axis=1).argmax()]
    counts = np.abs(rows.totals) / jumps.median(b + usual)
    counts = np.where(np.isnan(rows.counts), counts, rows.counts)
    # One more jump is expected, so that a single one in a short span asks for nothing.
    highest = np.max(counts / (bounded_exp(a) + 1 / states.rates[-1]))
    top = min(np.log(_HEADROOM * highest + TINY), MAX_LOG_MEAN - np.median(a))
    if top <= logs[-1]:
        return states, first
    count, widest = np.exp(np.median(a) + logs[-1]), logs[-1] - logs[-2]
    added = logs[-1] + rate_nodes(0.0, top - logs[-1], count, widest)[1:]
    logs, n_old, transition = np.append(logs, added), len(logs), None
    if states.transition is not None and states.path is not None:
        # From the new nodes, a rate takes the steps that are usual elsewhere.
        visits = len(states.path["periods"]) * states.population.sum(axis=0)
        moves = np.pad(visits[:, None] * states.transition, (0, len(added)))
        transition = fitted_transition(logs, moves)
        transition[:n_old, n_old:] *= _UNSEEN
        transition[:n_old, :n_old] = states.transition
        transition /= transition.sum(axis=1, keepdims=True)
    population = np.pad(states.population, ((0, 0), (0, len(added))))
    law = HiddenLaw(logs, states.log_sizes, population, transition)
    first = np.column_stack([first, *[LEAST_SHARE * first.sum(axis=1)] * len(added)])
    return states.on_nodes(law), first
