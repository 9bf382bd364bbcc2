"""The law of each entity's hidden factors, over all its rows in a book.

An entity's *volume* is the sum of its jumps' magnitudes that its state leads one to
expect. Its mean is a, and F is the volume over a. Under drift the rows have the rates
Z_t of their periods, which enter through one weighted mean,

    sum_t weights[t] * Z_t,    weights[t] = period t's share of the volume at Z = 1.

That is exact unless the entity's size factor changes from period to period.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skdecompound._hidden.drift import average_nodes, average_rates
from skdecompound._limits import ENTRIES_AT_ONCE
from skdecompound._prediction.rows import NewRows
from skdecompound._typing import TINY, Array

# A budget of time: the largest entities have their own weights, for so many periods in
# all. The others have even weights over a run of periods with the same variance.
_OWN_ENTITIES, _OWN_PERIODS = 64, 2**11
_RUNS_PER_LOG = 16  # lengths of a run; a variance then errs by 3% at most
_PROFILE_STEP = 1e-3  # entities whose mean node of W differs by less are of one cohort


class FactorLaws(NamedTuple):
    """F is ``factors`` with ``shares``, of the shape (n_cohorts, n_sizes, n_rates)."""

    cohorts: Array
    factors: Array
    shares: Array
    prior_variance: float  # of F, roughly, for an entity that was never seen

    def variances(self) -> Array:
        return np.sum(self.shares * (self.factors - 1) ** 2, axis=(1, 2))


class Cohorts:
    """A book's entities, sorted into cohorts that have one law of F.

    Parameters
    ----------
    rows : NewRows
    codes : ndarray of shape (n_rows,)
        Each row's entity.
    counts, magnitudes : ndarray of shape (n_rows, n_sizes)
        Each row's expected jumps, split by the node of W, and their mean magnitude.

    Attributes
    ----------
    of_entities : ndarray of shape (n_entities,)
        Each entity's cohort.
    """

    def __init__(
        self, rows: NewRows, codes: Array, counts: Array, magnitudes: Array
    ) -> None:
        self.states, volumes = rows.states, counts * magnitudes
        by_size = np.column_stack([np.bincount(codes, own) for own in volumes.T])
        profiles = by_size / np.maximum(by_size.sum(axis=1, keepdims=True), TINY)
        known, starts = np.empty((2, len(profiles)), dtype=int)
        known[codes], starts[codes] = rows.entities, rows.periods
        patterns, self._weights = np.zeros(len(known), dtype=int), [np.ones(1)]
        if self.states.transition is not None:
            np.minimum.at(starts, codes, rows.periods)
            per_jump = volumes.sum(axis=1) / np.maximum(counts.sum(axis=1), TINY)
            patterns, self._weights = _period_weights(
                codes,
                rows.periods - starts[codes],
                rows.counts * per_jump,
                int(rows.n_periods.max()),
            )
        nodes = np.rint(profiles @ np.arange(profiles.shape[1]) / _PROFILE_STEP)
        keys = np.column_stack([patterns, known, starts * (known >= 0), nodes])
        _, first, cohorts = np.unique(
            keys, axis=0, return_index=True, return_inverse=True
        )
        self.of_entities = cohorts.ravel()
        self._patterns, self._known = patterns[first], known[first]
        self._starts, self._profiles = starts[first], profiles[first]
        rates, transition = self.states.rates, self.states.transition
        self._averages = [
            (rates, np.eye(len(rates)))
            if transition is None or len(own) == 1
            else (
                average_nodes(rates),
                *average_rates(rates, transition, own, [len(own)]),
            )
            for own in self._weights
        ]

    def laws(self) -> Iterator[FactorLaws]:
        """Yield the laws of all cohorts, as many at a time as fit in memory."""
        for pattern, (rates, given_first) in enumerate(self._averages):
            cohorts = np.flatnonzero(self._patterns == pattern)
            step = max(ENTRIES_AT_ONCE // (len(self.states.log_sizes) * len(rates)), 1)
            prior = self.states.population @ given_first
            values = np.outer(np.exp(self.states.log_sizes), rates)
            variance = np.sum(prior * values**2) / np.sum(prior * values) ** 2 - 1
            for start in range(0, len(cohorts), step):
                own = cohorts[start : start + step]
                first = self.states.at(self._known[own], self._starts[own])
                shares = np.tensordot(first.shares[first.groups], given_first, 1)
                scales = self._profiles[own] / np.maximum(shares @ rates, 1e-100)
                yield FactorLaws(own, scales[..., None] * rates, shares, variance)


def _period_weights(
    codes: Array, offsets: Array, volumes: Array, n_periods: int
) -> tuple[Array, list[Array]]:
    """Return each entity's pattern, and the weights of each from its start."""
    volumes = volumes + TINY
    totals = np.bincount(codes, volumes)
    shares = volumes / totals[codes]
    centred = offsets - np.bincount(codes, shares * offsets)[codes]
    lengths = np.sqrt(12 * np.bincount(codes, shares * centred**2) + n_periods**2)
    steps = np.rint(_RUNS_PER_LOG * np.log(lengths / n_periods)) / _RUNS_PER_LOG
    lengths = np.rint(n_periods * np.exp(steps)).astype(int)

    patterns, spent = np.full(len(totals), -1), 0
    found: dict[bytes, tuple[int, Array]] = {}
    for entity in np.argsort(-totals)[:_OWN_ENTITIES]:
        own = codes == entity
        starts = np.bincount(offsets[own], shares[own])
        weights = np.convolve(starts, np.full(n_periods, 1 / n_periods))
        if (key := weights.round(9).tobytes()) not in found:
            if spent > _OWN_PERIODS:
                break
            found[key], spent = (len(found), weights), spent + len(weights)
        patterns[entity] = found[key][0]
    runs, position = np.unique(lengths[patterns < 0], return_inverse=True)
    patterns[patterns < 0] = len(found) + position
    own_weights = [weights for _, weights in found.values()]
    return patterns, own_weights + [np.full(run, 1 / run) for run in runs]
