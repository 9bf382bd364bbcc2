"""Move entities' states on by further rows: the E-step's forward half, with laws held.

A known entity starts from its last law, moved on to its first new period. A new one
starts from the law of a first state, as in a fit. Earlier periods are not revised.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from skdecompound._hidden.chain import LEAK
from skdecompound._hidden.drift import first_transition
from skdecompound._hidden.entities import LEAST_SHARE, EntityStates, path_of
from skdecompound._hidden.law import HiddenLaw, rate_nodes
from skdecompound._hidden.occasions import Histories, Occasions
from skdecompound._hidden.windows import Window, rate_windows, size_windows
from skdecompound._jumps.base import JumpLaw
from skdecompound._jumps.row_likelihood import MAX_LOG_MEAN, bounded_exp
from skdecompound._regression.e_step import chunks
from skdecompound._regression.evidence import Evidence, in_order
from skdecompound._typing import TINY, Array, Mapper

_HEADROOM = 2.0  # of the highest node over the highest rate that the rows suggest


def updated(
    states: EntityStates,
    first: Array,
    jumps: JumpLaw,
    rows: Histories,
    entities: Array,
    mapper: Mapper,
) -> tuple[EntityStates, Array]:
    """Return the states after these rows, and the law of a first state on their nodes.

    ``entities`` has the position of each of the rows' entities, in order. Those of new
    ones follow on from the positions that ``states`` has.
    """
    states, first = _reaching(states, first, jumps, rows)
    law = HiddenLaw(
        np.log(states.rates), states.log_sizes[: len(first)], first, states.transition
    )
    n_known = states.last.shape[0]
    given = (
        (jumps, law, chunk, *_left_at(states, entities[own][entities[own] < n_known]))
        for own, chunk in chunks(rows)
    )
    laws, moments = zip(*mapper(_filtered, given), strict=True)

    found = sparse.vstack(laws, "csr")
    found.resize(len(entities), states.population.size)
    places = np.arange(max(n_known, entities[-1] + 1))
    places[entities] = n_known + np.arange(len(entities))
    last, path = sparse.vstack([states.last, found], "csr")[places], states.path
    if path is not None:
        added = path_of(entities[rows.entities], rows.periods, np.hstack(moments), 1.0)
        at = path["entities"].searchsorted(added["entities"], "right")
        path = {
            name: np.insert(values, at, added[name]) for name, values in path.items()
        }
    return replace(states, last=last, path=path), first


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
    n_known, starts = last.shape[0], last.indptr[:-1]
    held = np.array(
        [
            [np.minimum.reduceat(nodes, starts), np.maximum.reduceat(nodes, starts) + 1]
            for nodes in np.divmod(last.indices, len(law.log_rates))
        ],
        dtype=int,
    )
    sizes = size_windows(rows, jumps, law)
    sizes[:, :n_known] = held[0]
    # Each occasion counts alone, so that it does not matter how the rows are batched.
    rates = rate_windows(rows, occasions, jumps, law, sizes, in_pairs=False)
    rates[0, :n_known] = np.minimum(rates[0, :n_known], held[1, 0])
    rates[1, :n_known] = np.maximum(rates[1, :n_known], held[1, 1])
    gaps = occasions.periods[occasions.gaps == 0][:n_known] - periods

    moments, found = np.empty((5, len(rows.totals)), np.float32), []
    evidence = Evidence(jumps, law, rows, occasions, np.array([sizes, rates]))
    for block, window in evidence.blocks():
        known = block.entities[is_known := block.entities < n_known]
        first = np.tile(np.float32(law.masses[window]), (len(is_known), 1, 1))
        first[is_known] = _moved_on(last[known], gaps[known], law, window)
        laws = evidence.read(block, window, 0)[1].filtered(
            first.reshape(len(first), -1)
        )
        moments[:, block.rows] = evidence.moments(laws, window)[:, block.places]
        found.append(
            (
                block.entities,
                evidence.on_whole_grid(laws[block.lasts], LEAST_SHARE, window),
            )
        )
    return in_order(found), moments


def _moved_on(
    last: sparse.csr_array, gaps: Array, law: HiddenLaw, window: Window
) -> Array:
    """Return the laws in a window so many periods on: (n, n_sizes, n_rates)."""
    (sizes, rates), shape = (
        np.divmod(last.indices, len(law.log_rates)),
        law.masses[window].shape,
    )
    inside = (sizes - window[0].start) * shape[1] + rates - window[1].start
    laws = sparse.csr_array(
        (last.data, inside, last.indptr), (len(gaps), np.prod(shape))
    )
    laws = laws.toarray().reshape(-1, *shape)
    if law.transition is None:
        return laws
    for gap in np.unique(gaps):
        power = np.linalg.matrix_power(law.transition, gap)[window[1], window[1]]
        laws[gaps == gap] = np.tensordot(laws[gaps == gap], np.float32(power + LEAK), 1)
    return laws


def _reaching(
    states: EntityStates, first: Array, jumps: JumpLaw, rows: Histories
) -> tuple[EntityStates, Array]:
    """Add higher nodes of Z if some rows need them, with jumps of the usual size."""
    (a, b), logs = rows.predictors, np.log(states.rates)
    usual = states.log_sizes[first.sum(axis=1).argmax()]
    counts = np.where(
        np.isnan(rows.counts),
        np.abs(rows.totals) / jumps.median(b + usual),
        rows.counts,
    )
    # One more jump is expected, so that a single one in a short span asks for nothing.
    top = np.log(
        _HEADROOM * np.max(counts / (bounded_exp(a) + 1 / states.rates[-1])) + TINY
    )
    top = min(top, MAX_LOG_MEAN - np.median(a))
    if len(logs) == 1 or top <= logs[-1]:
        return states, first
    count = np.exp(np.median(a) + logs[-1])
    logs = np.append(
        logs, logs[-1] + rate_nodes(0.0, top - logs[-1], count, np.diff(logs)[-1])[1:]
    )
    n_old, padding = len(states.rates), ((0, 0), (0, len(logs) - len(states.rates)))
    transition = None
    if states.transition is not None:
        transition = first_transition(logs)
        transition[:n_old, :n_old] = states.transition * transition[:n_old, :n_old].sum(
            axis=1, keepdims=True
        )
    states = states.on_nodes(
        np.exp(logs), states.log_sizes, np.pad(states.population, padding)
    )
    first = np.hstack(
        [first, np.outer(first.sum(axis=1), np.full(len(logs) - n_old, LEAST_SHARE))]
    )
    return replace(states, transition=transition), first
