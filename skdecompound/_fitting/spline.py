"""A Levy density whose logarithm is a cubic spline, and any loss of it with a penalty.

An atom that stands for sizes of width h around x has the mass h * f(x). For a spline s
on an axis u, the Levy density f is given by

    log f(x) = s(u(x)),    roughness = integral of (the d-th derivative of s)**2 du.

Polynomials in u of degree below d have no roughness, so the axis u and the order d
decide which law a heavy penalty leads to:

=============  =========================  =  ====================
shape          u(x)                       d  leaves unpenalised
=============  =========================  =  ====================
EXPONENTIAL    x                          2  exponential
NORMAL         x                          3  normal
LOGARITHMIC    asinh(x / cell), by sign   3  log-normal, Pareto
THROUGH_ZERO   asinh(x / typical size)    3  a bell with long tails
TEMPERED       log |x|, by sign           2  tempered stable
=============  =========================  =  ====================

TEMPERED adds |x| to the polynomials, so its free laws are c * |x|**-a * exp(-b * |x|)
on each side. They include the gamma, variance gamma and inverse Gaussian processes. It
is tried for a density of all sizes (`without_zeros`).

`spline_basis` writes the masses as nu = exp(offset + X @ b), for coefficients b of
shape (p,) and a design X of shape (n_atoms, p). X has the polynomials' columns first,
then columns whose coefficients' sum of squares is the roughness. Heaps add masses of
their own. If L is the inner loss of the masses, such as the mean negative
log-likelihood, `SplineLoss` is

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
from scipy import linalg
from scipy.interpolate import BSpline
from scipy.linalg import lapack

from skdecompound._engine.transform import Directions
from skdecompound._fitting.estimate import CurvedLoss, Loss
from skdecompound._sample.sample import BinnedSample
from skdecompound._utils.typing import Array

_LARGEST_LOG_MASS = 30.0  # keeps a trial step from overflowing
# The precision of a vague normal prior on the unpenalised coefficients. It keeps them
# finite when all jumps have one size.
_VAGUE_PRECISION = 1e-6
_DEGREE = 3
_KNOTS = 24  # more than a density needs; the penalty, not the knots, does the smoothing
# Exponential and normal jumps lie within this factor of the typical size: the largest
# of 1e7 is 23 times the median. On wider laws a linear axis only costs time.
_WIDEST_LINEAR = 60
_SMALL_SHARE = 0.1  # the quantile of the sizes that stands for the small ones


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
        kind = sample.layout.kind
        if sample.known is None:
            prior = kind.rate_prior(sample.quiet_share) * sample.spans.min() / sample.n
            self._rate_prior[: len(sample.grid)] = prior
        # What a unit of each of the spline's masses takes from each scalar: k.
        self._compensation = np.zeros((len(scalars), len(basis.atoms)))
        if len(scalars) and sample.layout.request.fit_drift:
            self._compensation[0] = kind.compensated(sample.grid.centres[basis.atoms])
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


class Shape(NamedTuple):
    """A row of the table above.

    The axis turns from linear to logarithmic at ``bend`` typical sizes. With a bend of
    zero, each sign has a spline of its own.
    """

    bend: float
    order: int
    is_tempered: bool = False

    @property
    def has_tilt(self) -> bool:
        """Whether the size itself is among the unpenalised terms."""
        return self.is_tempered or self.bend == np.inf


EXPONENTIAL = Shape(np.inf, 2)
NORMAL = Shape(np.inf, 3)
LOGARITHMIC = Shape(0.0, 3)
THROUGH_ZERO = Shape(1.0, 3)
TEMPERED = Shape(0.0, 2, is_tempered=True)


def holds_spline(ranges: Array) -> bool:
    """Say whether a domain has enough atoms to determine a cubic."""
    return int(np.count_nonzero(ranges[1] > ranges[0])) > _DEGREE


def candidate_shapes(sample: BinnedSample, ranges: Array) -> list[Shape]:
    """List the shapes worth fitting, the simplest first."""
    pilot, shapes = sample.layout.pilot, [LOGARITHMIC]
    if ranges.min() < 0 < ranges.max():
        # Noise hides the sizes near zero, to which a logarithmic axis gives most room.
        shapes = [THROUGH_ZERO] + shapes * (not sample.layout.kind.is_noisy)
    sizes = pilot.sizes.values  # those beyond the ceiling are not the spline's to reach
    largest = sizes.max(initial=0, where=sizes <= sample.layout.ceiling)
    small = pilot.sizes.quantile(_SMALL_SHARE)
    if max(largest / pilot.typical_size, pilot.typical_size / small) < _WIDEST_LINEAR:
        shapes = [EXPONENTIAL, NORMAL, *shapes]
    return shapes + [TEMPERED] * sample.layout.kind.has_all_sizes


def spline_basis(
    sample: BinnedSample, ranges: Array, heaps: Array, masses: Array, shape: Shape
) -> SplineBasis:
    """Build the basis on the domain ``ranges`` (2, m).

    The atoms at the positions ``heaps`` get a mass of their own beside the spline's.
    ``masses`` (m,) are a first guess, which places the knots.
    """
    sizes, widths = ranges.mean(axis=0), ranges[1] - ranges[0]
    typical = sample.layout.pilot.typical_size
    masses = masses * ~np.isin(np.arange(len(masses)), heaps)
    pieces = [np.flatnonzero(widths > 0)]
    if not shape.bend:
        sides = [np.flatnonzero((widths > 0) & (sign * sizes > 0)) for sign in (-1, 1)]
        # A side with too few atoms for a spline gets free masses.
        short = [side for side in sides if len(side) <= _DEGREE]
        heaps = np.unique(np.concatenate([heaps, *short]))
        pieces = [side for side in sides if len(side) > _DEGREE] or pieces
    axis = sizes
    if shape.bend < np.inf:
        axis = np.arcsinh(sizes / (shape.bend * typical or sample.grid.cell))
    if shape.is_tempered:
        axis = np.sign(sizes) * np.log(np.abs(sizes) / typical)
    designs, n_free = [], shape.order + shape.is_tempered
    for piece in pieces:
        u = (axis[piece] - axis[piece[0]]) / np.ptp(axis[piece])
        design = spline_design(u, _knots(u, masses[piece]), shape.order)
        if shape.is_tempered:
            tilt = sizes[piece] / np.abs(sizes[piece]).max()
            design = np.column_stack([tilt, design])
        designs.append(design)
    polynomials = linalg.block_diag(*(d[:, :n_free] for d in designs))
    penalised = linalg.block_diag(*(d[:, n_free:] for d in designs))
    atoms = np.concatenate(pieces)
    return SplineBasis(
        atoms=atoms,
        offset=np.log(widths[atoms] / typical),
        design=np.hstack([polynomials, penalised]),
        n_unpenalised=polynomials.shape[1],
        heaps=heaps,
    )


def _knots(u: Array, masses: Array) -> Array:
    """Put knots on atoms: half follow the mass, and half cover the axis and grid."""
    shares = masses / (masses.sum() or 1.0)
    levels = shares.cumsum() - shares / 2 + (u + np.linspace(0, 1, len(u))) / 2
    even = np.linspace(levels[0], levels[-1], _KNOTS)
    picks = np.rint(np.interp(even, levels, np.arange(len(u))))
    return u[np.unique(picks.astype(int))]


def spline_design(positions: Array, knots: Array, order: int) -> Array:
    """Return the design, of shape (len(positions), len(knots) + 2)."""
    padded = np.concatenate([[knots[0]] * _DEGREE, knots, [knots[-1]] * _DEGREE])
    splines = BSpline(padded, np.eye(len(padded) - _DEGREE - 1), _DEGREE)
    # The roughness of B-spline coefficients b is |root @ b|**2: two Gauss points in
    # each interval integrate the squared derivative exactly.
    widths = np.diff(knots)
    nodes = knots[:-1] + widths * (0.5 + np.array([[-0.5], [0.5]]) / np.sqrt(3))
    root = splines(nodes.ravel(), order) * np.sqrt(np.tile(widths, 2) / 2)[:, None]
    _, singular_values, directions = np.linalg.svd(root)
    rank = root.shape[1] - order
    penalised = splines(positions) @ (directions[:rank].T / singular_values[:rank])
    polynomials = np.linalg.qr(np.vander(positions, order, increasing=True))[0]
    penalised -= polynomials @ (polynomials.T @ penalised)
    return np.hstack([polynomials * np.sqrt(len(positions)), penalised])
