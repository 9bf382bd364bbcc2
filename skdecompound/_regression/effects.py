"""Fisher scoring for the coefficients and the dispersion, given the jump law."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skdecompound._binning.table import Table
from skdecompound._regression.design import Design, weighted_product
from skdecompound._regression.hidden import HiddenRates, Posterior
from skdecompound._regression.ridge import LEAST_PRECISION, Quadratic
from skdecompound._regression.terms import Terms, jumps_given_any, tie_long_rows
from skdecompound._typing import Array

TermsOf = Callable[[Array, Array], Terms]
LEAST_DISPERSION = 1e-6
LEAST_ERROR = 0.006  # no coefficient in standard units needs settling more finely
_MOST_DISPERSION = 100.0
_MAX_STEPS = 25
_LOG_MEANS = -50.0, 16.0
_BORROWED_ROWS = 10


class Panel(NamedTuple):
    """The rows of one fit; without ``entities``, each row is its own."""

    design: Design
    totals: Array
    weights: Array
    spans: Array
    entities: Array | None


class Effects:
    """The state of a fit: all but the jump law."""

    def __init__(
        self,
        panel: Panel,
        alphas: tuple[float | None, ...],
        dispersion: float | None,
        cancels: bool = False,
    ) -> None:
        # The rows that may hold jumps.
        self.panel, self.jumped = panel, np.flatnonzero((panel.totals != 0) | cancels)
        shown = np.flatnonzero(panel.totals)
        n, weights = panel.weights.sum(), panel.weights[shown]
        self.automatic = np.array([alpha is None for alpha in alphas])
        given = [10.0 if alpha is None else n * alpha for alpha in alphas]
        self.precisions = np.maximum(given, LEAST_PRECISION)
        if panel.design.width == 1:
            self.precisions[:] = np.inf
        self.fits_dispersion = dispersion is None
        self.dispersion = 0.3 if dispersion is None else dispersion
        self.dispersion_error = 0.0  # of its logarithm
        self.idle_size_variances: Array | None = None  # if those were turned off
        self.hidden = None
        if self.dispersion and panel.entities is None:
            rows = np.arange(len(panel.totals))
            self.hidden = HiddenRates(rows, np.ones(len(rows)), self.jumped)
        elif self.dispersion and panel.entities is not None:
            self.hidden = HiddenRates(panel.entities, panel.weights, self.jumped)

        self.coefficients = np.zeros((2, panel.design.width))
        if not len(weights):
            self.coefficients[0, 0] = -700.0
            return
        quiet = np.clip(1 - weights.sum() / n, 0.5 / (n + 1), 1 - 1e-12)
        span = Table.of(panel.spans[shown], weights).quantile(0.5)
        span = min(span, np.average(panel.spans, weights=panel.weights))
        rate = -np.log(quiet) / span
        counts = jumps_given_any(rate * panel.spans[shown])
        sizes = Table.of(np.abs(panel.totals[shown]) / counts, weights)
        clipped = np.minimum(sizes.values, sizes.quantile(0.9))
        self.coefficients[:, 0] = np.log([rate, clipped @ sizes.weights / sizes.n])

    @property
    def sizes_vary(self) -> bool:
        return bool(np.isfinite(self.precisions[1]))

    def means(self) -> Array:
        """Return each row's expected count, but for its hidden rate."""
        logs = self.panel.design.matrix @ self.coefficients[0]
        return (self.panel.spans * np.exp(logs.clip(-600, 600))).clip(
            *np.exp(_LOG_MEANS)
        )

    def log_size_factors(self) -> Array:
        return self.panel.design.matrix @ self.coefficients[1]

    def sizes(self) -> Array:
        """Return the non-zero totals over their size factors."""
        logs = self.log_size_factors()[self.jumped]
        return self.panel.totals[self.jumped] * np.exp(-logs)

    def centre_sizes(self) -> float:
        """Give the average row a size factor of one; return the log of what it had."""
        offset = np.average(self.log_size_factors(), weights=self.panel.weights)
        self.coefficients[1, 0] -= offset
        if not self.sizes_vary:
            self.coefficients[1] = 0.0
        return float(offset)

    def keep_jump_law(self) -> None:
        """Undo the size intercept's move, and let the rate make up for it as it can."""
        own, cross = self._per_jump[:2, self._octaves] @ (
            self.panel.weights * self._expected
        )
        self.coefficients[0, 0] += self.centre_sizes() * cross / own

    def climb(self, terms_of: TermsOf, scale_moves: bool, enough: float) -> None:
        """Take steps until one is shorter than so many standard errors."""
        damping, last = 1.0, np.zeros(self.coefficients.size)
        for _ in range(_MAX_STEPS):
            self.look(terms_of, scale_moves)
            self.precisions, solution = self.quadratic.tuned(
                self.precisions, self.automatic
            )
            self.covariance = solution.covariance
            step = solution.coefficients - self.quadratic.point
            pushed = self.quadratic.information @ step
            if last @ pushed < -0.5 * step @ pushed:  # it doubles back
                damping *= 0.7
            changes = self.panel.design.matrix @ step.reshape(2, -1).T
            last = step * damping / max(1.0, np.abs(changes).max() / 2)
            self.coefficients = self.coefficients + last.reshape(2, -1)
            length = step @ pushed / np.count_nonzero(solution.covariance.diagonal())
            length = min(np.sqrt(abs(length)), np.abs(step).max() / LEAST_ERROR)
            if damping * max(length, self._move_dispersion(damping)) < enough:
                break
        if self.hidden:  # whose posterior must follow the last step
            self.look(terms_of, scale_moves)

    def _move_dispersion(self, damping: float) -> float:
        if not (self.hidden and self.fits_dispersion):
            return 0.0
        step, error = self.hidden.dispersion_step(self.posterior)
        # A change of a few per cent moves no prediction, however sure it is.
        before, self.dispersion_error = self.dispersion, max(error, 0.04)
        self.dispersion = float(
            np.clip(before * np.exp(damping * step), LEAST_DISPERSION, _MOST_DISPERSION)
        )
        return abs(np.log(self.dispersion / before)) / self.dispersion_error

    def look(self, terms_of: TermsOf, scale_moves: bool) -> None:
        """Find the scores and the information here, and each entity's posterior."""
        means, jumped = self.means(), self.jumped
        self.nodes = np.ones((1, len(jumped)))
        if self.hidden:
            self.nodes = self.hidden.nodes(means, 1 / self.dispersion)
        at_nodes = (means[jumped] * self.nodes).clip(*np.exp(_LOG_MEANS))
        terms = terms_of(self.sizes(), at_nodes)
        self.posterior = Posterior._make([*np.ones((4, 1)), self.nodes])
        self.factors: Array | float = 1.0
        squares = means**2
        if self.hidden:
            self.posterior = self.hidden.posterior(terms)
            self.factors = self.posterior.means[self.hidden.codes]
            squares *= self.posterior.squares[self.hidden.codes]
        self._expected = means * self.factors
        self._octaves = np.frexp(self._expected.clip(2.0**-6))[1] + 5

        def averaged(*values: Array) -> Array:
            return np.array([(v * self.posterior.shares).sum(axis=0) for v in values])

        if scale_moves:
            terms = tie_long_rows(terms, at_nodes, self.panel.weights[jumped])
        by_rate, by_size = terms.counts - at_nodes, terms.size_scores
        scores = np.array([-self._expected, np.zeros(len(means))])
        scores[:, jumped] = averaged(by_rate, by_size)
        curvatures = averaged(at_nodes - terms.count_variances, *terms[-2:])
        self._per_jump = self._by_octave(self._expected, curvatures, None)
        self._products = squares, averaged(by_rate**2, by_rate * by_size, by_size**2)
        self.quadratic = Quadratic(
            self.coefficients.ravel(),
            ((scores * self.panel.weights) @ self.panel.design.matrix).ravel(),
            self._information(self._per_jump, scale_moves),
            scale_moves,
        )

    def score_variance(self) -> Array:
        """Return the information as the scores' own scatter shows it."""
        return self._information(
            self._by_octave(*self._products, self._per_jump), self.quadratic.scale_moves
        )

    def _by_octave(self, of_zeros: Array, of_rest: Array, prior: Array | None) -> Array:
        """Average 2 by 2 matrices, per expected jump, over rows of like rates.

        One row's own curvature is too noisy to steer by. Small groups lean on a prior.
        """
        weights, octaves, jumped = self.panel.weights, self._octaves, self.jumped
        expected = np.bincount(octaves, weights * self._expected)
        at_jumps = octaves[jumped], weights[jumped]
        of_rest = of_rest - np.outer([1, 0, 0], of_zeros[jumped])
        sums = np.array(
            [np.bincount(at_jumps[0], at_jumps[1] * v, len(expected)) for v in of_rest],
            dtype=float,
        )
        sums[0] += np.bincount(octaves, weights * of_zeros)
        borrowed = np.full(len(expected), float(_BORROWED_ROWS))
        if prior is None:
            prior = sums.sum(axis=1, keepdims=True) / expected.sum()
        else:
            borrowed *= np.maximum(2.0 ** (np.arange(len(expected)) - 5), 1)
        entries = (sums + borrowed * prior) / (expected + borrowed)
        values, vectors = np.linalg.eigh(entries[[0, 1, 1, 2]].T.reshape(-1, 2, 2))
        values = np.maximum(values, 1e-7 * np.abs(values).max(axis=1, keepdims=True))
        matrices = (vectors * values[:, None]) @ vectors.transpose(0, 2, 1)
        return matrices.reshape(-1, 4).T[[0, 1, 3]]

    def _information(self, per_jump: Array, with_sizes: bool) -> Array:
        matrix, weights = self.panel.design.matrix, self.panel.weights
        rows = per_jump.take(self._octaves, axis=1) * self._expected
        blocks = [
            weighted_product(matrix, weights * row, matrix)
            if needed
            else np.zeros((matrix.shape[1],) * 2)
            for row, needed in zip(rows, [True, with_sizes, with_sizes], strict=True)
        ]
        if self.hidden:
            # What an entity's own rate could explain tells nothing of the features.
            codes, repeats = self.hidden.codes, self.hidden.repeats
            places = codes, np.arange(len(codes))
            sums = [sparse.csr_array((repeats * r, places)) @ matrix for r in rows[:2]]
            own = np.bincount(codes, repeats * rows[0])
            shares = weights if self.panel.entities is None else 1.0
            shares = shares / (own + self.posterior.means / self.dispersion)
            for block, i, j in zip(blocks, (0, 0, 1), (0, 1, 1), strict=True):
                block -= weighted_product(sums[i], shares, sums[j])
        return np.block([blocks[:2], [blocks[1].T, blocks[2]]])
