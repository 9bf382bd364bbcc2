"""The forward-backward pass of a hidden Markov model, for a block of entities.

A state s = (w, z) is a size factor and a rate. The first occasion's state has the law
``masses``; then z moves by the matrix P in each period, and w stays. With e_t(s) the
likelihood of the rows of occasion t, and P_t the power of P that leads to it,

    forward_1 = masses * e_1 / c_1,    forward_t = (forward_{t-1} @ P_t) * e_t / c_t,
    backward_T = 1,    backward_{t-1} = P_t @ (e_t * backward_t / c_t),

where c_t makes forward_t sum to one. An entity's likelihood is the product of its c_t,
and the posterior law of the state at t is forward_t * backward_t.

States are flattened with z running fastest: arrays are (n_occasions, n_states).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skdecompound._hidden.law import HiddenLaw
from skdecompound._hidden.occasions import Block
from skdecompound._typing import Array

# Any state may follow any other with this probability. Otherwise a size factor that the
# first rows rule out would underflow forwards, and overflow backwards.
_LEAK = 1e-30


class Emissions(NamedTuple):
    """Occasion t has the likelihoods ``values[patterns[t]] * exp(log_scales[t])``."""

    values: Array
    patterns: Array
    log_scales: Array


class Smoothed(NamedTuple):
    """What a block's rows tell of its states.

    Attributes
    ----------
    posterior : ndarray of shape (n_occasions, n_states)
    given_first : ndarray of shape (n_entities, n_states)
        Each entity's likelihood given its first state, over its likelihood.
    moves : ndarray of shape (n_rates, n_rates)
        The expected number of one-period moves from each rate to each.
    """

    posterior: Array
    given_first: Array
    moves: Array


class ForwardPass:
    """The forward recursion, which gives the likelihood; `smoothed` goes back."""

    def __init__(
        self, block: Block, emissions: Emissions, law: HiddenLaw, weights: Array
    ) -> None:
        """``weights`` says how often each entity of the block counts."""
        self.block, self.emissions, self.weights = block, emissions, weights
        self.n_rates, self.starts = len(law.log_rates), block.widths.cumsum()
        self.starts -= block.widths
        self.powers = [
            np.eye(self.n_rates) if law.transition is None else law.transition
        ]
        for _ in range(block.doublings.max()):
            self.powers.append(self.powers[-1] @ self.powers[-1])

        values, patterns, log_scales = emissions
        self.forward = forward = values[patterns]
        self.scales = np.empty(len(forward))
        for step, (start, width) in enumerate(
            zip(self.starts.tolist(), block.widths.tolist(), strict=True)
        ):
            now = forward[start : start + width]
            if step:
                before = forward[self.starts[step - 1] :][:width]
                for doubling, own in self._by_gap(start, width):
                    now[own] *= self._moved(before[own], self.powers[doubling]) + _LEAK
            else:
                now *= law.masses.ravel()
            self.scales[start : start + width] = scales = now.sum(axis=1)
            now *= (1 / scales)[:, None]
        owners = np.arange(len(forward)) - self.starts.repeat(block.widths)
        self.log_likelihood = weights[owners] @ (np.log(self.scales) + log_scales)

    def _moved(self, laws: Array, matrix: Array) -> Array:
        return (laws.reshape(-1, self.n_rates) @ matrix).reshape(laws.shape)

    def _by_gap(self, start: int, width: int) -> Iterator[tuple[int, slice | Array]]:
        """Yield each length of gap before these occasions, and which have it."""
        if len(self.powers) == 1:
            yield 0, slice(None)
            return
        doublings = self.block.doublings[start : start + width]
        for doubling in set(doublings.tolist()):
            yield doubling, doublings == doubling

    def smoothed(self) -> Smoothed:
        """Run the backward recursion, which overwrites the forward one."""
        values, patterns, _ = self.emissions
        posterior, widths = self.forward, self.block.widths
        backward = np.ones((widths[0], values.shape[1]))
        # The derivatives of the log-likelihood by each power of P.
        slopes = np.zeros((len(self.powers), self.n_rates, self.n_rates))
        for step in reversed(range(len(widths))):
            start, width = self.starts[step], widths[step]
            now = slice(start, start + width)
            ahead = values[patterns[now]]
            ahead *= backward[:width]
            ahead *= (1 / self.scales[now])[:, None]
            posterior[now] *= backward[:width]
            if not step:
                break
            before = posterior[self.starts[step - 1] :][:width]
            before = before * self.weights[:width, None]
            for doubling, own in self._by_gap(start, width):
                moved = self._moved(ahead[own], self.powers[doubling].T)
                moved += _LEAK * ahead[own].sum(axis=1, keepdims=True)
                backward[:width][own] = moved
                slopes[doubling] += before[own].reshape(-1, self.n_rates).T @ ahead[
                    own
                ].reshape(-1, self.n_rates)
        # Each power is the square of the one before: apply the chain rule.
        for doubling in reversed(range(1, len(slopes))):
            root = self.powers[doubling - 1].T
            slopes[doubling - 1] += slopes[doubling] @ root + root @ slopes[doubling]
        return Smoothed(posterior, ahead, slopes[0] * self.powers[0])
