"""Characteristic function fitting: least squares against the empirical transform.

With phi the sample's characteristic function and psi the exponent of one step,

    loss = sum_t w(t) * |r(t)|**2,    r = model - phi,    model = exp(psi).

The frequencies t are those of a real FFT, so all these have shape (size // 2 + 1,).
Since d psi / d mass(x) = exp(-i t x) - 1, one inverse FFT gives the whole gradient,

    d loss / d mass(x) = 2 * Re sum_t w * r * conj(model) * (exp(i t x) - 1),

and one more the Gauss-Newton matrix, whose symbol is w * |model|**2 (`toeplitz`).

Under noise, psi has the terms of the drift and the variance, and the model a factor
sinc(t / 2) for the rounding to cells, and others for any blur or known variance.

By default w(t) is 1 / |t|, so that each octave counts alike. Totals with neither zeros
nor several peaks tell little at high frequencies, so they take 1 / t**2. The loss is
then the Cramer distance: the integrated squared difference of the two cdfs.

Continuous jumps of both signs can cancel on the lattice, but not in the data. The
probability c = P(cell zero) - exp(-rate) is therefore moved to the two neighbouring
cells, which adds c * (cos t - 1) to r.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from skdecompound._engine.transform import Directions, angles, fft_length
from skdecompound._fitting.estimate import Estimate, Loss
from skdecompound._fitting.log_likelihood import LikelihoodLoss
from skdecompound._fitting.smooth import as_smooth, fit_smooth, possible_ranges
from skdecompound._fitting.spline import holds_spline
from skdecompound._law.measure import LevyMeasure
from skdecompound._paper.toeplitz import ToeplitzHessian
from skdecompound._sample.grid import project
from skdecompound._sample.sample import BinnedSample
from skdecompound._utils.limits import MAX_DENSE_ATOMS, check_atoms, check_transform
from skdecompound._utils.typing import Array, WeightFunction
from skdecompound.descent._minimize import Descent

CHF_STRUCTURES = ("auto", "free", "smooth")
_LEAST_FREQUENCIES = 32  # within a given range, for the sum to stand for the integral


def fit_chf(
    sample: BinnedSample,
    descent: Descent,
    masses: Array,
    frequency_range: tuple[float, float] | None = None,
    weight: WeightFunction | None = None,
    structure: str = "free",
) -> Estimate:
    """Fit the characteristic function, from these masses per step.

    Any structure but "smooth" is free: `without_zeros` settles when "auto" is not.
    """
    start = np.append(sample.carried_to_zero(masses), sample.layout.first_scalars)
    ranges = possible_ranges(sample) if structure == "smooth" else None
    loss = ChFLoss(sample, frequency_range, weight)
    if ranges is not None and holds_spline(ranges) and sample.outcomes.cells.any():
        check_atoms(len(sample.grid), MAX_DENSE_ATOMS)
        if sample.layout.kind.has_all_sizes:
            pilot = np.append(sample.pilot_masses, sample.layout.first_scalars)
            start = min(start, pilot, key=loss.value)
        smooth = fit_smooth(loss, LikelihoodLoss(sample), start, descent)
        return smooth._replace(loss_scale=smooth.loss_scale * loss.scale)
    result = descent(loss, start, loss.scalar_floors)
    free = Estimate(result, loss.scale, structure="free")
    return free if ranges is None else as_smooth(free, ranges)


def fit_chf_from(
    sample: BinnedSample,
    descent: Descent,
    measure: LevyMeasure | None,
    frequency_range: tuple[float, float] | None,
    weight: WeightFunction | None,
    structure: str,
) -> Estimate:
    """Start ChF from a measure, or from the sample's own if there is none."""
    if measure is None:
        masses = sample.empirical_masses()
    else:
        per_step = measure.masses * sample.layout.step
        masses = project(sample.grid.atoms, measure.atoms, per_step)
    return fit_chf(sample, descent, masses, frequency_range, weight, structure)


class _ChFState(NamedTuple):
    """The model, r and c at one point."""

    model: Array
    residual: Array
    cancelled: float


