"""The likelihood of the rows, summed over each entity's hidden states.

In state (W, Z), a row's predictors are (a + log Z, b + log W). An occasion's likelihood
is the product of its rows', and `ForwardPass` sums over the sequences of states. A
row's score is then the posterior mean of its score given the state.

The curvature is approximated as in Laplace's method. Each row's is taken at the
posterior mean, and log Z and log W are treated as normal random effects, whose
information comes out of the coefficients' by a Schur complement.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from skdecompound._hidden.chain import Emissions, ForwardPass
from skdecompound._hidden.law import HiddenLaw
from skdecompound._hidden.occasions import Block, Occasions
from skdecompound._regression.likelihood import RowLikelihood, bounded_exp
from skdecompound._regression.newton import Clusters, Terms
from skdecompound._regression.panel import Panel
from skdecompound._regression.random_effects import explained_information
from skdecompound._regression.spline import Order
from skdecompound._typing import Array

_LEAST_LOG_EMISSION = (
    -200.0
)  # below an occasion's best; products then stay normal floats
_PSEUDO_ROWS, _DRAWS = 2**17, (8, 64)  # a budget, and the bounds on draws for each row


class PseudoRows(NamedTuple):
    """Rows repeated in several states, each with a share of the row's weight."""

    rows: Array
    predictors: Array  # of the shape (2, n), with the hidden factors
    weights: Array


class Posterior(NamedTuple):
    """What the rows tell of the hidden factors.

    Attributes
    ----------
    given_first, last : ndarray of shape (n_entities, n_states)
        See `Smoothed`; and the posterior law at each entity's last occasion.
    population : ndarray of shape (n_sizes, n_rates)
        The posterior law of the state, averaged over the occasions.
    moves : ndarray of shape (n_rates, n_rates)
    moments : ndarray of shape (5, n_occasions)
        The posterior means of Z, Z**2, log W, g(W) and Z * g(W), with g the mean jump.
    scores : ndarray of shape (n_predictors, n_rows)
    pseudo_rows : PseudoRows
    """

    log_likelihood: float
    given_first: Array
    last: Array
    population: Array
    moves: Array
    moments: Array
    scores: Array
    pseudo_rows: PseudoRows


class _Readings(NamedTuple):
    """A block's tabulated rows: each is like one of a few distinct ones."""

    rows: Array
    places: Array  # of their occasions
    kinds: Array  # of the shape (n_rows,): positions among the distinct rows
    distinct: Array
    membership: sparse.csr_array  # of the shape (n_occasions, n_distinct)


