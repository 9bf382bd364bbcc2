"""The design matrix: a column of ones, then the features in standard units.

Constant columns are left out. A sparse matrix's column is centred only if it is mostly
non-zero; the intercept has no penalty, so centring changes no slope.

The columns fall into *terms*, each of which gets a penalty of its own (`prior`): a line
is one column, a category has its levels, and a curve adds its bends to a line.
"""

from collections.abc import Iterable
from copy import copy
from typing import Any

import numpy as np
from scipy import sparse

from skdecompound._utils.typing import Array

_ROWS_AT_ONCE = 2**13  # pieces of a product that stay in the cache
# Of a column's size: its rounding error would be over 2% of any smaller range.
_CONSTANT = 50 * np.finfo(float).eps
_ROUNDING = 1e-6  # of a variance, relative
_SPARSE_COST = 30  # of a sparse product's term, over a dense one's
_NORMAL_KURTOSIS = 3.0


class Design:
    """Standardised features, their terms, and the way back to the user's units.

    ``categories`` and ``curves`` list the features that are each category's levels, and
    each curve's bends. Each row of ``rises`` is a change of the features under which
    the price must not fall.

    Attributes
    ----------
    matrix : ndarray or csr_array of shape (n_rows, width)
    shares : ndarray of shape (n_rows,)
        The rows' weights, which add up to one.
    columns : ndarray of shape (width - 1,)
        The feature behind each slope.
    means, scales, lows, highs : ndarray of shape (width - 1,)
        Of those features, in the user's units.
    is_indicator, is_level, is_bend : ndarray of shape (width - 1,)
        Whether the column has only two values; is one of a category's several levels;
        or is one of a curve's bends.
    terms : ndarray of shape (width - 1,)
        The number of the term that the column is in.
    wide : ndarray
        The matrix's columns for those levels of the widest category that are sparse.
    rises : ndarray of shape (n_steps, width)
        Those changes, in the matrix's columns.
    """

    def __init__(
        self,
        X: Any,
        weights: Array,
        categories: Iterable[Array] = (),
        curves: Iterable[Array] = (),
        rises: Array | None = None,
    ) -> None:
        self.n_features, self.shares = X.shape[1], weights / weights.sum()
        per_row = (X != 0).sum() / len(weights) + 1
        if is_sparse := _SPARSE_COST * per_row**2 < self.n_features**2:
            X = sparse.csc_array(X)
            lows, highs = (end(axis=0).toarray().ravel() for end in (X.min, X.max))
        else:
            X = X.toarray() if sparse.issparse(X) else X
            lows, highs = X.min(axis=0), X.max(axis=0)
        used = highs - lows > _CONSTANT * np.maximum(highs, -lows)
        self.columns, self.width = np.flatnonzero(used), 1 + int(used.sum())
        self._raw = X if used.all() else X[:, used]
        self.lows, self.highs = lows[used], highs[used]
        self.means = self.shares @ self._raw
        self.matrix = self._sparse(self._raw) if is_sparse else self._dense(self._raw)
        rises = np.empty((0, self.width - 1)) if rises is None else rises[:, used]
        self.rises = np.pad(rises[rises.any(axis=1)] / self.scales, ((0, 0), (1, 0)))

        curve, category = self._numbered(curves), self._numbered(categories)
        self.is_bend = curve > 0
        # A variance is at its largest possible value only with all rows at the ends.
        largest = (self.highs - self.means) * (self.means - self.lows)
        self.is_indicator = (self.scales**2 > (1 - _ROUNDING) * largest) & ~self.is_bend
        given = category - curve
        goes_on = (given != 0) & (np.diff(given, prepend=0) == 0)
        may_be_level = self.is_indicator & (self.lows == 0) & (given == 0)
        self.terms = np.cumsum(~(goes_on | self._is_further_level(may_be_level))) - 1
        self.is_level = self.is_indicator & (np.bincount(self.terms)[self.terms] > 1)
        levels = np.flatnonzero(self.is_level & (self._shifts == 0))
        widest = np.bincount(self.terms[levels], minlength=1).argmax()
        self.wide = 1 + levels[self.terms[levels] == widest]

    def _numbered(self, groups: Iterable[Array]) -> Array:
        """Return the group of each slope, counted from one; zero is none."""
        numbers = np.zeros(self.n_features, dtype=int)
        for number, features in enumerate(groups, 1):
            numbers[features] = number
        return numbers[self.columns]

    def _is_further_level(self, may_be_level: Array) -> Array:
        """Mark the indicators that exclude those just before: a one-hot category."""
        found, taken = np.zeros_like(may_be_level), np.zeros(len(self.shares), bool)
        for j in np.flatnonzero(may_be_level):
            rows = np.flatnonzero(self.feature(j))
            found[j] = j > 0 and may_be_level[j - 1] and not taken[rows].any()
            taken &= found[j]
            taken[rows] = True
        return found

    def units(self) -> Array:
        """Return the slopes that a prior takes for an effect of one.

        An indicator's unit is its step, so a rare level is shrunk the most. A number's
        is its deviation, times the root of its kurtosis over a normal law's if that is
        more. So a few far rows cannot buy a wild effect cheaply. Bends keep their own.
        """
        units = self.scales / np.where(self.is_bend, 1, self.highs - self.lows)
        for j in np.flatnonzero(~(self.is_indicator | self.is_bend)):
            squares = ((self.feature(j) - self.means[j]) / self.scales[j]) ** 2
            units[j] = np.sqrt(min(1, _NORMAL_KURTOSIS / (self.shares @ squares**2)))
        return units

    def take(self, rows: Array) -> "Design":
        """Return the design of some rows, in the units of them all."""
        design = copy(self)
        design.matrix, design._raw = self.matrix[rows], self._raw[rows]
        design.shares = self.shares[rows] / self.shares[rows].sum()
        return design

    def feature(self, j: int | np.integer) -> Array:
        """Return the values behind slope j, in the user's units."""
        if not sparse.issparse(raw := self._raw):
            return raw[:, j]
        own = slice(*raw.indptr[j : j + 2])
        return np.bincount(raw.indices[own], raw.data[own], raw.shape[0])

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

    def moves(self, step: Array) -> Array:
        """Return the root mean square change that a step makes to each predictor."""
        return np.sqrt(self.shares @ (self.matrix @ step.T) ** 2)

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


