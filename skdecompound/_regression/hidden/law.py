"""The law of an entity's hidden rate Z and size factor W: its first state, and drift.

The first state has free masses on a grid, of shape (n_sizes, n_rates). This is a mixing
distribution, estimated by maximum likelihood as in Kiefer and Wolfowitz's problem. With
L[e, s] the likelihood of entity e in state s, `fitted_masses` raises

    sum_e weight_e * log(L[e] @ masses) + n * sum_s base_s * log(masses_s)

by EM. The base is the best pair of independent gamma laws, and counts as n entities. So
a few entities give nearly that smooth law, and many give their own.

If Z drifts, it is a Markov chain on its nodes. Row i of the transition matrix P, of
shape (n_rates, n_rates), is the law of a step from node i. It is free too, and
estimated by EM (Baum and Welch's algorithm). Few moves start at any one node, so
`fitted_transition` first pools the expected moves, as counts by step:

1. with those from the nodes nearby, and with steps of about the same length;
2. with a Dirichlet prior, whose mean is the law of a step from any node;
3. which has a prior too: `first_transition`, whose tails are long and thin. So an item
   may run out of stock or take off at once, and that hardly changes a mean.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from skdecompound._engine.mixture import node_shares
from skdecompound._regression.jumps.row_likelihood import FINEST_STEP
from skdecompound._regression.shares import shared_between, shares_towards
from skdecompound._utils.typing import TINY, Array

Variances = tuple[float | None, float | None]  # of Z and W; None leaves one free

_PRIOR_COUNT = 10.0  # a prior is worth so many entities, or moves
_STRAY = 1e-5  # the base's share spread evenly, so that no state is impossible
_EM_TOLERANCE, _MAX_EM_STEPS = 0.05, 12  # a gain in log-likelihood that nobody can see
_LEAST_SPREAD = 1e-6  # log mean less mean log, of a law that lies on one node
# The spacing of the log rates at a count of one. It shrinks as the count's fourth root,
# halfway between a fixed ratio and a fixed share of a Poisson deviation.
_SPACING, _SPACINGS = 0.2, (1 / 64, 1 / 2)
_NEARBY = 2.0  # the deviation of the kernel over the nodes at which moves start
_LIKE_STEPS = 0.1  # that of the kernel over the steps, as a share of their length
_TAIL_POWER = 3  # a step of k nodes has a prior in proportion to (1 + k)**-3
_SUM_SPACING = 0.05  # between the log nodes of a sum; sharing adds 2% to its deviation
_MOST_REFINEMENT = 12  # of those nodes while a sum is formed: a budget of time


@dataclass(frozen=True, eq=False)
class HiddenLaw:
    """States, and the law of an entity's first one. A factor that is off has one node.

    Attributes
    ----------
    log_rates : ndarray of shape (n_rates,)
    log_sizes : ndarray of shape (n_sizes,)
    masses : ndarray of shape (n_sizes, n_rates)
    transition : ndarray of shape (n_rates, n_rates), or None
        How the rate moves in one period; None if it is steady.
    """

    log_rates: Array
    log_sizes: Array
    masses: Array
    transition: Array | None = None

    @property
    def has_rates(self) -> bool:
        return len(self.log_rates) > 1

    @property
    def has_sizes(self) -> bool:
        return len(self.log_sizes) > 1

    @property
    def drifts(self) -> bool:
        return self.transition is not None

    @property
    def is_on(self) -> bool:
        return self.masses.size > 1

    def towards(self, other: "HiddenLaw", fraction: float) -> "HiddenLaw":
        """Go this fraction of the way to a later step of EM, or past it.

        The masses take many steps in a round already, so they never go past.
        """
        masses = self.masses + min(fraction, 1) * (other.masses - self.masses)
        if self.transition is None or other.transition is None:
            return replace(self, masses=masses)
        transition = shares_towards(self.transition, other.transition, fraction)
        return replace(self, masses=masses, transition=transition)


NO_FACTORS = HiddenLaw(np.zeros(1), np.zeros(1), np.ones((1, 1)))


def rate_nodes(low: float, high: float, count: float, widest: float = np.inf) -> Array:
    """Return values of log Z, for occasions that have this mean count at Z = 1.

    They are multiples of a power of two, so that they are whole steps of a table.
    """

    def spacing(node: float) -> float:
        usual = np.clip(_SPACING * (count * np.exp(node)) ** -0.25, *_SPACINGS)
        return max(min(usual, widest), FINEST_STEP)

    nodes = [low]
    while nodes[-1] < high:
        nodes.append(nodes[-1] + spacing(nodes[-1]))
    step = 2 ** np.floor(np.log2(spacing(nodes[-1])))
    return np.unique(np.rint(np.array(nodes) / step)) * step


def gamma_masses(log_nodes: Array, mean: float, variance: float) -> Array:
    """Lay a gamma law on nodes, keeping its mean; the variance is over mean squared."""
    if len(log_nodes) == 1:
        return np.ones(1)
    return node_shares(np.exp(log_nodes), np.array([mean]), np.array([1 / variance]))[0]


def mean_and_dispersion(log_nodes: Array, masses: Array) -> tuple[float, float]:
    """Return a factor's mean, and its variance over its mean squared."""
    if len(log_nodes) == 1:
        return float(np.exp(log_nodes[0])), 0.0
    mean = masses @ np.exp(log_nodes)
    return float(mean), float(masses @ (np.exp(log_nodes) / mean - 1) ** 2)


def fitted_masses(
    law: HiddenLaw, likelihoods: Any, weights: Array, variances: Variances
) -> Array:
    """Take steps of EM; ``likelihoods`` is L, of the shape (n_entities, n_states)."""
    masses, reached = law.masses, -np.inf
    for _ in range(_MAX_EM_STEPS):
        marginal = likelihoods @ masses.ravel()
        before, reached = reached, weights @ np.log(marginal)
        if abs(reached - before) < _EM_TOLERANCE:
            break
        counts = masses * (weights / marginal @ likelihoods).reshape(masses.shape)
        masses = masses_from_counts(law, counts, variances)
    return masses


def masses_from_counts(law: HiddenLaw, counts: Array, variances: Variances) -> Array:
    """Return the law that so many entities in each state lead to, with the prior.

    A variance that is given makes its factor gamma with mean one, and independent.
    """
    axes, margins = (law.log_rates, law.log_sizes), (counts.sum(0), counts.sum(1))
    bases = [
        gamma_masses(nodes, 1.0, given) if given else _gamma_base(nodes, margin)
        for nodes, margin, given in zip(axes, margins, variances, strict=True)
    ]
    masses = counts + _PRIOR_COUNT * np.outer(bases[1], bases[0])
    masses /= masses.sum()
    if not any(variances):
        return masses
    rates, sizes = (bases[i] if variances[i] else masses.sum(axis=i) for i in (0, 1))
    return np.outer(sizes, rates).clip(_STRAY**4)


def _gamma_base(log_nodes: Array, counts: Array) -> Array:
    """Fit a gamma law by maximum likelihood, in Thom's approximation."""
    shares = counts / counts.sum()
    mean = shares @ np.exp(log_nodes)
    spread = max(np.log(mean) - shares @ log_nodes, _LEAST_SPREAD)
    variance = 4 * spread / (1 + np.sqrt(1 + 4 * spread / 3))
    masses = gamma_masses(log_nodes, mean, variance)
    return (1 - _STRAY) * masses + _STRAY / len(masses)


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
    return _normalised(nearby[places] + _PRIOR_COUNT * _normalised(overall + prior))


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
