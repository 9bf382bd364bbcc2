"""What the rows of some entities say of their hidden states, block by block.

In state (W, Z), a row's predictors are (a + log Z, b + log W). With k and c as in
`row_likelihood`, and sums over an occasion's rows, its log-likelihood is

    sum(k * a) + sum(k) * log Z - sum(c * exp(a)) * Z + sum(T(a + log Z, b + log W)).

Rows that are alike are read from the table once, and so are occasions. That makes small
whole totals without features cheap.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from skdecompound._hidden.chain import Chain, Emissions
from skdecompound._hidden.law import HiddenLaw
from skdecompound._hidden.occasions import Block, Histories, Occasions
from skdecompound._hidden.windows import Window, blocks_of_like_windows
from skdecompound._jumps.base import JumpLaw
from skdecompound._jumps.row_likelihood import InStates, Reach, bounded_exp
from skdecompound._typing import TINY, Array

_LEAST_LOG_EMISSION = -40.0  # below an occasion's best; times a leak, still a float


class Readings(NamedTuple):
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
        self.likelihood = jumps.likelihood(rows.totals, rows.counts, reach)
        means = np.abs(jumps.mean(np.append(0, law.log_sizes))) + TINY**0.5
        self.growth = means[1:] / means[0]

    def blocks(self) -> Iterator[tuple[Block, Window]]:
        lengths = self.occasions.lengths
        tabulated = np.bincount(self.rows.entities, self.likelihood.is_tabulated)
        loads = np.maximum(lengths, tabulated.astype(int))
        for entities, window in blocks_of_like_windows(self.windows, loads, lengths):
            yield self.occasions.block(entities), window

    def read(
        self, block: Block, window: Window, n_slopes: int
    ) -> tuple[Readings, Chain]:
        rows, likelihood, law = self.rows, self.likelihood, self.law
        log_sizes, log_rates = law.log_sizes[window[0]], law.log_rates[window[1]]
        is_read = likelihood.is_tabulated[block.rows]
        own, places = block.rows[is_read], block.places[is_read]
        columns = rows.totals[own], rows.counts[own], *rows.predictors[:, own]
        codes, first = _alike(*columns)
        at = likelihood.in_states(
            own[first], rows.predictors, log_rates, log_sizes, n_slopes
        )

        weights, n_occasions = self.occasions.row_weights, len(block.occasions)
        a, counts = rows.predictors[0, block.rows], likelihood.counts[block.rows]
        count, mean, constant = (
            np.bincount(block.places, weights[block.rows] * values, n_occasions)
            for values in (
                counts,
                likelihood.mean_factors[block.rows] * bounded_exp(a),
                counts * a,
            )
        )
        # A steady entity may have thousands of rows, whose sum needs more digits.
        entries = weights[own].astype(np.float32 if law.drifts else float)
        shape = n_occasions, len(first)
        membership = sparse.csr_array((entries, (places, codes)), shape)
        # Occasions with the same rows have the same sum of random tags.
        tags = np.random.default_rng(0).random(len(first))
        patterns, distinct = _alike(count, mean, membership @ tags)
        n_states = len(log_sizes) * len(log_rates)
        logs = membership[distinct] @ at.values.reshape(-1, n_states)
        poisson = np.outer(count[distinct], log_rates)
        poisson -= np.outer(mean[distinct], np.exp(log_rates))
        peaks = poisson.max(axis=1)
        poisson = (poisson - peaks[:, None]).clip(-np.finfo(np.float32).max)
        by_state = logs.reshape(len(distinct), len(log_sizes), len(log_rates))
        by_state += poisson.astype(logs.dtype)[:, None]
        logs -= (highest := logs.max(axis=1))[:, None]
        values = np.exp(logs.clip(_LEAST_LOG_EMISSION, out=logs), dtype=np.float32)

        emissions = Emissions(values, patterns, (peaks + highest)[patterns] + constant)
        transition = np.eye(len(log_rates))
        if law.transition is not None:
            transition = law.transition[window[1], window[1]]
        weights = self.occasions.entity_weights[block.entities]
        chain = Chain(block, emissions, transition, weights)
        return Readings(own, places, codes, at), chain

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


def in_order(states: list[tuple[Array, sparse.csr_array]]) -> sparse.csr_array:
    """Stack the blocks' rows in the order of their entities."""
    entities, matrices = zip(*states, strict=True)
    return sparse.vstack(matrices, "csr")[np.argsort(np.concatenate(entities))]


def _alike(*columns: Array) -> tuple[Array, Array]:
    """Number the distinct rows of some columns; return the codes, and one of each."""
    codes = np.zeros(len(columns[0]), dtype=int)
    for column in columns:
        own, values = pd.factorize(column, use_na_sentinel=False)
        codes = pd.factorize(codes * len(values) + own)[0] if len(values) > 1 else codes
    first = np.empty(codes.max(initial=-1) + 1, dtype=int)
    first[codes] = np.arange(len(codes))
    return codes, first
