"""P(total = v) for listed sums v of exact amounts, by direct convolution.

Amount j has the mass nu_j, and all masses add up to the rate lambda. Let f_k be the law
of the sum of k jumps, jointly with "each was an exact amount":

    f_0 = [v == 0],    f_k[v] = sum_j nu_j / lambda * f_(k-1)[v - amount_j].

For a count N with mean m = s * lambda, the law of the total is p, and that of the other
jumps, given that there is one, is q:

    p = sum_k P(N = k) * f_k,    q = sum_k (k + 1) * P(N = k + 1) / m * f_k.

These are the coefficients of G and G', for the count's generating function G. With the
exposure s held fixed, more mass at j means one more jump:

    dp[v] / dnu_j = s * (q[v - amount_j] - q[v]).

A mass that is no exact amount has only the second term. For Poisson counts q = p, and
the Hessian is that difference taken twice.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from skdecompound._engine.count_laws import NEGLIGIBLE
from skdecompound._engine.transform import Directions, Positions
from skdecompound._sample.repeats import Sums
from skdecompound._utils.typing import TINY, Array

# A Poisson count of mean m exceeds m + 7 * (sqrt(m) + 1) with probability below 1e-11.
_DEVIATIONS = 7


class SumsPass(NamedTuple):
    """What one evaluation leaves for its derivatives."""

    values: Array  # p at the positions: (n_positions,)
    exposures: Array  # s at the positions
    q: Array  # (n_classes, n_sums + 1); the last column is for unlisted sums, and zero


class SumProbabilities:
    """The probabilities of some positions, whose cells are indices among the sums.

    Attributes
    ----------
    atoms : ndarray of shape (n_amounts,)
        Which of the masses belong to the exact amounts.
    before : ndarray of shape (n_amounts, n_positions)
        The index of v - amount_j, or -1.
    """

    def __init__(
        self, sums: Sums, is_exact: Array, positions: Positions, n_parameters: int
    ) -> None:
        self.sums, self.positions, self.counts = sums, positions, positions.counts
        self.atoms, self.n_atoms = np.flatnonzero(is_exact), len(is_exact)
        self.is_mass = 1.0 * (np.arange(n_parameters) < self.n_atoms)
        self.before = sums.before[:, positions.cells]

    def _powers(self, point: Array, most: int) -> Array:
        """Return f_0 to f_most as rows, ending early if nothing of them is left."""
        size = len(self.sums.values) + 1
        powers = [np.zeros(size)]
        powers[0][self.sums.find(np.zeros(1))] = 1.0
        if len(used := np.flatnonzero(point[self.atoms])):
            shares = point[self.atoms[used]] / point[: self.n_atoms].sum()
            columns = self.sums.before[used].T.ravel() % size
            ends = np.arange(size + 1) * len(used)
            add_one = sparse.csr_array(
                (np.tile(shares, size), columns, ends), (size, size)
            )
            while len(powers) <= most and powers[-1].sum() > np.exp(NEGLIGIBLE):
                powers.append(add_one @ powers[-1])
        return np.array(powers)

    def evaluate(self, point: Array, nil_share: float | None = None) -> SumsPass:
        """Return p at the positions, and q; ``nil_share`` replaces a known count's."""
        (classes, cells, counts), rate = self.positions, point[: self.n_atoms].sum()
        counts = counts.with_nil_share(nil_share)
        # Given that all are exact amounts, Poisson jumps come at the amounts' rate.
        rates = np.where(counts.is_known, rate, point[self.atoms].sum())
        mean = np.max(rates * counts.exposure_range(rate, -NEGLIGIBLE / 2)[1])
        powers = self._powers(point, int(mean + _DEVIATIONS * (np.sqrt(mean) + 1)))
        k, exposures = np.arange(len(powers) + 1), counts.exposures(rate)
        pmf = counts.pmf(k, rate)
        p = q = pmf[:, :-1] @ powers
        if not counts.is_poisson:
            q = (k * pmf)[:, 1:] @ powers / (rate * exposures[:, None] + TINY)
        return SumsPass(p[classes, cells], exposures[classes], q)

    def _q(self, forward: SumsPass) -> tuple[Array, Array]:
        """Return q[v - amount_j], with a row for each amount, and q[v]."""
        classes, cells, _ = self.positions
        return forward.q[classes, self.before], forward.q[classes, cells]

    def change(self, forward: SumsPass, direction: Array) -> Array:
        """Return the derivative of the values along one direction."""
        before, at = self._q(forward)
        differences = direction[self.atoms] @ before - (direction @ self.is_mass) * at
        return forward.exposures * differences

    def gradient(self, forward: SumsPass, weights: Array) -> Array:
        """Return the gradient of ``weights @ values``."""
        (before, at), weights = self._q(forward), weights * forward.exposures
        gradient = -(weights @ at) * self.is_mass
        gradient[self.atoms] += before @ weights
        return gradient

    def _moving(self, directions: Directions) -> tuple[Array, Array]:
        """Return the amounts whose masses move, and their slope in each direction."""
        if directions.design is None:
            slopes = 1.0 * (self.atoms[:, None] == directions.coordinates)
        else:
            slopes = directions.design[self.atoms]
        moving = np.flatnonzero(slopes.any(axis=1))
        return moving, slopes[moving]

    def jacobian(self, forward: SumsPass, directions: Directions) -> Array:
        """Return the values' derivatives, of shape (n_positions, n_directions)."""
        (moving, slopes), (before, at) = self._moving(directions), self._q(forward)
        losses = np.outer(at, directions.slopes(self.is_mass))
        return (before[moving].T @ slopes - losses) * forward.exposures[:, None]

    def hessian(
        self, forward: SumsPass, weights: Array, directions: Directions
    ) -> Array:
        """Return the Hessian of ``weights @ values``, for Poisson counts."""
        (moving, slopes), (before, at) = self._moving(directions), self._q(forward)
        weights, width = weights * forward.exposures**2, forward.q.shape[1]
        # sum_v w[v] * q[v - amount_i - amount_j]: move the weights back by amount i,
        # and there read q before amount j.
        places = self.positions.classes * width + self.before[moving]
        rows, positions = np.nonzero(self.before[moving] >= 0)
        used, columns = np.unique(places[rows, positions], return_inverse=True)
        classes, cells = np.divmod(used, width)
        moved = np.zeros((len(moving), len(used)))
        moved[rows, columns] = weights[positions]
        pairs = moved @ forward.q[classes, self.sums.before[moving][:, cells]].T
        rate = directions.slopes(self.is_mass)
        single = before[moving] @ weights @ slopes - weights @ at * rate / 2
        cross = np.outer(single, rate)
        return slopes.T @ pairs @ slopes - cross - cross.T

    def given_counts(self, point: Array, counts: Array) -> Array:
        """Return f_k at the positions, of shape (n_counts, n_positions)."""
        powers = self._powers(point, int(counts.max()))[:, self.positions.cells]
        listed = counts < len(powers)
        return powers[counts.astype(int) * listed] * listed[:, None]
