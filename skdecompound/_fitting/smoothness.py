"""Fit one spline, choosing its penalty by restricted maximum likelihood (REML).

The method is performance iteration: fit at a fixed penalty s, approximate the mean
log-likelihood there by a quadratic, choose s for that quadratic, and repeat.

With the unpenalised parameters profiled out and the q penalised ones rotated, the
quadratic is sum_j (z_j * b_j - c_j * b_j**2 / 2). The curvatures c and the scores z
have shape (q,). For n rows, the penalty s * |b|**2 / 2 is a normal prior on b with the
precision n * s, and integrating b out gives, up to a constant,

    -2 * log marginal likelihood = sum_j (log(1 + c_j / s) - n * z_j**2 / (c_j + s)).

The penalised part then has sum_j c_j / (c_j + s) effective degrees of freedom.

In each round, another loss is first scaled to vary as a log-likelihood does. With its
curvature H, the covariance V of a row's gradient, and C the inverse of H plus the
penalty, the factor is tr(C H) / tr(C V). For a likelihood V = H. The reason is
Takeuchi's: fitting lowers n times a loss by about tr(C V) / 2 through chance alone, and
a log-likelihood by tr(C H) / 2, half its degrees of freedom. Scaling the loss by a
multiplies H by a and V by a**2, so this factor makes the two equal.

`criterion` chooses among finished fits, but not s: its price is a test's, made to keep
false parameters out, and would smooth true features away.
"""

from typing import NamedTuple

import numpy as np

from skdecompound._fitting.criterion import criterion
from skdecompound._losses._log_likelihood import LikelihoodLoss
from skdecompound._losses._spline import SplineLoss
from skdecompound._typing import Array
from skdecompound.descent._minimize import Descent

_MAX_ROUNDS = 10
# A round stops at a gradient of this many standard errors, or after so many steps.
_ROUND_TOLERANCE, _ROUND_STEPS = 0.03, 8
_FACTORS = np.logspace(-2, 2, 41)[:, None]  # by which one round may move the penalty
_SETTLED = 0.2  # degrees of freedom; a smaller change moves the criterion by under 1
_ALLOWANCE = 2  # degrees of freedom, for the error in predicting the next criterion
_FIRST_FREEDOM = 7  # of the penalised part at the start: enough for two humps
_FIRST_STEPS = 5  # of the Poisson regression that gives the start
# With known counts every row may be long, and is impossible unless the start has the
# right mean. Each step takes only a factor of e off the flat density's tail.
_FULL_STEPS = 25
_FLAT_SHARE = 0.1  # of a flat density in that regression's own start
_ROUNDING = 1e-12  # relative; smaller curvatures and masses are numerical noise


class SplineFit(NamedTuple):
    """A loss with its chosen penalty, and the parameters that about minimise it."""

    loss: SplineLoss
    parameters: Array
    log_likelihood: float
    degrees_of_freedom: float


def fit_spline(
    loss: SplineLoss, likelihood: LikelihoodLoss, start: Array, to_beat: float
) -> SplineFit:
    """Set the loss's penalty and fit it, from a point of the inner loss.

    The ``likelihood`` judges the fit. Give up once the criterion is not expected to
    come below ``to_beat``.
    """
    n, basis = likelihood.sample.n, loss.basis
    descent = Descent(tol=_ROUND_TOLERANCE / np.sqrt(n), max_iter=_ROUND_STEPS)
    coefficients, penalty = _first_coefficients(loss, start[basis.atoms])
    parameters = loss.parameters_of(coefficients, start)
    for _ in range(_MAX_ROUNDS):
        loss.penalty[loss.penalised] = penalty
        loss.factor *= _rescaling(loss, parameters)
        parameters = descent(loss, parameters, loss.floors).scalars
        c, z = _diagonal_form(loss, parameters)
        freedom = np.sum(c / (c + penalty))
        heaps = parameters[loss.n_coefficients :][: len(basis.heaps)]
        fit = SplineFit(
            loss,
            parameters,
            log_likelihood=-n * likelihood.value(loss.expand(parameters)),
            degrees_of_freedom=freedom + basis.n_unpenalised + np.count_nonzero(heaps),
        )
        options = penalty * _FACTORS
        deviances = np.sum(np.log1p(c / options) - n * z**2 / (c + options), axis=1)
        proposed = options[deviances.argmin(), 0]
        gain = n * (_height(c, z, proposed) - _height(c, z, penalty))
        added = np.sum(c / (c + proposed)) - freedom
        hoped = criterion(
            fit.log_likelihood + gain, fit.degrees_of_freedom + added - _ALLOWANCE
        )
        if abs(added) < _SETTLED or hoped > to_beat:
            break
        penalty = proposed
    return fit


