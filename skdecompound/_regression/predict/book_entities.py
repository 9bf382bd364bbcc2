"""Keep the entities that matter exact, and pool the many others.

Entity e has the mean volume a_e, and its factor F_e has the variance v_e (see
`book_entities`). Those with the largest a**2 * v stay as they are, and so do any number
of identical ones. The rest form pools, which keep the mean measure and the variance of
the total exactly. Entities of a like a become n independent copies of one, whose law is
their mean law of (W, F), weighted by a. If that has the variance v,

    n = (sum a_e)**2 * v / sum(a_e**2 * v_e).

It is rounded down, and a steady Poisson part of the jumps makes up for that.

The law of each entity's hidden factors, over all its rows in a book.

An entity's *volume* is the sum of its jumps' magnitudes that its state leads one to
expect. Its mean is a, and F is the volume over a. Under drift the rows have the rates
Z_t of their periods, which enter through one weighted mean,

    sum_t weights[t] * Z_t,    weights[t] = period t's share of the volume at Z = 1.

That is exact unless the entity's size factor changes from period to period.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skdecompound._engine.mixture import Entities
from skdecompound._regression.hidden.law import average_nodes, average_rates
from skdecompound._regression.predict.hidden_states import Entity, HiddenStates
from skdecompound._regression.predict.rows import NewRows
from skdecompound._regression.shares import shared_between
from skdecompound._utils.limits import ENTRIES_AT_ONCE
from skdecompound._utils.typing import TINY, Array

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


_IDLE_VARIANCE = 1e-4  # the smallest entities, with this share of it, are one pool
# The nodes of a pool's F are 19% apart, from a thirtieth to a million, and zero.
_LADDER = np.append(1e-9, 2 ** (np.arange(-20, 81) / 4))
_LEAST_SHARE = 1e-9  # of a state in any copy, and of its part of the mean


class Pools(NamedTuple):
    """Entities for a `Mixture`, and how the book's jumps are dealt to their classes.

    Attributes
    ----------
    entities : Entities
        The law of each pool, or of each entity that is kept.
    groups : ndarray of shape (n_entities,)
        The group that each of the book's entities is in.
    dealing : ndarray of shape (n_classes, n_groups * n_sizes)
        The share of a group's jumps at a node of W that goes to each class.
    n_states : int
        A measure of the work at each frequency.
    """

    entities: Entities
    groups: Array
    dealing: Array
    n_states: int


def _grouped(keys: Array, variances: Array, scales: Array, n_groups: int) -> Array:
    """Number the groups: the largest by key, and the rest evenly in the log scale."""
    alike = np.unique(keys, return_inverse=True)[1]
    if alike.max() < n_groups:
        return alike
    largest = np.zeros(alike.max() + 1)
    np.maximum.at(largest, alike, variances)
    groups = np.argsort(np.argsort(-largest))[alike]
    rest = np.flatnonzero(groups >= (n_exact := n_groups // 2))
    rest = rest[np.argsort(scales[rest])]
    logs, below = np.log(scales[rest] + TINY), variances[rest].cumsum()
    least = logs[below.searchsorted(_IDLE_VARIANCE * below[-1])]
    edges = np.linspace(least, logs[-1], n_groups - n_exact + 1)[1:-1]
    groups[rest] = n_exact + edges.searchsorted(logs)
    return np.unique(groups, return_inverse=True)[1]


def _keys(cohorts: Array, volumes: Array) -> Array:
    return cohorts + 1j * np.log(volumes + TINY).round(9)


def pooled(
    cohorts: Cohorts,
    volumes: Array,
    variances: Array,
    counts: Array,
    n_groups: int,
    fineness: int,
) -> Pools:
    """Pool entities on a grid; they expect ``counts`` jumps, (n_entities, n_sizes)."""
    spreads = volumes**2 * variances
    groups = _grouped(_keys(cohorts.of_entities, volumes), spreads, volumes, n_groups)
    totals, spreads = np.bincount(groups, volumes), np.bincount(groups, spreads)
    counts = np.column_stack([np.bincount(groups, own) for own in counts.T])
    laws = _mean_laws(cohorts, groups, volumes)

    dealing: list[Array] = []
    entities, steady = [], np.ones(counts.shape)
    for group in np.argsort(-spreads)[: np.count_nonzero(spreads)]:
        factors, shares = laws[group]
        variance = np.sum(shares * (factors - 1) ** 2)
        ideal = max(totals[group] ** 2 * variance / (spreads[group] + TINY), 1.0)
        copies = int(ideal * (1 + 1e-6))  # a whole number must not be lost to rounding
        random, states = min(np.sqrt(copies / ideal), 1.0), []
        for size, (values, own) in enumerate(zip(factors, shares, strict=True)):
            if (kept := copies * own * np.maximum(values, 1) > _LEAST_SHARE).any():
                values, own = values[kept], own[kept]
                values = (values + TINY) / (copies * own @ (values + TINY))
                values, own = _fewer(values, own, counts[group, size], fineness)
                states.append((np.full(len(own), len(dealing)), values, own))
                dealing.append(np.zeros(counts.shape))
                dealing[-1][group, size], steady[group, size] = random, 1 - random
        classes, values, own = map(np.concatenate, zip(*states, strict=True))
        entities.append(Entity(classes, values, own / own.sum(), copies))
    entities.insert(0, Entity(np.array([len(dealing)]), np.ones(1), np.ones(1)))
    dealt = np.reshape([*dealing, steady], (len(dealing) + 1, -1))
    n_states = sum(len(entity.classes) for entity in entities)
    return Pools(HiddenStates(entities, len(dealt)), groups, dealt, n_states)


def _mean_laws(
    cohorts: Cohorts, groups: Array, volumes: Array
) -> list[tuple[Array, Array]]:
    """Return each group's values of F and their shares, (n_sizes, n_values)."""
    weights = np.zeros((groups.max() + 1, cohorts.of_entities.max() + 1))
    np.add.at(weights, (groups, cohorts.of_entities), volumes + TINY)
    weights /= weights.sum(axis=1, keepdims=True)
    is_pure, exact = np.count_nonzero(weights, axis=1) == 1, {}
    mixed = np.zeros((len(weights), len(cohorts.states.log_sizes), len(_LADDER)))
    for laws in cohorts.laws():
        own = weights[:, laws.cohorts]
        for group, cohort in np.argwhere(own * is_pure[:, None]):
            exact[group] = laws.factors[cohort].copy(), laws.shares[cohort].copy()
        mixed += np.tensordot(
            own, shared_between(_LADDER, laws.factors, laws.shares), 1
        )
    ladder = np.broadcast_to(_LADDER, mixed.shape[1:])
    return [exact.get(group, (ladder, shares)) for group, shares in enumerate(mixed)]


def _fewer(
    values: Array, shares: Array, count: float, fineness: int
) -> tuple[Array, Array]:
    """Replace the states in each bin by two that have the same three moments.

    This is Gauss's rule. A state has the mean count ``count * value``, and a bin is
    at most two Poisson deviations over ``fineness`` wide.
    """
    roots = np.sqrt(count * values)  # in which a Poisson deviation is one half
    bins = np.unique(
        np.floor(fineness * (roots + np.arcsinh(roots))), return_inverse=True
    )[1]
    totals = np.bincount(bins, shares)
    if 2 * len(totals) >= len(values):
        return values, shares
    means = np.bincount(bins, shares * values) / totals
    second, third = (
        np.bincount(bins, shares * (values / means[bins] - 1) ** order) / totals
        for order in (2, 3)
    )
    second = second.clip(1e-20)
    skews = third / second**1.5
    above = np.exp(np.arcsinh(skews / 2))  # in deviations; the other is -1 / above
    nodes = means * (1 + np.sqrt(second) * [-1 / above, above])
    return nodes.ravel().clip(0), (
        totals * [above**2, 1 + 0 * above] / (1 + above**2)
    ).ravel()
