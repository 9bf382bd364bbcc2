"""The E-step: what the rows tell of each entity's hidden states, under one model.

A state is a size factor W and a rate Z. In it, a row's predictors are (a + log Z,
b + log W). With k, c and the table T as in `row_likelihood`, the step has three parts.

1. The log-likelihood of an occasion in each state, as sums over its rows (`Evidence`):

       sum(k * a) + sum(k) * log Z - sum(c * exp(a)) * Z + sum(T(a + log Z, b + log W)).

2. The posterior law of each occasion's state, by the forward-backward pass (`Chain`).
   E[.] is the mean under it.

3. What the M-step needs (`Statistics`). By Fisher's identity, a row's score by (a, b)
   is the posterior mean of its score given the state. T is read at its nearest nodes,
   which lie r = (r_a, r_b) short of the predictors. With H the curvature of -T,

       score = E[slope of T at the nodes] - H @ E[r] + (k - c * exp(a) * E[Z], 0).

   Curvatures are taken in one state, as in Laplace's method. Its log W is E[log W].
   Its Z is E[Z] if c > 0, and otherwise gives the row its posterior mean total. The
   jump law is refitted to a few draws of each row's state.

No state's log-likelihood counts as more than 40 below its occasion's best.

Entities are independent, so their statistics add up. The rows are cut into *chunks* of
whole entities, which may go to any worker. A chunk is cut into *blocks* of entities
that need a like window of states. A block's laws are (n_occasions, n_sizes * n_rates).
"""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skdecompound._regression.hidden.chain import (
    Block,
    Chain,
    Emissions,
    Histories,
    Occasions,
)
from skdecompound._regression.hidden.entities import LEAST_SHARE
from skdecompound._regression.hidden.law import HiddenLaw
from skdecompound._regression.hidden.windows import (
    Window,
    blocks_of_like_windows,
    posterior_windows,
    rate_windows,
    size_windows,
)
from skdecompound._regression.jumps.base import JumpLaw, PseudoRows
from skdecompound._regression.jumps.row_likelihood import InStates, Reach, bounded_exp
from skdecompound._utils.groups import group_codes
from skdecompound._utils.typing import TINY, Array, Mapper

_LEAST_LOG_EMISSION = -40.0  # below an occasion's best; times a leak, still a float
_CHUNK_ROWS = 2**17  # so that a chunk's own table is a small part of its work
_LEAST_LIKELIHOOD = 1e-6  # of a first state that EM is told of, over the best one's
# Multiples of these, less their whole part, fill a square most evenly.
_STRIDES = 0.7548776662466927, 0.5698402909980532


class Wanted(NamedTuple):
    """What is to be found besides the posterior moments."""

    n_scores: int = 0  # of each row: none, by a, or by a and b
    n_draws: int = 0  # of each row's state
    learns: bool = False  # ``given_first`` in place of ``last``


class Statistics(NamedTuple):
    """Sums over entities, and arrays by entity or by row, in the order of the rows.

    Attributes
    ----------
    log_likelihood : float
    occupancy : ndarray of shape (n_sizes, n_rates)
        The expected number of occasions in each state.
    moves : ndarray of shape (n_rates, n_rates)
        The expected number of one-period moves from each rate to each.
    states : csr_array of shape (n_entities, n_states)
        The law of each entity's last state; or `Inferred.given_first`, if it learns.
    moments : ndarray of shape (5, n_rows)
        The posterior means of Z, Z**2, log W, g(W) and Z * g(W). Here g is the mean
        jump at the log size factor log W, over that at zero.
    scores, curvatures : ndarray of shape (n_scores, n_rows) and (2, 2, n_rows or 0)
    windows : ndarray of shape (2, 2, n_entities)
        The states that are worth a look under a model like this one.
    pseudo_rows : PseudoRows
    """

    log_likelihood: float
    occupancy: Array
    moves: Array
    states: sparse.csr_array
    moments: Array
    scores: Array
    curvatures: Array
    windows: Array
    pseudo_rows: PseudoRows


class _Readings(NamedTuple):
    """A block's tabulated rows: each is like one of a few distinct ones."""

    rows: Array
    places: Array  # of their occasions
    codes: Array  # of the shape (n_rows,): positions among the distinct rows
    at: InStates  # of the distinct rows


