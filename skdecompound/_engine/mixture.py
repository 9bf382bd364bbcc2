"""The law of a total under an uncertain measure, or summed over a book of entities.

With probability w_d the masses are those of draw d. Given the draw, the jumps of class
c have the exponent psi_dc(z), and the `Entities` join the classes by a function G:

    P(z) = sum_d w_d * G(psi_d1(z), psi_d2(z), ...).

The engine inverts it on nested lattices, to an absolute error near 1e-14. A forecast
has one class and G = exp; a book under the fitted measure has one draw.
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from skdecompound._engine.count_laws import ONE_STEP
from skdecompound._engine.engine import Engine, Jumps
from skdecompound._engine.projection import SHARED_WITHIN, Sizes, window
from skdecompound._sample.grid import multiples
from skdecompound._sample.outcomes import (
    GROWTH,
    Outcomes,
    bin_centres,
    cells_for_jumps,
    whole_level,
)
from skdecompound._sample.repeats import Sums
from skdecompound._sample.table import common_unit
from skdecompound._utils.typing import Array

_LEVEL_CELLS = 1018  # a level starts at a seventh of that, so bins are under 1% wide
# Budgets of time: a level's cells for exact totals, and those times the draws.
_MAX_EXACT_CELLS, _MAX_DRAWN_CELLS = 8192, 2**18
_CELL_FACTOR = 2  # quantiles get cells half as wide as a likelihood needs
_MAX_UNITS, _UNIT_TOLERANCE = 10**6, 1e-6  # in the largest atom; of a unit
_PRECISION = 30.0  # tails below exp(-30) are left out
_TILTS = 2.0 ** np.arange(-12, 5)  # of a bound, over the largest size; any is valid
_EXACT_PRECISION = 14.0  # totals stay exact but for a tail of one in a million
_NOISE = 1e-14  # of the FFT
_SURE = 12  # with so many jumps expected, all but six totals in a million have one
_RARE = 1e-4  # with so few expected, under one total in 1e8 has two
_DWARFS = 50  # beside a jump so many times their scale, the others are only their mean
_MAX_SIGNED_CELLS = 2**20  # a budget of memory, for the transforms of all entities
_DEVIATIONS = 3  # above the mean: a total's scale
# Sharing jumps between cells blurs the ends of a law, by under 2% and 16 cells.
_MARGIN, _MARGIN_CELLS = 0.02, 16


class Entities(Protocol):
    """How classes of jumps make one total. A class's masses are expected numbers."""

    @property
    def n_classes(self) -> int: ...

    def log_pgf(self, x: Array) -> Array:
        """Take psi of the shape (..., n_classes, n_frequencies); return log G."""

    def exposure_range(self, precision: float) -> tuple[Array, Array]:
        """Bound the factors on each class's rate, but for ``exp(-precision)``."""

    def cumulants(self, moments: Array) -> Array:
        """Return four for each draw, from moments of shape (n_draws, n_classes, 4)."""


class _OnePoisson:
    """One compound Poisson total, whose cumulants are the moments of its masses."""

    n_classes = 1

    def log_pgf(self, x: Array) -> Array:
        return x[..., 0, :]

    def exposure_range(self, precision: float) -> tuple[Array, Array]:
        return np.ones(1), np.ones(1)

    def cumulants(self, moments: Array) -> Array:
        return moments[:, 0]


ONE_POISSON = _OnePoisson()


