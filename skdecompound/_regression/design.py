"""The design matrix: a column of ones, then the features in standard units.

Constant columns are left out. A column is centred only if it is mostly non-zero, so a
sparse matrix stays sparse; the intercept has no penalty, so centring changes no slope.
"""

from typing import Any

import numpy as np
from scipy import sparse

from skdecompound._typing import Array

_ROWS_AT_ONCE = 2**13  # pieces of a product that stay in the cache
_CONSTANT = 1e-10  # a relative deviation that is only rounding error
_SPARSE_COST = 30  # of a sparse product's term, over a dense one's


class Design:
    """Standardised features, and the way back to the user's units.

    Attributes
    ----------
    matrix : ndarray or csr_array of shape (n_rows, width)
    columns : ndarray of shape (width - 1,)
        The feature behind each slope.
    means, scales, lows, highs : ndarray of shape (width - 1,)
        Of those features, in the user's units.
    is_indicator : ndarray of shape (width - 1,)
        Whether the feature has only two values.
    """

    def __init__(self, X: Any, weights: Array) -> None:
        self.n_features, self.shares = X.shape[1], weights / weights.sum()
        n_rows, n_stored = len(weights), (X != 0).sum()
        is_sparse = _SPARSE_COST * (n_stored / n_rows + 1) ** 2 < self.n_features**2
        if is_sparse:
            X = sparse.csc_array(X)
            lows, highs = (end(axis=0).toarray().ravel() for end in (X.min, X.max))
        else:
            X = X.toarray() if sparse.issparse(X) else X
            lows, highs = X.min(axis=0), X.max(axis=0)
        used = highs - lows > _CONSTANT * np.maximum(highs, -lows)
        self.columns, self.width = np.flatnonzero(used), 1 + int(used.sum())
        X, self.lows, self.highs = (
            X if used.all() else X[:, used],
            lows[used],
            highs[used],
        )
        self.means = self.shares @ X
        self._raw = X
        self.matrix = self._sparse(X) if is_sparse else self._dense(X)
        # A variance is at its largest possible value only with all rows at the ends.
        largest = (self.highs - self.means) * (self.means - self.lows)
        self.is_indicator = self.scales**2 > (1 - 1e-6) * largest

    def _dense(self, X: Array) -> Array:
        self._shifts, matrix = self.means, np.ones((len(X), self.width), order="F")
        centred = np.subtract(X, self.means, out=matrix[:, 1:])
        self.scales = np.sqrt([self.shares @ column**2 for column in centred.T])
        centred /= self.scales
        return matrix

    def _sparse(self, X: sparse.csc_array) -> sparse.csr_array:
        ones = sparse.csc_array(np.ones((X.shape[0], 1)))
        self._shifts = self.means * (self.shares @ (X != 0) > 0.5)
        X = X - ones @ sparse.csc_array(self._shifts[None])
        self.scales = np.sqrt(self.shares @ X**2 - (self.means - self._shifts) ** 2)
        return sparse.csr_array(sparse.hstack([ones, X * (1 / self.scales)]))

    @property
    def farthest(self) -> Array:
        """Each feature's value that lies farthest from its mean."""
        return np.where(
            self.highs - self.means > self.means - self.lows, self.highs, self.lows
        )

    @property
    def distances(self) -> Array:
        """How far that is, in standard deviations."""
        return np.abs(self.farthest - self.means) / self.scales

    def gaps(self) -> Array:
        """Return how far apart each feature's farthest value stands.

        That is its distance to the next value, over the range of all the others. It
        is zero for one value in a mostly constant column, as at the end of a spline.
        """
        gaps = np.zeros(self.width - 1)
        for j, farthest in enumerate(self.farthest):
            if not self.is_indicator[j]:
                column = self._raw[:, [j]]
                values = (
                    column.toarray() if sparse.issparse(column) else column
                ).ravel()
                others = values[values != farthest]
                is_end = (
                    len(others) == len(values) - 1 and np.median(others) == others.min()
                )
                if np.ptp(others) and not is_end:
                    gaps[j] = np.abs(others - farthest).min() / np.ptp(others)
        return gaps

    def spreads(self, coefficients: Array) -> Array:
        """Return the deviation over the rows of each block's linear predictor."""
        predictors = self.matrix @ coefficients.T
        return np.sqrt(self.shares @ (predictors - self.shares @ predictors) ** 2)

    def to_raw_units(self, categories: list[Array]) -> sparse.csr_array:
        """Return the map from these coefficients to an intercept and raw slopes.

        The levels of each category are measured from their mean over the rows, which
        moves into the intercept. The shape is (1 + n_features, width).
        """
        slopes = sparse.csr_array(
            (1 / self.scales, (self.columns, np.arange(1, self.width))),
            (self.n_features, self.width),
        )
        shifts, means = np.zeros((2, self.n_features))
        shifts[self.columns], means[self.columns] = self._shifts, self.means
        intercept = np.eye(1, self.width)[0] - shifts @ slopes
        for levels in categories:
            own = np.isin(np.arange(self.n_features), levels) * 1.0
            average = (own * means) @ slopes
            intercept += average
            slopes -= sparse.csr_array(own[:, None]) @ sparse.csr_array(average[None])
        return sparse.csr_array(
            sparse.vstack([sparse.csr_array(intercept[None]), slopes])
        )


def weighted_product(left: Any, weights: Array, right: Any) -> Array:
    """Return ``left.T @ diag(weights) @ right`` as a dense array."""
    if sparse.issparse(left):
        return (left.T @ (right * weights[:, None])).toarray()
    product = np.zeros((left.shape[1], right.shape[1]))
    for start in range(0, len(weights), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        product += left[rows].T @ (right[rows] * weights[rows, None])
    return product


def block_product(matrix: Any, weights: Array) -> Array:
    """Return ``sum_i kron(weights[:, :, i], outer(x_i, x_i))``, for symmetric ones."""
    n_blocks, width = len(weights), matrix.shape[1]
    product = np.empty((n_blocks, width, n_blocks, width))
    for i, j in zip(*np.triu_indices(n_blocks), strict=True):
        block = weighted_product(matrix, weights[i, j], matrix)
        product[i, :, j] = product[j, :, i] = block
    return product.reshape(n_blocks * width, -1)
