"""The mean negative log-likelihood of the binned sample."""

from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.linalg import lapack

from skdecompound._binning.sample import BinnedSample
from skdecompound._limits import check_transform
from skdecompound._losses._base import Brownian, Loss, angles, circle_size, exponent
from skdecompound._typing import Array

# Above the transform's rounding noise. A row this unlikely no longer steers the fit.
_LEAST_PROBABILITY = 1e-11
# A normal curve narrower than about 1.5 cells would ring in the transform.
_LEAST_CELL_VARIANCE = 2.25


@dataclass
class _State:
    spectra: Array  # one row for each exposure class
    laws: Array
    probabilities: Array  # one for each occupied cell
    inverse: Array
    gradient: Array | None = None


class LikelihoodLoss(Loss[_State]):
    """Masses are counted per step; the Brownian scalars, if any, follow them."""

    def __init__(self, sample: BinnedSample) -> None:
        self.sample, self.grid = sample, sample.grid
        self.size = circle_size(sample.span + min(2 * sample.span, sample.span + 64))
        check_transform(self.size * len(sample.spans))
        self.shares = sample.weights / sample.n
        self.row_spans = sample.spans[sample.classes]
        self.place = sample.classes * self.size + sample.cells % self.size

        self.brownian = Brownian(sample.layout, self.size)
        self.blur, self.scalar_floors = self.brownian.rounding, np.empty(0)
        if sample.layout.noise:
            variances = (sample.layout.noise / self.grid.cell) ** 2 * sample.spans
            padding = (4 * _LEAST_CELL_VARIANCE - variances).clip(0)
            self.blur = self.blur * np.exp(
                np.outer(padding, -(angles(self.size) ** 2) / 2)
            )
            least = _LEAST_CELL_VARIANCE / (variances + padding).min()
            self.scalar_floors = self.brownian.floors(least)

        # Continuous jumps that cancel on the lattice leave a total beside zero.
        beside = np.abs(sample.cells) <= (1 if sample.layout.cancels else -1)
        self.folded = np.flatnonzero(beside)
        self.fold = np.where(sample.cells[beside] == 0, -1.0, 0.5)

    def _evaluate(self, point: Array) -> _State:
        masses, scalars = point[: len(self.grid)], point[len(self.grid) :]
        power = exponent(self.grid, masses, self.size)
        if len(scalars):
            power += scalars @ self.brownian.slopes
        spectra = np.exp(self.sample.spans[:, None] * power)
        if len(scalars):
            spectra *= self.blur
        laws = fft.irfft(spectra)
        probabilities = laws.take(self.place)
        if len(self.folded):
            cancelled = self._cancelled(laws, masses)
            probabilities[self.folded] += (
                self.fold * cancelled[self.sample.classes[self.folded]]
            )
        possible = probabilities > _LEAST_PROBABILITY
        probabilities = np.maximum(probabilities, _LEAST_PROBABILITY)
        return _State(spectra, laws, probabilities, possible / probabilities)

    def value(self, point: Array) -> float:
        return -float(self.shares @ np.log(self.state(point).probabilities))

    def impossible(self, point: Array) -> Array:
        """Mark the occupied cells that the model all but rules out."""
        return self.state(point).inverse == 0

    def cell_laws(self, point: Array) -> tuple[int, Array]:
        """Return the lowest cell, and each class's probabilities from there up."""
        laws = self.state(point).laws.clip(0)
        if self.sample.layout.cancels:
            cancelled = self._cancelled(laws, point[: len(self.grid)])
            laws[:, [-1, 0, 1]] += np.outer(cancelled, [0.5, -1.0, 0.5])
        below = -min(self.sample.extent[0], self.grid.extent[0])
        low = -below * self.size // self.sample.span
        low = max(low, self.sample.extent[1] + 1 - self.size)
        return low, np.roll(laws, -low, axis=1)

    def _cancelled(self, laws: Array, masses: Array) -> Array:
        return laws[:, 0] - np.exp(-masses.sum() * self.sample.spans)

    def _pulls(self, state: _State, row_factors: Array) -> Array:
        """Correlate row factors over probabilities with each class's law, and sum."""
        ratios = row_factors * state.inverse
        circles = np.zeros(state.laws.shape)
        circles.flat[self.place] = ratios
        if len(self.folded):
            np.add.at(
                circles[:, 0],
                self.sample.classes[self.folded],
                self.fold * ratios[self.folded],
            )
        return (fft.rfft(circles) * state.spectra.conj()).sum(axis=0)

    def gradient(self, point: Array) -> Array:
        state = self.state(point)
        if state.gradient is None:
            exposed = self.shares * self.row_spans
            pulls = self._pulls(state, exposed)
            level = exposed @ (state.inverse > 0)
            state.gradient = level - self.grid.gather(fft.irfft(pulls))
            if len(point) > len(self.grid):
                scalars = -fft.irfft(pulls * self.brownian.slopes.conj())[:, 0]
                state.gradient = np.append(state.gradient, scalars)
        return state.gradient

    def scores(self, point: Array, index: Array) -> Array:
        """Return the derivatives of each occupied cell's log-probability."""
        state, atoms = self.state(point), index[index < len(self.grid)]
        sample = self.sample
        scores = self.grid.shifted(state.laws, sample.classes, sample.cells, atoms)
        if len(self.folded):
            classes = sample.classes[self.folded]
            at_zero = self.grid.shifted(state.laws, classes, 0 * classes, atoms)
            scores[self.folded] += self.fold[:, None] * at_zero
        scores -= state.probabilities[:, None]
        if len(atoms) < len(index):
            slopes = self.brownian.slopes[index[len(atoms) :] - len(self.grid)]
            columns = [
                fft.irfft(state.spectra * slope).take(self.place) for slope in slopes
            ]
            scores = np.column_stack([scores, *columns])
        scores *= (self.row_spans * state.inverse)[:, None]
        return scores

    def hessian(self, point: Array, index: Array) -> Array:
        scores = self.scores(point, index) * np.sqrt(self.shares)[:, None]
        outer = scores.T @ scores
        if len(point) > len(self.grid):
            return outer
        # The exact Hessian converges faster, if the model is wrong by far, but it need
        # not be convex.
        bend = self.bend(point, index)
        for share in (1.0, 0.5):
            if not lapack.dpotrf(0.98 * outer - share * bend)[1]:
                return outer - share * bend
        return outer

    def bend(self, point: Array, index: Array) -> Array:
        """Return the mean second derivative of a probability, over that probability."""
        state, squared = self.state(point), self.shares * self.row_spans**2
        circle = fft.irfft(self._pulls(state, squared))
        one_more = self.grid.gather(circle)[index] - squared @ (state.inverse > 0) / 2
        return self.grid.at_sums(circle, index) - one_more - one_more[:, None]

    def step_limit(self, point: Array, direction: Array) -> float:
        """Let no probability fall by over nine tenths: it would only double back."""
        state = self.state(point)
        power = exponent(self.grid, direction[: len(self.grid)], self.size)
        change = fft.irfft(state.spectra * power).take(self.place) * self.row_spans
        # The chance of zero is an exponential, which no step can use up.
        steepest = (change * state.inverse)[self.sample.cells != 0].min(initial=0.0)
        return 0.9 / max(-steepest, 0.9)

    def expectation_maximisation(self, point: Array, n_steps: int) -> Array:
        """Rescale each mass to its expected count: slow to finish, but a sure start."""
        point, exposure = point.copy(), self.shares @ self.row_spans
        for _ in range(n_steps):
            slope = self.gradient(point)[: len(self.grid)]
            point[: len(self.grid)] *= (1 - slope / exposure).clip(0)
        return point
