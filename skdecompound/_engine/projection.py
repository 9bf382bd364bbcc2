"""Discretise the jumps: lay each mass on the whole cells of one lattice.

Cell n covers n - 1/2 to n + 1/2. The result is a sparse matrix A of shape
(n_cells, n_atoms), so that masses nu put ``A @ nu`` on the cells.

- A mass spread over a range goes to the cells in proportion to their overlap with it
  (the method of rounding).
- A point, or a narrow range near zero, at x = n + f is shared as 1 - f and f between
  the cells n and n + 1 (local moment matching). That keeps its mean, and adds
  f * (1 - f) to its second moment.
- What lies beyond a limit is left out, so that its column sums to less than one.

How far the lattice must reach follows from Chernoff's bound. For jumps of sizes x_j
with expected numbers nu_j, normal noise of variance v, and any tilt t > 0,

    log P(total > b) <= sum_j nu_j * (exp(t * x_j) - 1) + v * t**2 / 2 - t * b.

Every t gives a valid bound, so a coarse search over t costs only a little length.
Sizes are in cells; ``sizes`` and ``masses`` have the shape (n_sizes,).
"""

from typing import NamedTuple

import numpy as np

from skdecompound._utils.typing import LARGEST_EXPONENT, Array

# Rounding moves a jump by up to half a cell: within so many cells, by over 3% of it.
SHARED_WITHIN = 16
_ROUNDING = 1e-6  # of a cell: widths and edges this close are taken to be equal
# The search runs, evenly in log t, from a tilt that changes the largest jump's mass by
# a tenth to one that leaves nothing of the least, or of a tenth of a cell.
_SEARCH = np.linspace(0, 1, 96)
_WEAKEST_TILT, _STRONGEST_TILT, _LEAST_SIZE = 0.1, 100.0, 0.1
# More sizes than this are merged, on rungs 2% apart that are even within a quarter of
# a cell of zero. That is for speed alone.
_MAX_SIZES, _RUNGS_PER_LOG, _EVEN_WITHIN = 256, 50, 0.25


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
    """The matrix A, by columns. Given ``only``, the unmarked masses are left out.

    Attributes
    ----------
    cells, atoms, shares : ndarray of shape (n_entries,)
        ``A[cells[i], atoms[i]] = shares[i]``.
    starts, lengths : ndarray of shape (n_atoms,)
        Each column's first entry, and how many it has.
    middles : ndarray of shape (n_atoms,)
        The mean size of what is kept of each mass.
    excess : ndarray of shape (n_atoms,)
        What sharing adds to the second moment, per unit of mass.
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
        shared = (high - low < 1 - _ROUNDING) & (np.abs(middles) < SHARED_WITHIN)
        shared |= (kept == 0) | (high - low < _ROUNDING)
        self.excess = shared * kept * (middles % 1) * (-middles % 1)
        # To share a point is to round a range of one cell around it.
        low = np.where(shared, middles - 0.5, low)
        high = np.where(shared, middles + 0.5, high)

        slack = _ROUNDING / 2 * ~shared
        first = np.floor(low + 0.5 + slack).astype(int)
        self.lengths = np.maximum(np.ceil(high + 0.5 - slack).astype(int) - first, 1)
        self.starts = self.lengths.cumsum() - self.lengths
        self.atoms = atoms = np.arange(len(low)).repeat(self.lengths)
        self.cells = (first - self.starts)[atoms] + np.arange(len(atoms))
        overlap = np.minimum(high[atoms], self.cells + 0.5) - np.maximum(
            low[atoms], self.cells - 0.5
        )
        self.shares = overlap * (kept / np.add.reduceat(overlap, self.starts))[atoms]

    def rates(self, masses: Array) -> Array:
        """Return the mass of each entry."""
        return self.shares * masses[self.atoms]

    def window(
        self, masses: Array, exponent: float, variance: float = 0.0
    ) -> tuple[int, int]:
        """Return the cells beyond which a Poisson total has under exp(-exponent)."""
        rates = self.rates(masses)
        return window(self.cells[rates > 0], rates[rates > 0], exponent, variance)


def chernoff(
    sizes: Array, masses: Array, exponent: float, variance: float = 0.0
) -> tuple[float, float]:
    """Return a total exceeded with probability below exp(-exponent), and its tilt."""
    scales = np.append(np.abs(sizes), np.sqrt(masses @ sizes**2.0 + variance))
    if not scales.max():
        return 0.0, 0.0
    least = _WEAKEST_TILT / scales.max()
    most = _STRONGEST_TILT / max(scales.min(), _LEAST_SIZE)
    tilts = least * (most / least) ** _SEARCH
    tilts = tilts[tilts * sizes.max(initial=0) <= LARGEST_EXPONENT]
    with np.errstate(over="ignore"):  # an infinite bound is never the least
        growth = np.expm1(np.outer(tilts, sizes)) @ masses
        bounds = (growth + variance * tilts**2 / 2 + exponent) / tilts
    return float(bounds.min()), float(tilts[bounds.argmin()])


def window(
    sizes: Array, masses: Array, exponent: float, variance: float = 0.0
) -> tuple[int, int]:
    """Return the cells beyond which each tail has less than exp(-exponent)."""
    sizes, masses = coarsened(sizes, masses)
    ends = []
    for side in (-1, 1):
        bound = int(np.ceil(chernoff(side * sizes, masses, exponent, variance)[0]))
        ends_at_zero = not variance and not np.any(side * sizes > 0)
        ends.append(side * (min(bound, 0) if ends_at_zero else bound))
    return ends[0], ends[1]


def coarsened(sizes: Array, masses: Array) -> tuple[Array, Array]:
    """Merge close sizes at their mean, if there are very many.

    That takes a little variance away, so a bound from the result is not quite strict.
    """
    if len(sizes) <= _MAX_SIZES:
        return sizes, masses
    rungs = np.rint(_RUNGS_PER_LOG * np.arcsinh(sizes / _EVEN_WITHIN)).astype(int)
    totals = np.bincount(rungs - rungs.min(), masses)
    sums = np.bincount(rungs - rungs.min(), masses * sizes)
    return sums[totals > 0] / totals[totals > 0], totals[totals > 0]
