"""The likelihood of a measure confined to some of the grid's atoms."""

import numpy as np

from skdecompound._losses._likelihood import LikelihoodLoss
from skdecompound._typing import Array


class RestrictedLoss:
    """A point holds only the coordinates ``kept``; all others stay at zero."""

    def __init__(self, likelihood: LikelihoodLoss, kept: Array) -> None:
        self.likelihood, self.kept = likelihood, kept
        self.size = len(likelihood.grid) + len(likelihood.scalar_floors)

    def expand(self, point: Array) -> Array:
        whole = np.zeros(self.size)
        whole[self.kept] = point
        return whole

    def value(self, point: Array) -> float:
        return self.likelihood.value(self.expand(point))

    def gradient(self, point: Array) -> Array:
        return self.likelihood.gradient(self.expand(point))[self.kept]

    def hessian(self, point: Array, index: Array) -> Array:
        return self.likelihood.hessian(self.expand(point), self.kept[index])

    def step_limit(self, point: Array, direction: Array) -> float:
        return self.likelihood.step_limit(self.expand(point), self.expand(direction))