class MarginalLikelihood:
    """The likelihood under one table and one law of the hidden factors."""

    def __init__(
        self,
        panel: Panel,
        rows: RowLikelihood,
        occasions: Occasions,
        law: HiddenLaw,
        scoring: RowLikelihood | None = None,
    ) -> None:
        """Derivatives are read from ``scoring``, if given: a more blurred table."""
        self.scoring = scoring or rows
        self.panel, self.rows, self.occasions, self.law = panel, rows, occasions, law
        self.log_sizes, self.log_rates = (
            grid.ravel()
            for grid in np.meshgrid(law.log_sizes, law.log_rates, indexing="ij")
        )

    def _readings(self, block: Block, predictors: Array) -> _Readings:
        own = self.rows.is_tabulated[block.rows]
        rows, places = block.rows[own], block.places[own]
        kinds, first = _alike(
            self.panel.totals[rows], self.panel.counts[rows], *predictors[:, rows]
        )
        membership = sparse.csr_array(
            (self.occasions.row_weights[rows], (places, kinds)),
            (len(block.occasions), len(first)),
        )
        return _Readings(rows, places, kinds, rows[first], membership)

    def _emissions(
        self, block: Block, readings: _Readings, tabulated: Array, predictors: Array
    ) -> Emissions:
        a, weights = predictors[0, block.rows], self.occasions.row_weights[block.rows]
        counts, means = self.rows.counts[block.rows], self.rows.mean_factors[block.rows]
        count, mean, constant = (
            np.bincount(block.places, weights * values, len(block.occasions))
            for values in (counts, means * bounded_exp(a), counts * a)
        )
        # Occasions with the same rows have the same sum of random tags.
        tags = np.random.default_rng(0).random(len(readings.distinct))
        patterns, first = _alike(count, mean, readings.membership @ tags)
        logs = readings.membership[first] @ tabulated
        logs += np.transpose([count[first], -mean[first]]) @ np.array(
            [self.log_rates, np.exp(self.log_rates)]
        )
        peaks = logs.max(axis=1)
        logs -= peaks[:, None]
        values = np.exp(logs.clip(_LEAST_LOG_EMISSION, out=logs), out=logs)
        return Emissions(values, patterns, peaks[patterns] + constant)

    def _blocks(
        self, predictors: Array, orders: list[Order]
    ) -> Iterator[tuple[Block, _Readings, Emissions, Array]]:
        for block in self.occasions.blocks(self.law.masses.size):
            readings = self._readings(block, predictors)
            at = readings.distinct, predictors, self.law
            tabulated = self.rows.tabulated_at_states(*at, [(0, 0)])[0]
            emissions = self._emissions(block, readings, tabulated, predictors)
            slopes = (
                self.scoring.tabulated_at_states(*at, orders) if orders else np.empty(0)
            )
            yield block, readings, emissions, slopes

    def log_likelihoods(self, predictors: Array, laws: list[HiddenLaw]) -> Array:
        """Return the log-likelihood under each of some laws on these states."""
        found = np.zeros(len(laws))
        for block, _, emissions, _ in self._blocks(predictors, []):
            weights = self.occasions.entity_weights[block.entities]
            for i, law in enumerate(laws):
                found[i] += ForwardPass(block, emissions, law, weights).log_likelihood
        return found

    def posterior(
        self,
        predictors: Array,
        n_scores: int = 0,
        mean_jumps: Array | None = None,
        draws: bool = False,
    ) -> Posterior:
        """Run the E-step; ``mean_jumps`` is g at each node of W, by default W."""
        law, occasions, n_rows = self.law, self.occasions, len(self.panel.totals)
        rates = np.exp(self.log_rates)
        jumps = np.exp(law.log_sizes) if mean_jumps is None else mean_jumps
        jumps = jumps.repeat(len(law.log_rates))
        functions = np.array([rates, rates**2, self.log_sizes, jumps, rates * jumps])

        given_first, last = np.empty((2, len(occasions.entity_weights), len(rates)))
        moments, scores = np.empty((5, len(occasions))), np.zeros((n_scores, n_rows))
        log_likelihood, population, drawn = 0.0, np.zeros(len(rates)), []
        moves = np.zeros((len(law.log_rates),) * 2)
        is_last = np.append(occasions.gaps[1:] == 0, True)
        is_seen = np.bincount(occasions.of_rows) > 0
        counted = occasions.entity_weights[occasions.entities] * is_seen
        orders = [(1, 0), (0, 1)][:n_scores]
        for block, readings, emissions, slopes in self._blocks(predictors, orders):
            weights = occasions.entity_weights[block.entities]
            forward = ForwardPass(block, emissions, law, weights)
            log_likelihood += forward.log_likelihood
            posterior, given_first[block.entities], own_moves = forward.smoothed()
            ends = is_last[block.occasions]
            last[occasions.entities[block.occasions[ends]]] = posterior[ends]
            moments[:, block.occasions] = functions @ posterior.T
            population += counted[block.occasions] @ posterior
            moves += own_moves
            for score, slope in zip(scores, slopes, strict=True):
                score[readings.rows] = np.einsum(
                    "ns,ns->n", posterior[readings.places], slope[readings.kinds]
                )
            if draws:
                drawn.append(self._drawn(readings, posterior, predictors))

        means = bounded_exp(predictors[0]) * moments[0, occasions.of_rows]
        scores[:1] += self.rows.counts - self.rows.mean_factors * means
        # Any other row's log-likelihood is linear in Z, so its mean stands for it.
        others = np.flatnonzero(~self.rows.is_tabulated)
        at_mean = self.at_means(predictors, moments)[:, others]
        drawn.append(PseudoRows(others, at_mean, self.panel.weights[others]))
        return Posterior(
            log_likelihood,
            given_first,
            last,
            population.reshape(law.masses.shape) / counted.sum(),
            moves,
            moments,
            scores,
            PseudoRows(*(np.hstack(parts) for parts in zip(*drawn, strict=True))),
        )

    def at_means(self, predictors: Array, moments: Array) -> Array:
        """Return the predictors with each row's posterior means of Z and log W."""
        return (
            predictors
            + np.array([np.log(moments[0]), moments[2]])[:, self.occasions.of_rows]
        )

    def _drawn(
        self, readings: _Readings, posterior: Array, predictors: Array
    ) -> PseudoRows:
        """Stand for the posterior by a few states of each row: systematic sampling."""
        n_draws = np.clip(_PSEUDO_ROWS / self.rows.is_tabulated.sum(), *_DRAWS)
        weights = self.panel.weights[readings.rows]
        shape = len(readings.distinct), len(posterior)
        pooled = sparse.csr_array((weights, (readings.kinds, readings.places)), shape)
        below = (pooled @ posterior).cumsum(axis=1)
        # A power of two of draws, so that their weights add up to whole rows again.
        totals = np.bincount(readings.kinds, weights, len(below))
        n_draws = 2 ** np.ceil(np.log2(n_draws * np.maximum(totals, 1)))
        below *= (n_draws / below[:, -1])[:, None]
        counts = np.diff(np.rint(below, out=below), prepend=0)
        kinds, states = np.nonzero(counts)
        rows, shifts = readings.distinct[kinds], [self.log_rates, self.log_sizes]
        return PseudoRows(
            rows,
            predictors[:, rows] + np.array(shifts)[:, states],
            counts[kinds, states] * (totals / n_draws)[kinds],
        )

    def terms(self, coefficients: Array) -> Terms:
        """Return what Newton's method needs."""
        predictors = self.panel.predictors(coefficients)
        n_predictors = 2 if self.law.has_sizes else len(coefficients)
        seconds = [(2, 0), (1, 1), (0, 2)][: 2 * n_predictors - 1]
        square = np.add.outer(*2 * [np.arange(n_predictors)])
        if self.law.masses.size == 1:
            firsts = [(1, 0), (0, 1)][:n_predictors]
            found = self.scoring.derivatives(predictors, [(0, 0), *firsts, *seconds])
            value, scores, curvatures = np.split(found, [1, 1 + n_predictors])
            return Terms(self.panel.weights @ value[0], scores, -curvatures[square])
        posterior = self.posterior(predictors, len(coefficients))
        at_means = self.at_means(predictors, posterior.moments)
        return Terms(
            posterior.log_likelihood,
            posterior.scores,
            -self.scoring.derivatives(at_means, seconds)[square],
            partial(
                explained_information,
                self.panel.design.matrix,
                self.occasions,
                self.law,
                posterior.population,
            ),
            Clusters(
                self.occasions.entities[self.occasions.of_rows],
                self.occasions.entity_weights,
            ),
        )


def _alike(*columns: Array) -> tuple[Array, Array]:
    """Number the distinct rows of some columns; return the codes, and one of each."""
    codes = np.zeros(len(columns[0]), dtype=int)
    for column in columns:
        own, values = pd.factorize(column, use_na_sentinel=False)
        codes = pd.factorize(codes * len(values) + own)[0]
    first = np.empty(codes.max(initial=-1) + 1, dtype=int)
    first[codes] = np.arange(len(codes))
    return codes, first
