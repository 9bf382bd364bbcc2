"""The likelihood of a measure confined to some of the grid's atoms.

    restricted loss(v) = loss(point), with point[kept] = v and zero elsewhere.

So its gradient and Hessian are the likelihood's, at the positions ``kept``.
"""

import numpy as np

from skdecompound._losses._log_likelihood import LikelihoodLoss
from skdecompound._typing import Array


class RestrictedLoss:
    """The likelihood as a function of the coordinates ``kept``, of shape (k,)."""

    def __init__(self, likelihood: LikelihoodLoss, kept: Array) -> None:
        self.likelihood, self.kept = likelihood, kept
        self.size = len(likelihood.grid) + len(likelihood.scalar_floors)

    def expand(self, point: Array) -> Array:
        """Return the likelihood's point: masses on the whole grid, then scalars."""
        whole = np.zeros(self.size)
        whole[self.kept] = point
        return whole

    def value(self, point: Array) -> float:
        return self.likelihood.value(self.expand(point))

    def gradient(self, point: Array) -> Array:
        return self.likelihood.gradient(self.expand(point))[self.kept]

    def hessian(self, point: Array, index: Array) -> Array:
        return self.likelihood.hessian(self.expand(point), self.kept[index])
