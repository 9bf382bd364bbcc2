"""Hold Newton's steps to prices that never fall, or never rise, in some features.

Each row of the design's ``rises`` is the change of the columns over one step of a
feature: along a line, between two knots of a curve, or between two ordered levels. So
the constraint is linear in the coefficients c, as G c >= f. Zero slopes meet it, and so
does any point between two that do; a fit therefore never leaves it.

Newton's quadratic has its maximum at c0, with the covariance V = L L'. Its best point
under the constraint is c0 + L z, for the shortest z with (G L) z >= f - G c0. Lawson
and Hanson reduce that to non-negative least squares.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from skdecompound._regression.fit.design import Design
from skdecompound._regression.fit.prior import Covariance
from skdecompound._utils.typing import Array

_MARGIN = 1e-6  # standard errors by which a flat step rises, so that no rounding falls
_PIVOTS = 30  # for each constraint: ten times scipy's budget


class Bounds(NamedTuple):
    """G of the shape (m, n_parts * width), on flattened coefficients; and f, (m,)."""

    rises: Array
    floors: Array

    @classmethod
    def on_price(cls, design: Design, n_parts: int, is_rounded: bool) -> "Bounds":
        """Bind the sum of the rate's and the size's effects.

        The mean of rounded jumps rises with their size factor, but not in proportion.
        There each effect is bound on its own.
        """
        parts = np.eye(n_parts) if is_rounded else np.ones((1, n_parts))
        rises = np.kron(parts, design.rises)
        return cls(rises, np.zeros(len(rises)))

    def hold_at(self, point: Array) -> bool:
        return bool(np.all(self.rises @ point.ravel() >= self.floors))

    def measured_from(self, origin: Array) -> "Bounds":
        """Return the bounds on the coefficients less these."""
        return Bounds(self.rises, self.floors - self.rises @ origin.ravel())

    def best_point(self, peak: Array, covariance: Covariance) -> Array:
        """Return the quadratic's maximum within the bounds."""
        if self.hold_at(peak):
            return peak
        bound = np.flatnonzero(self.rises.any(axis=0))  # L is needed only for these
        columns = covariance.times(1.0 * (np.arange(peak.size)[:, None] == bound))
        root = linalg.cholesky(columns[bound], lower=True)
        normals = self.rises[:, bound] @ root
        errors = np.linalg.norm(normals, axis=1)
        gaps = (self.floors - self.rises @ peak.ravel()) / errors + _MARGIN
        system = np.vstack([normals.T / errors, gaps / gaps.max()])
        last = np.append(np.zeros(len(bound)), 1.0)
        weights = optimize.nnls(system, last, maxiter=_PIVOTS * len(gaps))[0]
        residuals = system @ weights - last
        z = -residuals[:-1] / residuals[-1] * gaps.max()
        change = columns @ linalg.solve_triangular(root, z, lower=True, trans="T")
        return peak + change.reshape(peak.shape)
