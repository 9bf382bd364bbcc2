"""The law of each entity of a book, and pools that stand for the many small ones.

An entity's *volume* is the sum of its jumps' magnitudes that its state leads one to
expect. Its mean is a, and F is the volume over a, with the variance v. Under drift its
rows have the rates Z_t of their periods, which enter through one weighted mean,

    sum_t weights[t] * Z_t,    weights[t] = period t's share of the volume at Z = 1.

So F has the law of one row (`RowLaws`). That is exact unless the entity's size factor
changes from period to period.

The entities with the largest a**2 * v stay as they are, and so do any number of
identical ones. The rest form pools of a like a. A pool is n independent copies of one
entity, whose law of (W, F) is its members' mean law, weighted by a. If that has the
variance V, the copies' sum has the variance (sum a)**2 * V / n. The members' sum has
sum(a**2 * v), and the two agree at

    n* = (sum a)**2 * V / sum(a**2 * v).

So n is n* rounded down, and the copies get the share sqrt(n / n*) of the jumps. The
other jumps come at a steady rate. That keeps the mean measure and the variance exactly.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skdecompound._regression.predict.hidden_states import HiddenStates
from skdecompound._regression.predict.row_law import MeanRate, RowLaws
from skdecompound._regression.predict.rows import NewRows
from skdecompound._regression.shares import shared_between
from skdecompound._utils.groups import group_codes
from skdecompound._utils.limits import ENTRIES_AT_ONCE
from skdecompound._utils.typing import TINY, Array

# A budget of time: the largest entities have their own weights, for so many periods in
# all. The others have even weights over a run of periods with the same variance.
_OWN_ENTITIES, _OWN_PERIODS = 64, 2**11
_RUNS_PER_LOG = 16  # lengths of a run; a variance then errs by 3% at most
_PROFILE_STEP = 1e-3  # entities whose mean node of W differs by less are of one cohort
_IDLE_VARIANCE = 1e-4  # the smallest entities, with this share of it, are one pool
# The nodes of a pool's F are 19% apart, from a thirtieth to a million, and zero. Their
# gaps add to V, and n makes up for that.
_LADDER = np.append(1e-9, 2 ** (np.arange(-20, 81) / 4))
_LEAST_SHARE = 1e-9  # of a state in any copy, and of its part of the mean
_LEAST_SPREAD = 1e-12  # a relative variance that is only rounding


class Cohorts:
    """A book's entities, sorted into cohorts that have one law of F.

    Parameters
    ----------
    rows : NewRows
    codes : ndarray of shape (n_rows,)
        Each row's entity.
    counts, volumes : ndarray of shape (n_rows, n_sizes)
        Each row's expected jumps and its share of the volume, split by the node of W.

    Attributes
    ----------
    of_entities : ndarray of shape (n_entities,)
        Each entity's cohort.
    counts, volumes : ndarray of shape (n_entities, n_sizes)
    """

    def __init__(
        self, rows: NewRows, codes: Array, counts: Array, volumes: Array
    ) -> None:
        self.states = rows.states
        self.counts, self.volumes = _sums(codes, counts), _sums(codes, volumes)
        profiles = self.volumes / (self.volumes.sum(axis=1, keepdims=True) + TINY)
        known, starts = np.empty((2, len(profiles)), dtype=int)
        known[codes], starts[codes] = rows.entities, rows.periods
        patterns, weights = np.zeros(len(known), dtype=int), [np.ones(1)]
        if self.states.transition is not None:
            np.minimum.at(starts, codes, rows.periods)
            per_jump = volumes.sum(axis=1) / np.maximum(counts.sum(axis=1), TINY)
            patterns, weights = _period_weights(
                codes,
                rows.periods - starts[codes],
                rows.counts * per_jump,
                int(rows.n_periods.max()),
            )
        nodes = np.rint(profiles @ np.arange(profiles.shape[1]) / _PROFILE_STEP)
        keys = patterns, known, starts * (known >= 0), nodes
        self.of_entities, first = group_codes(*keys)
        self._patterns, self._known = patterns[first], known[first]
        self._starts, self._profiles = starts[first], profiles[first]
        self._mean_rates = [
            MeanRate.over(self.states, own, [len(own)])[0] for own in weights
        ]

    def laws(self) -> Iterator[tuple[Array, Array, Array]]:
        """Yield some cohorts, and their values of F with the shares of those.

        The last two have the shape (n_cohorts, n_sizes, n_values).
        """
        for pattern, mean_rate in enumerate(self._mean_rates):
            cohorts = np.flatnonzero(self._patterns == pattern)
            width = len(self.states.log_sizes) * max(len(mean_rate.rates), len(_LADDER))
            step = max(ENTRIES_AT_ONCE // width, 1)
            for start in range(0, len(cohorts), step):
                own = cohorts[start : start + step]
                states = self.states.at(self._known[own], self._starts[own])
                first = states.shares[states.groups]
                laws = RowLaws.with_means(first, mean_rate, self._profiles[own])
                yield own, laws.scales[..., None] * laws.rates, laws.shares()

    def variances(self) -> tuple[Array, Array]:
        """Return each entity's v, and about what v would be had it never been seen."""
        found, priors = np.empty(len(self._patterns)), []
        for cohorts, factors, shares in self.laws():
            found[cohorts] = np.sum(shares * (factors - 1) ** 2, axis=(1, 2))
        for rates, given in self._mean_rates:
            shares = self.states.population @ given
            values = np.outer(np.exp(self.states.log_sizes), rates)
            priors.append(np.sum(shares * values**2) / np.sum(shares * values) ** 2 - 1)
        patterns = self._patterns[self.of_entities]
        return found[self.of_entities], np.array(priors)[patterns]


