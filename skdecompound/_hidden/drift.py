"""How a hidden rate drifts: a Markov chain on the nodes of Z.

The transition matrix P, of shape (n_rates, n_rates), is free. It is estimated by EM
(Baum and Welch's algorithm) from the best of a few simple chains, which also serves as
its Dirichlet prior.
"""

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from skdecompound._hidden.law import PRIOR_COUNT
from skdecompound._typing import Array

_LEAST_PROBABILITY = 1e-12  # of any move, so that no sequence of rows is impossible
_RELAXATION = 1.8  # times EM's step, which near an optimum converges below two
_SHORT = 2.0  # the largest change of a probability, as a factor, that is lengthened
_LONGEST_MEMORY = 16  # times the longest history; slower drift could not be seen
_LEAST_RATIO = 0.004  # between the nodes of a sum; below the 1% of a quantile's error
_ADDED_DEVIATION = 0.05  # as a step; sharing then adds about 1% to a sum's deviation


def simple_chains(log_rates: Array, law: Array, longest: int) -> Iterator[Array]:
    """Yield chains that keep this law of Z, and forget in 2, 8, 32, ... periods.

    Each both wanders, by steps to a neighbouring node with the generator Q, and now and
    then starts afresh: P = expm((Q + outer(1, law) - I) / (2 * memory)).
    """
    spread = np.sqrt(np.cov(log_rates, aweights=law, ddof=0))
    # Reversible steps, as of an Ornstein-Uhlenbeck process whose memory is one period.
    speeds, odds = (spread / np.diff(log_rates)) ** 2, np.sqrt(law[1:] / law[:-1])
    generator = np.diag(speeds * odds, 1) + np.diag(speeds / odds, -1) + law
    generator -= np.diag(generator.sum(axis=1))
    memory = 2
    while memory <= _LONGEST_MEMORY * longest:
        yield _normalised(linalg.expm(generator / (2 * memory)))
        memory *= 4


def fitted_transition(transition: Array, moves: Array, prior: Array) -> Array:
    """Return EM's update, from the expected numbers of moves."""
    return _normalised(
        over_relaxed(transition, _normalised(moves + PRIOR_COUNT * prior))
    )


def over_relaxed(before: Array, after: Array) -> Array:
    """Lengthen a short step of EM in the log probabilities; it is not normalised."""
    ratios = np.divide(after, before, out=np.ones(after.shape), where=before > 0)
    return after * ratios.clip(1 / _SHORT, _SHORT) ** (_RELAXATION - 1)


def _normalised(moves: Array) -> Array:
    shares = (moves / moves.sum(axis=1, keepdims=True)).clip(_LEAST_PROBABILITY)
    return shares / shares.sum(axis=1, keepdims=True)


def autocorrelation(log_rates: Array, law: Array, transition: Array) -> float:
    """Return the slope of log Z on its value a period earlier."""
    centred = log_rates - law @ log_rates
    return float((law * centred) @ transition @ centred / (law @ centred**2))


def average_rate(
    rates: Array, transition: Array, weights: Array
) -> tuple[Array, Array]:
    """Return the law of ``sum_t weights[t] * Z_t``, given each value of Z_0.

    The weights, one for each consecutive period, sum to one. The recursion runs back
    from the last period: the sum from t on is ``weights[t] * Z_t`` plus the sum from
    t + 1 on. Sums are shared between neighbouring nodes so as to keep their mean.

    Returns
    -------
    nodes : ndarray of shape (n_nodes,)
    shares : ndarray of shape (n_rates, n_nodes)
    """
    if len(weights) == 1:
        return rates, np.eye(len(rates))
    ratio = max(_ADDED_DEVIATION / np.sqrt(len(weights)), _LEAST_RATIO)
    ladder = _geometric(rates[0], rates[-1], ratio)
    nodes, shares = np.zeros(1), np.ones((len(rates), 1))
    rests = np.cumsum(weights[::-1])
    for weight, rest in zip(weights[::-1], rests, strict=True):
        sums = weight * rates[:, None] + nodes
        shares = transition @ shares
        if rest:
            nodes = rest * ladder
            shares = shared_between(nodes, sums, shares)
    coarse = _geometric(rates[0], rates[-1], _ADDED_DEVIATION)
    return coarse, shared_between(coarse, np.broadcast_to(nodes, shares.shape), shares)


def _geometric(low: float, high: float, ratio: float) -> Array:
    return np.geomspace(low, high, int(np.log(high / low) / ratio) + 2)


def shared_between(nodes: Array, values: Array, masses: Array) -> Array:
    """Move masses at values to the nodes on either side, keeping each row's mean.

    ``masses`` has the shape (..., n_values), to which ``values`` broadcasts. The result
    has the shape (..., n_nodes).
    """
    positions = np.interp(values, nodes, np.arange(len(nodes)))
    lower = positions.astype(int)
    upper = masses * (positions - lower)
    width, n_rows = len(nodes) + 1, masses.size // masses.shape[-1]
    cells = (lower + width * np.arange(n_rows).reshape(*masses.shape[:-1], 1)).ravel()
    shared = np.bincount(cells, (masses - upper).ravel(), n_rows * width)
    shared += np.bincount(cells + 1, upper.ravel(), n_rows * width)
    return shared.reshape(*masses.shape[:-1], width)[..., :-1]
