"""A log-likelihood near a point, and the covariance that a penalty gives it.

No row is in two levels of a category. So among that category's coefficients, the
information H only joins each level's rate to its own size. With those levels first,

    H + diag(precisions) = [[D, B], [B', C]],

where D is block diagonal. Its inverse follows from the Schur complement
S = C - B' D^-1 B = L L':

    V = [[D^-1, 0], [0, 0]] + U U',    U = [[-D^-1 B], [I]] L'^-1.

So the widest category costs time in proportion to its levels, and not to their cube.

Arrays of coefficients have the shape (n_parts, width); matrices are over their n
flattened entries.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from skdecompound._typing import Array

_LEAST_INFORMATION = 1e-7  # for an intercept of which nothing is known
_JITTER = 1e-11  # relative; it makes a singular information matrix factorisable


class Covariance(NamedTuple):
    """V, as D^-1 (m, n_parts, n_parts) at ``levels`` (m, n_parts), and U (n, k)."""

    levels: Array
    inverses: Array
    factor: Array
    log_determinant: float

    def diagonal(self) -> Array:
        found = np.einsum("ij,ij->i", self.factor, self.factor)
        found[self.levels] += np.einsum("mii->mi", self.inverses)
        return found

    def times(self, right: Array) -> Array:
        """Return ``V @ right``, for a vector or a matrix."""
        found = self.factor @ (self.factor.T @ right)
        own = right[self.levels]
        found[self.levels] += np.einsum("mij,mj...->mi...", self.inverses, own)
        return found

    def written_out(self) -> Array:
        found = self.factor @ self.factor.T
        found[self.levels[..., None], self.levels[:, None]] += self.inverses
        return found


class Quadratic:
    """The log-likelihood near ``point``, by its gradient and its negative Hessian.

    ``information`` is dense or sparse. ``levels`` are the columns of the widest
    category; they are treated as any others if hidden factors have joined them.
    ``floors`` is a trace of information that is added to each coefficient's.
    """

    def __init__(
        self, point: Array, score: Array, information: Any, levels: Array
    ) -> None:
        self.point, self.score, self.information = point, score, information
        n_parts, width = point.shape
        levels = levels[:, None] + width * np.arange(n_parts)
        first, second = information[levels.ravel()][:, levels.ravel()].nonzero()
        are_apart = np.all(first // n_parts == second // n_parts)
        self._levels = levels if are_apart else levels[:0]
        self._others = np.setdiff1d(np.arange(point.size), self._levels)

        pairs = np.broadcast_arrays(self._levels[..., None], self._levels[:, None])
        self._blocks = np.zeros(pairs[0].shape)
        if len(self._levels):
            self._blocks.flat[:] = information[pairs[0].ravel(), pairs[1].ravel()]
        columns = information[:, self._others]
        columns = columns.toarray() if sparse.issparse(columns) else columns
        self._border, self._corner = columns[self._levels], columns[self._others]
        self.floors = _JITTER * np.abs(information.diagonal()) + _LEAST_INFORMATION

    @property
    def cost(self) -> int:
        """About how many multiplications one `covariance` takes."""
        return self.point.size * len(self._others) ** 2

    def covariance(self, precisions: Array) -> Covariance:
        """Return V, or raise a LinAlgError if the sum is not positive definite."""
        added, k = precisions.ravel() + self.floors, len(self._others)
        blocks = self._blocks + added[self._levels, None] * np.eye(len(self.point))
        roots = np.linalg.inv(np.linalg.cholesky(blocks))
        inverses = roots.swapaxes(1, 2) @ roots
        solved = (inverses @ self._border).reshape(-1, k)
        schur = self._corner - self._border.reshape(-1, k).T @ solved
        schur += np.diag(added[self._others])
        upper = linalg.cholesky(schur, check_finite=False)
        factor = np.empty((self.point.size, k))
        factor[self._others] = root = linalg.lapack.dtrtri(upper)[0]
        factor[self._levels.ravel()] = -solved @ root
        logs = np.log(np.einsum("mii->mi", roots)).sum() + np.log(root.diagonal()).sum()
        return Covariance(self._levels, inverses, factor, 2 * float(logs))

    def posterior(self, precisions: Array) -> tuple[Array, Covariance]:
        """Return the point of Newton's step under these penalties, and V."""
        covariance = self.covariance(precisions)
        step = covariance.times((self.score - precisions * self.point).ravel())
        return self.point + step.reshape(self.point.shape), covariance

    def length(self, step: Array) -> float:
        """Return the root mean square of a step's coordinates, in standard errors."""
        squared = step.ravel() @ (self.information @ step.ravel())
        return float(np.sqrt(abs(squared) / step.size))
