"""The law of a total under an uncertain measure, or summed over a book of entities.

With probability w_d the masses are those of draw d. Given the draw, each entity e has
jumps with the exponent psi_de(z), and a count of law G_e and exposure s_e. Entities are
independent, so the total has the generating function

    P(z) = sum_d w_d * prod_e G_e(s_e * psi_de(z)).

Entities whose jumps depend on a hidden state have the product of `hidden_states`.

The engine inverts it on nested lattices, to an absolute error near 1e-14. A forecast
is the case of one Poisson entity; a book under the fitted measure, that of one draw.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from skdecompound._engine.count_laws import ONE_STEP
from skdecompound._engine.engine import Engine, Jumps
from skdecompound._engine.hidden_states import Entities, HiddenStates, mixed_cumulants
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
from skdecompound._sample.unit import common_unit
from skdecompound._utils.typing import TINY, Array

_LEVEL_CELLS = 1018  # a level starts at a seventh of that, so bins are under 1% wide
# Budgets of time: a level's cells for exact totals, and those times the draws.
_MAX_EXACT_CELLS, _MAX_DRAWN_CELLS = 8192, 2**18
_CELL_FACTOR = 2  # quantiles get cells half as wide as a likelihood needs
_MAX_UNITS, _UNIT_TOLERANCE = 10**6, 1e-6  # in the largest atom; of a unit
_PRECISION = 30.0  # tails below exp(-30) are left out
_EXACT_PRECISION = 14.0  # totals stay exact but for a tail of one in a million
_NOISE = 1e-14  # of the FFT
_SURE = 12  # with so many jumps expected, all but six totals in a million have one
_RARE = 1e-4  # with so few expected, under one total in 1e8 has two
_DWARFS = 50  # beside a jump so many times their scale, the others are only their mean
_MAX_SIGNED_CELLS = 2**20  # a budget of memory, for the transforms of all entities
_DEVIATIONS = 3  # above the mean: a total's scale
# Sharing jumps between cells blurs the ends of a law, by under 2% and 16 cells.
_MARGIN, _MARGIN_CELLS = 0.02, 16


class Mixture(NamedTuple):
    """Draws of a measure, and the entities whose totals add up under each.

    Attributes
    ----------
    atoms : ndarray of shape (n_atoms,)
    draws : ndarray of shape (n_draws, n_atoms) or (n_draws, n_entities, n_atoms)
        Masses per unit of exposure: for all entities alike, or for each.
    shares : ndarray of shape (n_draws,)
        The probabilities w. They add up to less than one in a part of a mixture.
    entities : CountLaw or HiddenStates
        With a class for each entity. By default there is one, Poisson of exposure one.
    """

    atoms: Array
    draws: Array
    shares: Array
    entities: Entities = ONE_STEP

    def _by_entity(self) -> Array:
        """Return the draws with an axis for entities; a known count's add up to one."""
        draws = self.draws if self.draws.ndim == 3 else self.draws[:, None]
        if not (is_known := self.entities.is_known).any():
            return draws
        rates = draws.sum(axis=2, keepdims=True)
        return draws / np.where(is_known[:, None], rates + TINY, 1.0)

    def _summed(self, exposures: Array) -> Array:
        """Return the entities' masses in all, of shape (n_draws, n_atoms)."""
        draws = self._by_entity()
        return (
            draws[:, 0] * exposures.sum() if draws.shape[1] == 1 else exposures @ draws
        )

    def expected_jumps(self) -> Array:
        """Return the expected numbers of jumps, of shape (n_draws, n_atoms)."""
        return self._summed(self.entities.exposures(1.0))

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
        """Return the total's first four cumulants, of shape (4,).

        An entity's cumulant generating function is log G(y), with y = s * psi(exp(t)).
        The derivatives of y are the jumps' moments, and Faa di Bruno's formula joins
        them to those of log G. Entities add cumulants; draws average central moments.
        """
        unit, orders = np.abs(self.atoms).max(initial=0) or 1.0, np.arange(1, 5)
        moments = self._by_entity() @ (self.atoms[:, None] / unit) ** orders
        shares = self.shares / self.shares.sum()
        if isinstance(self.entities, HiddenStates):
            return mixed_cumulants(self.entities.cumulants(moments), shares, unit)
        y1, y2, y3, y4 = np.moveaxis(moments, 2, 0) * self.entities.exposures(1.0)
        g2, g3, g4 = self.entities.factorial_cumulants().T
        k2, k3 = y2 + g2 * y1**2, y3 + 3 * g2 * y1 * y2 + g3 * y1**3
        k4 = y4 + g2 * (4 * y1 * y3 + 3 * y2**2) + 6 * g3 * y1**2 * y2 + g4 * y1**4
        k1, k2, k3, k4 = np.sum([y1, k2, k3, k4], axis=2)
        return mixed_cumulants(np.column_stack([k1, k2, k3, k4]), shares, unit)

    def _on_lattices(self, used: Array) -> tuple[Array, Array]:
        """Return the law of the jumps of these atoms."""
        atoms, draws = self.atoms[used], self._by_entity()[..., used]
        lowest, highest = self.entities.exposure_range(1.0, _PRECISION)
        least = self._summed(lowest)[:, used].min(axis=0)
        most = self._summed(highest)[:, used].max(axis=0)
        cell, n_cells, cells = _finest_level(atoms, least, most, self._cells(used))
        if atoms.min() < 0 < atoms.max():
            # With both signs, even the finest transform spans the usual totals.
            usual = _scale(cells, most * (_mass_from(cells, most) > _SURE))
            coarser = np.ceil(usual * len(self.entities.spans) / _MAX_SIGNED_CELLS) or 1
            cell, cells = cell * coarser, cells / coarser
        low: float = window(cells, np.where(cells > 0, least, most), _PRECISION)[0]
        high: float = window(cells, np.where(cells > 0, most, least), _PRECISION)[1]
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
        probabilities = engine.mixed(draws, self.shares, self.entities)
        kept = probabilities > _NOISE * self.shares.sum()
        return multiples(bins[kept], cell), probabilities[kept]

    def _cells(self, used: Array) -> int:
        """Return a level's cells: the more jumps, the narrower the law to resolve."""
        jumps = self.expected_jumps()[:, used].sum(axis=1).max()
        budget = _MAX_DRAWN_CELLS / len(self.shares) / len(self.entities.spans)
        wanted = cells_for_jumps(_LEVEL_CELLS, _CELL_FACTOR**2 * jumps)
        return int(min(wanted, whole_level(max(budget, _LEVEL_CELLS))))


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
