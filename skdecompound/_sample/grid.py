"""What a user asks of the grid, and the grid: atoms, and the cells of each.

A fit has one mass for each atom, but transforms work on a regular lattice. The two are
joined by the matrix S of shape (n_cells, n_atoms), with ``S[j, i] = 1 / n_i`` if cell j
is one of atom i's n_i cells. `Grid.spread` applies S, and `Grid.gather` its transpose.
Arrays over cells are periodic, as in an FFT: cell -1 is their last entry.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from skdecompound._sample.table import FLOAT64_ERROR
from skdecompound._utils.limits import REACH
from skdecompound._utils.typing import Array

TAIL_RESOLUTION = 32  # in the tail, neighbouring atoms differ by one part in this


class EmptyGridError(ValueError):
    """The settings leave no size for a jump; the argument says why."""

    def __str__(self) -> str:
        return (
            f"The grid has no atoms: {self.args[0]}. Widen the support, or lower "
            "grid_spacing or min_jump."
        )


@dataclass(frozen=True, eq=False)
class Request:
    """The user's checked settings, with None for whatever is automatic."""

    spacing: float | None = None
    support: tuple[float, float] | None = None
    atoms: Array | None = None
    min_jump: float | None = None
    fit_drift: bool = False
    fit_sigma: bool = False
    drift: float | None = None  # known values, per unit of time
    sigma: float | None = None
    reach: float = REACH  # the cells that the loss reads; all, if it nests lattices
    exact_sizes: bool = True  # whether to look for a lattice or amounts that recur
    may_disperse: bool = True  # whether unknown counts may scatter as known ones do
    truncation: float | None = None  # only totals above it were recorded

    @property
    def is_automatic(self) -> bool:
        return self.spacing is None and self.atoms is None

    @property
    def is_fixed(self) -> bool:
        """Whether the settings alone give every atom, whatever the totals are."""
        return self.atoms is not None or bool(self.spacing and self.support)

    @property
    def bounds_sizes(self) -> bool:
        return self.support is not None or self.atoms is not None

    @property
    def has_drift(self) -> bool:
        return self.fit_drift or bool(self.drift)

    @property
    def has_noise(self) -> bool:
        """Whether there may be a Brownian part, fitted or known."""
        return self.fit_sigma or bool(self.sigma)

    @property
    def has_one_lattice(self) -> bool:
        """Whether all that is convolved must lie on the finest lattice."""
        return self.is_fixed or self.reach < np.inf


