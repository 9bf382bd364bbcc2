"""Any loss, with a penalty, of a Levy density whose logarithm is a spline.

With coefficients b of shape (p,) and a design X of shape (n_atoms, p), the spline has
the masses nu = exp(offset + X @ b). Heaps add masses of their own. If L is the inner
loss of the masses, such as the mean negative log-likelihood, the loss is

    a * L(masses) + t * sum(masses) + sum_k penalty_k * b_k**2 / 2.

The factor a makes L vary as a log-likelihood does; below, it is part of L.
The term in t is an exponential prior on the rate, which could grow without bound if the
sample has neither zeros nor known counts. Otherwise t is zero.

With g = nu * (dL/dnu + t) and J = diag(nu) @ X, the derivatives by b are

    gradient = X.T @ g + penalty * b,
    Hessian  = J.T @ (d2L/dnu2) @ J + X.T @ diag(g) @ X + diag(penalty).

Where a drift is fitted with a density of all sizes, small jumps are compensated: the
parameter is the drift plus their mean, k @ nu. The drift then need not follow each
change in their mass. In g and J, the derivative by nu is at that parameter held fixed.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from skdecompound._engine.probabilities import Directions
from skdecompound._losses._base import CurvedLoss, Loss
from skdecompound._typing import Array

_LARGEST_LOG_MASS = 30.0  # keeps a trial step from overflowing
# The precision of a vague normal prior on the unpenalised coefficients. It keeps them
# finite when all jumps have one size.
_VAGUE_PRECISION = 1e-6
# The prior mean of the jumps in the shortest row. The first counts as half a row of
# zero. A density of all sizes has tens of jumps, most of them in its finest cells.
_PRIOR_JUMPS, _PRIOR_JUMPS_OF_ALL_SIZES = 2, 20
_SMALL_JUMP = 3.0  # in widths of the totals' peak: a larger jump leaves the peak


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
class _SplineState:
    """The spline's masses nu, and the inner loss's point that they are part of."""

    masses: Array
    point: Array
    jacobian: Directions | None = None
    information: Array | None = None


class SplineLoss(Loss[_SplineState]):
    """The loss above. Its parameters are b, the heaps' masses, and any scalars.

    Attributes
    ----------
    direct : ndarray of shape (n_parameters - p,)
        Where the parameters after b go in the inner loss's point.
    floors, penalty : ndarray of shape (n_parameters,)
        Each parameter's lower bound and penalty.
    penalised : slice
        The coefficients whose penalty the caller sets.
    factor : float
        The a, which the caller sets too.
    """

    def __init__(self, inner: CurvedLoss, basis: SplineBasis) -> None:
        self.inner, self.basis, sample = inner, basis, inner.sample
        self.n_coefficients = basis.design.shape[1]
        scalars = len(sample.grid) + np.arange(len(inner.scalar_floors))
        self.size = len(sample.grid) + len(scalars)
        self.direct = np.append(basis.heaps, scalars)
        self.floors = np.concatenate(
            [
                np.full(self.n_coefficients, -np.inf),
                np.zeros(len(basis.heaps)),
                inner.scalar_floors,
            ]
        )
        self.factor = 1.0
        self.penalised = slice(basis.n_unpenalised, self.n_coefficients)
        self.penalty = np.zeros(len(self.floors))
        self.penalty[: basis.n_unpenalised] = _VAGUE_PRECISION / sample.n
        self._rate_prior = np.zeros(self.size)  # t at each mass
        all_sizes = sample.layout.request.all_sizes
        if (all_sizes or not sample.quiet_share) and sample.known is None:
            jumps = _PRIOR_JUMPS_OF_ALL_SIZES if all_sizes else _PRIOR_JUMPS
            self._rate_prior[: len(sample.grid)] = sample.spans.min() / jumps / sample.n
        # What a unit of each of the spline's masses takes from each scalar: k.
        self._compensation = np.zeros((len(scalars), len(basis.atoms)))
        if all_sizes and sample.layout.request.fit_drift:
            sizes = sample.grid.centres[basis.atoms] / sample.layout.kind.noise
            self._compensation[0] = sizes * np.exp(-((sizes / _SMALL_JUMP) ** 2))
        self._scalars = scalars

    def parameters_of(self, coefficients: Array, point: Array) -> Array:
        """Return these coefficients, with a point's heaps and compensated scalars."""
        point = point.copy()
        point[self._scalars] += self._compensation @ point[self.basis.atoms]
        return np.append(coefficients, point[self.direct])

    def with_tilt(self, parameters: Array) -> tuple["SplineLoss", Array]:
        """Add the size as an unpenalised column; return that loss and its start."""
        basis, at = self.basis, self.basis.n_unpenalised
        sizes = self.inner.sample.grid.atoms[basis.atoms]
        design = np.insert(basis.design, at, sizes / np.abs(sizes).max(), axis=1)
        basis = basis._replace(design=design, n_unpenalised=at + 1)
        loss = SplineLoss(self.inner, basis)
        loss.penalty[loss.penalised] = self.penalty[self.penalised]
        loss.factor = self.factor
        return loss, np.insert(parameters, at, 0.0)

    def _evaluate(self, parameters: Array) -> _SplineState:
        logs = self.basis.offset + self.basis.design @ parameters[: self.n_coefficients]
        masses, point = np.exp(np.minimum(logs, _LARGEST_LOG_MASS)), np.zeros(self.size)
        point[self.basis.atoms] = masses
        point[self.direct] += parameters[self.n_coefficients :]
        point[self._scalars] -= self._compensation @ masses
        return _SplineState(masses, point)

    def expand(self, parameters: Array) -> Array:
        """Return the inner loss's point: masses on the whole grid, then scalars."""
        return self.state(parameters).point

    def value(self, parameters: Array) -> float:
        point = self.expand(parameters)
        penalty = self._rate_prior @ point + self.penalty @ parameters**2 / 2
        return self.factor * self.inner.value(point) + penalty

    def _slopes(self, parameters: Array) -> tuple[Array, Array]:
        """Return g, and the derivatives by the parameters after b."""
        state = self.state(parameters)
        slopes = self.factor * self.inner.gradient(state.point) + self._rate_prior
        by_mass = slopes[self.basis.atoms] - slopes[self._scalars] @ self._compensation
        return state.masses * by_mass, slopes[self.direct]

    def gradient(self, parameters: Array) -> Array:
        g, direct = self._slopes(parameters)
        return np.append(g @ self.basis.design, direct) + self.penalty * parameters

    def data_gradient(self, parameters: Array) -> Array:
        """Return the gradient of a * L alone: the other terms are priors."""
        slopes = self.inner.gradient(self.expand(parameters))
        jacobian = self._jacobian(parameters).design
        assert jacobian is not None
        return self.factor * slopes @ jacobian

    def _jacobian(self, parameters: Array) -> Directions:
        """Return the derivatives of the inner loss's point by the parameters.

        They are kept, since the engine reuses the transforms of an array it has seen.
        """
        state, p = self.state(parameters), self.n_coefficients
        if state.jacobian is None:
            matrix = np.zeros((self.size, len(parameters)))
            matrix[self.basis.atoms, :p] = state.masses[:, None] * self.basis.design
            matrix[self._scalars] = -self._compensation @ matrix[self.basis.atoms]
            matrix[self.direct, np.arange(p, len(parameters))] = 1.0
            state.jacobian = Directions(np.arange(self.size), matrix)
        return state.jacobian

    def information(self, parameters: Array) -> Array:
        """Return the inner loss's curvature, without the penalty."""
        state = self.state(parameters)
        if state.information is None:
            jacobian = self._jacobian(parameters)
            state.information = self.inner.information(state.point, jacobian)
        return self.factor * state.information

    def scatter(self, parameters: Array) -> Array | None:
        """Return the covariance of a row's gradient, unless it is the information."""
        scatter = self.inner.scatter(
            self.expand(parameters), self._jacobian(parameters)
        )
        return None if scatter is None else self.factor**2 * scatter

    def hessian(self, parameters: Array, index: Array) -> Array:
        """Return the Hessian if it is positive definite, or else a part that is.

        That part has the information for d2L/dnu2, and only the positive entries of g.
        """
        g, design = self._slopes(parameters)[0], self.basis.design
        outer = self.information(parameters) + np.diag(self.penalty)
        b, wanted = slice(self.n_coefficients), np.ix_(index, index)
        bend = self.inner.bend(self.expand(parameters), self._jacobian(parameters))
        if bend is not None:
            exact = outer - self.factor * bend
            exact[b, b] += design.T @ (design * g[:, None])
            if not lapack.dpotrf(exact[wanted])[1]:
                return exact[wanted]
        outer[b, b] += design.T @ (design * g.clip(0)[:, None])
        return outer[wanted]