def _sums(codes: Array, values: Array) -> Array:
    return np.column_stack([np.bincount(codes, own) for own in values.T])


def _period_weights(
    codes: Array, offsets: Array, volumes: Array, n_periods: int
) -> tuple[Array, list[Array]]:
    """Return each entity's pattern, and the weights of each from its start.

    An even run of n periods has the variance (n**2 - 1) / 12. Rows of ``n_periods``
    each add to that the variance of their starts, which gives the length of their run.
    """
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


class Pools(NamedTuple):
    """Entities for a `Mixture`, and how the book's jumps are dealt to their classes.

    Attributes
    ----------
    states : HiddenStates
        The law of each pool, or of each entity that is kept.
    groups : ndarray of shape (n_entities,)
        The group that each of the book's entities is in.
    dealing : csr_array of shape (n_classes, n_groups * n_sizes)
        The share of a group's jumps at a node of W that goes to each class.
    """

    states: HiddenStates
    groups: Array
    dealing: sparse.csr_array

    @classmethod
    def steady(cls, n_entities: int, n_sizes: int) -> "Pools":
        """Return the one pool of entities whose hidden factors are known."""
        states = HiddenStates(*np.zeros((2, 1), int), *np.ones((3, 1)))
        dealing = sparse.csr_array(np.ones((1, n_sizes)))
        return cls(states, np.zeros(n_entities, int), dealing)


def _grouped(alike: Array, variances: Array, scales: Array, n_groups: int) -> Array:
    """Number the groups: the largest sets of like entities, and the rest by scale."""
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


