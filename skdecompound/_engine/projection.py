"""Discretise the jumps: lay each mass on the whole cells of one lattice.

Cell n covers n - 1/2 to n + 1/2. The result is a sparse matrix A of shape
(n_cells, n_atoms), so that masses nu put ``A @ nu`` on the cells.

- A mass spread over a range goes to the cells in proportion to their overlap with it
  (the method of rounding).
- A point, or a narrow range near zero, at x = n + f is shared as 1 - f and f between
  the cells n and n + 1 (local moment matching). That keeps its mean, and adds
  f * (1 - f) to its second moment.
- What lies beyond a limit is left out, so that its column sums to less than one.
"""

from typing import NamedTuple

import numpy as np

from skdecompound._engine.bounds import window
from skdecompound._typing import Array

# Rounding moves a jump by up to half a cell: within so many cells, by over 3% of it.
SHARED_WITHIN = 16
_ROUNDING = 1e-6  # of a cell: widths and edges this close are taken to be equal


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
