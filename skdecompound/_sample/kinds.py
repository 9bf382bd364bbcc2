"""The kinds of totals, and every decision that depends on the kind.

==========  ==========================  ===============================
kind        a total has a probability   a total has a density
==========  ==========================  ===============================
OnLattice   at each multiple of a unit  nowhere
FewAmounts  at each sum of the amounts  nowhere
Continuous  at zero and at such sums    elsewhere
Noisy       nowhere                     everywhere, or per recorded unit
Active      nowhere                     the same
==========  ==========================  ===============================

``classify`` decides the kind once. Other modules ask the kind, and never its class.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from skdecompound._sample.amounts import (
    NO_AMOUNTS,
    amounts_amid_density,
    recurring_amounts,
    with_rare_amounts,
)
from skdecompound._sample.grid import Grid
from skdecompound._sample.known_counts import CountedPilot
from skdecompound._sample.outcomes import to_cells
from skdecompound._sample.pilot import PilotEstimate
from skdecompound._sample.repeats import recurring
from skdecompound._sample.request import Request
from skdecompound._sample.table import ON_LATTICE, Table, Totals
from skdecompound._sample.unit import lattice_unit, off_lattice, recording_unit
from skdecompound._utils.typing import Array

# A normal curve narrower than about 1.5 cells would ring in a transform.
LEAST_CELL_VARIANCE = 2.25
_WITHIN_ONE_DEVIATION = special.erf(np.sqrt(0.5))  # a normal law's share
# A heap is judged against 16 neighbours. With under twice as many values, the ends of a
# lattice pass for heaps; and so few sizes can all have masses of their own anyway.
_LEAST_VALUES_FOR_HEAPS = 32
_BELOW_LEAST_TOTAL = 0.02  # in cells: it keeps the least total inside the jumps' range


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
    #: The variance, in squared cells, of a normal kernel that blurs data and model.
    blur: ClassVar[float] = 0.0

    @property
    def name(self) -> str:
        """The key in ``KINDS`` under which a fitted law stores the kind."""
        return type(self).__name__

    @property
    def jump_unit(self) -> float:
        """The unit that every jump is a multiple of, or zero."""
        return self.unit

    def nests(self, request: Request) -> bool:
        """Say whether the grid may be as fine as the jumps need, with exact amounts.

        That takes a loss that reads nested lattices, and a spacing that neither the
        user, nor a lattice, nor the noise has set.
        """
        return (
            request.nested and request.is_automatic and not (self.unit or self.is_noisy)
        )

    def rough_jumps(self, pilot: PilotEstimate) -> Table:
        """Return a measure that shows at which sizes the jumps crowd."""
        return pilot.measure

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
        if self.unit > grid.cell * (1 + ON_LATTICE) and not grid.has_blocks:
            # Jumps lie on the totals' lattice, even where the grid is finer.
            on_lattice = ~off_lattice(grid.atoms / self.unit)
            allowed = grid.atoms + np.outer([-0.5, 0.5], self.unit * on_lattice)
        if side := np.sign(least_total):
            # Totals of one sign come from jumps no smaller than the least.
            edge = abs(least_total) - _BELOW_LEAST_TOTAL * grid.cell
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
        widths[np.abs(cells) == 1] *= 3 / 2  # these reach from zero to 3 / 2 cells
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

    def rough_jumps(self, pilot: PilotEstimate) -> Table:
        return pilot.totals  # the pilot's measure rests on zeros, and there are none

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


class Active(Noisy):
    """Never zero, with jumps down to the finest cell, as of infinite activity.

    ``noise`` is the width of the totals' peak, be that from small jumps or from a
    Brownian part. The peak may be a pole, which the blur makes smooth on the cells.
    """

    blur = LEAST_CELL_VARIANCE


KINDS = {
    kind.__name__: kind for kind in (OnLattice, FewAmounts, Continuous, Noisy, Active)
}


def classify(
    totals: Totals, pilot: PilotEstimate, noise: float, all_sizes: bool = False
) -> Kind:
    """Decide the kind of the totals; ``noise`` is the Brownian deviation of a step."""
    if noise:
        whole = totals.table()
        recorded = whole.where(whole.values != 0).magnitudes()
        # Totals far from zero are all nearly one multiple of their level.
        unit = lattice_unit(recorded)
        unit *= unit <= np.ptp(whole.values) * (1 + ON_LATTICE)
        return (Active if all_sizes else Noisy)(unit=float(unit), noise=noise)
    if isinstance(pilot, CountedPilot) and pilot.is_below_unit:
        return Continuous()
    unit = resolution = pilot.unit
    if unit and len(pilot.totals.values) < _LEAST_VALUES_FOR_HEAPS:
        return OnLattice(unit=unit)
    if not (unit or totals.rounding):
        resolution = recording_unit(pilot.recorded.values)
    repeated = recurring(pilot.totals, resolution, totals.rounding)
    amounts = recurring_amounts(pilot, repeated, resolution)
    if unit:
        return OnLattice(unit=unit, amounts=amounts)
    amounts, explain_all = with_rare_amounts(pilot, amounts, resolution)
    if explain_all:
        return FewAmounts(resolution=resolution, amounts=amounts)
    amounts = amounts_amid_density(pilot, amounts, resolution)
    return Continuous(resolution=resolution, amounts=amounts)
