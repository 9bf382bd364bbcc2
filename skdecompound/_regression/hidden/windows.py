"""The states that each entity's own totals leave possible, and blocks of like entities.

The grid of states covers every entity, and one entity needs a small part of it: its
*window*. A window only saves time, and a state outside it gets no probability. So its
ends are confidence bounds, each of which fails at most once in 1 / `_LEVEL` times.

The size factor. Let a total y be a sum of N jumps J of one sign, with N Poisson of mean
m. Then E y = m * E J, and by the delta method v = var log y = E J**2 / (m * (E J)**2).
So, with k = E J**2 / (E J)**2,

    E J = E y * v / k,    where 1 <= k <= `_MOST_SQUARE`.

Successive differences of log y measure v, whatever the rate does slowly. Their mean
square is v times a chi-square over its freedom, which bounds v from above. One step in
the level inflates that, so the bound from below uses their mean log, which is nearly
normal. An entity with zeros has m near one or less, where only J <= y holds. The mean
of log y over n rows has the error s / sqrt(n), with s the deviation of a log jump.

The rate. Given the window of W, a row has about n = y / J jumps, or (y / J)**2 if they
may cancel. The root of a Poisson count has the deviation 1/2 at any mean, so

    (sqrt(n) - r)**2 <= m <= (sqrt(n) + r)**2,    where r = `_ROOT_MARGIN`.

Where the rate drifts, two occasions running must show a high one, since one alone may
be a large jump. A known count needs no second one.

Totals of both signs, and known counts, set no bounds on the size factor, and a censored
total sets none from above, on either factor. Later rounds
of a fit need no such bounds: they take their windows from the last round's posterior.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from skdecompound._regression.hidden.chain import LEAK, Histories, Occasions
from skdecompound._regression.hidden.law import HiddenLaw
from skdecompound._regression.jumps.base import JumpLaw
from skdecompound._regression.jumps.row_likelihood import bounded_exp
from skdecompound._utils.groups import run_starts
from skdecompound._utils.typing import TINY, Array

_LEVEL = 1e-4
_DEVIATIONS = np.ceil(-special.ndtri(_LEVEL))
# Every row bounds the rate, so that bound is as sure as the chain can tell.
_ROOT_MARGIN = np.floor(-special.ndtri(LEAK)) / 2
_MEAN_LOG_CHI2 = special.digamma(0.5) + np.log(2)  # of a squared standard normal
_ERROR_OF_LOG_CHI2 = np.sqrt(special.polygamma(1, 0.5))
# What is assumed of the jumps: k is at most that of a log-normal law with s = 1.44, and
# s is at least 0.5, since a sum of equal jumps still scatters by its count.
_MOST_SQUARE, _LEAST_SPREAD = 8.0, 0.5
_LADDER = 64  # size factors at which the jump law is read: a budget of time
_MARGIN = 1 / 4  # of a log factor: about as far as a round moves a posterior
_ENTRIES = 2**22  # of a block's array of laws: 16 MB
# The time that a block and each step of its loop take, as so many entries would.
_BLOCK_COST, _STEP_COST = 2**17, 2**12

Window = tuple[slice, slice]  # of the nodes of W and of Z


class Spread(NamedTuple):
    """What each entity's exact, non-zero totals show; the arrays are (n_entities,).

    Attributes
    ----------
    n, log_totals, log_sizes : ndarray
        Their number, their mean log magnitude, and their rows' mean log size factor.
    variance, usual_log_variance : ndarray
        Of a log total, from the mean and from the mean log of the squared differences.
        One step in the level raises the first, and hardly the second.
    has_zero : ndarray
    """

    n: Array
    log_totals: Array
    log_sizes: Array
    variance: Array
    usual_log_variance: Array
    has_zero: Array

    @classmethod
    def of(cls, rows: Histories) -> "Spread":
        shown, n_entities = (rows.totals != 0) & ~rows.censored, rows.entities[-1] + 1
        owners, logs = rows.entities[shown], np.log(np.abs(rows.totals[shown]))

        def means(codes: Array, values: Array) -> Array:
            counts = np.bincount(codes, minlength=n_entities).clip(1)
            return np.bincount(codes, values, n_entities) / counts

        is_pair = np.diff(owners) == 0
        halves = np.diff(logs - rows.predictors[:, shown].sum(axis=0))[is_pair] ** 2 / 2
        owners_of_pairs = owners[1:][is_pair]
        # Equal totals, as small whole ones often are, would pass for a huge count.
        variance = means(owners_of_pairs, halves)
        least = variance[owners_of_pairs] * _LEVEL + TINY
        return cls(
            np.bincount(owners, minlength=n_entities),
            means(owners, logs),
            means(owners, rows.predictors[1, shown]),
            variance,
            means(owners_of_pairs, np.log(halves + least)) - _MEAN_LOG_CHI2,
            np.bincount(rows.entities[rows.totals == 0], minlength=n_entities) > 0,
        )


def size_windows(rows: Histories, jumps: JumpLaw, law: HiddenLaw) -> Array:
    """Return the first node of W in each entity's window, and its end: (2, n)."""
    everything = np.outer([0, len(law.log_sizes)], np.ones(rows.entities[-1] + 1, int))
    if not (law.has_sizes and jumps.law.sign_of_totals and np.isnan(rows.counts).all()):
        return everything
    seen, ladder = Spread.of(rows), _ladder(rows, law)
    medians, means = np.log(jumps.median(ladder)), np.log(np.abs(jumps.mean(ladder)))
    # A log-normal mean is exp(s**2 / 2) times its median.
    spread = max(np.sqrt(2 * (means - medians).clip(0).max()), _LEAST_SPREAD)
    margin, pairs = _DEVIATIONS * spread / np.sqrt(seen.n.clip(1)), (seen.n - 1).clip(1)
    # The logs of the largest and the least jump, over the usual total. The variance
    # lowers the first from zero only if every row has jumps, whose number is free.
    most = np.log(seen.variance * pairs / special.chdtri(pairs, 1 - _LEVEL) + TINY)
    most *= ~seen.has_zero & (seen.n > 1) & law.has_rates
    least = seen.usual_log_variance - _DEVIATIONS * _ERROR_OF_LOG_CHI2 / np.sqrt(pairs)
    least = np.minimum(least - np.log(_MOST_SQUARE), -margin)
    low = ladder[means.searchsorted(seen.log_totals + least).clip(1) - 1]
    high = medians.searchsorted(seen.log_totals + most.clip(max=0) + margin, "right")
    high[rows.entities[rows.censored]] = _LADDER
    ends = np.array([low, ladder[high.clip(max=_LADDER - 1)]]) - seen.log_sizes
    return np.where(seen.n > 0, _nodes_around(law.log_sizes, ends), everything)