class Mixture(NamedTuple):
    """Draws of a measure, and the entities whose totals add up under each.

    Attributes
    ----------
    atoms : ndarray of shape (n_atoms,)
    draws : ndarray of shape (n_draws, n_atoms) or (n_draws, n_classes, n_atoms)
        Expected numbers of jumps.
    shares : ndarray of shape (n_draws,)
        The probabilities w. They add up to less than one in a part of a mixture.
    entities : Entities
    """

    atoms: Array
    draws: Array
    shares: Array
    entities: Entities = ONE_POISSON

    @property
    def _by_class(self) -> Array:
        return self.draws if self.draws.ndim == 3 else self.draws[:, None]

    def expected_jumps(self) -> Array:
        """Return the expected numbers of jumps, of shape (n_draws, n_atoms)."""
        return self._by_class.sum(axis=1)

    def law(self) -> tuple[Array, Array]:
        """Return totals, for bins under 1% wide, and their probabilities."""
        atoms, shares, expected = self.atoms, self.shares, self.expected_jumps()
        masses = shares @ expected / shares.sum()
        beyond = _mass_from(atoms, masses)
        # A rare jump that dwarfs the rest needs no lattice. That saves most levels.
        far = (beyond < _RARE * min(1, masses.sum())) & (
            np.abs(atoms) > _DWARFS * _scale(atoms, masses * (beyond >= _RARE))
        )
        near = ~far & (masses > 0)
        if not near.any():
            return np.zeros(1), shares.sum(keepdims=True)
        totals, probabilities = self._on_lattices(near)
        shifted = atoms[far] + atoms[near] @ masses[near]
        any_far = shares * special.exprel(-expected[:, far].sum(axis=1))
        probabilities *= 1 - (rare := any_far @ expected[:, far]).sum() / shares.sum()
        return np.append(totals, shifted), np.append(probabilities, rare)

    def cumulants(self) -> Array:
        """Return the total's first four cumulants, of shape (4,)."""
        unit, orders = np.abs(self.atoms).max(initial=0) or 1.0, np.arange(1, 5)
        moments = self._by_class @ (self.atoms[:, None] / unit) ** orders
        shares = self.shares / self.shares.sum()
        return mixed_cumulants(self.entities.cumulants(moments), shares, unit)

    def _on_lattices(self, used: Array) -> tuple[Array, Array]:
        """Return the law of the jumps of these atoms."""
        atoms, draws = self.atoms[used], self._by_class[..., used]
        lowest, highest = self.entities.exposure_range(_PRECISION)
        least = (lowest @ draws).min(axis=0)
        most = (highest @ draws).max(axis=0)
        cell, n_cells, cells = _finest_level(atoms, least, most, self._cells(used))
        if atoms.min() < 0 < atoms.max():
            # With both signs, even the finest transform spans the usual totals.
            usual = _scale(cells, most * (_mass_from(cells, most) > _SURE))
            coarser = np.ceil(usual * self.entities.n_classes / _MAX_SIGNED_CELLS) or 1
            cell, cells = cell * coarser, cells / coarser
        low: float = window(cells, np.where(cells > 0, least, most), _PRECISION)[0]
        high: float = window(cells, np.where(cells > 0, most, least), _PRECISION)[1]
        if high > 0:  # that bound lets every class be at its most at once
            high = min(high, self._upper_bound(cells.clip(0), draws))
        low -= _MARGIN * abs(low) + _MARGIN_CELLS
        high += _MARGIN * abs(high) + _MARGIN_CELLS
        bins = bin_centres(min(low, 0), max(high, 0), n_cells)
        bins = bins[(bins >= low) & (bins <= high)]
        zeros = np.zeros(len(bins), dtype=int)
        no_sums = Sums.of(np.empty(0), np.empty(0), 0.0)
        engine = Engine(
            Jumps(Sizes(cells, cells), cells == 0, no_sums, most),
            Outcomes(bins, zeros, zeros, np.array([n_cells])),
            ONE_STEP,
            _PRECISION,
        )
        probabilities = engine.mixed(draws, self.shares, self.entities.log_pgf)
        kept = probabilities > _NOISE * self.shares.sum()
        return multiples(bins[kept], cell), probabilities[kept]

    def _upper_bound(self, sizes: Array, draws: Array) -> float:
        """Return Chernoff's: the least over t of (log P(exp(t)) + precision) / t."""
        tilts = _TILTS / sizes.max()
        psi = np.moveaxis(draws @ np.expm1(np.outer(sizes, tilts)), -1, 0)
        logs = self.entities.log_pgf(psi[..., None]).real.max(axis=(1, 2))
        return float(np.min((logs + _PRECISION) / tilts))

    def _cells(self, used: Array) -> int:
        """Return a level's cells: the more jumps, the narrower the law to resolve."""
        jumps = self.expected_jumps()[:, used].sum(axis=1).max()
        budget = _MAX_DRAWN_CELLS / len(self.shares) / self.entities.n_classes
        wanted = cells_for_jumps(_LEVEL_CELLS, _CELL_FACTOR**2 * jumps)
        return int(min(wanted, whole_level(max(budget, _LEVEL_CELLS))))


