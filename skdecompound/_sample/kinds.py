"""The kinds of totals, and every decision that depends on the kind.

==========  ==========================  ===============================
kind        a total has a probability   a total has a density
==========  ==========================  ===============================
OnLattice   at each multiple of a unit  nowhere
FewAmounts  at each sum of the amounts  nowhere
Continuous  at zero and at such sums    elsewhere
==========  ==========================  ===============================

``classify`` decides the kind once. Other modules ask the kind, and never its class.
The kinds here have zeros; those without are in `noise`.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from skdecompound._sample.amounts import (
    amounts_amid_density,
    recurring_amounts,
    with_rare_amounts,
)
from skdecompound._sample.grid import Grid, Request
from skdecompound._sample.outcomes import to_cells
from skdecompound._sample.pilot import PilotEstimate
from skdecompound._sample.repeats import recurring
from skdecompound._sample.table import (
    EMPTY,
    ON_LATTICE,
    Table,
    Totals,
    off_lattice,
    recording_unit,
)
from skdecompound._utils.typing import Array

NOISE_DEVIATIONS = 2.5  # noise alone goes further in about 1% of the steps
# A heap is judged against 16 neighbours. With under twice as many values, the ends of a
# lattice pass for heaps; and so few sizes can all have masses of their own anyway.
_LEAST_VALUES_FOR_HEAPS = 32
_BELOW_LEAST_TOTAL = 0.02  # in cells: it keeps the least total inside the jumps' range


@dataclass(frozen=True, eq=False)
class Kind:
    """What sort of numbers the totals are. The methods here are for exact totals."""

    unit: float = 0.0  # of the totals' lattice, if it can carry an atom at each point
    resolution: float = 0.0  # a finer unit that they are recorded in, such as cents
    amounts: Table = EMPTY  # exact sizes that recur, with their rough masses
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
    #: Atoms go on below ``min_jump``, and the measure is cut there after the fit.
    has_all_sizes: ClassVar[bool] = False
    #: By default, ChF weighs the frequency t by 1 / t to this power.
    frequency_decay: ClassVar[int] = 1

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
        is_open = request.is_automatic and not (self.unit or self.is_noisy)
        return is_open and not request.has_one_lattice

    def reach_of_noise(self, request: Request) -> float:
        """Return the size up to which a total passes for Brownian noise alone."""
        return NOISE_DEVIATIONS * self.noise * request.has_noise

    def min_jump(self, request: Request) -> float:
        """Return the user's least jump, or else the size that stands out of noise."""
        given = request.min_jump
        return self.reach_of_noise(request) if given is None else given

    def ceiling(self, pilot: PilotEstimate) -> float:
        """Return the size beyond which a total is set aside as one jump."""
        return pilot.ceiling

    def spacing(self, jumps: Table, reach: float) -> float:
        """Return the spacing that the noise calls for, or zero if the jumps set it."""
        return 0.0

    def coarsest_cell(self, shortest_span: float) -> float:
        """Return the widest cell on which the noise of every row is smooth."""
        return np.inf

    def signs(self, seen: Array, request: Request) -> Array:
        """Return numbers with the signs that jumps may have, given the sizes seen."""
        return seen

    def multiples(self, first: float, last: float) -> tuple[float, float]:
        """Return a side's first and last atom, given those of the jumps to report."""
        return first, last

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

    def blurred(
        self, cells: Array, classes: Array, weights: Array, cell: float
    ) -> tuple[Array, Array, Array]:
        """Return the rows as the losses are to see them."""
        return cells, classes, weights

    def rounding(self, angles: Array, cell: float) -> Array | float:
        """Return the transform of what binning adds to a total."""
        return 1.0

    def padding(self, variances: Array, cell: float) -> Array:
        """Return what the likelihood adds to these variances, in squared cells."""
        return 0 * variances

    def least_ratio(self, variances: Array, cell: float) -> float:
        """Return the least factor on these variances that the likelihood can read."""
        return 0.0

    def follows_noise(self, sigma: float, cell: float) -> bool:
        """Say whether a fitted law needs finer cells, to follow its normal curve."""
        return False

    def jumps_in_total(self, cells: Array, spans: Array, weights: Array) -> float:
        """Return among how many jumps a start shares each total."""
        return 1.0

    def carried_to_zero(self, masses: Array, grid: Grid, reach: float) -> Array:
        """Fill in a start's masses within the ``reach`` of the noise."""
        return masses

    def rate_prior(self, quiet_share: float) -> float:
        """Return one over the prior mean of the jumps in the shortest row, or zero.

        Without zeros the rate could grow without bound. This counts as half a zero.
        """
        return 0.0 if quiet_share else 1 / 2

    def compensated(self, sizes: Array) -> Array:
        """Return the part of each jump that counts with the drift, over ``noise``."""
        return 0 * sizes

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


def classify(totals: Totals, pilot: PilotEstimate) -> Kind:
    """Decide the kind of totals that no noise blurs."""
    if pilot.is_below_unit:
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