def rate_windows(
    rows: Histories,
    occasions: Occasions,
    jumps: JumpLaw,
    law: HiddenLaw,
    sizes: Array,
    in_pairs: bool = True,
) -> Array:
    """Do the same for Z, given the windows of W."""
    (a, b), ladder = rows.predictors, _ladder(rows, law)
    smallest, largest = law.log_sizes[sizes - [[0], [1]]][:, rows.entities] + b

    def count_of(sizes: Array, log_sizes: Array) -> Array:
        return np.abs(rows.totals) / np.exp(np.interp(log_sizes, ladder, np.log(sizes)))

    most, fewest = count_of(jumps.median(ladder), smallest), np.zeros(len(a))
    if jumps.law.sign_of_totals:
        # A few jumps are each about the median, and many are the mean on average. By
        # Markov's inequality, their average is more often below twice that than not.
        means = np.abs(jumps.mean(ladder))
        most = np.maximum(most, count_of(means, smallest))
        fewest = count_of(means, largest) / 2
    else:  # jumps may cancel
        most = most + most**2
    most, fewest = np.where(np.isnan(rows.counts), [most, fewest], rows.counts)
    most[rows.censored] = np.inf

    firsts = run_starts(occasions.of_rows)
    most, means = np.add.reduceat(
        np.array([most, bounded_exp(a)]) * occasions.row_weights, firsts, axis=1
    )
    highs = (np.sqrt(most) + _ROOT_MARGIN) ** 2 / (means + TINY**0.5)
    owners = rows.entities[firsts]
    has_next = (np.diff(owners, append=-1) == 0) & in_pairs
    has_next &= np.isnan(np.add.reduceat(rows.counts, firsts))
    highs = np.where(has_next, np.minimum(highs, np.roll(highs, -1)), highs)
    lows = np.log((np.sqrt(fewest) - _ROOT_MARGIN).clip(0) ** 2 + TINY) - a
    ends = [
        np.minimum.reduceat(lows, occasions.n_rows.cumsum() - occasions.n_rows),
        np.maximum.reduceat(np.log(highs), run_starts(owners)),
    ]
    return _nodes_around(law.log_rates, np.array(ends))


