"""Atoms, and the cells of a working lattice that each one stands for."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skdecompound._binning.table import Table
from skdecompound._typing import Array

TAIL_RESOLUTION = 32  # in the tail, neighbouring atoms differ by one part in this


@dataclass(frozen=True, eq=False)
class Grid:
    """Atom i spreads its mass evenly over the cells ``first[i]`` to ``last[i]``.

    Cell j lies at ``j * cell``. ``spacing`` is the least distance between atoms.
    An atom marked ``exact`` is a point, and may lie between cells.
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
    def has_blocks(self) -> bool:
        return bool(self.n_cells.max() > 1)

    @cached_property
    def extent(self) -> tuple[int, int]:
        return min(int(self.first.min()), 0), max(int(self.last.max()), 0)

    @property
    def is_signed(self) -> bool:
        return bool(self.atoms[0] < 0 < self.atoms[-1])

    @cached_property
    def _starts(self) -> Array:
        return self.n_cells.cumsum() - self.n_cells

    @cached_property
    def cells(self) -> Array:
        shift = np.repeat(self.first - self._starts, self.n_cells)
        return shift + np.arange(len(shift))

    def spread(self, masses: Array, size: int) -> Array:
        """Lay masses on a circle of cells."""
        if self.has_blocks:
            masses = np.repeat(masses / self.n_cells, self.n_cells)
        return np.bincount(self.cells % size, masses, size)

    def gather(self, circle: Array) -> Array:
        """Average a function on the circle over each atom's cells."""
        values = circle[self.cells]
        if self.has_blocks:
            return np.add.reduceat(values, self._starts) / self.n_cells
        return values

    def shifted(self, circles: Array, rows: Array, at: Array, index: Array) -> Array:
        """Average ``circles[rows, at - x]`` over the cells x of the atoms in ``index``.

        The result has a row for each of ``at`` and a column for each atom.
        """
        first, last = self.first[index], self.last[index]
        low = at.min() - self.extent[1] - 1
        lines = circles.take(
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
        """Return the range of jump sizes that each atom stands for."""
        middle = (self.first + self.last) * self.cell / 2
        half = np.maximum(self.n_cells * self.cell, self.spacing) / 2
        low, high = middle - half, middle + half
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
    nudge = 1e-9 * np.abs(sizes)
    shares = [
        np.bincount(nearest(atoms, sizes + side * nudge), masses / 2, len(atoms))
        for side in (-1, 1)
    ]
    return np.add(*shares, dtype=float)


def multiples(counts: Array, spacing: float) -> Array:
    """Multiply so that 3 times 0.05 is 0.15, as a user would type it."""
    inverse = round(1 / spacing) if spacing > 1e-15 else 0
    return counts / inverse if inverse and 1 / inverse == spacing else counts * spacing


def graded_edges(low: int, high: int, regular: float, crowd: Table) -> Array:
    """Split the multiples from low to high into blocks; return where each starts.

    Blocks are single up to ``regular`` and then grow, but stay narrow where the
    totals in ``crowd``, counted in multiples, are dense.
    """
    if high <= max(regular, low):
        return np.arange(low, high + 2)
    turn = max(int(regular), low)
    n_blocks = int(np.ceil(TAIL_RESOLUTION * np.log((high + 1.0) / turn)))
    edges = [
        np.arange(low, turn),
        np.rint(np.geomspace(turn, high + 1.0, n_blocks + 1)),
    ]
    if len(crowd.values):
        spikes = crowd.values[crowd.weights >= max(3, crowd.n / 256)]
        edges += [crowd.quantile(np.arange(1, 64) / 64), spikes, spikes + 1]
    whole = np.unique(np.clip(np.concatenate(edges), low, float(high + 1)))
    return whole.astype(int) if high < 2**53 else whole


def lattice_grid(sides: dict[int, Array], spacing: float, stride: int) -> Grid:
    """Build atoms on multiples of the spacing, from block edges for each sign."""
    counts, first, last = [], [], []
    for sign, edges in sorted(sides.items()):
        begin, end = edges[:-1], edges[1:] - 1
        margin = np.where(end > begin, stride // 2, 0)
        inner, outer = begin * stride - margin, end * stride + margin
        counts.append(sign * ((begin + end) // 2)[::sign])
        first.append(sign * (inner if sign > 0 else outer)[::sign])
        last.append(sign * (outer if sign > 0 else inner)[::sign])
    atoms = multiples(np.concatenate(counts), spacing)
    return Grid(
        atoms, np.concatenate(first), np.concatenate(last), spacing / stride, spacing
    )
