"""Settle all that comes before the descent: the kind, the grid and the outliers.

A total beyond the ``ceiling`` is not convolved with the others. It is set aside as one
jump, which gets an atom of its own. The ceiling is the pilot's threshold for outliers,
or the end of the lattice if the loss reads only one. A density of all sizes also
leaves out a few totals that lie far beyond all others.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skdecompound._sample.atoms import choose_grid, min_jump_of
from skdecompound._sample.grid import TAIL_RESOLUTION, Grid, multiples
from skdecompound._sample.kinds import Continuous, Kind, classify
from skdecompound._sample.known_counts import CountedPilot, choose_pilot
from skdecompound._sample.outcomes import cells_for_jumps, whole_level
from skdecompound._sample.pilot import PilotEstimate
from skdecompound._sample.repeats import MAX_EXACT_JUMPS, Sums
from skdecompound._sample.request import Request
from skdecompound._sample.table import Table, Totals
from skdecompound._utils.limits import REACH
from skdecompound._utils.typing import Array

_MAX_EXACT_FAR = 32  # more are pooled, so that a fitted law does not grow with the rows
# Under a tail as heavy as Cauchy's, one sample in four has such a gap by chance.
_MAX_ISOLATED, _ISOLATING_GAP = 3, 5
_MOST_EQUIVALENT = 3e5  # jumps; a budget of memory, for levels of 2**14 cells
_FIXED_GRID_REACH = 4  # the lattice under a user's grid holds so many largest jumps


@dataclass(frozen=True, eq=False)
class Layout:
    """How a sample is to be binned, and on which atoms it is to be fitted.

    Attributes
    ----------
    level_cells : int
        The cells of each nested lattice, on each side of zero.
    ceiling : float
        A total beyond it is set aside as one jump.
    far : Table
        Where such jumps get atoms, and how many distinct totals each stands for.
    step : float
        The time span that masses are counted per.
    origin : float
        The total of a step without jumps.
    """

    request: Request
    kind: Kind
    pilot: PilotEstimate
    grid: Grid
    level_cells: int
    ceiling: float
    far: Table
    step: float
    origin: float

    @property
    def cancels(self) -> bool:
        """Whether jumps can cancel on the lattice that would not do so in the data."""
        return self.kind.has_density and self.grid.is_signed

    @property
    def min_jump(self) -> float:
        """The least size of a jump, or its most if that is chosen after the fit."""
        return min_jump_of(self.request, self.kind)

    @property
    def amount_masses(self) -> Array:
        """The rough masses of the grid's exact amounts."""
        grid, amounts = self.grid, self.kind.amounts
        return amounts.weights[amounts.values.searchsorted(grid.atoms[grid.exact])]

    @cached_property
    def sums(self) -> Sums:
        """The sums of the grid's exact amounts, counted in cells."""
        grid, expected = self.grid, self.pilot.longest * self.amount_masses
        return Sums.of(
            grid.first[grid.exact], expected, self.kind.resolution / grid.cell
        )

    def resolves_sums(self, jumps: Array) -> Array:
        """Say for which numbers of jumps exact sums are told from the totals nearby."""
        has_sums = self.cancels or self.grid.exact.any()
        return has_sums & (jumps <= MAX_EXACT_JUMPS)

    def cells_per_level(self, jumps: Array, is_known: Array) -> Array:
        """Return the cells that suit classes of so many jumps.

        A known count leaves a total only the jumps' own variance, so it is as narrow as
        a Poisson total of more jumps. Bins are halved again, since sharing jumps
        between cells adds a variance that is not corrected for tens of jumps.
        """
        pilot = self.pilot
        if isinstance(pilot, CountedPilot):
            equivalent = 2**2 * jumps * (1 + (pilot.mean / pilot.deviation) ** 2)
            jumps = np.where(is_known, equivalent.clip(0, _MOST_EQUIVALENT), jumps)
        return cells_for_jumps(self.level_cells, jumps)


def choose_layout(
    totals: Totals, request: Request, origin: float = 0.0, noise: float = 0.0
) -> Layout:
    """Lay out a fit, given the drift and the Brownian deviation of a step."""
    pilot = choose_pilot(totals, request, origin)
    kind: Kind = Continuous()
    if request.exact_sizes:
        kind = classify(totals, pilot, noise, request.all_sizes)
    if request.all_sizes and kind.unit:
        # From an origin between ticks, all totals would round to cells the same way.
        origin = round(origin / kind.unit) * kind.unit
    jumps = pilot.largest_jumps(totals, origin)
    ceiling = pilot.ceiling
    if request.all_sizes:
        ceiling = min(ceiling, _below_isolated(pilot.sizes.values))
    seen = jumps[(np.abs(jumps) > pilot.zero_below) & (np.abs(jumps) <= ceiling)]
    seen = seen if len(seen) else pilot.totals.values
    shortest_span = 1.0 if totals.spans is None else float(totals.spans.min())
    grid, level_cells = choose_grid(request, kind, pilot, seen, shortest_span)

    if request.is_fixed or not request.nested:
        widest = max(-grid.extent[0], grid.extent[1])
        level_cells = max(
            REACH, widest * (_FIXED_GRID_REACH if request.is_fixed else 1)
        )
        end = (level_cells + 0.5) * grid.cell
        # A user's atoms may lie anywhere, so they alone say what an outlier is.
        ceiling = end if request.atoms is not None else min(ceiling, end)
    low, high = request.support or (-np.inf, np.inf)
    far = (np.abs(jumps) > ceiling) & (jumps >= low) & (jumps <= high)
    far &= request.atoms is None
    return Layout(
        request=request,
        kind=kind,
        pilot=pilot,
        grid=grid,
        level_cells=int(whole_level(level_cells)),
        ceiling=ceiling,
        far=_far_atoms(Table.of(jumps[far], totals.weights[far]), request, grid),
        step=totals.step,
        origin=origin,
    )


def _below_isolated(sizes: Array) -> float:
    """Return a size in the gap below the last few of these rising ones, if it is wide.

    To reach them, a spline would give up its smoothness on all the other sizes.
    """
    last = sizes[-_MAX_ISOLATED - 1 :]
    gaps = np.flatnonzero(last[1:] / _ISOLATING_GAP > last[:-1])
    return float(last[gaps[0] + 1] / 2) if len(gaps) else np.inf


def _far_atoms(far: Table, request: Request, grid: Grid) -> Table:
    """Put an atom on each total set aside; if they are many, one amid each block."""
    atoms, counts = far.values, np.ones(len(far.values), dtype=int)
    if len(atoms) > _MAX_EXACT_FAR:
        block = np.floor(TAIL_RESOLUTION * np.log(np.abs(atoms) / grid.spacing))
        _, groups = np.unique(np.sign(atoms) * block, return_inverse=True)
        atoms, counts = Table.pooled(groups, *far).values, np.bincount(groups)
    if request.spacing or counts.max(initial=0) > 1:
        atoms = multiples(np.rint(atoms / grid.spacing), grid.spacing)
    return Table.of(atoms, counts)