def _rescaling(loss: SplineLoss, parameters: Array) -> float:
    """Return tr(C H) / tr(C V), over the parameters that are off their bounds."""
    if (scatter := loss.scatter(parameters)) is None:
        return 1.0
    free = np.ix_(*[parameters > loss.floors] * 2)
    curvature = loss.information(parameters)
    ridge = loss.penalty + _ROUNDING * (curvature.diagonal() + _ROUNDING)
    inverse = np.linalg.inv((curvature + np.diag(ridge))[free])
    traces = np.sum(inverse * curvature[free]), np.sum(inverse * scatter[free])
    return float(traces[0] / traces[1]) if min(traces) > 0 else 1.0


def _height(c: Array, z: Array, penalty: float) -> float:
    """Return the quadratic's value at the coefficients that this penalty gives."""
    b = z / (c + penalty)
    return float(z @ b - c @ b**2 / 2)


def _first_coefficients(loss: SplineLoss, masses: Array) -> tuple[Array, float]:
    """Return first coefficients and a first penalty, by Poisson regression on masses.

    The steps are iteratively reweighted least squares.
    """
    offset, design = loss.basis.offset, loss.basis.design
    total, flat = masses.sum() + _ROUNDING, np.exp(offset) / np.exp(offset).sum()
    fitted = (masses + _FLAT_SHARE * total * flat) / 2
    columns = design[:, loss.penalised]
    # A direction counts as free if its curvature is above the penalty.
    largest = np.linalg.eigvalsh(columns.T @ (columns * fitted[:, None]))
    penalty = max(largest[-_FIRST_FREEDOM:][0], _ROUNDING * largest[-1])
    ridge = loss.penalty[: loss.n_coefficients].copy()
    ridge[loss.penalised] = penalty
    for _ in range(_FIRST_STEPS if loss.inner.sample.known is None else _FULL_STEPS):
        working = np.log(fitted) - offset + masses / fitted - 1
        normal = design.T @ (design * fitted[:, None])
        normal += np.diag(ridge + _ROUNDING * normal.diagonal())
        coefficients = np.linalg.solve(normal, design.T @ (fitted * working))
        logs = np.minimum(offset + design @ coefficients, np.log(total))
        fitted = np.maximum(np.exp(logs), _ROUNDING**2 * total)
    return coefficients, float(penalty)


def _diagonal_form(loss: SplineLoss, parameters: Array) -> tuple[Array, Array]:
    """Return the curvatures c and the scores z at b = 0, where c is not zero."""
    information, penalised = loss.information(parameters), loss.penalised
    scores = information @ parameters - loss.data_gradient(parameters)
    others = parameters > loss.floors
    others[penalised] = False
    block, cross = information[others][:, others], information[others][:, penalised]
    ridge = loss.penalty[others] + _ROUNDING * (block.diagonal() + _ROUNDING)
    # Profiling the others out leaves the Schur complement.
    solved = np.linalg.solve(block + np.diag(ridge), cross)
    c, axes = np.linalg.eigh(information[penalised, penalised] - cross.T @ solved)
    z = axes.T @ (scores[penalised] - solved.T @ scores[others])
    informed = c > _ROUNDING * np.abs(c).max()
    return c[informed], z[informed]
