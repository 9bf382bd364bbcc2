"""Convolution fitting: match the law of two steps with the series that predicts it.

With phi the sample's characteristic function and psi the exponent of one step, two
steps have the transform phi * exp(psi). CoF cuts that series after k terms:

    series = phi * (1 + psi + ... + psi**k / k!),
    pairs  = (n * phi(t)**2 - phi(2 t)) / (n - 1),
    loss   = sum_y omega(y) * r(y)**2.

``pairs`` is the transform of the sums of two different rows, or phi**2 under fractional
weights. The residual r is the difference of the two distribution functions. It has
shape (size,), one value for each cell y, and the transforms (size // 2 + 1,).

If D is the distribution function of the series cut after k - 1 terms, then

    d r(y) / d mass(x) = D(y - x) - D(y).

So the gradient is one correlation. Without a weight omega the Gauss-Newton matrix is
of Toeplitz form (`toeplitz`).
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, special

from skdecompound._engine.transform import angles, fft_length
from skdecompound._fitting.estimate import Estimate, Loss
from skdecompound._paper.toeplitz import ToeplitzHessian
from skdecompound._sample.sample import BinnedSample
from skdecompound._utils.limits import MAX_DENSE_ATOMS, check_atoms
from skdecompound._utils.typing import Array, WeightFunction
from skdecompound.descent._minimize import Descent

_ROWS_AT_ONCE = 2048  # of the weighted Jacobian: a budget of memory
_LEAST_REACH = 256  # cells; so short a transform costs nothing
_LEAST_SHARE = 1e-9  # of each cell in the mean weight, which is then never zero


def fit_cof(
    sample: BinnedSample,
    descent: Descent,
    k: int | None,
    weight: WeightFunction | None = None,
) -> Estimate:
    """Fit the convolution series of k terms, from the zero measure."""
    loss = CoFLoss(sample, k, weight)
    return Estimate(descent(loss, np.zeros(len(sample.grid))), loss.scale)


class _CoFState(NamedTuple):
    """What value, gradient and Hessian share at one point."""

    residual: Array  # of the distribution functions, from the lowest cell up
    slope: Array  # the transform of the sample times the series' derivative


class CoFLoss(Loss[_CoFState]):
    """The paper's loss in units of ``scale``, with masses counted per step."""

    def __init__(
        self, sample: BinnedSample, k: int | None, weight: WeightFunction | None = None
    ) -> None:
        self.grid, self.k = sample.grid, k
        low, high = (
            _padded(total, atom, k)
            for total, atom in zip(sample.extent, self.grid.extent, strict=True)
        )
        self.size = fft_length(max(high - low + 1, 2 * sample.span + 1))
        # The first cell of the periodic array: spare cells go to both sides pro rata.
        self.low = low - (self.size - 1 - high + low) * -low // (high - low)
        histogram = sample.histogram(self.size)
        self.transform = fft.rfft(histogram)
        self.pairs = self.transform**2
        if sample.n >= 2 and np.all(sample.weights == np.rint(sample.weights)):
            doubled = np.bincount(
                2 * sample.cells % self.size, sample.weights, self.size
            )
            self.pairs = (sample.n * self.pairs - fft.rfft(doubled) / sample.n) / (
                sample.n - 1
            )

        # The factor brings the loss to order one, whatever the cell and the rate.
        cells_per_jump = max(1.0, sample.layout.pilot.typical_size / self.grid.cell)
        self.factor = 1 / (cells_per_jump * max(1 - sample.quiet_share, 1 / sample.n))
        self.omega: Array | None = None
        self.scale = self.grid.cell / self.factor
        if weight is not None:
            check_atoms(len(self.grid), MAX_DENSE_ATOMS)
            middles = (self.low + 0.5 + np.arange(self.size)) * self.grid.cell
            # A sum of two totals holds the drift twice.
            omega = np.asarray(weight(middles + 2 * sample.layout.origin))
            where_it_counts = (
                np.roll(fft.irfft(self.pairs), -self.low).clip(0) + _LEAST_SHARE
            )
            typical = np.average(omega, weights=where_it_counts)
            self.omega, self.scale = omega / typical, self.scale * typical

    def _cumulate(self, transform: Array) -> Array:
        circle = fft.irfft(transform)
        return np.concatenate([circle[self.low :], circle[: self.low]]).cumsum()

    def _evaluate(self, point: Array) -> _CoFState:
        series, derivative = _exponential_series(
            self.grid.exponent(point, self.size), self.k
        )
        residual = self._cumulate(self.transform * series - self.pairs)
        return _CoFState(residual, self.transform * derivative)

    def _weighted(self, residual: Array) -> Array:
        return residual if self.omega is None else residual * self.omega

    def value(self, point: Array) -> float:
        residual = self.state(point).residual
        return self.factor * (residual @ self._weighted(residual))

    def gradient(self, point: Array) -> Array:
        residual, slope = self.state(point)
        above = self._weighted(residual)[::-1].cumsum()[::-1]
        circle = np.concatenate([above[-self.low :], above[: -self.low]])
        correlation = fft.irfft(fft.rfft(circle) * slope.conj())
        return 2 * self.factor * (self.grid.gather(correlation) - correlation[0])

    def hessian(self, point: Array, index: Array) -> Array | ToeplitzHessian:
        slope = self.state(point).slope
        if self.omega is not None:
            return self._weighted_hessian(self._cumulate(slope), self.omega, index)
        symbol = np.abs(slope) ** 2
        symbol[1:] /= (2 * np.sin(angles(self.size)[1:] / 2)) ** 2
        symbol[0] = 0.0
        # The parabola is the limit at frequency zero: a difference of means.
        kernel = fft.irfft(symbol) - np.arange(self.size) ** 2.0 / (2 * self.size)
        return ToeplitzHessian(
            2 * self.factor * kernel, self.grid, index
        ).cheapest_form()

    def _weighted_hessian(self, cdf: Array, omega: Array, index: Array) -> Array:
        margin = np.ones(self.size)
        padded = np.concatenate([cdf, margin, 0 * margin])[None]
        hessian = np.zeros((len(index), len(index)))
        rows = np.flatnonzero(omega)
        for at in np.array_split(rows, 1 + len(rows) // _ROWS_AT_ONCE):
            jacobian = self.grid.shifted(padded, 0 * at, at, index) - cdf[at, None]
            jacobian *= np.sqrt(omega[at, None])
            hessian += jacobian.T @ jacobian
        return 2 * self.factor * hessian


def _padded(total: int, atom: int, k: int | None) -> int:
    """Return how far to one side of zero the series and the pair sums reach.

    Up to k = 3 this is exact. Later terms add up to the law of two steps, which has
    next to no mass further out.
    """
    side, total, atom = np.sign(total + atom), abs(total), abs(atom)
    likely = max(total + max(total, atom) + 2 * atom, _LEAST_REACH * bool(atom))
    exact = np.inf if k is None else total + k * atom
    return int(side * max(2 * total, min(exact, likely)))


def _exponential_series(z: Array, k: int | None) -> tuple[Array, Array]:
    """Return the Taylor polynomial of exp of degree k, and its derivative."""
    # The terms left out add at most exp(|z|) * P(Poisson(|z|) > k).
    reach = np.abs(z).max()
    if k is None or special.pdtrc(k, reach) < np.finfo(float).eps * np.exp(-reach):
        whole = np.exp(z)
        return whole, whole
    derivative, term = np.zeros_like(z), np.ones_like(z)
    for order in range(1, k + 1):
        derivative += term
        term *= z * (1 / order)
    return derivative + term, derivative


def truncation_bound(jumps_per_step: float, k: int | None) -> float:
    """Bound what the terms after the k-th add to the distribution function."""
    if k is None:
        return 0.0
    with np.errstate(over="ignore"):
        twice = 2 * jumps_per_step
        return float(np.exp(twice) * special.pdtrc(k, twice) / 2)