class ChFLoss(Loss[_ChFState]):
    """The paper's loss in units of ``scale``, with masses counted per step."""

    def __init__(
        self,
        sample: BinnedSample,
        frequency_range: tuple[float, float] | None = None,
        weight: WeightFunction | None = None,
    ) -> None:
        self.sample, self.scalar_floors = sample, sample.layout.scalar_floors(0.0)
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
        self.rounding = sample.layout.kind.rounding(theta, self.grid.cell)
        if deviation:
            check_atoms(len(self.grid), MAX_DENSE_ATOMS)
            # The exponent's slopes by drift and variance, and the error of rounding.
            slopes = np.array(
                [-1j * deviation * theta, -((deviation * theta) ** 2) / 2]
            )
            self.slopes = slopes[sample.layout.first_scalars.astype(int)]
            self.rounding *= np.exp(sample.layout.known_ratio * slopes[1].real)
        self.to_neighbours = np.cos(theta) - 1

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
            # A flat weight would inflate a sparse tail.
            decay = self.sample.layout.kind.frequency_decay
            parts /= np.abs(counts * step / high) ** decay
        if weight is not None:
            parts *= weight(counts * step)
        # On a lattice the transform is periodic, and its modulus even.
        folded = np.abs((counts + self.size // 2) % self.size - self.size // 2)
        return np.bincount(folded.astype(int), parts, self.size // 2 + 1)

    def _evaluate(self, point: Array) -> _ChFState:
        masses, scalars = point[: len(self.grid)], point[len(self.grid) :]
        power = self.grid.exponent(masses, self.size)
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
            residual += cancelled * self.to_neighbours
        return _ChFState(model, residual, cancelled)

    def value(self, point: Array) -> float:
        residual = self.state(point).residual
        return self.weights @ (residual.real**2 + residual.imag**2)

    def gradient(self, point: Array) -> Array:
        model, residual, _ = self.state(point)
        product = residual * model.conj()
        correlation = fft.irfft(self.symbol * product)
        gradient = self.grid.gather(correlation) - correlation[0]
        if self.cancels:
            by_cancelled = 2 * self.weights @ (residual.real * self.to_neighbours)
            gradient += by_cancelled * self._cancelling_slope(point)
        if len(point) == len(gradient):
            return gradient
        scalars = 2 * (self.slopes.conj() @ (self.weights * product)).real
        return np.append(gradient, scalars)

    def _cancelling_slope(self, point: Array) -> Array:
        """Return dc / d mass(x) = P(cell -x) - c, of shape (m,)."""
        model, _, cancelled = self.state(point)
        return self.grid.gather(fft.irfft(model.conj())) - cancelled

    def _hessian_of_cancelling(self, point: Array, index: Array) -> Array:
        """Return the terms of the Gauss-Newton matrix that involve c."""
        slope = self._cancelling_slope(point)[index]
        circle = fft.irfft(
            self.symbol * self.to_neighbours * self.state(point).model.conj()
        )
        cross = self.grid.gather(circle)[index] - circle[0]
        half = np.outer(cross + (self.weights @ self.to_neighbours**2) * slope, slope)
        return half + half.T

    def _exponent_slopes(self, directions: Directions) -> Array:
        """Return d psi along each column of a design, (n_directions, size // 2 + 1)."""
        assert directions.design is not None
        masses, scalars = np.split(directions.design, [len(self.grid)])
        on_cells = np.zeros((masses.shape[1], self.size))
        shares = masses.T / self.grid.n_cells
        on_cells[:, self.grid.cells] = shares.repeat(self.grid.n_cells, axis=1)
        slopes = fft.rfft(on_cells) - masses.sum(axis=0)[:, None]
        return slopes + scalars.T @ self.slopes if len(scalars) else slopes

    def _residual_slopes(self, point: Array, directions: Directions) -> Array:
        """Return dr along the same columns."""
        assert directions.design is not None
        slopes = self._exponent_slopes(directions) * self.state(point).model
        if self.cancels:
            masses = directions.design[: len(self.grid)]
            cancelled = self._cancelling_slope(point) @ masses
            slopes += np.outer(cancelled, self.to_neighbours)
        return slopes

    def information(self, point: Array, directions: Directions) -> Array:
        """Return the Gauss-Newton matrix, 2 * Re sum_t w * outer(dr, conj(dr))."""
        slopes = self._residual_slopes(point, directions) * np.sqrt(2 * self.weights)
        return slopes.view(float) @ slopes.view(float).T

    def bend(self, point: Array, directions: Directions) -> Array | None:
        """Return -2 * Re sum_t w * conj(r) * model * outer(d psi, d psi).

        Where jumps cancel, that is not all of it, and the information must serve.
        """
        if self.cancels:
            return None
        model, residual, _ = self.state(point)
        slopes = self._exponent_slopes(directions)
        weighted = slopes * (self.weights * residual.conj() * model)
        return -2 * (weighted @ slopes.T).real

    def scatter(self, point: Array, directions: Directions) -> Array:
        """Return the covariance over the rows of their parts in the gradient.

        A total x has the part -2 * Re sum_t w * dr * exp(i t x), up to a constant.
        """
        parts = fft.irfft(self.symbol * self._residual_slopes(point, directions))
        rows = parts[:, self.sample.cells]
        return np.cov(rows, aweights=self.sample.weights, ddof=0)

    def hessian(self, point: Array, index: Array) -> Array | ToeplitzHessian:
        model = self.state(point).model
        power = model.real**2 + model.imag**2
        atoms = index[index < len(self.grid)]
        toeplitz = ToeplitzHessian(fft.irfft(self.symbol * power), self.grid, atoms)
        if len(atoms) == len(index):
            hessian = toeplitz.cheapest_form()
            # On a grid fine enough for an operator, c is negligible.
            if self.cancels and isinstance(hessian, np.ndarray):
                hessian += self._hessian_of_cancelling(point, index)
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