def mixed_cumulants(cumulants: Array, shares: Array, unit: float = 1.0) -> Array:
    """Return a mixture's first four cumulants from its parts', of shape (n_parts, 4).

    The parts' are in this unit of size.
    """
    k1, k2, k3, k4 = cumulants.T
    d = k1 - shares @ k1
    second = shares @ (k2 + d**2)
    third = shares @ (k3 + 3 * k2 * d + d**3)
    fourth = shares @ (k4 + 4 * k3 * d + 3 * k2**2 + 6 * k2 * d**2 + d**4)
    with np.errstate(over="ignore", invalid="ignore"):
        scaled = [shares @ k1, second, third, fourth - 3 * second**2]
        return unit ** np.arange(1, 5) * scaled


def _finest_level(
    atoms: Array, least: Array, most: Array, n_cells: int
) -> tuple[float, int, Array]:
    """Return the finest cell, the cells of a level, and the atoms in cells."""
    sizes, unit = np.unique(np.abs(atoms)), 0.0
    if sizes[-1] < _MAX_UNITS * sizes[0]:
        unit = common_unit(sizes, _MAX_UNITS, _UNIT_TOLERANCE)
    if unit:
        ends = window(atoms / unit, most * (most > _RARE), _EXACT_PRECISION)
        if (usual := np.abs(ends).max()) <= _MAX_EXACT_CELLS:
            return unit, max(n_cells, int(whole_level(usual))), np.rint(atoms / unit)
    # Levels finer than every likely total are left out. The jumps that surely come add
    # up to the middle of the second level, where its bins are relatively narrow.
    cell = unit or sizes[0] / SHARED_WITHIN
    body = _scale(atoms, least * (_mass_from(atoms, least) > _SURE))
    cell *= max(np.ceil(2 * body / (GROWTH * n_cells * cell)), 1.0)
    return cell, n_cells, np.rint(atoms / cell) if cell == unit else atoms / cell


def _mass_from(atoms: Array, masses: Array) -> Array:
    """Return the mass of the jumps at least as large as each atom."""
    order, beyond = np.argsort(-np.abs(atoms)), np.empty(len(atoms))
    beyond[order] = masses[order].cumsum()
    return beyond


def _scale(atoms: Array, masses: Array) -> float:
    """Return a Poisson total's absolute mean, plus ``_DEVIATIONS`` deviations."""
    return float(abs(masses @ atoms) + _DEVIATIONS * np.sqrt(masses @ atoms**2))


def node_shares(nodes: Array, means: Array, shapes: Array) -> Array:
    """Share gamma laws between neighbouring nodes so as to keep their means.

    The shape is (n_laws, n_nodes). A node's share is the mean of its hat function: the
    second divided difference of the stop-loss transform E[max(Z - node, 0)].
    """
    means, shapes = means[:, None], shapes[:, None]
    at = nodes.clip(0) * shapes / means
    excess = means * special.gammaincc(shapes + 1, at)
    excess -= nodes * special.gammaincc(shapes, at)
    return shares_from_excess(nodes, excess)


def shares_from_excess(nodes: Array, excess: Array) -> Array:
    """Share laws between nodes so as to keep their means, given E[max(Z - node, 0)]."""
    above = (-np.diff(excess) / np.diff(nodes)).clip(0, 1)
    return -np.diff(above, prepend=1, append=0).clip(max=0)
