"""The law of a total whose Levy measure is itself uncertain, on nested lattices."""

from typing import NamedTuple

import numpy as np
from scipy import special

from skdecompound._binning.grid import multiples
from skdecompound._binning.ladder import GROWTH, bin_centres, cells_for_jumps
from skdecompound._binning.lattice import common_unit
from skdecompound._binning.outcomes import Outcomes
from skdecompound._binning.sums import Sums
from skdecompound._engine.bounds import window
from skdecompound._engine.count_laws import Poisson, gamma_range  # noqa: F401
from skdecompound._engine.engine import Engine, Jumps
from skdecompound._engine.projection import Sizes
from skdecompound._typing import Array

_LEVEL_CELLS, _MOST_EXACT_CELLS = 1018, 8192
_PRECISION = 30.0
_NOISE = 1e-14
_SURE = 12  # so many jumps always come
_RARE = 1e-4  # so few never come twice
_MAX_NODES = 128


class Mixture(NamedTuple):
    """With chance ``shares[i]``, the expected numbers of jumps are ``draws[i]``."""

    atoms: Array
    draws: Array
    shares: Array

    def law(self) -> tuple[Array, Array]:
        """Return totals, which stand for bins under 1% wide, and their chances."""
        atoms, draws, shares = self
        masses = shares @ draws / shares.sum()
        beyond = _mass_from(atoms, masses)
        # A rare jump that dwarfs the rest is all of its total, but for their mean.
        far = (beyond < _RARE * min(1, masses.sum())) & (
            np.abs(atoms) > 50 * _scale(atoms, masses * (beyond >= _RARE))
        )
        near, far_rates = ~far & (masses > 0), draws[:, far].sum(axis=1)
        if not near.any():
            return np.zeros(1), shares.sum(keepdims=True)
        totals, chances = _on_lattices(
            atoms[near], draws[:, near], shares * np.exp(-far_rates)
        )
        shifted = atoms[far] + atoms[near] @ masses[near]
        rare = (shares * special.exprel(-far_rates)) @ draws[:, far]
        return np.append(totals, shifted), np.append(chances, rare)

    def cumulants(self) -> Array:
        """Return the first four."""
        unit = np.abs(self.atoms).max(initial=0) or 1.0
        powers = np.arange(1, 5)
        k1, k2, k3, k4 = (self.draws @ (self.atoms[:, None] / unit) ** powers).T
        shares = self.shares / self.shares.sum()
        d = k1 - shares @ k1
        second = shares @ (k2 + d**2)
        third = shares @ (k3 + 3 * k2 * d + d**3)
        fourth = shares @ (k4 + 4 * k3 * d + 3 * k2**2 + 6 * k2 * d**2 + d**4)
        with np.errstate(over="ignore", invalid="ignore"):
            return unit**powers * [shares @ k1, second, third, fourth - 3 * second**2]


def _mass_from(atoms: Array, masses: Array) -> Array:
    """Return the mass of the jumps at least as large as each atom."""
    order, beyond = np.argsort(-np.abs(atoms)), np.empty(len(atoms))
    beyond[order] = masses[order].cumsum()
    return beyond


def _scale(atoms: Array, masses: Array) -> float:
    return float(abs(masses @ atoms) + 3 * np.sqrt(masses @ atoms**2))


def _on_lattices(atoms: Array, draws: Array, shares: Array) -> tuple[Array, Array]:
    least, most = draws.min(axis=0), draws.max(axis=0)
    sizes = np.unique(np.abs(atoms))
    unit = common_unit(sizes, 10**6, 1e-6) if sizes[-1] < 1e6 * sizes[0] else 0.0
    cell = unit or sizes[0] / 16
    n_cells = int(cells_for_jumps(_LEVEL_CELLS, 4 * most.sum()))
    if unit:
        usual = np.abs(window(atoms / unit, most * (most > _RARE), 14.0)).max()
        while n_cells < usual <= _MOST_EXACT_CELLS:
            n_cells = 2 * n_cells + 4
    # Levels finer than every likely total are left out.
    body = _scale(atoms, least * (_mass_from(atoms, least) > _SURE)) / cell
    cell *= GROWTH ** np.floor(np.log(max(body / n_cells, 1.0)) / np.log(GROWTH))
    cells = atoms / cell
    if unit == cell:
        cells = np.rint(cells)
    low: float = window(cells, np.where(cells > 0, least, most), _PRECISION)[0]
    high: float = window(cells, np.where(cells > 0, most, least), _PRECISION)[1]
    # Sharing jumps between cells blurs the ends, and the outer bins are wide.
    low, high = low - abs(low) / 50 - 16, high + abs(high) / 50 + 16
    bins = bin_centres(min(low, 0), max(high, 0), n_cells)
    bins = bins[(bins >= low) & (bins <= high)]
    nothing = np.zeros(len(bins), dtype=int)
    no_sums = Sums.of(np.empty(0), np.empty(0), 0.0)
    pilot = most if cells.min() < 0 < cells.max() else draws.mean(axis=0)
    engine = Engine(
        Jumps(Sizes(cells, cells), cells == 0, no_sums, pilot),
        Outcomes(bins, nothing, nothing, np.array([n_cells])),
        np.ones(1),
        _PRECISION,
    )
    chances = engine.mixed(draws[:, None], shares, Poisson(np.ones(1)))
    kept = chances > _NOISE * shares.sum()
    return multiples(bins[kept], cell), chances[kept]


def mean_nodes(low: float, high: float) -> Array:
    """Cover a range of mean counts so finely that a law is linear between nodes."""
    roots = np.linspace(np.sqrt(low), np.sqrt(high), 512)
    position = 8 * roots + 16 * np.arcsinh(roots)
    count = int(min(np.ceil(np.ptp(position)) + 2, _MAX_NODES))
    return (
        np.interp(np.linspace(position[0], position[-1], count), position, roots) ** 2
    )


def node_shares(nodes: Array, means: Array, shapes: Array) -> Array:
    """Share gamma laws between neighbouring nodes so as to keep their means."""
    means, shapes = means[:, None], shapes[:, None]
    at = nodes.clip(0) * shapes / means
    excess = means * special.gammaincc(shapes + 1, at)
    excess -= nodes * special.gammaincc(shapes, at)
    above = (-np.diff(excess) / np.diff(nodes)).clip(0, 1)
    return -np.diff(above, prepend=1, append=0).clip(max=0)
