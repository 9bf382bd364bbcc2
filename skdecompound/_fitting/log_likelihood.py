"""The mean negative log-likelihood of the binned sample.

Outcome i has the share w_i of the rows, and the engine gives its probability p_i:

    loss     = -sum_i w_i * log(p_i)
    gradient = -sum_i w_i * p_i' / p_i
    Hessian  = sum_i w_i * outer(p_i', p_i') / p_i**2 - sum_i w_i * p_i'' / p_i

The Hessian's first sum is the `information`, as the outer product of the scores
estimates it (BHHH). Its second, the `bend`, has mean zero if the model is right. Arrays
over outcomes have the shape (n_outcomes,). Each p_i has a floor of 1e-11, at which the
outcome counts as impossible and adds nothing to the derivatives.

Where a row's count is known, p_i is the probability given that count, and the count has
a term of its own. Let r be the rate of all jumps: the masses' sum, plus the rate of nil
jumps. A row of span t and count k adds to the log-likelihood, up to a constant,

    k * log(r * t) - (k + 1 / d) * log(1 + d * r * t),

for the dispersion d. At d = 0 the second term is r * t, and r is then the counts' sum
over the spans', however the counts are really distributed.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from skdecompound._engine.count_laws import (
    CountLaw,
    GammaPoisson,
    KnownCount,
    Poisson,
    Stacked,
)
from skdecompound._engine.engine import Diffusion, Engine, Evaluation, Jumps
from skdecompound._engine.intervals import engine_of
from skdecompound._engine.projection import Sizes
from skdecompound._engine.transform import Directions
from skdecompound._fitting.estimate import Loss
from skdecompound._sample.known_counts import log_count
from skdecompound._sample.outcomes import Outcomes
from skdecompound._sample.pilot import KnownCounts
from skdecompound._sample.records import bounds_in_cells
from skdecompound._sample.sample import BinnedSample
from skdecompound._utils.intervals import moved
from skdecompound._utils.typing import Array

_LEAST_RATE = 1e-100  # keeps a trial step to no mass at all from dividing by zero
# Above the transform's rounding noise. A row this unlikely no longer steers the fit.
LEAST_PROBABILITY = 1e-11
_PRECISION = 17.0  # what wraps around, exp(-17), is less than one row in ten million
_ROUNDING_VARIANCE = 1 / 12  # of a uniform error, from rounding to cells


def count_law(sample: BinnedSample) -> CountLaw:
    """Return the law of each class's count, at the pilot's share of nil jumps."""
    if (known := sample.known) is None:
        return Poisson(sample.spans)
    counts, nil_share, dispersion = known.of_classes, known.nil_share, known.dispersion
    spans, own = np.split(sample.spans, [len(sample.spans) - len(counts)])
    unknown: CountLaw = Poisson(spans)
    if dispersion:
        unknown = GammaPoisson(spans, np.full(len(spans), 1 / dispersion))
    return Stacked.of(unknown, KnownCount(own, counts, np.full(len(own), nil_share)))


class CountTerm:
    """Minus the sum above over the sample's rows, as a function of the point.

    With counts there is no Brownian part, so r is the sum of the whole point.
    """

    def __init__(self, known: KnownCounts, n_rows: float) -> None:
        self.spans, self.counts = known.spans, known.means
        self.shares, self.dispersion = known.weights / n_rows, known.dispersion

    def _means(self, point: Array) -> tuple[float, Array]:
        rate = max(float(point.sum()), _LEAST_RATE)
        return rate, rate * self.spans

    def value(self, point: Array) -> float:
        """Return the term, less its value at means that equal the counts."""
        fitted, best = (
            log_count(self.counts, means, self.dispersion)
            for means in (self._means(point)[1], self.counts)
        )
        return float(self.shares @ (best - fitted))

    def slope(self, point: Array) -> float:
        """Return the derivative by r."""
        rate, means = self._means(point)
        residuals = (means - self.counts) / (1 + self.dispersion * means)
        return float(self.shares @ residuals / rate)

    def information(self, point: Array) -> float:
        """Return the second derivative by log r, over the square of r."""
        (rate, means), d = self._means(point), self.dispersion
        curvatures = means * (1 + d * self.counts) / (1 + d * means) ** 2
        return float(self.shares @ curvatures / rate**2)


@dataclass
class _LikelihoodState:
    """The engine's answer at one point; ``inverse`` is 1 / p, or zero at the floor."""

    evaluation: Evaluation
    probabilities: Array  # one for each outcome
    inverse: Array
    gradient: Array | None = None


def engine_for(sample: BinnedSample, outcomes: Outcomes, pilot: Array) -> Engine:
    """Build the engine for a sample's grid and spans, and for points near the pilot."""
    layout, grid = sample.layout, sample.grid
    margin, diffusion = 0.5 * ~grid.exact, None
    if deviation := layout.kind.noise / grid.cell:
        is_variance = layout.first_scalars
        variances = _variances(sample)
        padding = layout.kind.padding(variances, grid.cell) + _ROUNDING_VARIANCE
        padding += layout.known_ratio * variances
        diffusion = Diffusion(
            deviation * (1 - is_variance), deviation**2 * is_variance, padding
        )
    sizes = Sizes(grid.first - margin, grid.last + margin)
    has_nil = bool(len(sample.first_nil_rate))
    jumps = Jumps(
        sizes, grid.exact, layout.sums, pilot, layout.cancels, diffusion, has_nil
    )
    return engine_of(jumps, outcomes, count_law(sample), _PRECISION)


