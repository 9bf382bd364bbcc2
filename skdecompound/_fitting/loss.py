"""What the losses share: the exponent of a measure, and the Brownian scalars.

A loss is a function of a *point*: the masses per step of the grid's m atoms, then any
scalars. The scalars are relative to the first estimates, a drift ``origin`` and a
deviation ``noise``, so that they are of order one:

    drift = origin + shift * noise,    variance = ratio * noise**2.

Under noise a point ends with (shift, ratio), less any that is not fitted.
"""

from typing import Generic, Protocol, TypeVar

import numpy as np
from scipy import fft

from skdecompound._engine.transform import Directions
from skdecompound._sample.grid import Grid
from skdecompound._sample.layout import Layout
from skdecompound._sample.sample import BinnedSample
from skdecompound._utils.typing import Array

State = TypeVar("State")


class Loss(Generic[State]):
    """Remembers the last point, where value, gradient and Hessian are all wanted."""

    _last: tuple[bytes, State] | None = None

    def _evaluate(self, point: Array) -> State:
        raise NotImplementedError

    def state(self, point: Array) -> State:
        key = point.tobytes()
        if self._last is None or self._last[0] != key:
            self._last = key, self._evaluate(point)
        return self._last[1]


class CurvedLoss(Protocol):
    """What a spline asks of a loss. Matrices are square, along the ``directions``."""

    sample: BinnedSample
    scalar_floors: Array

    def value(self, point: Array) -> float: ...

    def gradient(self, point: Array) -> Array: ...

    def information(self, point: Array, directions: Directions) -> Array:
        """Return the curvature: a positive semi-definite stand-in for the Hessian."""

    def bend(self, point: Array, directions: Directions) -> Array | None:
        """Return the information less the Hessian, or None if that is not at hand."""

    def scatter(self, point: Array, directions: Directions) -> Array | None:
        """Return the covariance of a row's gradient, or None for a likelihood."""


def exponent(grid: Grid, masses: Array, size: int) -> Array:
    """Return psi(t) = sum_x mass(x) * (exp(-i t x) - 1), of shape (size // 2 + 1,).

    The frequencies are t = 2 pi k / size, per cell. The sign is that of an FFT.
    """
    transform = fft.rfft(grid.spread(masses, size))
    return transform - transform[0]


def first_scalars(layout: Layout) -> Array:
    """Return the scalars at the first estimates: a shift of 0 and a ratio of 1."""
    if not layout.kind.is_noisy:
        return np.empty(0)
    return np.array([0.0, 1.0])[[layout.request.fit_drift, layout.request.fit_sigma]]


def scalar_floors(layout: Layout, least_variance: float) -> Array:
    """Return the scalars' lower bounds: only the ratio has one."""
    return np.where(first_scalars(layout) == 1, least_variance, -np.inf)


def drift_and_sigma(layout: Layout, scalars: Array) -> tuple[float, float]:
    """Translate the scalars into the drift and Brownian deviation of one step."""
    if not (len(scalars) and layout.kind.is_noisy):
        return layout.origin, 0.0
    is_ratio, noise = first_scalars(layout), layout.kind.noise
    shift, ratio = float(scalars @ (1 - is_ratio)), float(scalars @ is_ratio)
    return layout.origin + shift * noise, noise * ratio**0.5