class Evidence:
    """The likelihood of a chunk's occasions, in its entities' windows of states."""

    def __init__(
        self,
        jumps: JumpLaw,
        law: HiddenLaw,
        rows: Histories,
        occasions: Occasions,
        windows: Array,
    ) -> None:
        self.law, self.rows = law, rows
        self.occasions, self.windows = occasions, windows
        sizes, rates = map(slice, windows[:, 0].min(axis=1), windows[:, 1].max(axis=1))
        reach = Reach(rows.predictors, law.log_rates[rates], law.log_sizes[sizes])
        self.likelihood = jumps.likelihood(
            rows.totals, rows.counts, reach, rows.censored
        )
        means = np.abs(jumps.mean(np.append(0, law.log_sizes))) + TINY**0.5
        self.growth = means[1:] / means[0]

    def blocks(self) -> Iterator[tuple[Block, Window]]:
        """Yield some entities, and the states that they need."""
        lengths = self.occasions.lengths
        tabulated = np.bincount(self.rows.entities, self.likelihood.is_tabulated)
        loads = np.maximum(lengths, tabulated.astype(int))
        for entities, window in blocks_of_like_windows(self.windows, loads, lengths):
            yield self.occasions.block(entities), window

    def read(
        self, block: Block, window: Window, n_slopes: int
    ) -> tuple[_Readings, Chain]:
        """Read T in these states, once for like rows; return that and the chain."""
        rows, likelihood, law = self.rows, self.likelihood, self.law
        log_sizes, log_rates = law.log_sizes[window[0]], law.log_rates[window[1]]
        is_read = likelihood.is_tabulated[block.rows]
        own, places = block.rows[is_read], block.places[is_read]
        columns = (
            rows.totals[own],
            rows.counts[own],
            rows.censored[own],
            *rows.predictors[:, own],
        )
        codes, first = group_codes(*columns, sort=False)
        at = likelihood.in_states(
            own[first], rows.predictors, log_rates, log_sizes, n_slopes
        )

        readings = _Readings(own, places, codes, at)
        emissions = self._emissions(block, readings, log_rates)
        transition = np.eye(len(log_rates))
        if law.transition is not None:
            transition = law.transition[window[1], window[1]]
        weights = self.occasions.entity_weights[block.entities]
        return readings, Chain(block, emissions, transition, weights)

    def _emissions(
        self, block: Block, readings: _Readings, log_rates: Array
    ) -> Emissions:
        """Add up the terms of part 1, once for like occasions."""
        weights, n_occasions = self.occasions.row_weights, len(block.occasions)
        a, k = self.rows.predictors[0, block.rows], self.likelihood.counts[block.rows]
        c = self.likelihood.mean_factors[block.rows]
        count, mean, constant = (
            np.bincount(block.places, weights[block.rows] * values, n_occasions)
            for values in (k, c * bounded_exp(a), k * a)
        )
        # A steady entity may have thousands of rows, whose sum needs more digits.
        digits = np.float32 if self.law.drifts else float
        n_distinct, n_sizes, n_rates = readings.at.values.shape
        membership = sparse.csr_array(
            (weights[readings.rows].astype(digits), (readings.places, readings.codes)),
            (n_occasions, n_distinct),
        )
        # Occasions with the same rows have the same sum of random tags.
        tags = np.random.default_rng(0).random(n_distinct)
        patterns, distinct = group_codes(count, mean, membership @ tags, sort=False)
        logs = membership[distinct] @ readings.at.values.reshape(-1, n_sizes * n_rates)
        poisson = np.outer(count[distinct], log_rates)
        poisson -= np.outer(mean[distinct], np.exp(log_rates))
        peaks = poisson.max(axis=1)
        poisson = (poisson - peaks[:, None]).clip(-np.finfo(np.float32).max)
        by_state = logs.reshape(len(distinct), n_sizes, n_rates)
        by_state += poisson.astype(logs.dtype)[:, None]
        logs -= (highest := logs.max(axis=1))[:, None]
        values = np.exp(logs.clip(_LEAST_LOG_EMISSION, out=logs), dtype=np.float32)
        return Emissions(values, patterns, (peaks + highest)[patterns] + constant)

    def moments(self, laws: Array, window: Window) -> Array:
        """Return `Statistics.moments` of each occasion."""
        rates = np.exp(self.law.log_rates[window[1]])
        rates, growth = np.meshgrid(rates, self.growth[window[0]])
        log_sizes = self.law.log_sizes[window[0], None] + 0 * rates
        functions = [rates, rates**2, log_sizes, growth, rates * growth]
        return np.array(functions, np.float32).reshape(5, -1) @ laws.T

    def on_whole_grid(
        self, values: Array, least: float | Array, window: Window
    ) -> sparse.csr_array:
        """Return the values in a window that pass ``least``, by state of the grid."""
        masses, is_kept = self.law.masses, values > least
        states = np.arange(masses.size, dtype=np.int32).reshape(masses.shape)[window]
        states = np.broadcast_to(states.ravel(), values.shape)[is_kept]
        ends = np.append(0, np.count_nonzero(is_kept, axis=1).cumsum()).astype(np.int32)
        shape = len(values), masses.size
        return sparse.csr_array((values[is_kept], states, ends), shape)


