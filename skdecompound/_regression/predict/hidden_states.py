"""Entities in hidden states, which are independent given a factor that they share.

In the state s, which it takes with probability p_s, an entity is compound Poisson with
the exponent S * f_s * psi_c(s): the shared factor, times the state's, times the
exponent of one class of jumps. With n_e copies of entity e, the sum of all has

    P(z) = E over S of prod_e (sum_s p_s * exp(S * f_s * psi_c(s)(z))) ** n_e.

A class belongs to one entity, and the sum of n_e * p_s * f_s over its states is one. So
its masses are the expected numbers of its jumps, in all copies together.

The same formula with the real part of psi bounds |P(z)|, and falls as S rises. So a
block of frequencies that many jumps have damped away is found at the cost of one.
"""

from typing import NamedTuple

import numpy as np

from skdecompound._engine.count_laws import NEGLIGIBLE
from skdecompound._engine.mixture import mixed_cumulants
from skdecompound._utils.groups import run_starts
from skdecompound._utils.typing import TINY, Array

_ENTRIES_AT_ONCE = 2**15  # they fit in a processor's cache
_BLOCK = 32  # frequencies that share a bound


class HiddenStates(NamedTuple):
    """The `Entities` of a book's `Mixture`.

    Attributes
    ----------
    owners, classes, factors, shares : ndarray of shape (n_states,)
        Each state's entity, in rising order; and its c, f and p.
    copies : ndarray of shape (n_entities,)
    shared, chances : ndarray of shape (n_values,)
        The rising values of S, and their probabilities.
    """

    owners: Array
    classes: Array
    factors: Array
    shares: Array
    copies: Array
    shared: Array = np.ones(1)
    chances: Array = np.ones(1)

    @property
    def n_classes(self) -> int:
        return int(self.classes.max()) + 1

    def exposure_range(self, precision: float) -> tuple[Array, Array]:
        """Bound the sum of each class's factors, by Bernstein's inequality."""
        copies, largest = np.zeros((2, self.n_classes))
        copies[self.classes] = self.copies[self.owners]
        np.maximum.at(largest, self.classes, self.factors)
        squares = np.bincount(self.classes, self.shares * self.factors**2)
        spread = np.sqrt(2 * precision * (copies * squares - 1 / copies).clip(0))
        # A class without spread is steady. Any other may have next to no jumps.
        steps = 2 / 3 * precision * np.array([(spread > 0) / copies, largest])
        high = np.minimum(1 + spread + steps[1], copies * largest)
        return (1 - spread - steps[0]).clip(0) * self.shared[0], high * self.shared[-1]

    def log_pgf(self, x: Array) -> Array:
        """Take psi of the shape (..., n_classes, n_frequencies); return log P."""
        logs = [self._mixed(own) for own in x.reshape(-1, *x.shape[-2:])]
        return np.reshape(logs, (*x.shape[:-2], -1))

    def _mixed(self, psi: Array) -> Array:
        """Return log P for one draw; where it is negligible, a bound."""
        blocks = np.arange(psi.shape[1]) // _BLOCK
        highest = np.maximum.reduceat(psi.real, run_starts(blocks), axis=1)
        alive = np.arange(highest.shape[1])
        # The bound is convex in S, so it is greatest at one end.
        ends = [self._given(shared, highest, alive) for shared in self.shared[[0, -1]]]
        peaks = np.maximum(*ends)[blocks]
        sums = 1.0 * (peaks <= NEGLIGIBLE) + 0j
        for shared, chance in zip(self.shared, self.chances, strict=True):
            alive = alive[self._given(shared, highest, alive) > NEGLIGIBLE]
            live = (_BLOCK * alive[:, None] + np.arange(_BLOCK)).ravel()
            live = live[live < len(blocks)]
            sums[live] += chance * np.exp(self._given(shared, psi, live) - peaks[live])
        return peaks + np.log(sums + TINY)

    def _given(self, shared: float, psi: Array, frequencies: Array) -> Array:
        """Return log P given S, at some of the frequencies."""
        logs, starts = np.empty(len(frequencies), psi.dtype), run_starts(self.owners)
        step, factors = _ENTRIES_AT_ONCE // len(self.classes) + 1, shared * self.factors
        for start in range(0, len(logs), step):
            own = slice(start, start + step)
            exponents = psi.T[frequencies[own]].take(self.classes, axis=1)
            exponents *= factors
            peaks = np.maximum.reduceat(exponents.real, starts, axis=1)
            exponents.real -= peaks.take(self.owners, axis=1)
            terms = np.zeros_like(exponents)
            np.exp(exponents, out=terms, where=exponents.real > NEGLIGIBLE)
            terms *= self.shares
            sums = np.add.reduceat(terms, starts, axis=1)
            logs[own] = (peaks + np.log(sums + TINY)) @ self.copies
        return logs

    def cumulants(self, moments: Array) -> Array:
        """Return four for each draw, from moments of shape (n_draws, n_classes, 4)."""
        states = np.split(np.arange(len(self.owners)), run_starts(self.owners)[1:])

        def given(by_state: Array) -> Array:
            each = [mixed_cumulants(by_state[own], self.shares[own]) for own in states]
            return self.copies @ each

        found = []
        for own in moments:
            by_state = self.factors[:, None] * own[self.classes]
            each = np.array([given(shared * by_state) for shared in self.shared])
            found.append(mixed_cumulants(each, self.chances))
        return np.array(found)
