"""The rows of one regression."""

from typing import NamedTuple

import numpy as np

from skdecompound._regression.design import Design
from skdecompound._typing import Array


class Panel(NamedTuple):
    """The training rows; every array has the shape (n_rows,).

    Attributes
    ----------
    counts : ndarray
        Each row's number of jumps, nil ones included; NaN where it is unknown.
    entities, periods : ndarray or None
        Whole numbers from zero. Without entities, each row is its own.
    """

    design: Design
    totals: Array
    weights: Array
    exposures: Array
    counts: Array
    entities: Array | None = None
    periods: Array | None = None

    def predictors(self, coefficients: Array) -> Array:
        """Return each row's log mean count and log size factor, (2, n_rows).

        The coefficients have the shape (2, width), or (1, width) without size effects.
        """
        predictors = np.zeros((2, len(self.totals)))
        for row, block in zip(predictors, coefficients, strict=False):
            row[:] = self.design.matrix @ block
        predictors[0] += np.log(self.exposures)
        return predictors
