"""Independent entities, each of which is in one of a few hidden states.

In the state s, which it takes with probability p_s, an entity is compound Poisson with
the exponent f_s * psi_c(s): a factor times that of one class of jumps. With n_e
independent copies of entity e, the sum of all has the generating function

    P(z) = prod_e (sum over the states s of e: p_s * exp(f_s * psi_c(s)(z))) ** n_e.

A class belongs to one entity, and the sum of n_e * p_s * f_s over its states is one. So
its masses are the expected numbers of its jumps, in all copies together.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skdecompound._engine.count_laws import NEGLIGIBLE
from skdecompound._engine.mixture import mixed_cumulants
from skdecompound._utils.typing import TINY, Array

_ENTRIES_AT_ONCE = 2**15  # they fit in a processor's cache


class Entity(NamedTuple):
    """The arrays c, f and p have the shape (n_states,); ``copies`` is n."""

    classes: Array
    factors: Array
    shares: Array
    copies: int = 1

    def log_pgf(self, x: Array) -> Array:
        """Take psi of the shape (n_classes, n_points); return all copies' log P."""
        logs = np.empty(x.shape[1], dtype=complex)
        step = max(_ENTRIES_AT_ONCE // len(self.classes), 1)
        for start in range(0, len(logs), step):
            own = slice(start, start + step)
            exponents = self.factors[:, None] * x[self.classes, own]
            exponents -= (peak := exponents.real.max(axis=0))
            is_live, terms = exponents.real > NEGLIGIBLE, np.zeros_like(exponents)
            np.exp(exponents, out=terms, where=is_live)
            logs[own] = peak + np.log(self.shares @ terms + TINY)
        return self.copies * logs


@dataclass(frozen=True, eq=False)
class HiddenStates:
    """The `Entities` of a book's `Mixture`."""

    entities: list[Entity]
    n_classes: int

    def exposure_range(self, precision: float) -> tuple[Array, Array]:
        """Bound the sum of each class's factors, by Bernstein's inequality."""
        low, high = np.ones((2, self.n_classes))
        for classes, factors, shares, copies in self.entities:
            for c in np.unique(classes):
                own = factors * (classes == c)
                variance = copies * (shares @ (own - 1 / copies) ** 2)
                spread = np.sqrt(2 * precision * variance)
                steps = 2 / 3 * precision * np.array([1 / copies, own.max()])
                low[c] = max(1 - spread - steps[0], copies * own.min())
                high[c] = min(1 + spread + steps[1], copies * own.max())
        return low, high

    def log_pgf(self, x: Array) -> Array:
        """Take psi of the shape (..., n_classes, n_frequencies); return log P."""
        points = np.moveaxis(x, -2, 0).reshape(self.n_classes, -1)
        total = np.zeros(points.shape[1], dtype=complex)
        live = np.arange(len(total))
        for entity in self.entities:
            total[live] += entity.log_pgf(points[:, live])
            # In a large book, a few entities damp most frequencies away. A lone one is
            # asked for its damping, which must be whole.
            if x.shape[-1] > 1:
                live = live[total[live].real > NEGLIGIBLE]
        return total.reshape(*x.shape[:-2], -1)

    def cumulants(self, moments: Array) -> Array:
        """Return four for each draw, from moments of shape (n_draws, n_classes, 4)."""
        total = np.zeros((len(moments), 4))
        for classes, factors, shares, copies in self.entities:
            for draw, own in enumerate(moments):
                given_state = factors[:, None] * own[classes]
                total[draw] += copies * mixed_cumulants(given_state, shares)
        return total