@dataclass(frozen=True, eq=False)
class Grid:
    """Atom i spreads its mass evenly over the cells ``first[i]`` to ``last[i]``.

    Attributes
    ----------
    atoms : ndarray of shape (n_atoms,)
        The sorted sizes at which the measure shows its masses.
    first, last : ndarray of shape (n_atoms,)
        Whole numbers; but an exact atom is a point, which may lie between cells.
    cell : float
        Cell j lies at ``j * cell``.
    spacing : float
        The least distance between atoms, apart from exact ones amid a density.
    marked : ndarray of shape (n_atoms,) or None
        Which atoms are exact amounts, if any are.
    """

    atoms: Array
    first: Array
    last: Array
    cell: float
    spacing: float
    marked: Array | None = None

    @cached_property
    def exact(self) -> Array:
        return np.zeros(len(self), dtype=bool) if self.marked is None else self.marked

    def with_amounts(self, amounts: Array) -> "Grid":
        """Add an exact atom at each of these sizes."""
        order = np.argsort(np.append(self.atoms, amounts), kind="stable")
        atoms = np.append(self.atoms, amounts)[order]
        first, last = (
            np.append(cells, amounts / self.cell)[order]
            for cells in (self.first, self.last)
        )
        return Grid(atoms, first, last, self.cell, self.spacing, order >= len(self))

    def __len__(self) -> int:
        return len(self.atoms)

    @cached_property
    def n_cells(self) -> Array:
        return self.last - self.first + 1

    @cached_property
    def centres(self) -> Array:
        """The mean size of each atom's cells; an atom is the multiple nearest to it."""
        return (self.first + self.last) * self.cell / 2

    @cached_property
    def has_blocks(self) -> bool:
        return bool(self.n_cells.max() > 1)

    @cached_property
    def extent(self) -> tuple[int, int]:
        """The lowest and the highest cell in use, counting cell zero."""
        return min(int(self.first.min()), 0), max(int(self.last.max()), 0)

    @property
    def is_signed(self) -> bool:
        return bool(self.atoms[0] < 0 < self.atoms[-1])

    @cached_property
    def _starts(self) -> Array:
        return self.n_cells.cumsum() - self.n_cells

    @cached_property
    def cells(self) -> Array:
        """The cells of all atoms, one atom after another."""
        shift = np.repeat(self.first - self._starts, self.n_cells)
        return shift + np.arange(len(shift))

    def spread(self, masses: Array, size: int) -> Array:
        """Return ``S @ masses``, as a periodic array of this size."""
        if self.has_blocks:
            masses = np.repeat(masses / self.n_cells, self.n_cells)
        return np.bincount(self.cells % size, masses, size)

    def exponent(self, masses: Array, size: int) -> Array:
        """Return psi(t) = sum_x mass(x) * (exp(-i t x) - 1), (size // 2 + 1,).

        The frequencies are t = 2 pi k / size, per cell. The sign is that of an FFT.
        """
        transform = fft.rfft(self.spread(masses, size))
        return transform - transform[0]

    def gather(self, periodic: Array) -> Array:
        """Return ``S.T @ periodic``: its mean over each atom's cells."""
        values = periodic[self.cells]
        if self.has_blocks:
            return np.add.reduceat(values, self._starts) / self.n_cells
        return values

    def shifted(self, periodic: Array, rows: Array, at: Array, index: Array) -> Array:
        """Average ``periodic[rows, at - x]`` over the cells x of each atom indexed.

        ``periodic`` has one function of the cells in each row. The result has a row for
        each entry of ``rows`` and ``at``, and a column for each atom.
        """
        first, last = self.first[index], self.last[index]
        low = at.min() - self.extent[1] - 1
        lines = periodic.take(
            np.arange(low, at.max() - self.extent[0] + 1), 1, mode="wrap"
        )
        ends = (rows * lines.shape[1] + at - low)[:, None]
        values = lines.take(ends - first)
        if self.has_blocks and (blocks := np.flatnonzero(last > first)).size:
            first, last, sums = first[blocks], last[blocks], lines.cumsum(axis=1)
            total = sums.take(ends - first) - sums.take(ends - (last + 1))
            values[:, blocks] = total / (last - first + 1)
        return values

    def bounds(self, from_zero: bool) -> tuple[Array, Array]:
        """Return the least and the largest size that each atom stands for.

        With ``from_zero``, the atoms on cells 1 and -1 reach to zero.
        """
        half = np.maximum(self.n_cells * self.cell, self.spacing) / 2
        low, high = self.centres - half, self.centres + half
        if from_zero:
            low[self.first == 1], high[self.last == -1] = 0.0, 0.0
        return np.where(self.exact, self.atoms, low), np.where(
            self.exact, self.atoms, high
        )


def nearest(atoms: Array, sizes: Array) -> Array:
    """Return the index of the atom nearest to each size."""
    return np.searchsorted((atoms[:-1] + atoms[1:]) / 2, sizes)


def project(atoms: Array, sizes: Array, masses: Array) -> Array:
    """Move each mass to its nearest atom, sharing it out where two are as near."""
    nudge = FLOAT64_ERROR * np.abs(sizes)
    shares = [
        np.bincount(nearest(atoms, sizes + side * nudge), masses / 2, len(atoms))
        for side in (-1, 1)
    ]
    return np.add(*shares, dtype=float)


def multiples(counts: Array, spacing: float) -> Array:
    """Multiply so that 3 times 0.05 is 0.15, as a user would type it."""
    inverse = round(1 / spacing) if spacing > np.finfo(float).eps else 0
    return counts / inverse if inverse and 1 / inverse == spacing else counts * spacing
