"""The joint law of an entity's hidden rate Z and size factor W: masses on a grid.

The masses are free: this is a mixing distribution, estimated by maximum likelihood as
in Kiefer and Wolfowitz's problem. With L[e, s] the likelihood of entity e in state s,
`fitted_masses` raises

    sum_e weight_e * log(L[e] @ masses) + PRIOR_COUNT * sum_s base_s * log(masses_s)

by EM. The base is the best pair of independent gamma laws. So a few entities give
nearly that smooth law, and many give their own.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skdecompound._engine.mixture import node_shares
from skdecompound._jumps.row_likelihood import FINEST_STEP
from skdecompound._shares import shares_towards
from skdecompound._typing import Array

Variances = tuple[float | None, float | None]  # of Z and W; None leaves one free

PRIOR_COUNT = 10.0  # the base law is worth so many entities
_STRAY = 1e-5  # the base's share spread evenly, so that no state is impossible
_EM_TOLERANCE, _MAX_EM_STEPS = 0.05, 12  # a gain in log-likelihood that nobody can see
_LEAST_SPREAD = 1e-6  # log mean less mean log, of a law that lies on one node
# The spacing of the log rates at a count of one. It shrinks as the count's fourth root,
# halfway between a fixed ratio and a fixed share of a Poisson deviation.
_SPACING, _SPACINGS = 0.2, (1 / 64, 1 / 2)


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
    masses = counts + PRIOR_COUNT * np.outer(bases[1], bases[0])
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
