"""The kinds of totals, and every decision that depends on the kind.

==========  ==========================  ===============================
kind        a total has a probability   a total has a density
==========  ==========================  ===============================
OnLattice   at each multiple of a unit  nowhere
FewAmounts  at each sum of the amounts  nowhere
Continuous  at zero and at such sums    elsewhere
Noisy       nowhere                     everywhere, or per recorded unit
==========  ==========================  ===============================

``classify`` decides the kind once. Other modules ask the kind, and never its class.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from skdecompound._binning.amounts import NO_AMOUNTS, amounts_among, completed, spikes
from skdecompound._binning.caps import is_cap
from skdecompound._binning.grid import Grid
from skdecompound._binning.lattice import lattice_unit, off_lattice, recording_unit
from skdecompound._binning.outcomes import to_cells
from skdecompound._binning.pilot import PilotEstimate
from skdecompound._binning.sums import SAME_AMOUNT, Sums
from skdecompound._binning.table import Table, Totals
from skdecompound._typing import Array

_LEAST_VALUES_FOR_HEAPS = 32
_WITHIN_ONE_DEVIATION = 0.7  # a normal law's share, and a little for small jumps


@dataclass(frozen=True, eq=False)
class Kind:
    """What sort of numbers the totals are. The methods here are for exact totals."""

    unit: float = 0.0  # of the totals' lattice, if it can carry an atom at each point
    resolution: float = 0.0  # a finer unit that they are recorded in, such as cents
    amounts: Table = NO_AMOUNTS  # exact sizes that recur, with their rough masses
    noise: float = 0.0  # the Brownian deviation of a step

    #: Every total has a probability of its own, and an atom is one exact size.
    is_discrete: ClassVar[bool] = False
    #: The totals show that the jumps have a density, beside any amounts.
    has_density: ClassVar[bool] = False
    #: A Brownian part blurs every total, so that a row without a jump is no zero.
    is_noisy: ClassVar[bool] = False
    #: No jump has a size other than the amounts.
    has_only_amounts: ClassVar[bool] = False
    #: An atom's degrees of freedom: its mass, and a place that totals all but fix.
    atom_freedom: ClassVar[float] = 1.2

    @property
    def name(self) -> str:
        """The key in ``KINDS`` under which a fitted law stores the kind."""
        return type(self).__name__

    @property
    def jump_unit(self) -> float:
        """The unit that every jump is a multiple of, or zero."""
        return self.unit

    def variance_in(self, cell: float) -> float:
        """Return the Brownian variance of a step, in squared cells."""
        return (self.noise / cell) ** 2

    def on_unit(self, sizes: Array) -> Array:
        """Move totals to the nearest multiple of the jumps' unit, if there is one."""
        unit = self.jump_unit
        return np.rint(sizes / unit) * unit if unit else sizes

    def to_cells(self, sizes: Array, cell: float, zero_below: float) -> Array:
        """Round totals to cells. Only a total without a jump reaches cell zero."""
        return to_cells(sizes, cell, zero_below)

    def quiet_share(self, sizes: Array, spans: Array, weights: Array) -> float:
        """Return the share of rows that show no jump, from their binned totals."""
        return float(weights[sizes == 0].sum() / weights.sum())

    def size_ranges(self, grid: Grid) -> Array:
        """Return the least and the largest size that each atom stands for, (2, m)."""
        return np.array(grid.bounds(from_zero=self.has_density))

    def possible_ranges(self, grid: Grid, least_total: float) -> Array:
        """Return ``size_ranges`` less the sizes that the totals rule out.

        ``least_total`` is the one nearest zero, or zero if they have both signs.
        """
        allowed = ranges = self.size_ranges(grid)
        if self.unit > 1.5 * grid.cell and not grid.has_blocks:
            # Jumps lie on the totals' lattice, even where the grid is finer.
            on_lattice = ~off_lattice(grid.atoms / self.unit)
            allowed = grid.atoms + np.outer([-0.5, 0.5], self.unit * on_lattice)
        if side := np.sign(least_total):
            # Totals of one sign come from jumps no smaller than the least.
            edge = abs(least_total) - grid.cell / 50
            if self.is_discrete:
                edge -= max(self.unit, grid.cell) / 2
            allowed = side * np.maximum(
                side * allowed, edge if edge > grid.cell / 2 else 0.0
            )
        return allowed if np.any(allowed[1] > allowed[0]) else ranges

    def bin_widths(
        self, cells: Array, n_cells: Array, cell: float, scale: float
    ) -> tuple[Array, Array]:
        """Return what turns a bin's probability into the likelihood of one total.

        The bins are centred on ``cells`` and hold ``n_cells`` cells each. The first
        result divides their probabilities: a number of lattice points, or a width in
        units of ``scale``. The second marks the bins that are one point amid a density.
        """
        widths = n_cells * (cell / scale)
        widths[np.abs(cells) == 1] *= 1.5  # these reach down to zero
        return widths, cells == 0