def posterior_windows(law: HiddenLaw, window: Window, visits: Array) -> Array:
    """Return windows for the next round, (2, 2, n), from the states that were visited.

    ``visits`` (n, n_sizes, n_rates) are expected numbers of occasions in ``window``.
    The margins let a window follow its entity, as the model changes.
    """
    by_size, by_rate = visits.sum(axis=2), visits.sum(axis=1)
    by_size = by_size / by_size.sum(axis=1, keepdims=True)
    found = []
    for nodes, own, is_used in zip(
        (law.log_sizes, law.log_rates),
        window,
        (by_size > _LEVEL, by_rate > _LEVEL),
        strict=True,
    ):
        low = nodes[own][is_used.argmax(axis=1)] - _MARGIN
        high = nodes[own][::-1][is_used[:, ::-1].argmax(axis=1)] + _MARGIN
        found.append(_nodes_around(nodes, np.array([low, high])))
    return np.array(found)


def blocks_of_like_windows(
    windows: Array, loads: Array, lengths: Array
) -> Iterator[tuple[Array, Window]]:
    """Yield some entities, and a window that holds all of theirs.

    ``windows`` (2, 2, n_entities) has the ends for W and for Z. A block's array of laws
    has ``loads`` rows for each entity, and its loop as many steps as the longest of
    ``lengths``. A block is cut in two while that saves time, or memory needs it.
    """
    pending = [np.arange(len(loads))]
    while pending:
        own = pending.pop()
        ends = windows[..., own]
        orders = own[np.argsort(ends.reshape(4, -1), kind="stable")]
        heads, tails = (
            _entries(windows[..., each], loads[each])
            for each in (orders, orders[:, ::-1])
        )
        whole, parts = heads[0, -1], heads[:, :-1] + tails[:, -2::-1]
        saving = whole - parts.min(initial=whole)
        if saving > _BLOCK_COST + _STEP_COST * lengths[own].max():
            key, cut = np.unravel_index(parts.argmin(), parts.shape)
            pending += np.split(orders[key], [cut + 1])
        elif whole > _ENTRIES and len(own) > 1:
            pending += np.array_split(orders[parts[:, len(own) // 2 - 1].argmin()], 2)
        else:
            sizes, rates = map(slice, ends[:, 0].min(axis=1), ends[:, 1].max(axis=1))
            yield np.sort(own), (sizes, rates)


def _entries(windows: Array, loads: Array) -> Array:
    """Count those of a block of the first 1, 2, ... entities along the last axis."""
    lows = np.minimum.accumulate(windows[:, 0], axis=-1)
    highs = np.maximum.accumulate(windows[:, 1], axis=-1)
    return np.prod(highs - lows, axis=0) * loads.cumsum(axis=-1)


def _ladder(rows: Histories, law: HiddenLaw) -> Array:
    b = rows.predictors[1]
    return np.linspace(b.min() + law.log_sizes[0], b.max() + law.log_sizes[-1], _LADDER)


def _nodes_around(nodes: Array, ends: Array) -> Array:
    """Return the range of nodes that reaches to, or past, each pair of ends."""
    first = nodes.searchsorted(ends.min(axis=0), "right").clip(1) - 1
    last = nodes.searchsorted(ends.max(axis=0)).clip(max=len(nodes) - 1)
    return np.array([first, last + 1])