def truncation_in_cells(sample: BinnedSample) -> Array:
    """Return the bounds of the totals that are recorded, of shape (n_classes, 2)."""
    layout = sample.layout
    bounds = np.tile(
        [moved(layout.request.truncation, 1), np.inf], (len(sample.spans), 1)
    )
    drifts = layout.origin * sample.spans[:, None]
    return bounds_in_cells(layout.kind, bounds, drifts, sample.grid.cell)


def _variances(sample: BinnedSample) -> Array:
    """Return each class's Brownian variance at the first estimate, in squared cells."""
    return sample.layout.kind.variance_in(sample.grid.cell) * sample.spans


class LikelihoodLoss(Loss[_LikelihoodState]):
    """The loss above, at a point: the masses per step, then any scalars.

    Attributes
    ----------
    shares : ndarray of shape (n_outcomes,)
        The w_i.
    first_scalars, scalar_floors : ndarray of shape (n_scalars,)
        Where the scalars start, and their lower bounds.
    """

    def __init__(self, sample: BinnedSample) -> None:
        self.sample, self.grid = sample, sample.grid
        self.shares = sample.weights / sample.n
        self.first_scalars = np.append(
            sample.layout.first_scalars, sample.first_nil_rate
        )
        self.scalar_floors = np.append(
            variance_floors(sample), 0 * sample.first_nil_rate
        )
        self.count_term = sample.known and CountTerm(sample.known, sample.n)
        pilot = np.append(sample.pilot_masses, self.first_scalars)
        self.engine = engine_for(sample, sample.outcomes, pilot)

    def _evaluate(self, point: Array) -> _LikelihoodState:
        evaluation = self.engine.evaluate(point)
        possible = evaluation.values > LEAST_PROBABILITY
        probabilities = np.where(possible, evaluation.values, LEAST_PROBABILITY)
        return _LikelihoodState(evaluation, probabilities, possible / probabilities)

    def value(self, point: Array) -> float:
        value = -float(self.shares @ np.log(self.state(point).probabilities))
        return value + self.count_term.value(point) if self.count_term else value

    def impossible(self, point: Array) -> Array:
        """Mark the outcomes that the model all but rules out."""
        return self.state(point).inverse == 0

    def gradient(self, point: Array) -> Array:
        state = self.state(point)
        if state.gradient is None:
            state.gradient = -self.engine.gradient(
                state.evaluation, self.shares * state.inverse
            )
            if self.count_term:
                state.gradient += self.count_term.slope(point)
        return state.gradient

    def scores(self, point: Array, directions: Directions) -> Array:
        """Return the derivatives of each outcome's log-probability."""
        state = self.state(point)
        return (
            self.engine.jacobian(state.evaluation, directions) * state.inverse[:, None]
        )

    def information(self, point: Array, directions: Directions) -> Array:
        """Return the mean outer product of the scores."""
        scores = self.scores(point, directions) * np.sqrt(self.shares)[:, None]
        return scores.T @ scores + self.count_information(point, directions)

    def scatter(self, point: Array, directions: Directions) -> None:
        """Return None, since the scores' covariance is the information."""

    def count_information(self, point: Array, directions: Directions) -> Array | float:
        """Return what the known counts tell of the rate, which the scores leave out."""
        if not self.count_term:
            return 0.0
        slopes = directions.slopes(np.ones(len(point)))
        return self.count_term.information(point) * np.outer(slopes, slopes)

    def bend(self, point: Array, directions: Directions) -> Array | None:
        """Return the mean second derivative of a probability, over that probability.

        With known counts, only the part from dividing the masses by their sum is kept.
        That is all of it for a row of one jump.
        """
        state = self.state(point)
        if self.count_term:
            is_known = self.engine.counts.is_known[self.sample.classes]
            weights = self.shares * state.inverse * is_known
            slopes = directions.slopes(self.engine.gradient(state.evaluation, weights))
            cross = np.outer(slopes, directions.slopes(np.ones(len(point))))
            return -(cross + cross.T) / (point.sum() or 1.0)
        return self.engine.hessian(
            state.evaluation, self.shares * state.inverse, directions
        )

    def hessian(self, point: Array, index: Array) -> Array:
        """Return the Hessian on these coordinates, or else the information."""
        outer = self.information(point, Directions(index))
        # The exact Hessian needs fewer steps, but it is not always positive definite.
        bend = self.bend(point, Directions(index))
        if bend is not None and not lapack.dpotrf(outer - bend)[1]:
            return outer - bend
        return outer

    def expected_masses(self, point: Array) -> tuple[Array, float]:
        """Return the masses expected given the totals, and the time behind a row.

        By Fisher's identity, a row's expected number of jumps of size j is
        ``nu_j * (span + d log(p) / d nu_j)``, where p includes the probability of a
        known count. That is exact for Poisson counts. The time is the mean span, in
        which an impossible row counts as zero.
        """
        masses = slice(len(self.grid))
        exposures = self.engine.counts.spans
        possible = ~self.impossible(point)
        time = float(self.shares @ (exposures[self.sample.classes] * possible))
        growth = 1 - self.gradient(point)[masses] / (time or 1.0)
        return point[masses] * growth.clip(0), time

    def after_em(self, point: Array, steps: int) -> Array:
        """Bring the masses to the right order of size, by a few steps of EM.

        A Newton step can at most double a mass that is too small, and empties one that
        is over twice too large. EM has neither fault, and needs no Hessian.
        """
        for _ in range(steps):
            point = np.append(self.expected_masses(point)[0], point[len(self.grid) :])
        return point


def variance_floors(sample: BinnedSample) -> Array:
    """Return the scalars' lower bounds, which keep the noise wider than a cell."""
    layout = sample.layout
    least = layout.kind.least_ratio(_variances(sample), sample.grid.cell)
    return layout.scalar_floors(least)
