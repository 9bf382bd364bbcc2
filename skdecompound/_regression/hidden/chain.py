"""The forward-backward pass of a hidden Markov model, for a block of entities.

The rows that share a hidden state are an *occasion*: an entity if its rate is steady,
and one period of an entity if it drifts. An entity is then a sequence of occasions,
which has length one without drift.

A state s = (w, z) is a size factor and a rate. The first occasion's state has the law
``first``; then z moves by the matrix P in each period, and w stays. With e_t(s) the
likelihood of the rows of occasion t, and P_t the power of P that leads to it,

    forward_1 = first * e_1 / c_1,    forward_t = (forward_{t-1} @ P_t) * e_t / c_t,
    backward_T = 1,    backward_{t-1} = P_t @ (e_t * backward_t / c_t),

where c_t makes forward_t sum to one. An entity's likelihood is the product of its c_t,
and the posterior law of the state at t is forward_t * backward_t.

Gaps are cut into powers of two by empty occasions, so that a few powers of P cross any
gap. Within a block, occasions are sorted by their place in the sequence and then by
entity, longest first. The t-th occasions of all entities are then one slice, and the
pass has one loop, over t. States are flattened with z running fastest: arrays are
(n_occasions, n_states), in single precision.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skdecompound._utils.groups import run_starts
from skdecompound._utils.typing import Array

# Any state may follow any other with this probability. So no rows are impossible, and a
# product of three probabilities is still a normal number in single precision.
LEAK = 1e-12


class Histories(NamedTuple):
    """Rows, sorted by entity and period; entities are numbered from zero.

    Attributes
    ----------
    totals, counts, weights, entities, periods : ndarray of shape (n_rows,)
        A count is NaN if it is unknown. Without drift, all periods are zero.
    predictors : ndarray of shape (2, n_rows)
        The log mean count and the log size factor, without the hidden factors.
    censored : ndarray of shape (n_rows,)
        Whether the total is only a lower bound.
    """

    totals: Array
    counts: Array
    weights: Array
    entities: Array
    periods: Array
    predictors: Array
    censored: Array

    def take(self, rows: Array | slice) -> "Histories":
        """Return some rows, which stay in order, with their entities renumbered."""
        own = Histories(*(values[..., rows] for values in self))
        is_new = np.diff(own.entities, prepend=own.entities[0]) > 0
        return own._replace(entities=is_new.cumsum())


class Block(NamedTuple):
    """Some entities, with their occasions in the order of the forward pass.

    Attributes
    ----------
    entities : ndarray of shape (n_entities,)
    occasions : ndarray of shape (n_occasions,)
        Positions in `Occasions`.
    widths : ndarray of shape (longest,)
        How many entities have a first, a second, ... occasion.
    doublings : ndarray of shape (n_occasions,)
        An occasion comes ``2**doublings`` periods after the one before.
    rows, places : ndarray of shape (n_rows,)
        The rows of these entities, and the position of each one's occasion here.
    lasts : ndarray of shape (n_entities,)
        The position here of each entity's last occasion.
    """

    entities: Array
    occasions: Array
    widths: Array
    doublings: Array
    rows: Array
    places: Array
    lasts: Array


class Occasions:
    """All occasions of some rows, sorted by entity and period.

    An entity counts as often as its heaviest row. Within it each row counts at most
    once, since a repeated row is no second look at the entity's hidden factors.

    Attributes
    ----------
    entities, periods, gaps : ndarray of shape (n_occasions,)
        The gap is the number of periods since the last occasion; 0 for the first.
    of_rows, row_weights : ndarray of shape (n_rows,)
        Each row's occasion, and its weight within its entity.
    entity_weights, lengths, n_rows : ndarray of shape (n_entities,)
        How often each entity counts, and its numbers of occasions and of rows.
    """

    def __init__(self, entities: Array, periods: Array, weights: Array) -> None:
        self.entity_weights = np.zeros(entities.max() + 1)
        np.maximum.at(self.entity_weights, entities, weights)
        self.row_weights = weights / self.entity_weights[entities]

        start, length = periods.min(), np.ptp(periods) + 1
        row_keys = entities * length + (periods - start)
        keys = _sorted_distinct(row_keys)
        gaps = np.diff(keys, prepend=0) * (np.diff(keys // length, prepend=-1) == 0)
        # Clearing the low bits of a gap, one by one, gives the empty occasions.
        bits = 2 ** np.arange(1, int(gaps.max()).bit_length())
        empty = [(keys - gaps % bit)[gaps > bit] for bit in bits]
        keys = _sorted_distinct(np.concatenate([keys, *empty]))

        self.entities, self.periods = keys // length, keys % length + start
        self.gaps = np.diff(keys, prepend=0) * (np.diff(self.entities, prepend=-1) == 0)
        self.of_rows = keys.searchsorted(row_keys)
        self.lengths, self.n_rows = np.bincount(self.entities), np.bincount(entities)

    def __len__(self) -> int:
        return len(self.entities)

    def block(self, entities: Array) -> Block:
        """Lay out these entities; the rows must have been sorted by entity."""
        entities = entities[np.argsort(-self.lengths[entities], kind="stable")]
        lengths, firsts = self.lengths[entities], _starts(self.lengths)[entities]
        widths = np.bincount(steps := _counting(lengths))
        starts = _starts(widths)
        occasions = (firsts.repeat(lengths) + steps)[np.argsort(steps, kind="stable")]

        n_rows, ranks = self.n_rows[entities], np.arange(len(entities))
        rows = _starts(self.n_rows)[entities].repeat(n_rows) + _counting(n_rows)
        places = starts[self.of_rows[rows] - firsts.repeat(n_rows)]
        return Block(
            entities=entities,
            occasions=occasions,
            widths=widths,
            doublings=np.frexp(self.gaps[occasions].clip(1))[1] - 1,
            rows=rows,
            places=places + ranks.repeat(n_rows),
            lasts=starts[lengths - 1] + ranks,
        )


def _starts(lengths: Array) -> Array:
    return lengths.cumsum() - lengths


def _counting(lengths: Array) -> Array:
    """Return 0, 1, ... up to each length in turn."""
    return np.arange(lengths.sum()) - _starts(lengths).repeat(lengths)


def _sorted_distinct(keys: Array) -> Array:
    keys = np.sort(keys, kind="stable")  # which is quick on keys that are in order
    return keys[run_starts(keys)]


class Emissions(NamedTuple):
    """Occasion t has the likelihoods ``values[patterns[t]] * exp(log_scales[t])``."""

    values: Array
    patterns: Array
    log_scales: Array


class Inferred(NamedTuple):
    """What a block's rows tell of its states.

    Attributes
    ----------
    log_likelihood : float
    laws : ndarray of shape (n_occasions, n_states)
    given_first : ndarray of shape (n_entities, n_states)
        Each entity's likelihood given its first state, over its likelihood.
    moves : ndarray of shape (n_rates, n_rates)
        The expected number of one-period moves from each rate to each.
    """

    log_likelihood: float
    laws: Array
    given_first: Array
    moves: Array


class Chain:
    """The recursions for one block; ``weights`` says how often each entity counts."""

    def __init__(
        self, block: Block, emissions: Emissions, transition: Array, weights: Array
    ) -> None:
        self.block, self.emissions, self.weights = block, emissions, weights
        self.n_rates, starts = len(transition), block.widths.cumsum() - block.widths
        self.steps = list(zip(starts.tolist(), block.widths.tolist(), strict=True))
        self.owners = np.arange(len(block.occasions)) - starts.repeat(block.widths)
        self.ones = np.ones(emissions.values.shape[1], np.float32)
        self.powers = [np.float32(transition).clip(LEAK)]
        for _ in range(block.doublings.max()):
            self.powers.append(self.powers[-1] @ self.powers[-1])

    def filtered(self, first: Array) -> Array:
        """Return each state's law given the rows so far."""
        return self._forward(first)[0]

    def smoothed(self, first: Array, counts_moves: bool = True) -> Inferred:
        """Return what follows from all the rows; moves not counted are zero."""
        (laws, scales), (values, patterns, logs) = self._forward(first), self.emissions
        backward = np.ones((self.steps[0][1], len(self.ones)), np.float32)
        weights = self.weights.astype(np.float32)[:, None]
        # The derivatives of the log-likelihood by each power of P.
        slopes = np.zeros((len(self.powers), self.n_rates, self.n_rates))
        for step, (start, width) in reversed(list(enumerate(self.steps))):
            now = slice(start, start + width)
            laws[now] *= backward[:width]
            ahead = values[patterns[now]]
            ahead *= backward[:width]
            ahead *= 1 / scales[now, None]
            if not step:
                break
            ahead += LEAK * (ahead @ self.ones)[:, None]
            for doubling, own in self._by_gap(start, width):
                backward[:width][own] = self._moved(ahead[own], self.powers[doubling].T)
                if counts_moves:
                    before = laws[self.steps[step - 1][0] :][:width][own]
                    before = self._by_rate(before * weights[:width][own])
                    slopes[doubling] += before.T @ self._by_rate(ahead[own])
        # Each power is the square of the one before: apply the chain rule.
        for doubling in reversed(range(1, len(slopes))):
            root = self.powers[doubling - 1].T
            slopes[doubling - 1] += slopes[doubling] @ root + root @ slopes[doubling]
        laws *= 1 / (laws @ self.ones)[:, None]  # both passes hold a leak's path
        logs = logs + np.log(scales, dtype=float)
        log_likelihood = self.weights[self.owners] @ logs
        return Inferred(log_likelihood, laws, ahead, slopes[0] * self.powers[0])

    def _forward(self, first: Array) -> tuple[Array, Array]:
        """Return forward_t and c_t."""
        laws = self.emissions.values[self.emissions.patterns]
        scales = np.empty(len(laws), np.float32)
        for step, (start, width) in enumerate(self.steps):
            now = laws[start : start + width]
            if step:
                before = laws[self.steps[step - 1][0] :][:width]
                for doubling, own in self._by_gap(start, width):
                    now[own] *= self._moved(before[own], self.powers[doubling])
            else:
                now *= np.float32(first + LEAK)
            scales[start : start + width] = sums = now @ self.ones
            now *= 1 / sums[:, None]
            now += LEAK
        return laws, scales

    def _by_rate(self, laws: Array) -> Array:
        return laws.reshape(-1, self.n_rates)

    def _moved(self, laws: Array, matrix: Array) -> Array:
        return (self._by_rate(laws) @ matrix).reshape(laws.shape)

    def _by_gap(self, start: int, width: int) -> Iterator[tuple[int, slice | Array]]:
        """Yield each length of gap before these occasions, and which have it."""
        if len(self.powers) == 1:
            yield 0, slice(None)
            return
        doublings = self.block.doublings[start : start + width]
        for doubling in set(doublings.tolist()):
            yield doubling, doublings == doubling