def gram(matrix: Any, weights: Array) -> Any:
    """Return ``matrix.T @ diag(weights) @ matrix``; it is sparse if the matrix is."""
    if sparse.issparse(matrix):
        used = np.flatnonzero(weights)
        return _sparse_gram(sparse.csr_array(matrix)[used], weights[used])
    product = np.zeros((matrix.shape[1],) * 2)
    for start in range(0, len(weights), _ROWS_AT_ONCE):
        piece, own = (v[start : start + _ROWS_AT_ONCE] for v in (matrix, weights))
        for sign in 1, -1:  # a matrix times its own transpose takes half the time
            used = np.flatnonzero(sign * own > 0)
            # A book's zeros tell nothing of sizes, so most weights may be zero.
            rows = used if 2 * len(used) < len(own) else slice(None)
            scaled = piece[rows] * np.sqrt((sign * own[rows]).clip(0))[:, None]
            product += sign * (scaled.T @ scaled)
    return product


def _sparse_gram(matrix: sparse.csr_array, weights: Array) -> sparse.csr_array:
    """Multiply the well-filled columns, such as a curve's, as a dense matrix."""
    n_stored = np.bincount(matrix.indices, minlength=matrix.shape[1])
    is_filled = _SPARSE_COST * n_stored**2 > len(weights) ** 2
    filled, others = matrix[:, is_filled].toarray(), matrix[:, ~is_filled]
    weighted = (others * weights[:, None]).T
    cross = weighted @ filled
    blocks = [[gram(filled, weights), cross.T], [cross, weighted @ others]]
    places = np.argsort(np.argsort(~is_filled, kind="stable"))
    return sparse.block_array(blocks, format="csr")[places][:, places]


def block_product(matrix: Any, weights: Array) -> Any:
    """Return ``sum_i kron(weights[:, :, i], outer(x_i, x_i))``, for symmetric ones."""
    blocks: list[list[Any]] = [[None] * len(weights) for _ in weights]
    for i, j in zip(*np.triu_indices(len(weights)), strict=True):
        blocks[i][j] = blocks[j][i] = gram(matrix, weights[i, j])
    if sparse.issparse(matrix):
        return sparse.block_array(blocks, format="csr")
    return np.block(blocks)
