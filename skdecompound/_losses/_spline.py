"""The penalised likelihood of a Levy density whose logarithm is a spline."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import lapack

from skdecompound._losses._likelihood import LikelihoodLoss
from skdecompound._typing import Array

_DEGREE = 3
_MAX_EXACT_ATOMS = 200
_LARGEST_LOG_STEP = 3.0


class SplineBasis(NamedTuple):
    """Log masses of ``atoms`` are ``offset + design @ coefficients``.

    The first ``n_free`` coefficients, which span the polynomials, are not penalised.
    The roughness is the sum of squares of the others.
    """

    atoms: Array
    offset: Array
    design: Array
    n_free: int

    def freeing(self, marked: Array) -> "SplineBasis":
        """Let each marked atom leave the spline, with a coefficient of its own."""
        own = np.arange(len(marked))[:, None] == np.flatnonzero(marked)
        return self._replace(
            design=np.hstack([own, self.design]), n_free=self.n_free + own.shape[1]
        )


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


class SplineLoss:
    """A point is the spline's coefficients, then the Brownian scalars."""

    def __init__(self, likelihood: LikelihoodLoss, basis: SplineBasis) -> None:
        self.likelihood, self.basis = likelihood, basis
        self.n_coefficients = basis.design.shape[1]
        n_scalars = len(likelihood.scalar_floors)
        self.index = np.append(basis.atoms, len(likelihood.grid) + np.arange(n_scalars))
        self.floors = np.append(
            np.full(self.n_coefficients, -np.inf), likelihood.scalar_floors
        )
        self.rough = slice(basis.n_free, self.n_coefficients)
        # A faint ridge keeps the polynomial finite when the data sit at one size.
        self.penalty = np.zeros(len(self.floors))
        self.penalty[: basis.n_free] = 1e-6 / likelihood.sample.n

    def expand(self, point: Array) -> Array:
        """Return the likelihood's point: masses on the whole grid, then scalars."""
        logs = self.basis.offset + self.basis.design @ point[: self.n_coefficients]
        whole = np.zeros(len(self.likelihood.grid) + len(point) - self.n_coefficients)
        whole[self.basis.atoms] = np.exp(np.minimum(logs, 30.0))
        whole[len(self.likelihood.grid) :] = point[self.n_coefficients :]
        return whole

    def value(self, point: Array) -> float:
        return self.likelihood.value(self.expand(point)) + self.penalty @ point**2 / 2

    def _chain(self, derivatives: Array, masses: Array) -> Array:
        """Turn derivatives by masses (last axis) into derivatives by coefficients."""
        by_spline = derivatives[..., : len(masses)] @ (
            masses[:, None] * self.basis.design
        )
        return np.concatenate([by_spline, derivatives[..., len(masses) :]], axis=-1)

    def gradient(self, point: Array) -> Array:
        whole = self.expand(point)
        slope = self.likelihood.gradient(whole)[self.index]
        return self._chain(slope, whole[self.basis.atoms]) + self.penalty * point

    def information(self, point: Array) -> Array:
        """Return the outer product of the scores, without the penalty."""
        whole = self.expand(point)
        scores = self.likelihood.scores(whole, self.index)
        scores = self._chain(scores, whole[self.basis.atoms])
        return scores.T @ (scores * self.likelihood.shares[:, None])

    def hessian(self, point: Array, index: Array) -> Array:
        whole, (atoms, _, design, _) = self.expand(point), self.basis
        outer = self.information(point) + np.diag(self.penalty)
        masses, spline = whole[atoms], slice(self.n_coefficients)
        growth = masses * self.likelihood.gradient(whole)[atoms]
        extras = [
            design.T @ (design * part[:, None]) for part in (growth, growth.clip(0))
        ]
        if len(atoms) <= _MAX_EXACT_ATOMS and len(point) == self.n_coefficients:
            bend = self._chain(
                self._chain(self.likelihood.bend(whole, atoms), masses).T, masses
            )
            extras.insert(0, extras[0] - bend)
        # The exact curvature where it is convex, and otherwise less and less of it.
        for extra in extras:
            hessian = outer.copy()
            hessian[spline, spline] += extra
            if not lapack.dpotrf(hessian - 0.05 * outer)[1]:
                break
        return hessian if len(index) == len(point) else hessian[index][:, index]

    def step_limit(self, point: Array, direction: Array) -> float:
        """Keep any mass that matters from growing more than twentyfold."""
        logs = self.basis.offset + self.basis.design @ point[: self.n_coefficients]
        change = self.basis.design @ direction[: self.n_coefficients]
        room = _LARGEST_LOG_STEP + (-np.log(self.likelihood.sample.n) - 3 - logs).clip(
            0
        )
        return 1 / max(1.0, (change / room).max())
