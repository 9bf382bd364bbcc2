"""The design matrix: a column of ones, then the features in standard units.

Constant columns are left out. A column is centred only if it is mostly non-zero, so a
sparse matrix stays sparse; the intercept has no penalty, so centring changes no slope.
"""

from collections.abc import Sequence
from copy import copy
from typing import Any

import numpy as np
from scipy import sparse

from skdecompound._typing import Array

_ROWS_AT_ONCE = 2**13  # pieces of a product that stay in the cache
_CONSTANT = 1e-10  # a relative deviation that is only rounding error
_ROUNDING = 1e-6  # of a variance, relative
_SPARSE_COST = 30  # of a sparse product's term, over a dense one's
_NORMAL_KURTOSIS = 3.0


class Design:
    """Standardised features, and the way back to the user's units.

    Attributes
    ----------
    matrix : ndarray or csr_array of shape (n_rows, width)
    columns : ndarray of shape (width - 1,)
        The feature behind each slope.
    means, scales, lows, highs : ndarray of shape (width - 1,)
        Of those features, in the user's units.
    is_indicator, is_level, is_bend : ndarray of shape (width - 1,)
        Whether the column has only two values; is one of a category's several levels;
        or is one of a curve's bends.
    terms, units : ndarray of shape (width - 1,)
        The term that the column is in, and the coefficient that is an effect of one.
        An indicator's unit is its step, so a rare level is shrunk the most. A number's
        is its deviation, times the root of its kurtosis over a normal law's if that is
        more. So a few far rows cannot buy a wild effect cheaply.
    wide : ndarray
        The matrix's columns for the levels of the widest category, if it is sparse.
    """

    def __init__(self, X: Any, weights: Array, curves: Sequence[Array] = ()) -> None:
        """``curves`` holds the features that are each curve's bends."""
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
        curve_of = np.full(self.n_features, -1)
        for number, bends in enumerate(curves):
            curve_of[bends] = number
        curve_of = curve_of[self.columns]
        self.is_bend = curve_of >= 0
        self.is_indicator = (self.scales**2 > (1 - _ROUNDING) * largest) & ~self.is_bend

        goes_on = self.is_bend & (np.diff(curve_of, prepend=-1) == 0)
        self.terms = np.cumsum(~(goes_on | self._is_further_level())) - 1
        n_columns = np.bincount(self.terms)[self.terms]
        self.is_level = self.is_indicator & (n_columns > 1)
        kurtoses = (self.shares @ (self.matrix**2) ** 2)[1:]
        self.units = np.select(
            [self.is_bend, self.is_indicator],
            [self.scales, self.scales / (self.highs - self.lows)],
            np.sqrt(np.minimum(1, _NORMAL_KURTOSIS / kurtoses)),
        )
        n_levels = n_columns * (self.is_level & (self._shifts == 0))
        is_wide = (
            self.terms == self.terms[n_levels.argmax()] if n_levels.any() else False
        )
        self.wide = 1 + np.flatnonzero(is_wide & (n_levels > 0))

    def _is_further_level(self) -> Array:
        """Mark the indicators that exclude those just before: a category, one-hot."""
        found, taken = np.zeros(self.width - 1, dtype=bool), None
        for j in range(self.width - 1):
            if not (self.is_indicator[j] and self.lows[j] == 0):
                taken = None
                continue
            if sparse.issparse(self._raw):
                own = slice(*self._raw.indptr[j : j + 2])
                rows = self._raw.indices[own][self._raw.data[own] != 0]
            else:
                rows = np.flatnonzero(self._raw[:, j])
            found[j] = taken is not None and not taken[rows].any()
            if taken is None or not found[j]:
                taken = np.zeros(len(self.shares), dtype=bool)
            taken[rows] = True
        return found

    def take(self, rows: Array) -> "Design":
        """Return the design of some rows, in the units of them all."""
        design = copy(self)
        design.matrix, design._raw = self.matrix[rows], self._raw[rows]
        design.shares = self.shares[rows] / self.shares[rows].sum()
        return design

    def feature(self, j: int) -> Array:
        """Return the values behind slope j, in the user's units."""
        column = self._raw[:, [j]]
        return (column.toarray() if sparse.issparse(column) else column).ravel()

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
            if not (self.is_indicator[j] or self.is_bend[j]):
                values = self.feature(j)
                others = values[values != farthest]
                is_end = (
                    len(others) == len(values) - 1 and np.median(others) == others.min()
                )
                if np.ptp(others) and not is_end:
                    gaps[j] = np.abs(others - farthest).min() / np.ptp(others)
        return gaps

    def moves(self, step: Array) -> Array:
        """Return the root mean square change that a step makes to each predictor."""
        return np.sqrt(self.shares @ (self.matrix @ step.T) ** 2)

    def ranges(self, slopes: Array) -> dict[str, Array]:
        """Describe every feature, and give the ends of ``(x - means) @ slopes``."""
        found = {}
        for name in "means", "lows", "highs", "is_indicator":
            found[name] = np.zeros(self.n_features)
            found[name][self.columns] = getattr(self, name)
        effects = self.matrix @ np.append(0.0, slopes[self.columns] * self.scales)
        effects -= self.shares @ effects
        return found | {"ends": np.array([effects.min(), effects.max()])}

    def to_raw_units(self, values: Array, categories: list[Array]) -> Array:
        """Map coefficients (width, k) to an intercept and raw slopes, (1 + n, k).

        The levels of each category are measured from their mean over the rows, which
        moves into the intercept.
        """
        raw = np.zeros((1 + self.n_features, values.shape[1]))
        means = np.zeros(1 + self.n_features)
        raw[1 + self.columns] = slopes = values[1:] / self.scales[:, None]
        raw[0], means[1 + self.columns] = values[0] - self._shifts @ slopes, self.means
        for levels in categories:
            average = means[1 + levels] @ raw[1 + levels]
            raw[0] += average
            raw[1 + levels] -= average
        return raw


def weighted_product(left: Any, weights: Array, right: Any) -> Any:
    """Return ``left.T @ diag(weights) @ right``, which is sparse if they are."""
    if sparse.issparse(left):
        return sparse.csr_array(left.T @ (right * weights[:, None]))
    product, used = np.zeros((left.shape[1], right.shape[1])), np.flatnonzero(weights)
    if 2 * len(used) < len(weights):  # as a book's zeros, which tell nothing of sizes
        left, weights, right = left[used], weights[used], right[used]
    for start in range(0, len(weights), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        product += left[rows].T @ (right[rows] * weights[rows, None])
    return product


def joined(blocks: list[list[Any]]) -> Any:
    """Return one matrix from its blocks, which are all dense or all sparse."""
    is_sparse = sparse.issparse(blocks[0][0])
    return sparse.block_array(blocks, format="csr") if is_sparse else np.block(blocks)


def block_product(matrix: Any, weights: Array) -> Any:
    """Return ``sum_i kron(weights[:, :, i], outer(x_i, x_i))``, for symmetric ones."""
    blocks: list[list[Any]] = [[None] * len(weights) for _ in weights]
    for i, j in zip(*np.triu_indices(len(weights)), strict=True):
        blocks[i][j] = blocks[j][i] = weighted_product(matrix, weights[i, j], matrix)
    return joined(blocks)
