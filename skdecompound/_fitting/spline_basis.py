"""The cubic spline for a log Levy density f: its axis, knots and design matrix.

An atom that stands for sizes of width h around x has the mass h * f(x), where

    log f(x) = g(u(x)),    roughness = integral of (the d-th derivative of g)**2 du.

Polynomials in u of degree below d have no roughness, so the axis u and the order d
decide which law a heavy penalty leads to:

=============  =========================  =  ====================
family         u(x)                       d  leaves unpenalised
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

The design is in mixed-model form: d columns for the polynomials, then columns whose
coefficients' sum of squares is the roughness.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.interpolate import BSpline

from skdecompound._binning.sample import BinnedSample
from skdecompound._losses._spline import SplineBasis
from skdecompound._typing import Array

_DEGREE = 3
_KNOTS = 24  # more than a density needs; the penalty, not the knots, does the smoothing
# Exponential and normal jumps lie within this factor of the typical size: the largest
# of 1e7 is 23 times the median. On wider laws a linear axis only costs time.
_WIDEST_LINEAR = 60
_SMALL_SHARE = 0.1  # the quantile of the sizes that stands for the small ones


class Family(NamedTuple):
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


EXPONENTIAL = Family(np.inf, 2)
NORMAL = Family(np.inf, 3)
LOGARITHMIC = Family(0.0, 3)
THROUGH_ZERO = Family(1.0, 3)
TEMPERED = Family(0.0, 2, is_tempered=True)


def holds_spline(ranges: Array) -> bool:
    """Say whether a domain has enough atoms to determine a cubic."""
    return int(np.count_nonzero(ranges[1] > ranges[0])) > _DEGREE


def candidate_families(sample: BinnedSample, ranges: Array) -> list[Family]:
    """List the families worth fitting, the simplest first."""
    pilot, families = sample.layout.pilot, [LOGARITHMIC]
    if ranges.min() < 0 < ranges.max():
        # Noise hides the sizes near zero, to which a logarithmic axis gives most room.
        families = [THROUGH_ZERO] + families * (not sample.layout.kind.is_noisy)
    sizes = pilot.sizes.values  # those beyond the ceiling are not the spline's to reach
    largest = sizes.max(initial=0, where=sizes <= sample.layout.ceiling)
    small = pilot.sizes.quantile(_SMALL_SHARE)
    if max(largest / pilot.typical_size, pilot.typical_size / small) < _WIDEST_LINEAR:
        families = [EXPONENTIAL, NORMAL, *families]
    return families + [TEMPERED] * sample.layout.request.all_sizes


def spline_basis(
    sample: BinnedSample, ranges: Array, heaps: Array, masses: Array, family: Family
) -> SplineBasis:
    """Build the basis on the domain ``ranges`` (2, m).

    The atoms at the positions ``heaps`` get a mass of their own beside the spline's.
    ``masses`` (m,) are a first guess, which places the knots.
    """
    sizes, widths = ranges.mean(axis=0), ranges[1] - ranges[0]
    typical = sample.layout.pilot.typical_size
    masses = masses * ~np.isin(np.arange(len(masses)), heaps)
    pieces = [np.flatnonzero(widths > 0)]
    if not family.bend:
        sides = [np.flatnonzero((widths > 0) & (sign * sizes > 0)) for sign in (-1, 1)]
        # A side with too few atoms for a spline gets free masses.
        short = [side for side in sides if len(side) <= _DEGREE]
        heaps = np.unique(np.concatenate([heaps, *short]))
        pieces = [side for side in sides if len(side) > _DEGREE] or pieces
    axis = sizes
    if family.bend < np.inf:
        axis = np.arcsinh(sizes / (family.bend * typical or sample.grid.cell))
    if family.is_tempered:
        axis = np.sign(sizes) * np.log(np.abs(sizes) / typical)
    designs, n_free = [], family.order + family.is_tempered
    for piece in pieces:
        u = (axis[piece] - axis[piece[0]]) / np.ptp(axis[piece])
        design = spline_design(u, _knots(u, masses[piece]), family.order)
        if family.is_tempered:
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
