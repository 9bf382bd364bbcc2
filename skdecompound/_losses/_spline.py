"""The penalised likelihood of a Levy density whose logarithm is a spline."""

from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import lapack

from skdecompound._engine.probabilities import Directions
from skdecompound._losses._base import Loss
from skdecompound._losses._likelihood import LikelihoodLoss
from skdecompound._typing import Array

_DEGREE = 3
_LARGEST_LOG_STEP = 3.0
_STALE, _MAX_USES = 0.2, 4


class SplineBasis(NamedTuple):
    """Log masses of ``atoms`` are ``offset + design @ coefficients``.

    The first ``n_free`` coefficients, which span the polynomials, are not penalised.
    The roughness is the sum of squares of the others. Each atom in ``own`` has a mass
    of its own besides.
    """

    atoms: Array
    offset: Array
    design: Array
    n_free: int
    own: Array


def spline_design(positions: Array, knots: Array, order: int) -> Array:
    """Return the design matrix for a penalty on the derivative of this order."""
    padded = np.concatenate([[knots[0]] * _DEGREE, knots, [knots[-1]] * _DEGREE])
    splines = BSpline(padded, np.eye(len(padded) - _DEGREE - 1), _DEGREE)
    # Two Gauss points an interval integrate the squared derivative exactly.
    widths = np.diff(knots)
    nodes = knots[:-1] + widths * (0.5 + np.array([[-0.5], [0.5]]) / np.sqrt(3))
    root = splines(nodes.ravel(), order) * np.sqrt(np.tile(widths, 2) / 2)[:, None]
    _, strengths, directions = np.linalg.svd(root)
    rank = root.shape[1] - order
    rough = splines(positions) @ (directions[:rank].T / strengths[:rank])
    polynomials = np.linalg.qr(np.vander(positions, order, increasing=True))[0]
    rough -= polynomials @ (polynomials.T @ rough)
    return np.hstack([polynomials * np.sqrt(len(positions)), rough])


class _State:
    def __init__(self, logs: Array, whole: Array) -> None:
        self.logs, self.whole = logs, whole
        self.masses = np.exp(np.minimum(logs, 30.0))


class _Curvature:
    """The likelihood's second derivatives at one point."""

    def __init__(
        self, likelihood: LikelihoodLoss, whole: Array, moves: Directions, logs: Array
    ) -> None:
        self.logs, self.information = logs, likelihood.information(whole, moves)
        self.bend = cache(partial(likelihood.bend, whole, moves))
        self.uses = 0


