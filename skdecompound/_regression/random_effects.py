"""The information that hidden factors take from the coefficients.

Let u hold log Z for each occasion and log W for each entity, and treat it as normal
with the precision matrix Q: independent, or an autoregression of order one where Z
drifts. With h the rows' curvatures, X their features and A their indicators of u, the
coefficients lose the information

    (A' h X)' (Q + A' h A)^-1 (A' h X),

as fixed effects do in a mixed model. A factor's precision is the larger of the two
Cramer-Rao bounds from its variance and from that of its logarithm. That is the Fisher
information of a gamma or log-normal law, and errs towards wider intervals for any
other. Under drift, the first occasion is given the variance of the whole population.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from skdecompound._hidden.drift import autocorrelation
from skdecompound._hidden.law import HiddenLaw, mean_and_dispersion
from skdecompound._hidden.occasions import Occasions
from skdecompound._typing import Array

_ENTRIES_AT_ONCE = 2**23  # of a dense right-hand side: 64 MB
_LEAST_VARIANCE = 1e-6  # of a factor, and of a period's innovation over the factor's


def explained_information(
    matrix: Any,
    occasions: Occasions,
    law: HiddenLaw,
    population: Array,
    curvatures: Array,
    n_parts: int,
) -> Array:
    """Return that matrix, from `Expansion`'s curvatures times the rows' weights."""
    rows, factors = np.arange(len(occasions.of_rows)), []
    if law.has_rates:
        precision = _rate_precision(occasions, law, population.sum(axis=0))
        factors.append((0, occasions.of_rows, precision))
    if law.has_sizes:
        each = _precision(law.log_sizes, population.sum(axis=1))
        precision = sparse.diags_array(each * occasions.entity_weights)
        factors.append((1, occasions.entities[occasions.of_rows], precision))

    def summed(factor: tuple[int, Array, Any], predictor: int) -> sparse.csr_array:
        """Return A' h, for one factor and one predictor."""
        own, codes, precision = factor
        shape = precision.shape[0], len(rows)
        return sparse.csr_array((curvatures[own, predictor], (codes, rows)), shape)

    def indicators(codes: Array, precision: Any) -> sparse.csr_array:
        shape = len(rows), precision.shape[0]
        return sparse.csr_array((np.ones(len(rows)), (rows, codes)), shape)

    blocks = [[summed(f, g[0]) @ indicators(*g[1:]) for g in factors] for f in factors]
    joint = sparse.block_array(blocks) + sparse.block_diag([f[2] for f in factors])
    sums = [
        sparse.vstack([summed(factor, part) for factor in factors]) @ matrix
        for part in range(n_parts)
    ]
    is_sparse = sparse.issparse(matrix)
    cross: Any = sparse.csc_array(sparse.hstack(sums)) if is_sparse else np.hstack(sums)
    # It is positive definite and nearly banded, so it needs no pivots.
    solve = splu(joint.tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0).solve
    width = max(_ENTRIES_AT_ONCE // cross.shape[0], 1)
    pieces = (cross[:, i : i + width] for i in range(0, cross.shape[1], width))
    return np.hstack([cross.T @ solve(p.toarray() if is_sparse else p) for p in pieces])


def _precision(log_nodes: Array, masses: Array) -> float:
    of_logs = masses @ (log_nodes - masses @ log_nodes) ** 2
    variance = min(of_logs, mean_and_dispersion(log_nodes, masses)[1])
    return 1 / (variance + _LEAST_VARIANCE)


def _rate_precision(occasions: Occasions, law: HiddenLaw, masses: Array) -> Any:
    """Return Q for log Z, as the weighted sum of squares of its innovations."""
    slope = 0.0
    if law.transition is not None:
        slope = np.clip(autocorrelation(law.log_rates, masses, law.transition), 0, 1)
    slopes = slope**occasions.gaps * (occasions.gaps > 0)
    innovations = sparse.diags_array(
        [np.ones(len(slopes)), -slopes[1:]], offsets=[0, -1], shape=(len(slopes),) * 2
    )
    precisions = _precision(law.log_rates, masses) / (1 - slopes**2 + _LEAST_VARIANCE)
    precisions *= occasions.entity_weights[occasions.entities]
    return innovations.T @ sparse.diags_array(precisions) @ innovations
