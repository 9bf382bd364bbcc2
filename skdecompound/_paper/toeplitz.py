"""The Gauss-Newton matrix of a least-squares loss, from one transform.

If a residual's derivative by the mass at x has the transform s(u) * (exp(-i u x) - 1),
the sum of squares has the Gauss-Newton matrix

    H[x, y] = t(x - y) - t(x) - t(y) + t(0),

where the kernel t is the inverse transform of 2 * |s|**2. The first term is a Toeplitz
matrix, so a product with H takes two FFTs, and H need not be written out.
"""

from functools import cached_property

import numpy as np
from scipy import fft

from skdecompound._engine.transform import fft_length
from skdecompound._sample.grid import Grid
from skdecompound._utils.typing import Array

# What an iterative solve costs, in entries of a dense matrix: fixed, and for each cell.
_FIXED_COST, _COST_PER_CELL = 30_000, 20


class ToeplitzHessian:
    """The matrix H, averaged over each atom's cells; shape (len(index), len(index)).

    ``kernel[d]`` is t at a distance of d cells. Only the atoms in ``index`` appear.
    """

    def __init__(self, kernel: Array, grid: Grid, index: Array) -> None:
        self.span = grid.extent[1] - grid.extent[0]
        self.kernel = kernel[: self.span + 1] - kernel[0]
        self.grid, self.index = grid, index
        self.first, self.n_cells = grid.first[index], grid.n_cells[index]
        self.at_atoms = grid.gather(self._on_circle)[index]

    @cached_property
    def _on_circle(self) -> Array:
        circle = np.zeros(fft_length(2 * self.span))
        circle[: self.span + 1], circle[-self.span :] = self.kernel, self.kernel[:0:-1]
        return circle

    @cached_property
    def _symbol(self) -> Array:
        return fft.rfft(self._on_circle).real

    @cached_property
    def _twice_summed(self) -> Array:
        """The even function whose second difference is the kernel."""
        return np.append(0.0, self.kernel.cumsum().cumsum())

    def __matmul__(self, vector: Array) -> Array:
        masses = np.zeros(len(self.grid))
        masses[self.index] = vector
        circle = self.grid.spread(masses, len(self._on_circle))
        circle[0] -= vector.sum()
        product = fft.irfft(fft.rfft(circle) * self._symbol)
        return self.grid.gather(product)[self.index] - product[0]

    def entries(self, rows: Array, columns: Array) -> Array:
        """Return H[rows, columns]; a sum over two blocks comes from its corners."""
        distance = self.first[rows] - self.first[columns]
        between = self.kernel[np.abs(distance)]
        if self.grid.has_blocks:
            tall, wide, sums = (
                self.n_cells[rows],
                self.n_cells[columns],
                self._twice_summed,
            )
            corners = (
                sums[np.abs(distance + tall)]
                - sums[np.abs(distance + tall - wide)]
                - sums[np.abs(distance)]
                + sums[np.abs(distance - wide)]
            )
            area = tall * wide
            between = np.where(area == 1, between, corners / area)
        return between - self.at_atoms[rows] - self.at_atoms[columns]

    def written_out(self) -> Array:
        positions = np.arange(len(self.index))
        return self.entries(positions[:, None], positions)

    def cheapest_form(self) -> "Array | ToeplitzHessian":
        """Return an array while factoring it beats multiplying by transforms."""
        return (
            self.written_out()
            if len(self.index) ** 2 <= _FIXED_COST + _COST_PER_CELL * self.span
            else self
        )
