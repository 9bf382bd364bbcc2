"""The joint law of an entity's hidden rate Z and size factor W: masses on a grid.

The masses are free: this is a mixing distribution, estimated by maximum likelihood as
in Kiefer and Wolfowitz's problem. With L[e, s] the likelihood of entity e in state s,
`fitted_masses` maximises

    sum_e weight_e * log(L[e] @ masses) + PRIOR_COUNT * sum_s base_s * log(masses_s)

by EM. The base is the best pair of independent gamma laws. So a few entities give
nearly that smooth law, and many give their own.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from skdecompound._engine.mixture import node_shares
from skdecompound._typing import Array

PRIOR_COUNT = 10.0  # the base law is worth so many entities
_STRAY = 1e-4  # the base's share spread evenly, so that no state is impossible
_EM_TOLERANCE, _MAX_EM_STEPS = 0.02, 200  # a gain in log-likelihood that nobody can see
_LOG_VARIANCES = np.log([1e-4, 1e2])

_RATE_SPREAD = 0.25  # of log Z, below which even a long history is not resolved further
_WIDEST_SPACING = 0.4  # of the rates, in deviations of an entity's posterior
_FINEST_SPACING = 1 / 32  # of log Z
_SIZE_STEP = 1 / 8  # of log W, whose nodes are its multiples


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


NO_FACTORS = HiddenLaw(np.zeros(1), np.zeros(1), np.ones((1, 1)))


def rate_nodes(low: float, high: float, n_jumps: float, most: int) -> Array:
    """Return values of log Z, spaced by what an entity with so many jumps can tell.

    At rate Z its posterior deviation of log Z is 1 / sqrt(Z * n_jumps). Nodes are
    evenly spaced in the integral of one over the hypotenuse of that and `_RATE_SPREAD`.
    They are rounded to a power of two, so that they are whole steps of a table.
    """
    ends = (
        2
        / _RATE_SPREAD
        * np.arcsinh(_RATE_SPREAD * np.sqrt(n_jumps * np.exp([low, high])))
    )
    needed = max(1 / np.sqrt(n_jumps), _FINEST_SPACING) / _RATE_SPREAD
    spacing = max(min(needed, _WIDEST_SPACING), np.ptp(ends) / (most - 1))
    positions = np.linspace(
        ends[0], ends[1], int(np.ceil(np.ptp(ends) / spacing - 1e-9)) + 1
    )
    roots = np.sinh(positions * _RATE_SPREAD / 2) / _RATE_SPREAD
    step = 2 ** np.floor(np.log2(spacing * _RATE_SPREAD))
    return np.unique(np.rint(np.log(roots**2 / n_jumps) / step)) * step


def size_nodes(low: float, high: float, most: int) -> Array:
    """Return evenly spaced values of log W, among them zero."""
    step = _SIZE_STEP * np.ceil((high - low) / (most - 1) / _SIZE_STEP)
    return np.arange(np.rint(low / step), np.rint(high / step) + 1) * step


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
    law: HiddenLaw,
    likelihoods: Array,
    weights: Array,
    variances: tuple[float | None, float | None],
) -> tuple[Array, float]:
    """Return masses for the law's states, and ``weights @ log(likelihoods @ masses)``.

    ``likelihoods`` has the shape (n_entities, n_states). A variance that is given, for
    Z or for W, makes that factor gamma with mean one, and independent of the other.
    """
    base = masses = _gamma_base(law, likelihoods, weights, variances)
    rates_given, sizes_given = (bool(variance) for variance in variances)
    reached = -np.inf
    for _ in range(_MAX_EM_STEPS):
        marginal = likelihoods @ masses.ravel()
        before, reached = reached, weights @ np.log(marginal)
        if reached - before < _EM_TOLERANCE:
            break
        counts = masses * (weights / marginal @ likelihoods).reshape(masses.shape)
        masses = (counts + PRIOR_COUNT * base) / (weights.sum() + PRIOR_COUNT)
        if rates_given or sizes_given:
            masses = np.outer(
                (base if sizes_given else masses).sum(axis=1),
                (base if rates_given else masses).sum(axis=0),
            )
    return masses, float(weights @ np.log(likelihoods @ masses.ravel()))


def _gamma_base(
    law: HiddenLaw,
    likelihoods: Array,
    weights: Array,
    variances: tuple[float | None, float | None],
) -> Array:
    """Fit the log mean and the log variance of each factor that is not given."""
    axes = law.log_rates, law.log_sizes
    free = [i for i in (0, 1) if len(axes[i]) > 1 and not variances[i]]
    given = [
        gamma_masses(nodes, 1.0, variance or 1.0).clip(_STRAY**8)
        for nodes, variance in zip(axes, variances, strict=True)
    ]

    def masses_at(point: Array) -> Array:
        margins = list(given)
        for i, moments in zip(free, np.exp(point).reshape(-1, 2), strict=True):
            margin = gamma_masses(axes[i], *moments)
            margins[i] = (1 - _STRAY) * margin + _STRAY / len(margin)
        return np.outer(margins[1], margins[0])

    def loss(point: Array) -> float:
        return -weights @ np.log(likelihoods @ masses_at(point).ravel()) / weights.sum()

    if not free:
        return masses_at(np.empty(0))
    bounds = [pair for i in free for pair in (axes[i][[0, -1]], _LOG_VARIANCES)]
    start = np.clip(np.tile([0.0, -1.0], len(free)), *np.transpose(bounds))
    tolerance = _EM_TOLERANCE / weights.sum()
    found = optimize.minimize(loss, start, bounds=bounds, tol=tolerance)
    return masses_at(found.x)
