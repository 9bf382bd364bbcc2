"""The generating function of a total on one lattice. Every law here starts from it.

With masses nu laid on the cells by a projection A, the jumps' exponent is

    psi(z) = sum_n (A @ nu)[n] * z**n - sum_j nu_j.

The second sum includes the jumps that A leaves out. So G(s * psi(z)), for a count law
G and an exposure s, generates P(total = n, and no jump is left out).

It is evaluated by FFT at the points z = exp(tilt - i * theta), theta = 2 pi k / size.
The inverse FFT then returns, at n modulo the size,

    sum over whole r of P(n + r * size) * exp(tilt * (n + r * size)).

This exponential tilting damps the terms that wrap around, or moves the FFT's precision
into a tail.

Sharing jumps between cells adds the variance s * excess @ nu, which would swamp that of
a sum of many small jumps. It is taken out again with

    c(z) = (excess @ nu) * (log z - (z - 1))

for positive jumps, and likewise with 1 / z for negative ones. This has no mean, and
turns the sharing of a jump far below a cell into an exact drift. A Poisson or mixed
Poisson count takes G(s * (psi + r * c)). A known count, whose G would then exceed one,
takes G(s * psi) * exp(r * s * c). The share r is as near to one as leaves the law
smooth on the lattice.

Spectra have the shape (..., size // 2 + 1). `Positions` and `Directions` say where such
a law is read, and along what it is differentiated.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft, sparse

from skdecompound._engine.count_laws import CountLaw
from skdecompound._engine.projection import Projection
from skdecompound._utils.limits import check_transform
from skdecompound._utils.typing import LARGEST_EXPONENT, TINY, Array

# A spectrum cut off at exp(-30) rings at the level of the FFT's own rounding errors.
_DAMPING = 30.0
_LEAST_LOSS = 1e-9  # of damping: less is rounding, and not worth a correction
_LEAST_LENGTH = 64


class Positions(NamedTuple):
    """Where probabilities are wanted: in ``cells[i]``, for the class ``classes[i]``."""

    classes: Array
    cells: Array
    counts: CountLaw


class Directions(NamedTuple):
    """The directions in which to differentiate.

    Without a design, there is one along each of the point's ``coordinates``. With one,
    of shape (n_parameters, n_directions), they are its columns.
    """

    coordinates: Array
    design: Array | None = None

    def slopes(self, weights: Array) -> Array:
        """Return the derivative of ``weights @ point`` in each direction."""
        if self.design is None:
            return weights[self.coordinates]
        return weights @ self.design


class JumpTransform:
    """The exponent psi and the correction c, for one projection, length and tilt.

    Attributes
    ----------
    places, shares : ndarray of shape (n_entries,)
        The projection's cells modulo the size, and its shares times exp(tilt * cell).
    """

    def __init__(self, projection: Projection, size: int, tilt: float = 0.0) -> None:
        self.projection, self.size, self.tilt = projection, size, tilt
        self.places, self.shares = projection.cells % size, projection.shares
        if tilt:
            logs = np.minimum(tilt * projection.cells, LARGEST_EXPONENT)
            self.shares = self.shares * np.exp(logs)

    def spectrum(self, masses: Array) -> Array:
        """Return the first sum of psi."""
        rates = self.shares * masses[self.projection.atoms]
        return fft.rfft(np.bincount(self.places, rates, self.size))

    def exponent(self, masses: Array) -> Array:
        """Return psi."""
        return self.spectrum(masses) - masses.sum()

    def exponents(self, columns: Array) -> Array:
        """Return psi for each column of an array of shape (n_atoms, n_columns)."""
        return fft.rfft(self.on_cells(columns).T) - columns.sum(axis=0)[:, None]

    def on_cells(self, columns: Array) -> Array:
        """Apply the tilted A to each column; the shape is (size, n_columns)."""
        return self._matrix @ columns

    def adjoint(self, values: Array) -> Array:
        """Apply the tilted A's transpose to one value for each cell."""
        return np.add.reduceat(
            self.shares * values[self.places], self.projection.starts
        )

    @cached_property
    def corrections(self) -> list[tuple[Array, Array]]:
        """Pairs (weights, spectrum), one for each sign, that are linear parts of c.

        That is, c is the sum of ``(weights @ nu) * spectrum``.
        """
        excess, middles = self.projection.excess, self.projection.middles
        log_z = self.tilt - 1j * angles(self.size)
        return [
            (excess * (side * middles > 0), side * log_z - np.expm1(side * log_z))
            for side in (-1, 1)
            if excess[side * middles > 0].any()
        ]

    def correction(self, masses: Array) -> Array | float:
        """Return c, for masses of shape (..., n_atoms)."""
        return sum(
            np.multiply.outer(masses @ weights, spectrum)
            for weights, spectrum in self.corrections
        )

    @cached_property
    def _matrix(self) -> sparse.csc_array:
        ends = np.append(self.projection.starts, len(self.places))
        return sparse.csc_array(
            (self.shares, self.places, ends), (self.size, len(ends) - 1)
        )


def correctable_shares(
    projection: Projection, masses: Array, counts: CountLaw
) -> Array:
    """Return r for each class: the most that leaves P(z) damped at z = -1.

    A known count can be damped by luck at that one point, so it is trusted no further
    than a Poisson one.
    """
    x, gain = np.outer(
        _at_minus_one(projection, masses), counts.exposures(masses.sum())
    )
    plain, corrected = counts.log_pgf(np.array([x, x + gain], complex)[..., None]).real
    loss = np.where(counts.is_known, gain, (corrected - plain)[..., 0])
    floor = np.where(counts.is_known, x, -np.inf)
    return _share(-np.maximum(floor, plain[..., 0]), loss)


def correctable_share(
    projection: Projection,
    masses: Array,
    log_pgf: Callable[[Array], Array] = np.asarray,
) -> Array:
    """Return r for one total: compound Poisson, or a `Mixture`'s under each draw."""
    x, gain = _at_minus_one(projection, masses)
    plain, corrected = log_pgf(np.array([x, x + gain], complex)[..., None]).real[..., 0]
    return _share(-plain, corrected - plain)


def _at_minus_one(projection: Projection, masses: Array) -> tuple[Array, Array]:
    """Return psi and c at z = -1: minus twice the odd cells' mass, twice the excess."""
    odd = np.add.reduceat(projection.shares * (projection.cells % 2), projection.starts)
    return -2 * (masses @ odd), 2 * (masses @ projection.excess)


def _share(damping: Array, loss: Array) -> Array:
    """Interpolate, from -log |P(-1)| at r = 0 and how much of it r = 1 loses.

    The damping is concave in r, so this errs on the safe side.
    """
    spare = np.clip(damping - _DAMPING, 0, loss)
    return spare / (loss + TINY) * (loss > _LEAST_LOSS)


def fft_length(cells: float) -> int:
    """Return an even length, quick to transform, of at least so many cells."""
    check_transform(cells)
    return 2 * fft.next_fast_len(int(max(cells, _LEAST_LENGTH)) // 2 + 1, real=True)


def angles(size: int) -> Array:
    """Return the frequencies theta of a real FFT."""
    return 2 * np.pi / size * np.arange(size // 2 + 1)
