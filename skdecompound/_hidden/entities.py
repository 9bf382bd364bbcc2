"""What a fit learned of each entity's hidden factors, and what follows for any period.

After an entity's last period, the law of its state is that period's posterior times a
power of the transition matrix. For an earlier period only two moments of Z were kept,
so the law there is a gamma one, independent of W; before its first period, it is the
first one's. An unknown entity has the population's.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from skdecompound._engine.mixture import node_shares
from skdecompound._hidden.drift import average_rate
from skdecompound._limits import MAX_PERIODS
from skdecompound._typing import Array

LEAST_DISPERSION = 1e-6  # of a posterior that lies on one node
_STRIDE = 4 * MAX_PERIODS  # between the keys of two entities' periods


class StateLaws(NamedTuple):
    """The laws of some rows' hidden factors.

    Row i has ``log_sizes[w]`` and ``rates[z]`` with the probability ``shares[groups[i],
    w, z]``.
    """

    groups: Array
    shares: Array
    log_sizes: Array
    rates: Array


@dataclass(eq=False)
class EntityStates:
    """A regressor stores these fields as a plain dict, so they are a stored format.

    Attributes
    ----------
    rates, log_sizes : ndarray of shape (n_rates,) and (n_sizes,)
        The nodes of Z and of log W. Both factors have mean one in the population.
    population : ndarray of shape (n_sizes, n_rates)
    last : ndarray of shape (n_entities, n_sizes, n_rates)
    transition : ndarray of shape (n_rates, n_rates), or None
    path : dict of ndarrays of shape (n_occasions,), or None without drift
        ``entities`` and ``periods``, sorted; the posterior ``means`` of Z, weighted by
        the mean jump, and its ``dispersions``.
    """

    rates: Array
    log_sizes: Array
    population: Array
    last: Array
    transition: Array | None = None
    path: dict[str, Array] | None = None

    def as_fields(self) -> dict[str, Any]:
        return dict(vars(self))

    @property
    def has_only_steady_rates(self) -> bool:
        return len(self.log_sizes) == 1 and self.transition is None

    def as_gamma_laws(self) -> dict[str, Array]:
        """Return the means and shapes that match each entity's posterior of Z."""
        shares = self.last.sum(axis=1, dtype=float)
        means = shares @ self.rates
        dispersions = (shares * (self.rates / means[:, None] - 1) ** 2).sum(axis=1)
        return {"means": means, "shapes": 1 / dispersions.clip(LEAST_DISPERSION)}

    def at(self, entities: Array, periods: Array) -> StateLaws:
        """Return the laws of some rows' states; an entity of -1 is an unknown one."""
        known = entities >= 0
        keys = np.where(known, _key(entities, periods * (self.path is not None)), -1)
        _, first, groups = np.unique(keys, return_index=True, return_inverse=True)
        entities, periods, known = entities[first], periods[first], known[first]
        shares = np.empty((len(first), *self.population.shape))
        shares[~known] = self.population
        shares[known] = self._of_known(entities[known], periods[known])
        shares /= shares.sum(axis=(1, 2), keepdims=True)
        return StateLaws(groups, shares, self.log_sizes, self.rates)

    def last_periods(self, entities: Array) -> Array:
        assert self.path is not None
        return self.path["periods"][
            self.path["entities"].searchsorted(entities, "right") - 1
        ]

    def _of_known(self, entities: Array, periods: Array) -> Array:
        shares = self.last[entities].astype(float)
        if self.path is None or self.transition is None:
            return shares
        ahead, power = periods - self.last_periods(entities), self.transition
        if (past := ahead < 0).any():
            rates = node_shares(self.rates, *self._past(entities[past], periods[past]))
            shares[past] = shares[past].sum(axis=2, keepdims=True) * rates[:, None]
        for bit in range(int(ahead.max(initial=0)).bit_length()):
            own = (ahead > 0) & (ahead >> bit & 1 == 1)
            shares[own] = np.tensordot(shares[own], power, 1)
            power = power @ power
        return shares

    def _past(self, entities: Array, periods: Array) -> tuple[Array, Array]:
        """Return the means and shapes of Z, along straight lines between occasions."""
        path = self.path
        assert path is not None
        firsts = path["periods"][path["entities"].searchsorted(entities)]
        keys = _key(entities, np.maximum(periods, firsts))
        known = _key(path["entities"], path["periods"])
        means, dispersions = (
            np.interp(keys, known, path[m]) for m in ("means", "dispersions")
        )
        return means, 1 / dispersions

    def averaged(self, entities: Array, periods: Array, n_periods: int) -> StateLaws:
        """Return the laws of W and of the mean of Z over so many periods from these."""
        laws = self.at(entities, periods)
        if self.transition is None or n_periods == 1:
            return laws
        weights = np.full(n_periods, 1 / n_periods)
        rates, given_first = average_rate(self.rates, self.transition, weights)
        return laws._replace(
            shares=np.tensordot(laws.shares, given_first, 1), rates=rates
        )

    def corrections(self, entities: Array, periods: Array, n_periods: int) -> Array:
        """Return the factors that make `averaged`'s mean that of the single periods.

        The chain alone leads neither through periods whose totals were seen, nor from
        the population's law back to itself.
        """
        factors = np.ones(len(entities))
        if self.transition is None or n_periods == 1:
            return factors

        def mean(laws: StateLaws) -> Array:
            return (laws.shares.sum(axis=1) @ laws.rates)[laws.groups]

        is_past = (entities >= 0) & (periods < self.last_periods(entities))
        for own, n_laws in (entities < 0, 1), (is_past, n_periods):
            if own.any():
                each = (self.at(entities[own], periods[own] + t) for t in range(n_laws))
                by_chain = mean(self.averaged(entities[own], periods[own], n_periods))
                factors[own] = sum(map(mean, each)) / n_laws / by_chain
        return factors


def _key(entities: Array, periods: Array) -> Array:
    return entities.astype(np.int64) * _STRIDE + periods + _STRIDE // 2
