"""What a fit learned of each entity's hidden factors, and what follows for any period.

After an entity's last period, the law of its state is that period's posterior times a
power of the transition matrix. For an earlier period only two moments of Z were kept,
so the law there is a gamma one, independent of W; before its first period, it is the
first one's. An unknown entity, numbered -1, has the population's.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from skdecompound._engine.mixture import node_shares
from skdecompound._regression.hidden.law import NO_FACTORS, HiddenLaw
from skdecompound._utils.groups import group_codes, run_starts
from skdecompound._utils.limits import MAX_PERIODS
from skdecompound._utils.typing import Array

LEAST_DISPERSION = 1e-6  # of a posterior that lies on one node
LEAST_SHARE = 1e-9  # of a state that is kept: far below any level of a quantile
_MOMENTS = "means", "dispersions"
_STORED = "rates", "log_sizes", "population", "transition", "path"
_STRIDE = 4 * MAX_PERIODS  # between the keys of two entities' periods


class StateLaws(NamedTuple):
    """Row i has the nodes w and z with the probability ``shares[groups[i], w, z]``."""

    groups: Array
    shares: Array


@dataclass(frozen=True, eq=False)
class EntityStates:
    """The posterior laws of the known entities, on the states of a `HiddenLaw`.

    Attributes
    ----------
    law : HiddenLaw
        Its masses are the population's: the law of an unknown entity in any period.
    last : csr_array of shape (n_entities, n_sizes * n_rates)
        The law of each entity's state in its last period.
    path : dict of ndarrays of shape (n_occasions,), or None without drift
        ``entities`` and ``periods``, sorted; the posterior ``means`` of Z, weighted by
        the mean jump, and its ``dispersions``.
    """

    law: HiddenLaw
    last: sparse.csr_array
    path: dict[str, Array] | None = None

    def as_fields(self) -> dict[str, Any]:
        """Return the stored format, which names no class."""
        fields = {name: getattr(self, name) for name in _STORED}
        return fields | {"last": (self.last.data, self.last.indices, self.last.indptr)}

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> "EntityStates":
        rates, log_sizes, population, transition, path = (fields[n] for n in _STORED)
        shape = len(fields["last"][2]) - 1, population.size
        law = HiddenLaw(np.log(rates), log_sizes, population, transition)
        return cls(law, sparse.csr_array(fields["last"], shape), path)

    @classmethod
    def alike(cls, n_entities: int) -> "EntityStates":
        """Return those of a model without hidden factors: one state, of Z = W = 1."""
        return cls(NO_FACTORS, sparse.csr_array(np.ones((n_entities, 1), np.float32)))

    @cached_property
    def rates(self) -> Array:
        return np.exp(self.law.log_rates)

    @property
    def log_sizes(self) -> Array:
        return self.law.log_sizes

    @property
    def population(self) -> Array:
        return self.law.masses

    @property
    def transition(self) -> Array | None:
        return self.law.transition

    @property
    def drifts(self) -> bool:
        return self.law.drifts

    def on_nodes(self, law: HiddenLaw) -> "EntityStates":
        """Take a law that names the nodes anew, and may have further ones above."""
        last, n_rates = self.last, len(self.rates)
        indices = last.indices
        if n_added := len(law.log_rates) - n_rates:
            indices = indices + indices // n_rates * n_added
        shape = last.shape[0], law.masses.size
        last = sparse.csr_array((last.data, indices, last.indptr), shape)
        return EntityStates(law, last, self.path)

    def of(self, entities: Array) -> "EntityStates":
        """Return those of some distinct, sorted entities, which are numbered anew."""
        path = self.path
        if path is not None:
            starts, lengths = self._starts[entities], np.diff(self._starts)[entities]
            own = (starts + lengths - lengths.cumsum()).repeat(lengths) + np.arange(
                lengths.sum()
            )
            path = {name: values[own] for name, values in path.items()}
            path["entities"] = np.arange(len(entities)).repeat(lengths)
        return replace(self, last=self.last[entities], path=path)

    @cached_property
    def _by_entity_and_size(self) -> sparse.coo_array:
        last, (n_sizes, n_rates) = self.last, self.population.shape
        sizes, rates = np.divmod(last.indices, n_rates)
        firsts = np.arange(0, last.shape[0] * n_sizes, n_sizes, dtype=sizes.dtype)
        sizes += firsts.repeat(np.diff(last.indptr))
        shape = last.shape[0] * n_sizes, n_rates
        return sparse.coo_array((last.data.astype(float), (sizes, rates)), shape)

    def _by_size(self, values: Array) -> Array:
        """Return E[values(Z); W = w] under the last laws: (n_entities, n_sizes)."""
        sums = np.atleast_1d(self._by_entity_and_size @ values)
        return sums.reshape(-1, len(self.log_sizes))

    @cached_property
    def _size_shares(self) -> Array:
        return self._by_size(np.ones(len(self.rates)))

    @cached_property
    def _starts(self) -> Array:
        """Where each entity's occasions start in the path, and where all end."""
        assert self.path is not None
        everyone = np.arange(self.last.shape[0] + 1, dtype=self.path["entities"].dtype)
        return self.path["entities"].searchsorted(everyone)

    def spans(self, entities: Array) -> tuple[Array, Array]:
        """Return the first and the last period of some known, drifting entities."""
        assert self.path is not None
        periods = self.path["periods"]
        return periods[self._starts[entities]], periods[self._starts[entities + 1] - 1]

    def at(self, entities: Array, periods: Array) -> StateLaws:
        """Return the laws of some rows' states."""
        known = entities >= 0
        keys = np.where(known, _key(entities, periods * (self.path is not None)), -1)
        groups, first = group_codes(keys)
        entities, periods, known = entities[first], periods[first], known[first]
        if known.all():
            shares = self._of_known(entities, periods)
        else:
            shares = np.tile(self.population, (len(first), 1, 1))
            shares[known] = self._of_known(entities[known], periods[known])
        shares /= shares.sum(axis=(1, 2), keepdims=True)
        return StateLaws(groups, shares)

    def _of_known(self, entities: Array, periods: Array) -> Array:
        shares = self.last[entities].toarray().astype(float)
        shares = shares.reshape(-1, *self.population.shape)
        if self.transition is None:
            return shares
        ahead = periods - self.spans(entities)[1]
        if (past := ahead < 0).any():
            means, dispersions = self._past(entities[past], periods[past])
            rates = node_shares(self.rates, means, 1 / dispersions)
            shares[past] = shares[past].sum(axis=2, keepdims=True) * rates[:, None]
        return moved_on(shares, self.transition, ahead)

    def _past(self, entities: Array, periods: Array) -> tuple[Array, Array]:
        """Return the means and dispersions of Z, along lines between occasions."""
        path = self.path
        assert path is not None
        keys = _key(entities, np.maximum(periods, self.spans(entities)[0]))
        known = _key(path["entities"], path["periods"])
        means, dispersions = (np.interp(keys, known, path[m]) for m in _MOMENTS)
        return means, dispersions

    def mean_rates(
        self,
        entities: Array,
        periods: Array,
        lengths: Array,
        weights_of: Callable[[Array], Array] = np.ones_like,
    ) -> Array:
        """Return E[Z; W = w], averaged over so many periods: (n_rows, n_sizes).

        ``weights_of`` gives each period's weight in that average.
        """
        found = np.tile(self.population @ self.rates, (len(entities), 1))
        known = entities >= 0
        entities, periods, lengths = entities[known], periods[known], lengths[known]
        sizes = self._size_shares[entities]
        if self.transition is None:
            means = self._by_size(self.rates)[entities]
        else:
            # Rows of one run start as far from their last period, and are as long.
            ahead = periods - self.spans(entities)[1]
            runs, first = group_codes(ahead, lengths, periods * (lengths > 1))
            steps = np.arange(lengths.max(initial=1))
            weights = 1.0 * (steps < lengths[first, None])
            if len(steps) > 1:
                weights *= weights_of(periods[first, None] + steps)
            weights /= weights.sum(axis=1, keepdims=True)

            n_past, past = np.clip(-ahead, 0, lengths), np.zeros(len(entities))
            for step in range(n_past.max(initial=0)):
                own = n_past > step
                rates = self._past(entities[own], periods[own] + step)[0]
                past[own] += weights[runs[own], step] * rates
            means = sizes * past[:, None]
            # E[Z] so many periods after each state.
            later = [self.rates]
            for _ in steps[1:]:
                later.append(self.transition @ later[-1])
            shifted = steps + n_past[first, None]
            weights = np.take_along_axis(
                np.pad(weights, ((0, 0), (0, len(steps)))), shifted, 1
            )
            sums = moved_on(weights @ later, self.transition.T, ahead[first].clip(0))
            for run in np.flatnonzero(weights.any(axis=1)):
                means[runs == run] += self._by_size(sums[run])[entities[runs == run]]
        found[known] = means / sizes.sum(axis=1, keepdims=True)
        return found


def path_of(
    entities: Array, periods: Array, moments: Array, mean: float
) -> dict[str, Array]:
    """Return the path, from sorted rows' posterior moments of a Z of this mean."""
    firsts = run_starts(_key(entities, periods))
    first, second, _, jumps, totals = moments[:, firsts]
    return {
        "entities": entities[firsts].astype(np.int32),
        "periods": periods[firsts].astype(np.int32),
        "means": (totals / jumps / mean).astype(np.float32),
        "dispersions": np.float32(second / first**2 - 1).clip(LEAST_DISPERSION),
    }


def moved_on(shares: Array, transition: Array, steps: Array) -> Array:
    """Multiply each ``shares[i]`` by the matrix ``steps[i]`` times.

    ``shares`` may be overwritten, as it can be as large as a model.
    """
    power = transition
    for bit in range(int(steps.max(initial=0)).bit_length()):
        power = power @ power if bit else power
        if (own := (steps > 0) & (steps >> bit & 1 == 1)).all():
            shares = np.tensordot(shares, power, 1)
        else:
            shares[own] = np.tensordot(shares[own], power, 1)
    return shares


def _key(entities: Array, periods: Array) -> Array:
    return entities.astype(np.int64) * _STRIDE + periods + _STRIDE // 2
