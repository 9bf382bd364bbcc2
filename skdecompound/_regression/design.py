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
        shares = weights / weights.sum()
        # The intercept has no penalty, so centring is only for the arithmetic's sake.
        if sparse.issparse(X):
            scaler = StandardScaler(with_mean=False).fit(X, sample_weight=weights)
            means, self.scales = scaler.mean_, np.sqrt(scaler.var_)
            self.varies = self.scales > 1e-10 * np.abs(means)
            scaled = X[:, self.varies] @ sparse.diags_array(
                1 / self.scales[self.varies]
            )
            ones = sparse.csr_array(np.ones((X.shape[0], 1)))
            self.matrix = sparse.csr_array(sparse.hstack([ones, scaled]))
            self._shifts = np.zeros(scaled.shape[1])
        else:
            means, matrix = shares @ X, np.ones((len(X), 1 + X.shape[1]), order="F")
            centred = np.subtract(X, means, out=matrix[:, 1:])
            self.scales = np.sqrt([shares @ column**2 for column in centred.T])
            self.varies = self.scales > 1e-10 * np.abs(means)
            centred /= np.where(self.varies, self.scales, 1.0)
            is_used = np.append(True, self.varies)
            self.matrix = matrix if is_used.all() else matrix[:, is_used]
            self._shifts = means[self.varies]
        self.width = self.matrix.shape[1]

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
