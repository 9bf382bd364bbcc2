"""How a hidden rate drifts: a Markov chain on the nodes of Z.

Row i of the transition matrix P, of shape (n_rates, n_rates), is the law of a step from
node i. It is free, and estimated by EM (Baum and Welch's algorithm). Few moves start at
any one node, so the expected moves are first pooled, as counts by step:

1. with those from the nodes nearby, and with steps of about the same length;
2. with a Dirichlet prior, whose mean is the law of a step from any node;
3. which has a prior too: `first_transition`, whose tails are long and thin. So an item
   may run out of stock or take off at once, and that hardly changes a mean.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import ndimage

from skdecompound._hidden.law import PRIOR_COUNT
from skdecompound._shares import shared_between
from skdecompound._typing import TINY, Array

_NEARBY = 2.0  # the deviation of the kernel over the nodes at which moves start
_LIKE_STEPS = 0.1  # that of the kernel over the steps, as a share of their length
_TAIL_POWER = 3  # a step of k nodes has a prior in proportion to (1 + k)**-3
_SUM_SPACING = 0.05  # between the log nodes of a sum; sharing adds 2% to its deviation
_MOST_REFINEMENT = 12  # of those nodes while a sum is formed: a budget of time


def first_transition(log_rates: Array) -> Array:
    """Return mostly short steps. A rise is rarer by its square, for finite means."""
    nodes = np.arange(len(log_rates))
    rises = (log_rates - log_rates[:, None] - 1).clip(0)
    lengths = np.abs(nodes - nodes[:, None])
    return _normalised((1.0 + lengths) ** -_TAIL_POWER * np.exp(-2 * rises))


def fitted_transition(log_rates: Array, moves: Array) -> Array:
    """Return the pooled moves as shares; without pooling, that is EM's update."""
    n, prior = len(log_rates), first_transition(log_rates)
    starts, ends = np.indices((n, n))
    places, steps = (starts, ends - starts + n - 1), np.arange(1 - n, n)
    by_step = np.zeros((n, len(steps)))
    by_step[places] = moves
    widths = _LIKE_STEPS * np.abs(steps)[:, None] + TINY**0.25
    kernel = np.exp(-(((steps - steps[:, None]) / widths) ** 2) / 2)
    by_step = by_step @ _normalised(kernel)
    nearby = ndimage.gaussian_filter1d(by_step, _NEARBY, axis=0, mode="constant")
    # A step that is usual elsewhere is thinned as the prior thins it at this node.
    thinning = prior * (1.0 + np.abs(ends - starts)) ** _TAIL_POWER
    overall = by_step.sum(axis=0)[places[1]] * thinning / thinning.diagonal()[:, None]
    return _normalised(nearby[places] + PRIOR_COUNT * _normalised(overall + prior))


def keeping_law(transition: Array, law: Array) -> Array:
    """Refuse moves as Metropolis and Hastings do, so that the chain keeps this law."""
    flows = (law + TINY)[:, None] * transition
    kept = np.minimum(flows, flows.T) / (law + TINY)[:, None]
    return kept + np.diag((1 - kept.sum(axis=1)).clip(0))


def _normalised(counts: Array) -> Array:
    return counts / counts.sum(axis=1, keepdims=True)


def autocorrelation(log_rates: Array, law: Array, transition: Array) -> float:
    """Return the slope of log Z on its value a period earlier."""
    centred = log_rates - law @ log_rates
    return float((law * centred) @ transition @ centred / (law @ centred**2))


def average_nodes(rates: Array, refinement: int = 1) -> Array:
    """Return nodes for a mean of Z over periods: the rates, and others between."""
    logs = np.log(rates)
    parts = refinement * np.ceil(np.diff(logs) / _SUM_SPACING).clip(2)
    return np.exp(np.interp(np.arange(parts.sum() + 1), [0, *parts.cumsum()], logs))


def average_rates(
    rates: Array, transition: Array, weights: Array, lengths: Sequence[int]
) -> Iterator[Array]:
    """Yield the law of the weighted mean of Z over each number of last periods.

    Each is given the rate in the first of those periods, and has the shape (n_rates,
    n_nodes) on `average_nodes`. The recursion runs back from the last period: the sum
    from t on is ``weights[t] * Z_t`` plus the sum from t + 1 on. Sums are shared
    between neighbouring nodes so as to keep their mean. Each period adds that error
    anew, so the nodes are finer by the root of the number of periods.
    """
    ladder = average_nodes(rates, min(round(len(weights) ** 0.5), _MOST_REFINEMENT))
    coarse, sums, shares = average_nodes(rates), np.zeros(1), np.ones((len(rates), 1))
    rests = np.cumsum(weights[::-1])
    for length, (weight, rest) in enumerate(zip(weights[::-1], rests, strict=True), 1):
        shares = transition @ shares
        if rest:
            shares = shared_between(
                rest * ladder, weight * rates[:, None] + sums, shares
            )
            sums = rest * ladder
        if length in lengths:
            yield shared_between(coarse, sums[None] / rest, shares)
