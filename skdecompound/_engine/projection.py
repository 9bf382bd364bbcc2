"""The compound Poisson law on one lattice, from which every other law here is built.

Jumps are laid on the lattice, and the total's law is the inverse transform of the
exponential of their transform. An exponential tilt damps what wraps around the circle,
or moves the precision into a tail.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft, sparse

from skdecompound._limits import check_transform
from skdecompound._typing import Array

# Nearer to zero than this, rounding a jump to its cell would bias the mean.
_SHARED_WITHIN = 16
_TILT_STEPS = np.linspace(0, 1, 96)
_DAMPING = 30.0  # as an exponent: what keeps the highest frequency from ringing


class Sizes(NamedTuple):
    """Each mass lies evenly between its low and its high, or at a point."""

    low: Array
    high: Array

    @property
    def middles(self) -> Array:
        return self.low / 2 + self.high / 2

    def scaled(self, factor: float) -> "Sizes":
        ends = factor * self.low, factor * self.high
        return Sizes(*(ends if factor > 0 else ends[::-1]))


class Projection:
    """How the masses lie on the cells of a lattice; jumps beyond a limit are left out.

    Entry i puts ``shares[i]`` of mass ``atoms[i]`` on ``cells[i]``. A small jump or a
    point is shared between two cells so as to keep its mean, which adds ``excess`` to
    its second moment.
    """

    def __init__(
        self, sizes: Sizes, limit: float = np.inf, only: Array | None = None
    ) -> None:
        low, high = sizes.low.clip(-limit, limit), sizes.high.clip(-limit, limit)
        is_point = sizes.low == sizes.high
        kept = np.where(is_point, low == sizes.low, high - low)
        kept /= np.where(is_point, 1.0, sizes.high - sizes.low)
        if only is not None:
            kept *= only
        self.middles = middles = (low + high) / 2 * (kept > 0)
        shared = is_point | (high - low < 0.999) & (np.abs(middles) < _SHARED_WITHIN)
        shared |= (kept == 0) | (high - low < 1e-6)
        low, high = (
            np.where(shared, middles - 0.5, low),
            np.where(shared, middles + 0.5, high),
        )
        self.excess = shared * kept * (middles % 1) * (-middles % 1)

        slack = 1e-9 * ~shared
        first = np.floor(low + 0.5 + slack).astype(int)
        self.counts = np.maximum(np.ceil(high + 0.5 - slack).astype(int) - first, 1)
        self.starts = self.counts.cumsum() - self.counts
        self.atoms = atoms = np.arange(len(low)).repeat(self.counts)
        self.cells = (first - self.starts)[atoms] + np.arange(len(atoms))
        overlap = np.minimum(high[atoms], self.cells + 0.5) - np.maximum(
            low[atoms], self.cells - 0.5
        )
        self.shares = overlap * (kept / np.add.reduceat(overlap, self.starts))[atoms]

    def on_circle(self, size: int, tilt: float = 0.0) -> "Circle":
        return Circle(self, size, tilt)

    def bounds(
        self, masses: Array, exponent: float, variance: float = 0.0
    ) -> tuple[int, int]:
        """Return the cells beyond which a total has a chance below exp(-exponent)."""
        rates = self.shares * masses[self.atoms]
        return window(self.cells[rates > 0], rates[rates > 0], exponent, variance)

    def restoring(self, masses: Array, spans: Array) -> Array:
        """Say, for each span, what share of the excess variance can be taken out.

        The rest stays, as the blur that a lattice needs.
        """
        damping = 2 * (self.shares * (self.cells % 2)) @ masses[self.atoms] * spans
        excess = 2 * (self.excess @ masses) * spans
        return ((damping - _DAMPING) / np.maximum(excess, 1e-300)).clip(0, 1) * (
            excess > 1e-9
        )


class Circle:
    """A projection on a circle of cells, on which cell j weighs ``exp(tilt * j)``."""

    def __init__(self, projection: Projection, size: int, tilt: float) -> None:
        self.projection, self.size, self.tilt = projection, size, tilt
        self.places = projection.cells % size
        self.shares = projection.shares
        if tilt:
            self.shares = self.shares * np.exp(np.minimum(tilt * projection.cells, 700))

    def transform(self, masses: Array) -> Array:
        rates = self.shares * masses[self.projection.atoms]
        return fft.rfft(np.bincount(self.places, rates, self.size))

    def spread(self, masses: Array) -> tuple[Array, Array]:
        """Lay each column of masses on the cells; return that, and each one's rate."""
        return self._matrix @ masses, masses.sum(axis=0)

    def gather(self, values: Array) -> Array:
        """Apply the adjoint: sum a function on the circle over each mass's cells."""
        return np.add.reduceat(
            self.shares * values[self.places], self.projection.starts
        )

    def corrections(self) -> list[tuple[Array, Array]]:
        """Return the excess of each sign's masses, and the exponent that undoes it.

        For jumps far below a cell, that turns their sharing into an exact drift.
        """
        excess, middles = self.projection.excess, self.projection.middles
        step = self.tilt - 1j * angles(self.size)
        return [
            (excess * (side * middles > 0), side * step - np.expm1(side * step))
            for side in (-1, 1)
            if excess[side * middles > 0].any()
        ]

    @cached_property
    def _matrix(self) -> sparse.csc_array:
        ends = np.append(self.projection.starts, len(self.places))
        return sparse.csc_array(
            (self.shares, self.places, ends), (self.size, len(ends) - 1)
        )


def circle_size(cells: float, remedy: str = "Use a larger grid_spacing") -> int:
    """Return an even length, quick to transform, of at least so many cells."""
    check_transform(cells, remedy)
    return 2 * fft.next_fast_len(int(max(cells, 64)) // 2 + 1, real=True)


def angles(size: int) -> Array:
    return 2 * np.pi / size * np.arange(size // 2 + 1)


def chernoff(
    sizes: Array, masses: Array, exponent: float, variance: float = 0.0
) -> tuple[float, float]:
    """Return a total exceeded with a chance below ``exp(-exponent)``, and its tilt."""
    scales = np.append(np.abs(sizes), np.sqrt(masses @ sizes**2.0 + variance))
    if not scales.max():
        return 0.0, 0.0
    least, most = 0.1 / scales.max(), 100 / max(scales.min(), 0.1)
    tilts = least * (most / least) ** _TILT_STEPS
    tilts = tilts[tilts * sizes.max(initial=0) <= 600]
    growth = np.expm1(np.outer(tilts, sizes)) @ masses
    bounds = (growth + variance * tilts**2 / 2 + exponent) / tilts
    return float(bounds.min()), float(tilts[bounds.argmin()])


def window(
    sizes: Array, masses: Array, exponent: float, variance: float = 0.0
) -> tuple[int, int]:
    """Return the lowest and highest cell worth computing."""
    sizes, masses = bunched(sizes, masses)
    ends = []
    for side in (-1, 1):
        bound = int(np.ceil(chernoff(side * sizes, masses, exponent, variance)[0]))
        stays = not variance and not np.any(side * sizes > 0)
        ends.append(side * (min(bound, 0) if stays else bound))
    return ends[0], ends[1]


def bunched(sizes: Array, masses: Array) -> tuple[Array, Array]:
    """Merge sizes within 2% of each other, if there are very many."""
    if len(sizes) <= 256:
        return sizes, masses
    rungs = np.rint(50 * np.arcsinh(4 * sizes)).astype(int)
    totals = np.bincount(rungs - rungs.min(), masses)
    sums = np.bincount(rungs - rungs.min(), masses * sizes)
    return sums[totals > 0] / totals[totals > 0], totals[totals > 0]