def pooled(cohorts: Cohorts, variances: Array, n_groups: int, fineness: int) -> Pools:
    """Pool a book's entities, which have these v, into at most so many groups."""
    volumes = cohorts.volumes.sum(axis=1)
    spreads = volumes**2 * variances
    alike = group_codes(cohorts.of_entities, np.log(volumes + TINY).round(9))[0]
    groups = _grouped(alike, spreads, volumes, n_groups)
    totals, spreads = np.bincount(groups, volumes), np.bincount(groups, spreads)
    counts = _sums(groups, cohorts.counts)
    # The book's Poisson noise hides a state's detail. Its variance is taken at a volume
    # three deviations below the mean, and is counted in each class's own jumps.
    jumps = (_sums(groups, cohorts.volumes) + TINY) / (counts + TINY)
    noise = np.sum(counts * jumps**2) * max(1 - 3 * spreads.sum() ** 0.5, 0) / jumps**2
    laws = _mean_laws(cohorts, groups, volumes)

    # Class 0 has the steady jumps. Each other is one group's at one node of W.
    states, all_copies = [Pools.steady(0, 1).states[:4]], [1.0]
    classes, random = np.zeros(counts.shape, int), np.zeros(counts.shape)
    for group in np.flatnonzero(spreads):
        factors, shares = laws[group]
        variance = np.sum(shares * (factors - 1) ** 2)
        ideal = max(totals[group] ** 2 * variance / (spreads[group] + TINY), 1.0)
        copies = int(ideal * (1 + 1e-6))  # a whole number must not be lost to rounding
        kept = copies * shares * np.maximum(factors, 1) > _LEAST_SHARE
        sizes, values, shares = kept.nonzero()[0], factors[kept] + TINY, shares[kept]
        shares /= shares.sum()
        values /= copies * np.bincount(sizes, shares * values)[sizes]
        means = counts[group, sizes] * values
        bins = _bins(means, noise[group, sizes], fineness)
        sizes, values, shares = _fewer(sizes, values, shares, bins)
        used = np.unique(sizes)
        classes[group, used] = classes.max() + 1 + np.arange(len(used))
        random[group, used] = min(np.sqrt(copies / ideal), 1.0)
        owners = np.full(len(sizes), len(states))
        states.append((owners, classes[group, sizes], values, shares))
        all_copies.append(copies)
    places = np.append(classes, 0 * classes), np.tile(np.arange(classes.size), 2)
    dealing = sparse.csr_array((np.append(random, 1 - random), places))
    owners, classes, values, shares = map(np.concatenate, zip(*states, strict=True))
    joined = HiddenStates(owners, classes, values, shares, np.array(all_copies))
    return Pools(joined, groups, dealing)


def _mean_laws(
    cohorts: Cohorts, groups: Array, volumes: Array
) -> list[tuple[Array, Array]]:
    """Return each group's values of F and their shares, (n_sizes, n_values)."""
    weights = np.zeros((groups.max() + 1, cohorts.of_entities.max() + 1))
    np.add.at(weights, (groups, cohorts.of_entities), volumes + TINY)
    weights /= weights.sum(axis=1, keepdims=True)
    is_pure, exact = np.count_nonzero(weights, axis=1) == 1, {}
    mixed = np.zeros((len(weights), len(cohorts.states.log_sizes), len(_LADDER)))
    for some, factors, shares in cohorts.laws():
        own = weights[:, some]
        for group, cohort in np.argwhere(own * is_pure[:, None]):
            exact[group] = factors[cohort].copy(), shares[cohort].copy()
        mixed += np.tensordot(own, shared_between(_LADDER, factors, shares), 1)
    ladder = np.broadcast_to(_LADDER, mixed.shape[1:])
    return [exact.get(group, (ladder, shares)) for group, shares in enumerate(mixed)]


def _bins(means: Array, noise: Array, fineness: int) -> Array:
    """Put mean counts m into bins at most two deviations over ``fineness`` wide.

    With noise of this variance, a deviation is sqrt(m + noise), or one half in that
    root. Bins are narrower where the chance of no jump still shows.
    """
    roots = means / (np.sqrt(means + noise) + np.sqrt(noise) + TINY)
    return np.floor(fineness * (roots + np.arcsinh(roots)))


def _fewer(
    sizes: Array, values: Array, shares: Array, bins: Array
) -> tuple[Array, Array, Array]:
    """Replace the states of one size and bin by two with the same three moments.

    This is Gauss's rule.
    """
    bins, first = group_codes(sizes, bins)
    totals = np.bincount(bins, shares)
    means = np.bincount(bins, shares * values) / totals
    second, third = (
        np.bincount(bins, shares * (values / means[bins] - 1) ** order) / totals
        for order in (2, 3)
    )
    is_spread = second > _LEAST_SPREAD
    skews = third / second.clip(_LEAST_SPREAD) ** 1.5
    above = np.exp(np.arcsinh(skews / 2))  # in deviations; the other is -1 / above
    values = means * (1 + is_spread * np.sqrt(second) * [-1 / above, above])
    upper = is_spread / (1 + above**2)
    shares = totals * [1 - upper, upper]
    sizes = np.broadcast_to(sizes[first], shares.shape)
    return sizes[shares > 0], values[shares > 0].clip(0), shares[shares > 0]
