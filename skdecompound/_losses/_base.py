"""What the losses share: the exponent of a measure, and the Brownian scalars."""

from typing import Generic, TypeVar

import numpy as np
from scipy import fft

from skdecompound._binning.grid import Grid
from skdecompound._binning.layout import Layout
from skdecompound._limits import check_transform
from skdecompound._typing import Array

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


def circle_size(cells: float) -> int:
    """Return an even length, quick to transform, of at least so many cells."""
    check_transform(cells)
    return 2 * fft.next_fast_len(int(max(cells, 64)) // 2 + 1, real=True)


def angles(size: int) -> Array:
    return 2 * np.pi / size * np.arange(size // 2 + 1)


def exponent(grid: Grid, masses: Array, size: int) -> Array:
    """Return the paper's h psi at the circle's frequencies, conjugated as FFTs are."""
    transform = fft.rfft(grid.spread(masses, size))
    return transform - transform[0]


class Brownian:
    """Drift and variance as extra scalars, scaled by their first estimates."""

    def __init__(self, layout: Layout, size: int) -> None:
        deviation, theta = layout.noise / layout.grid.cell, angles(size)
        self.slopes = np.empty((0, len(theta)), dtype=complex)
        self.start = np.empty(0)
        # Rounding to cells adds a uniform error.
        self.rounding = np.sinc(theta / (2 * np.pi)) if layout.noise else 1.0
        if layout.noise:
            slopes = [-1j * deviation * theta, -((deviation * theta) ** 2) / 2]
            self.slopes = np.array(
                slopes[not layout.request.fit_drift :], dtype=complex
            )
            self.start = np.array([0.0, 1.0][not layout.request.fit_drift :])

    def floors(self, least_variance: float) -> Array:
        return np.where(self.start == 1, least_variance, -np.inf)


def drift_and_sigma(layout: Layout, scalars: Array) -> tuple[float, float]:
    """Translate the scalars into the drift and Brownian deviation of one step."""
    if not len(scalars):
        return layout.origin, 0.0
    shift = float(scalars[0]) if len(scalars) == 2 else 0.0
    return layout.origin + shift * layout.noise, layout.noise * float(
        scalars[-1]
    ) ** 0.5
