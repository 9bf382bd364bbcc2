"""The features in standard units, behind a column of ones. Sparse ones stay sparse."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.preprocessing import StandardScaler

from skdecompound._typing import Array

_ROWS_AT_ONCE = 2**13


class Design:
    """Constant columns are left out; ``varies`` marks the others."""

    def __init__(self, X: Any, weights: Array) -> None:
        n_rows, n_features = X.shape
        self.means, self.scales = np.zeros(n_features), np.ones(n_features)
        self.varies = np.zeros(n_features, dtype=bool)
        if n_features:
            scaler = StandardScaler(with_mean=False).fit(X, sample_weight=weights)
            self.means, self.scales = scaler.mean_, np.sqrt(scaler.var_)
            self.varies = self.scales > 1e-10 * np.abs(self.means)
        used = np.flatnonzero(self.varies)
        # The intercept has no penalty, so centring is only for the arithmetic's sake.
        self._shifts = self.means[used] * (not sparse.issparse(X))
        if sparse.issparse(X):
            scaled = X[:, used] @ sparse.diags_array(1 / self.scales[used])
            ones = sparse.csr_array(np.ones((n_rows, 1)))
            self.matrix = sparse.csr_array(sparse.hstack([ones, scaled]))
        else:
            self.matrix = np.ones((n_rows, 1 + len(used)), order="F")
            for column, j in zip(self.matrix.T[1:], used, strict=True):
                column[:] = (X[:, j] - self.means[j]) / self.scales[j]
        self.width = 1 + len(used)

    def to_raw_units(self) -> Array:
        """Return the map from these coefficients to an intercept and raw slopes."""
        used = np.flatnonzero(self.varies)
        raw = np.zeros((1 + len(self.varies), self.width))
        raw[0] = np.append(1.0, -self._shifts / self.scales[used])
        raw[1 + used, np.arange(1, self.width)] = 1 / self.scales[used]
        return raw


def weighted_product(left: Any, weights: Array, right: Any) -> Array:
    """Return ``left.T @ diag(weights) @ right`` as a dense array."""
    if sparse.issparse(left):
        return (left.T @ (right * weights[:, None])).toarray()
    product = np.zeros((left.shape[1], right.shape[1]))
    for start in range(0, len(weights), _ROWS_AT_ONCE):  # pieces that stay in the cache
        rows = slice(start, start + _ROWS_AT_ONCE)
        product += left[rows].T @ (right[rows] * weights[rows, None])
    return product
