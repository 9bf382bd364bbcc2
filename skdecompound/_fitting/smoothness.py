"""Fit one spline, choosing its penalty by restricted maximum likelihood."""

from typing import NamedTuple

import numpy as np

from skdecompound._fitting.criterion import criterion
from skdecompound._losses._spline import SplineLoss
from skdecompound._typing import Array
from skdecompound.descent._minimize import Descent

_MAX_ROUNDS = 10
_FACTORS = np.logspace(-2, 2, 41)[:, None]  # by which one round may move the penalty
_STARTING_FREEDOM = 7


class TunedSpline(NamedTuple):
    loss: SplineLoss
    point: Array
    log_likelihood: float
    degrees_of_freedom: float


def tune_spline(loss: SplineLoss, start: Array, to_beat: float) -> TunedSpline:
    """Alternate rough fits with choices of penalty, from a point of the likelihood.

    Stop early if no penalty could bring the criterion near ``to_beat``.
    """
    n = loss.likelihood.sample.n
    rough_descent = Descent(tol=3e-2 / np.sqrt(n), max_iter=8)
    spread, direct = start[loss.basis.atoms], start[loss.direct]
    # Where an atom has a mass of its own, the spline starts from its neighbours'.
    shared = np.isin(loss.basis.atoms, loss.basis.own)
    if shared.any() and not shared.all():
        steps = np.arange(len(spread))
        spread = np.minimum(spread, np.interp(steps, steps[~shared], spread[~shared]))
        direct[np.isin(loss.direct, loss.basis.atoms)] -= spread[shared]
    point = np.append(_regress(loss, spread), direct)
    tuned, kept = None, 0.0
    for _ in range(_MAX_ROUNDS):
        point = rough_descent(loss, point, loss.floors).scalars
        curvature, signal = _canonical_form(loss, point)
        strength = loss.penalty[loss.rough][0]
        options = strength * _FACTORS
        deviance = np.log1p(curvature / options) - n * signal**2 / (curvature + options)
        best = options[deviance.sum(axis=1).argmin(), 0]
        freedom, proposed = (
            np.sum(curvature / (curvature + s)) for s in (strength, best)
        )
        own = point[loss.n_coefficients :][: len(loss.basis.own)]
        last, tuned = (
            tuned,
            TunedSpline(
                loss,
                point,
                -n * loss.likelihood.value(loss.expand(point)),
                freedom + loss.basis.n_free + np.count_nonzero(own),
            ),
        )
        # Over an empty stretch the approximation promises gains that never come.
        if last and strength < kept and _aic(tuned) > _aic(last) + 2:
            loss.penalty[loss.rough] = kept
            return last
        kept = strength
        # Doubled, since the quadratic approximation is rough.
        hope = 10 + 2 * _attainable_gain(curvature, n * signal**2, strength)
        if abs(proposed - freedom) < 0.2 or criterion(*tuned[2:]) - hope > to_beat:
            break
        loss.penalty[loss.rough] = best
    assert tuned is not None
    return tuned


def _aic(tuned: TunedSpline) -> float:
    return 2 * (tuned.degrees_of_freedom - tuned.log_likelihood)


def _attainable_gain(curvature: Array, squared_signal: Array, strength: float) -> float:
    """Predict how far the best of all penalties would lower the criterion."""
    totals = curvature + strength * _FACTORS**3
    gains = (squared_signal / totals * (1 - curvature / totals / 2)).sum(axis=1)
    costs = list(map(criterion, gains, (curvature / totals).sum(axis=1)))
    return costs[len(costs) // 2] - min(costs)


def _regress(loss: SplineLoss, masses: Array) -> Array:
    """Set a first penalty, and fit the spline to masses by Poisson regression."""
    offset, design = loss.basis.offset, loss.basis.design
    widths = np.exp(offset)
    fitted = 0.5 * masses + 0.05 * masses.sum() * widths / widths.sum() + 1e-300
    rough = design[:, loss.rough]
    spectrum = np.linalg.eigvalsh(rough.T @ (rough * fitted[:, None]))[
        -_STARTING_FREEDOM:
    ]
    loss.penalty[loss.rough] = max(spectrum[0], 1e-14 * spectrum[-1], 1e-30)
    penalty = np.diag(loss.penalty[: loss.n_coefficients])
    for _ in range(5):
        working = fitted * (np.log(fitted) - offset) + np.minimum(
            masses - fitted, 3 * fitted
        )
        normal = design.T @ (design * fitted[:, None]) + penalty
        normal += np.diag(1e-12 * normal.diagonal())
        coefficients = np.linalg.solve(normal, design.T @ working)
        fitted = np.exp(np.clip(offset + design @ coefficients, -40, 10))
    return coefficients


def _canonical_form(loss: SplineLoss, point: Array) -> tuple[Array, Array]:
    """Diagonalise the likelihood's quadratic approximation in the penalised part."""
    information = loss.information(point)
    pull = information @ point - (loss.gradient(point) - loss.penalty * point)
    plain = point > loss.floors
    plain[loss.rough] = False
    block, cross = information[plain][:, plain], information[plain][:, loss.rough]
    ridge = np.diag(loss.penalty[plain] + 1e-10 * block.diagonal() + 1e-14)
    solved = np.linalg.solve(block + ridge, cross)
    curvature, axes = np.linalg.eigh(
        information[loss.rough, loss.rough] - cross.T @ solved
    )
    signal = axes.T @ (pull[loss.rough] - solved.T @ pull[plain])
    informed = curvature > 1e-14 * np.abs(curvature).max()
    return curvature[informed], signal[informed]
