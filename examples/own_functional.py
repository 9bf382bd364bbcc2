"""
A loss of your own
==================

Minimise a functional of your own: here, match the totals' Laplace transform.
"""

import numpy as np

from skdecompound import LevyMeasure
from skdecompound.datasets import make_compound_poisson
from skdecompound.descent import minimize
from skdecompound.plotting import ConvergenceDisplay


class LaplaceDistance:
    """Least squares between the model's Laplace transform and the sample's."""

    def __init__(self, totals, atoms, arguments):
        self.kernel = np.expm1(-np.outer(arguments, atoms))
        self.target = np.exp(-np.outer(arguments, totals)).mean(axis=1)

    def value(self, masses):
        return np.sum((np.exp(self.kernel @ masses) - self.target) ** 2)

    def gradient(self, masses):
        model = np.exp(self.kernel @ masses)
        return 2 * self.kernel.T @ (model * (model - self.target))


totals = make_compound_poisson(100_000, LevyMeasure([1, 4], [0.7, 0.3]), random_state=0)
atoms = np.arange(1.0, 9)
functional = LaplaceDistance(totals, atoms, arguments=np.geomspace(0.02, 5, 30))
result = minimize(functional, masses=np.full(len(atoms), 0.1))
print(LevyMeasure(atoms, result.masses).to_frame().round(3))

display = ConvergenceDisplay(result.loss_curve, atoms, result.masses, result.gradient)
display.plot().figure_.savefig("own_functional.png", dpi=120)
