"""Characteristic function fitting: least squares against the empirical transform."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from skdecompound._binning.sample import BinnedSample
from skdecompound._engine.transform import angles, fft_length
from skdecompound._limits import MAX_DENSE_ATOMS, check_atoms, check_transform
from skdecompound._losses._base import Loss, exponent, first_scalars
from skdecompound._losses._toeplitz import ToeplitzHessian
from skdecompound._typing import Array, WeightFunction

_LEAST_FREQUENCIES = 32


class _State(NamedTuple):
    model: Array
    residual: Array
    cancelled: float


class ChFLoss(Loss[_State]):
    """The paper's loss in units of ``scale``, with masses counted per step."""

    def __init__(
        self,
        sample: BinnedSample,
        frequency_range: tuple[float, float] | None = None,
        weight: WeightFunction | None = None,
    ) -> None:
        self.grid, self.cancels = sample.grid, sample.layout.cancels
        size = 2.0 * sample.span + 1
        if frequency_range is not None:
            width = (frequency_range[1] - frequency_range[0]) * self.grid.cell
            size = max(size, 2 * np.pi * _LEAST_FREQUENCIES / width)
            check_transform(
                max(size, size * width / np.pi),
                "Give a frequency_range nearer to (0, pi / grid_spacing)",
            )
        self.size = fft_length(size)
        self.empirical = fft.rfft(sample.histogram(self.size))
        theta, deviation = angles(self.size), sample.layout.kind.noise / self.grid.cell
        self.rounding: Array | float = 1.0
        if deviation:
            check_atoms(len(self.grid), MAX_DENSE_ATOMS)
            # The exponent's slopes by drift and variance, and the error of rounding.
            slopes = np.array(
                [-1j * deviation * theta, -((deviation * theta) ** 2) / 2]
            )
            self.slopes = slopes[first_scalars(sample.layout).astype(int)]
            self.rounding = np.sinc(theta / (2 * np.pi))
        self.unfolding = np.cos(theta) - 1

        quadrature = self._quadrature(frequency_range, weight)
        jump_share = max(1 - sample.quiet_share, 1 / sample.n)
        self.scale = quadrature.sum() * (1.0 if deviation else jump_share)
        self.weights = quadrature / self.scale
        # What irfft needs to return the plain sum over the frequencies.
        self.symbol = self.weights * self.size
        self.symbol[-1] *= 2

    def _quadrature(
        self, frequency_range: tuple[float, float] | None, weight: WeightFunction | None
    ) -> Array:
        """Return each frequency's part of the integral, omega included."""
        step = 2 * np.pi / (self.size * self.grid.cell)
        low, high = frequency_range or (0.0, np.pi / self.grid.spacing)
        counts = np.arange(np.rint(low / step), np.rint(high / step) + 1)
        counts = counts[counts != 0]
        parts = np.minimum((counts + 0.5) * step, high) - np.maximum(
            (counts - 0.5) * step, low
        )
        parts = parts.clip(0)
        if frequency_range is None:
            # Each octave counts alike; a flat weight would inflate a sparse tail.
            parts /= np.abs(counts * step / high)
        if weight is not None:
            parts *= weight(counts * step)
        # On a lattice the transform is periodic, and its modulus even.
        folded = np.abs((counts + self.size // 2) % self.size - self.size // 2)
        return np.bincount(folded.astype(int), parts, self.size // 2 + 1)

    def _evaluate(self, point: Array) -> _State:
        masses, scalars = point[: len(self.grid)], point[len(self.grid) :]
        power = exponent(self.grid, masses, self.size)
        if len(scalars):
            power += scalars @ self.slopes
        model = np.exp(power) * self.rounding
        residual, cancelled = model - self.empirical, 0.0
        if self.cancels:
            # Continuous jumps that cancel on the lattice leave a total beside zero.
            at_zero = (
                2 * model.real.sum() - model[0].real - model[-1].real
            ) / self.size
            cancelled = at_zero - np.exp(-masses.sum())
            residual += cancelled * self.unfolding
        return _State(model, residual, cancelled)

    def value(self, point: Array) -> float:
        residual = self.state(point).residual
        return self.weights @ (residual.real**2 + residual.imag**2)

    def gradient(self, point: Array) -> Array:
        model, residual, _ = self.state(point)
        product = residual * model.conj()
        correlation = fft.irfft(self.symbol * product)
        gradient = self.grid.gather(correlation) - correlation[0]
        if self.cancels:
            pull = 2 * self.weights @ (residual.real * self.unfolding)
            gradient += pull * self._cancelling_slope(point)
        if len(point) == len(gradient):
            return gradient
        scalars = 2 * (self.slopes.conj() @ (self.weights * product)).real
        return np.append(gradient, scalars)

    def _cancelling_slope(self, point: Array) -> Array:
        model, _, cancelled = self.state(point)
        return self.grid.gather(fft.irfft(model.conj())) - cancelled

    def _bend_from_cancelling(self, point: Array, index: Array) -> Array:
        slope = self._cancelling_slope(point)[index]
        circle = fft.irfft(
            self.symbol * self.unfolding * self.state(point).model.conj()
        )
        cross = self.grid.gather(circle)[index] - circle[0]
        half = np.outer(cross + (self.weights @ self.unfolding**2) * slope, slope)
        return half + half.T

    def hessian(self, point: Array, index: Array) -> Array | ToeplitzHessian:
        model = self.state(point).model
        power = model.real**2 + model.imag**2
        atoms = index[index < len(self.grid)]
        toeplitz = ToeplitzHessian(fft.irfft(self.symbol * power), self.grid, atoms)
        if len(atoms) == len(index):
            hessian = toeplitz.cheapest_form()
            # On a grid fine enough for an operator, cancelling hardly bends the loss.
            if self.cancels and isinstance(hessian, np.ndarray):
                hessian += self._bend_from_cancelling(point, index)
            return hessian
        slopes = self.slopes[index[len(atoms) :] - len(self.grid)]
        border = np.array(
            [
                self.grid.gather(circle)[atoms] - circle[0]
                for circle in fft.irfft(self.symbol * power * slopes)
            ]
        )
        corner = 2 * ((slopes * (self.weights * power)) @ slopes.conj().T).real
        return np.block([[toeplitz.written_out(), border.T], [border, corner]])