class OnLattice(Kind):
    """Small multiples of a unit; the amounts are those that they heap on."""

    is_discrete = True

    def bin_widths(
        self, cells: Array, n_cells: Array, cell: float, scale: float
    ) -> tuple[Array, Array]:
        points = np.maximum(n_cells * min(cell / self.unit, 1), 1)
        return points, np.zeros(len(cells), dtype=bool)


class FewAmounts(Kind):
    """Sums of a few exact amounts, as from a price list."""

    is_discrete = True
    has_only_amounts = True


class Continuous(Kind):
    """Zero and the sums of any exact amounts, amid a density."""

    has_density = True


class Noisy(Kind):
    """Blurred by a Brownian part. A unit is then only how totals were recorded."""

    is_noisy = True
    atom_freedom = 2.0

    @property
    def jump_unit(self) -> float:
        return 0.0

    def to_cells(self, sizes: Array, cell: float, zero_below: float) -> Array:
        return to_cells(sizes, cell, None)

    def quiet_share(self, sizes: Array, spans: Array, weights: Array) -> float:
        within = weights[np.abs(sizes) <= self.noise * np.sqrt(spans)].sum()
        return float(min(within / weights.sum() / _WITHIN_ONE_DEVIATION, 1.0))

    def possible_ranges(self, grid: Grid, least_total: float) -> Array:
        return self.size_ranges(grid)

    def bin_widths(
        self, cells: Array, n_cells: Array, cell: float, scale: float
    ) -> tuple[Array, Array]:
        widths = n_cells * (cell / (self.unit or scale))
        return widths, np.zeros(len(cells), dtype=bool)


KINDS = {kind.__name__: kind for kind in (OnLattice, FewAmounts, Continuous, Noisy)}


def classify(totals: Totals, pilot: PilotEstimate, noise: float) -> Kind:
    if noise:
        whole = totals.table()
        recorded = whole.where(whole.values != 0).magnitudes()
        return Noisy(unit=lattice_unit(recorded, 0.0), noise=noise)
    table = pilot.totals
    unit = lattice_unit(pilot.sizes, totals.slack)
    if table.weights.max() < 2 or (
        unit and len(table.values) < _LEAST_VALUES_FOR_HEAPS
    ):
        return OnLattice(unit=unit) if unit else Continuous()
    resolution = unit or (
        0.0 if totals.rounding else recording_unit(pilot.sizes.values)
    )
    repeated = spikes(table, resolution, totals.rounding)
    if resolution:
        multiples = np.rint(repeated.values / resolution) * resolution
        # Only float32's error is mended: 19.99 stays as it was typed.
        mended = np.abs(multiples / repeated.values - 1)
        is_off = (mended > 1e-10) & (mended < SAME_AMOUNT)
        repeated = Table(np.where(is_off, multiples, repeated.values), repeated.weights)
    amounts = amounts_among(table, repeated, pilot.n_zeros, resolution)
    if unit:
        return OnLattice(unit=unit, amounts=amounts)
    amounts, is_all = completed(
        table, amounts, pilot.n_zeros, resolution, pilot.longest
    )
    if is_all:
        return FewAmounts(resolution=resolution, amounts=amounts)
    return Continuous(
        resolution=resolution, amounts=_that_matter(amounts, pilot, resolution)
    )


def _that_matter(amounts: Table, pilot: PilotEstimate, resolution: float) -> Table:
    """Leave to the density a heap that is lost in sampling error, unless it is a cap.

    Such heaps are mostly ties from rounding, whose sums would be met by chance.
    """
    sizes, masses = pilot.measure
    n_rows = pilot.totals.n + pilot.n_zeros
    # The pilot takes a cap plus any other jump for one larger jump.
    capped = is_cap(
        amounts.values,
        n_rows * amounts.weights,
        sizes,
        n_rows * masses,
        spill=2 * np.exp(pilot.rate),
    )
    least = min(pilot.cdf_error / 2, 0.03) * pilot.rate
    kept = (amounts.weights > least) | capped
    # A heap on a sum of kept amounts would be taken for several jumps.
    while kept.any():
        sums = Sums.of(amounts.values[kept], amounts.weights[kept], resolution)
        if not (more := (sums.find(amounts.values) >= 0) & ~kept).any():
            break
        kept |= more
    return amounts.where(kept)