class SplineLoss(Loss[_State]):
    """A point is the spline's coefficients, the own masses, then Brownian scalars."""

    def __init__(self, likelihood: LikelihoodLoss, basis: SplineBasis) -> None:
        self.likelihood, self.basis = likelihood, basis
        self.n_coefficients = basis.design.shape[1]
        scalars = len(likelihood.grid) + np.arange(len(likelihood.scalar_floors))
        self.size = len(likelihood.grid) + len(scalars)
        self.direct = np.append(basis.own, scalars)
        self.floors = np.concatenate(
            [
                np.full(self.n_coefficients, -np.inf),
                np.zeros(len(basis.own)),
                likelihood.scalar_floors,
            ]
        )
        self._kept: _Curvature | None = None
        # Half a row of zero keeps the rate finite, where the totals show none.
        sample = likelihood.sample
        self._toll = 0.0 if sample.quiet_share else 0.5 * sample.spans.min() / sample.n
        self.rough = slice(basis.n_free, self.n_coefficients)
        # A faint ridge keeps the polynomial finite when the data sit at one size.
        self.penalty = np.zeros(len(self.floors))
        self.penalty[: basis.n_free] = 1e-6 / likelihood.sample.n

    def with_tilt(self, point: Array) -> tuple["SplineLoss", Array]:
        """Add the size itself as a free term: the fit then has the totals' own mean."""
        basis, at = self.basis, self.basis.n_free
        sizes = self.likelihood.grid.atoms[basis.atoms]
        design = np.insert(basis.design, at, sizes / np.abs(sizes).max(), axis=1)
        loss = SplineLoss(self.likelihood, basis._replace(design=design, n_free=at + 1))
        # A faint ridge keeps a lone total from becoming a spike.
        loss.penalty = np.insert(self.penalty, at, 1e-4 / self.likelihood.sample.n)
        return loss, np.insert(point, at, 0.0)

    def _evaluate(self, point: Array) -> _State:
        logs = self.basis.offset + self.basis.design @ point[: self.n_coefficients]
        state = _State(logs, np.zeros(self.size))
        state.whole[self.basis.atoms] = state.masses
        state.whole[self.direct] += point[self.n_coefficients :]
        return state

    def expand(self, point: Array) -> Array:
        """Return the likelihood's point: masses on the whole grid, then scalars."""
        return self.state(point).whole

    def value(self, point: Array) -> float:
        state = self.state(point)
        rate = state.whole[: len(self.likelihood.grid)].sum()
        penalty = self.penalty @ point**2 / 2 + self._toll * rate
        return self.likelihood.value(state.whole) + penalty

    def _directions(self, point: Array) -> Directions:
        """Return how the likelihood's point moves with each coordinate of this one."""
        moves = np.zeros((self.size, len(point)))
        moves[self.basis.atoms, : self.n_coefficients] = (
            self.state(point).masses[:, None] * self.basis.design
        )
        moves[self.direct, np.arange(self.n_coefficients, len(point))] = 1.0
        return Directions(np.arange(self.size), moves)

    def _growth(self, state: _State) -> Array:
        """Return the slope by each of the spline's log masses."""
        slope = self.likelihood.gradient(state.whole)[self.basis.atoms]
        return state.masses * (slope + self._toll)

    def gradient(self, point: Array) -> Array:
        state = self.state(point)
        slope = self.likelihood.gradient(state.whole)
        by_spline = self._growth(state) @ self.basis.design
        direct = slope[self.direct] + self._toll * (
            self.direct < len(self.likelihood.grid)
        )
        return np.append(by_spline, direct) + self.penalty * point

    def _curvature(self, point: Array) -> _Curvature:
        """Keep the last curvature for as long as no outcome's chance has moved far."""
        whole = self.expand(point)
        logs = np.log(self.likelihood.state(whole).probabilities)
        kept = self._kept
        if not kept or kept.uses >= _MAX_USES or abs(logs - kept.logs).max() > _STALE:
            kept = _Curvature(self.likelihood, whole, self._directions(point), logs)
        self._kept = kept
        return kept

    def information(self, point: Array) -> Array:
        """Return the outer product of the scores, without the penalty."""
        return self._curvature(point).information

    def hessian(self, point: Array, index: Array) -> Array:
        state, design = self.state(point), self.basis.design
        curvature = self._curvature(point)
        curvature.uses += 1
        outer, bend = curvature.information + np.diag(self.penalty), curvature.bend()
        growth = self._growth(state)
        options: list[tuple[Array, Array | float]] = [(growth, 0), (growth.clip(0), 0)]
        if bend is not None:
            options = [(growth, bend), (growth.clip(0), bend), *options]
        some = slice(None) if len(index) == len(point) else np.ix_(index, index)
        # The exact curvature where it is convex, and otherwise less and less of it.
        for part, less in options:
            hessian = outer - less
            hessian[: self.n_coefficients, : self.n_coefficients] += design.T @ (
                design * part[:, None]
            )
            if not lapack.dpotrf((hessian - 0.05 * outer)[some])[1]:
                break
        return hessian[some]

    def step_limit(self, point: Array, direction: Array) -> float:
        """Keep any mass that matters from growing more than twentyfold."""
        change = self.basis.design @ direction[: self.n_coefficients]
        negligible = -np.log(self.likelihood.sample.n) - 3 - self.state(point).logs
        return 1 / max(1.0, (change / (_LARGEST_LOG_STEP + negligible.clip(0))).max())
