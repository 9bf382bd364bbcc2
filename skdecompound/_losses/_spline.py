"""The penalised likelihood of a Levy density whose logarithm is a spline.

With coefficients b of shape (p,) and a design X of shape (n_atoms, p), the spline has
the masses nu = exp(offset + X @ b). Heaps add masses of their own. If L is the mean
negative log-likelihood of the masses, the loss is

    L(masses) + t * sum(masses) + sum_k penalty_k * b_k**2 / 2.

The term in t counts half a row of total zero if the sample has neither zeros nor known
counts, and is absent otherwise. Without it the rate could grow without bound.

With g = nu * (dL/dnu + t) and J = diag(nu) @ X, the derivatives by b are

    gradient = X.T @ g + penalty * b,
    Hessian  = J.T @ (d2L/dnu2) @ J + X.T @ diag(g) @ X + diag(penalty).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from skdecompound._engine.probabilities import Directions
from skdecompound._losses._base import Loss
from skdecompound._losses._likelihood import LikelihoodLoss
from skdecompound._typing import Array

_LARGEST_LOG_MASS = 30.0  # keeps a trial step from overflowing
# The precision of a vague normal prior on the unpenalised coefficients. It keeps them
# finite when all jumps have one size.
_VAGUE_PRECISION = 1e-6


class SplineBasis(NamedTuple):
    """The design of a spline on some of the grid's atoms.

    Attributes
    ----------
    atoms : ndarray of shape (n_atoms,)
        Their positions in the grid.
    offset : ndarray of shape (n_atoms,)
        The logarithm of the width that each stands for.
    design : ndarray of shape (n_atoms, p)
        The matrix X.
    n_unpenalised : int
        How many of its first columns are polynomials. The roughness is the sum of
        squares of the other columns' coefficients.
    heaps : ndarray of shape (n_heaps,)
        The positions in the grid of the atoms with a mass of their own.
    """

    atoms: Array
    offset: Array
    design: Array
    n_unpenalised: int
    heaps: Array


@dataclass
class _State:
    """The spline's masses nu, and the likelihood's point that they are part of."""

    masses: Array
    point: Array
    jacobian: Directions | None = None
    information: Array | None = None


class SplineLoss(Loss[_State]):
    """The loss above. Its parameters are b, the heaps' masses, and any scalars.

    Attributes
    ----------
    direct : ndarray of shape (n_parameters - p,)
        Where the parameters after b go in the likelihood's point.
    floors, penalty : ndarray of shape (n_parameters,)
        Each parameter's lower bound and penalty.
    penalised : slice
        The coefficients whose penalty the caller sets.
    """

    def __init__(self, likelihood: LikelihoodLoss, basis: SplineBasis) -> None:
        self.likelihood, self.basis, sample = likelihood, basis, likelihood.sample
        self.n_coefficients = basis.design.shape[1]
        scalars = len(likelihood.grid) + np.arange(len(likelihood.scalar_floors))
        self.size = len(likelihood.grid) + len(scalars)
        self.direct = np.append(basis.heaps, scalars)
        self.floors = np.concatenate(
            [
                np.full(self.n_coefficients, -np.inf),
                np.zeros(len(basis.heaps)),
                likelihood.scalar_floors,
            ]
        )
        self.penalised = slice(basis.n_unpenalised, self.n_coefficients)
        self.penalty = np.zeros(len(self.floors))
        self.penalty[: basis.n_unpenalised] = _VAGUE_PRECISION / sample.n
        self._half_zero = np.zeros(self.size)  # t at each mass
        if not sample.quiet_share and sample.known is None:
            self._half_zero[: len(likelihood.grid)] = sample.spans.min() / 2 / sample.n

    def with_tilt(self, parameters: Array) -> tuple["SplineLoss", Array]:
        """Add the size as an unpenalised column; return that loss and its start."""
        basis, at = self.basis, self.basis.n_unpenalised
        sizes = self.likelihood.grid.atoms[basis.atoms]
        design = np.insert(basis.design, at, sizes / np.abs(sizes).max(), axis=1)
        basis = basis._replace(design=design, n_unpenalised=at + 1)
        loss = SplineLoss(self.likelihood, basis)
        loss.penalty[loss.penalised] = self.penalty[self.penalised]
        return loss, np.insert(parameters, at, 0.0)

    def _evaluate(self, parameters: Array) -> _State:
        logs = self.basis.offset + self.basis.design @ parameters[: self.n_coefficients]
        masses, point = np.exp(np.minimum(logs, _LARGEST_LOG_MASS)), np.zeros(self.size)
        point[self.basis.atoms] = masses
        point[self.direct] += parameters[self.n_coefficients :]
        return _State(masses, point)

    def expand(self, parameters: Array) -> Array:
        """Return the likelihood's point: masses on the whole grid, then scalars."""
        return self.state(parameters).point

    def value(self, parameters: Array) -> float:
        point = self.expand(parameters)
        penalty = self._half_zero @ point + self.penalty @ parameters**2 / 2
        return self.likelihood.value(point) + penalty

    def _slopes(self, parameters: Array) -> tuple[Array, Array]:
        """Return g, and the derivatives by the parameters after b."""
        state = self.state(parameters)
        slopes = self.likelihood.gradient(state.point) + self._half_zero
        return state.masses * slopes[self.basis.atoms], slopes[self.direct]

    def gradient(self, parameters: Array) -> Array:
        g, direct = self._slopes(parameters)
        return np.append(g @ self.basis.design, direct) + self.penalty * parameters

    def _jacobian(self, parameters: Array) -> Directions:
        """Return the derivatives of the likelihood's point by the parameters.

        They are kept, since the engine reuses the transforms of an array it has seen.
        """
        state, p = self.state(parameters), self.n_coefficients
        if state.jacobian is None:
            matrix = np.zeros((self.size, len(parameters)))
            matrix[self.basis.atoms, :p] = state.masses[:, None] * self.basis.design
            matrix[self.direct, np.arange(p, len(parameters))] = 1.0
            state.jacobian = Directions(np.arange(self.size), matrix)
        return state.jacobian

    def information(self, parameters: Array) -> Array:
        """Return the mean outer product of the scores, without the penalty."""
        state = self.state(parameters)
        if state.information is None:
            jacobian = self._jacobian(parameters)
            state.information = self.likelihood.information(state.point, jacobian)
        return state.information

    def hessian(self, parameters: Array, index: Array) -> Array:
        """Return the Hessian if it is positive definite, or else a part that is.

        That part has the information for d2L/dnu2, and only the positive entries of g.
        """
        g, design = self._slopes(parameters)[0], self.basis.design
        outer = self.information(parameters) + np.diag(self.penalty)
        b, wanted = slice(self.n_coefficients), np.ix_(index, index)
        bend = self.likelihood.bend(self.expand(parameters), self._jacobian(parameters))
        if bend is not None:
            exact = outer - bend
            exact[b, b] += design.T @ (design * g[:, None])
            if not lapack.dpotrf(exact[wanted])[1]:
                return exact[wanted]
        outer[b, b] += design.T @ (design * g.clip(0)[:, None])
        return outer[wanted]
