"""Settle all that comes before the descent: the kind, the grid and the outliers.

A total beyond the ``ceiling`` is not convolved with the others. It is set aside as one
jump, which gets an atom of its own. The ceiling is the pilot's threshold for outliers,
or the end of the lattice if the loss reads only one. A density of all sizes also
leaves out a few totals that lie far beyond all others.

A loss is a function of a *point*: the masses per step of the grid's m atoms, then any
*scalars*. Under noise these are (shift, ratio), less any that is not fitted. They are
relative to the first estimates, so that they are of order one:

    drift = origin + shift * noise,    variance = ratio * noise**2.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skdecompound._sample.atoms import choose_grid
from skdecompound._sample.grid import TAIL_RESOLUTION, Grid, Request, multiples
from skdecompound._sample.kinds import Continuous, Kind, classify
from skdecompound._sample.known_counts import counted_pilot
from skdecompound._sample.noise import Noisy, Rounded
from skdecompound._sample.outcomes import whole_level
from skdecompound._sample.pilot import PilotEstimate, pilot_estimate
from skdecompound._sample.repeats import MAX_EXACT_JUMPS, Sums
from skdecompound._sample.table import Table, Totals
from skdecompound._utils.limits import REACH
from skdecompound._utils.typing import Array

_MAX_EXACT_FAR = 32  # more are pooled, so that a fitted law does not grow with the rows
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
    is_rounded : bool
        Whether each total stands for all that round to it, at the kind's resolution.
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
    is_rounded: bool = False

    @property
    def cancels(self) -> bool:
        """Whether jumps can cancel on the lattice that would not do so in the data."""
        return self.kind.has_density and self.grid.is_signed

    @property
    def min_jump(self) -> float:
        """The least size of a jump, or its most if that is chosen after the fit."""
        return self.kind.min_jump(self.request)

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

    @property
    def first_scalars(self) -> Array:
        """The scalars at the first estimates: a shift of 0 and a ratio of 1."""
        if not self.kind.is_noisy:
            return np.empty(0)
        return np.array([0.0, 1.0])[[self.request.fit_drift, self.request.fit_sigma]]

    @property
    def known_ratio(self) -> float:
        """The ratio where it is no scalar: one if sigma is known, or else zero."""
        return float(bool(self.request.sigma))

    def scalar_floors(self, least_ratio: float) -> Array:
        """Return the scalars' lower bounds: only the ratio has one."""
        return np.where(self.first_scalars == 1, least_ratio, -np.inf)

    def drift_and_sigma(self, scalars: Array) -> tuple[float, float]:
        """Translate the scalars into the drift and Brownian deviation of one step."""
        if not self.kind.is_noisy:
            return self.origin, 0.0
        is_ratio, noise = self.first_scalars, self.kind.noise
        shift, ratio = float(scalars @ (1 - is_ratio)), float(scalars @ is_ratio)
        return self.origin + shift * noise, noise * (ratio + self.known_ratio) ** 0.5


def choose_pilot(totals: Totals, request: Request, origin: float) -> PilotEstimate:
    """Return the pilot that suits the rows: from their counts, if any are known."""
    fallback = request.spacing or 1.0
    if totals.counts is None:
        return pilot_estimate(totals, origin, fallback)
    return counted_pilot(totals, request, fallback)


def choose_layout(
    totals: Totals, request: Request, origin: float = 0.0, noise: float = 0.0
) -> Layout:
    """Lay out a fit, given the drift and the Brownian deviation of a step."""
    pilot = choose_pilot(totals, request, origin)
    kind: Kind = Continuous()
    if request.exact_sizes:
        kind = Noisy.of(totals, noise) if noise else classify(totals, pilot)
    if noise and totals.bounds is None and Rounded.suits(kind):
        kind = Rounded(unit=kind.unit, noise=noise)
    return lay_out(totals, request, pilot, kind, origin)


def layout_of_all_sizes(
    totals: Totals, request: Request, origin: float, kind: Kind
) -> Layout:
    """Lay out a density of all sizes, around the centre of the totals' peak."""
    if totals.spans is None:
        pilot = choose_pilot(totals, request, origin)
    else:  # without zeros, no row is known to be too long to show its jumps
        pooled = Totals(*totals.table(origin), None, totals.step)
        pilot = choose_pilot(pooled, request, 0.0)
    if kind.unit and request.fit_drift:
        # From an origin between ticks, all totals would round to cells the same way.
        origin = round(origin / kind.unit) * kind.unit
    return lay_out(totals, request, pilot, kind, origin)


def lay_out(
    totals: Totals, request: Request, pilot: PilotEstimate, kind: Kind, origin: float
) -> Layout:
    """Choose the grid and set outliers aside, for any pilot and kind."""
    jumps = pilot.largest_jumps(totals, origin)
    ceiling = kind.ceiling(pilot)
    seen = jumps[(np.abs(jumps) > pilot.zero_below) & (np.abs(jumps) <= ceiling)]
    seen = seen if len(seen) else pilot.totals.values
    shortest_span = 1.0 if totals.spans is None else float(totals.spans.min())
    grid, level_cells = choose_grid(request, kind, pilot, seen, shortest_span)

    if request.has_one_lattice:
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