def chunks(rows: Histories, at_least: int = 1) -> Iterator[tuple[slice, Histories]]:
    """Yield a range of entities, and their rows. The cuts depend on the rows alone."""
    n_chunks = max(-(-len(rows.totals) // _CHUNK_ROWS), at_least)
    marks = rows.entities[np.arange(n_chunks) * len(rows.totals) // n_chunks]
    for first, end in pairwise([*np.unique(marks), rows.entities[-1] + 1]):
        own = slice(*rows.entities.searchsorted([first, end]))
        yield slice(first, end), rows.take(own)


def e_step(
    jumps: JumpLaw,
    law: HiddenLaw,
    rows: Histories,
    windows: Array | None,
    wanted: Wanted,
    mapper: Mapper,
) -> Statistics:
    """Add up the statistics of all chunks; ``windows`` are the last round's, if any."""
    tasks = (
        (jumps, law, chunk, None if windows is None else windows[..., own], wanted)
        for own, chunk in chunks(rows)
    )
    parts = list(mapper(_chunk_statistics, tasks))
    return Statistics(
        sum(part.log_likelihood for part in parts),
        np.sum([part.occupancy for part in parts], axis=0),
        np.sum([part.moves for part in parts], axis=0),
        sparse.vstack([part.states for part in parts], "csr"),
        np.hstack([part.moments for part in parts]),
        np.hstack([part.scores for part in parts]),
        np.dstack([part.curvatures for part in parts]),
        np.dstack([part.windows for part in parts]),
        _joined(part.pseudo_rows for part in parts),
    )


def _chunk_statistics(
    jumps: JumpLaw,
    law: HiddenLaw,
    rows: Histories,
    windows: Array | None,
    wanted: Wanted,
) -> Statistics:
    """Run the forward-backward pass over each block of these entities."""
    occasions = Occasions(rows.entities, rows.periods, rows.weights)
    if windows is None:
        sizes = size_windows(rows, jumps, law)
        windows = np.array([sizes, rate_windows(rows, occasions, jumps, law, sizes)])
    evidence = Evidence(jumps, law, rows, occasions, windows)
    likelihood, n_rows = evidence.likelihood, len(rows.totals)

    log_likelihood, occupancy, states, drawn = 0.0, np.zeros(law.masses.shape), [], []
    later_windows = np.empty_like(windows)
    moves = np.zeros((len(law.log_rates),) * 2)
    moments = np.empty((5, n_rows), np.float32)
    scores = np.zeros((wanted.n_scores, n_rows))
    residuals = np.zeros((2, n_rows * bool(wanted.n_scores)))
    for block, window in evidence.blocks():
        readings, chain = evidence.read(block, window, wanted.n_scores)
        found = chain.smoothed(law.masses[window].ravel(), wanted.learns)
        laws = found.laws.reshape(-1, *law.masses[window].shape)

        # For the hidden law, and the next round's windows.
        log_likelihood += found.log_likelihood
        is_seen = np.bincount(block.places, minlength=len(laws)) > 0
        places = chain.owners, np.arange(len(laws))
        visits = sparse.csr_array((np.float32(is_seen), places)) @ found.laws
        visits = visits.reshape(-1, *laws.shape[1:])
        occupancy[window] += np.tensordot(chain.weights, visits, 1)
        later_windows[..., block.entities] = posterior_windows(law, window, visits)
        moves[window[1], window[1]] += found.moves
        kept = found.laws[block.lasts]
        least = LEAST_SHARE
        if wanted.learns:
            kept = found.given_first
            least = _LEAST_LIKELIHOOD * kept.max(axis=1, keepdims=True)
        states.append((block.entities, evidence.on_whole_grid(kept, least, window)))
        moments[:, block.rows] = evidence.moments(found.laws, window)[:, block.places]

        # E[slope of T at the nodes] and E[r] for the scores, and draws for the jumps.
        laws = laws[readings.places] if wanted.n_scores or wanted.n_draws else laws[:0]
        by_size = laws @ np.ones(laws.shape[2], np.float32)
        for score, slope in zip(scores, readings.at.slopes, strict=True):
            score[readings.rows] = np.einsum("nwz,nwz->n", laws, slope[readings.codes])
        if wanted.n_scores:
            beyond = readings.at.residuals[:, readings.codes]
            residuals[:, readings.rows] = np.einsum("nw,inw->in", by_size, beyond)
        if wanted.n_draws:
            w, z = _draws(laws, by_size, readings.rows, wanted.n_draws)
            shifts = np.array(
                [law.log_rates[window[1]][z], law.log_sizes[window[0]][w]]
            )
            own = readings.rows.repeat(wanted.n_draws)
            drawn.append(_in_states(rows, own, shifts, 1 / wanted.n_draws))

    # A row's terms in a alone are linear in Z. Its table is read where the mean total
    # is the posterior one, as Z and W may make up for each other.
    growth = np.interp(moments[2], law.log_sizes, np.log(evidence.growth))
    log_rates = np.where(
        likelihood.mean_factors > 0, np.log(moments[0]), np.log(moments[4]) - growth
    )
    shifts, curvatures = np.array([log_rates, moments[2]]), np.empty((2, 2, 0))
    if wanted.n_scores:
        curvatures = likelihood.derivatives(rows.predictors + shifts, True).curvatures
        means = likelihood.mean_factors * bounded_exp(rows.predictors[0]) * moments[0]
        # H is what the terms in a alone leave of the curvature.
        of_table = curvatures - np.multiply.outer([[1, 0], [0, 0]], means)
        scores -= np.einsum("ijn,jn->in", of_table, residuals)[: len(scores)]
        scores[0] += likelihood.counts - means
    others = np.flatnonzero(~likelihood.is_tabulated & bool(wanted.n_draws))
    drawn.append(_in_states(rows, others, shifts[:, others], 1.0))
    return Statistics(
        log_likelihood,
        occupancy,
        moves,
        in_order(states),
        moments,
        scores,
        curvatures,
        later_windows,
        _joined(drawn),
    )


def _draws(
    laws: Array, by_size: Array, rows: Array, n_draws: int
) -> tuple[Array, Array]:
    """Stand for each posterior by a few states, drawn without a seed and evenly."""
    owners = np.arange(len(laws)).repeat(n_draws)
    numbers = (n_draws * rows[:, None] + np.arange(1, n_draws + 1)).ravel()

    def inverted(shares: Array, stride: float) -> Array:
        below = shares.cumsum(axis=1)
        levels = numbers * stride % 1 * below[:, -1]
        return np.count_nonzero(below[:, :-1] < levels[:, None], axis=1)

    sizes = inverted(by_size[owners], _STRIDES[0])
    return sizes, inverted(laws[owners, sizes], _STRIDES[1])


def _in_states(rows: Histories, own: Array, shifts: Array, share: float) -> PseudoRows:
    predictors, weights = rows.predictors[:, own] + shifts, share * rows.weights[own]
    return PseudoRows(
        rows.totals[own], rows.counts[own], predictors, weights, rows.censored[own]
    )


def _joined(parts: Iterable[PseudoRows]) -> PseudoRows:
    return PseudoRows(*(np.hstack(own) for own in zip(*parts, strict=True)))


def in_order(states: list[tuple[Array, sparse.csr_array]]) -> sparse.csr_array:
    """Stack the blocks' rows in the order of their entities."""
    entities, matrices = zip(*states, strict=True)
    return sparse.vstack(matrices, "csr")[np.argsort(np.concatenate(entities))]
