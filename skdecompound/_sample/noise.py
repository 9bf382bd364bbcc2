"""The kinds of totals that are never exactly zero.

`Noisy` totals are jumps plus a normal variable. Their atoms begin beyond the noise.
A total has a density everywhere, or a probability for each unit it was recorded in.

`Active` totals are fitted by a *density of all sizes*: its atoms go down to the finest
cell, as under infinite activity, and the measure is cut after the fit. The totals' peak
may then be a pole. So data and model are both blurred by one normal kernel, whose
variance is the least that a transform can carry. `Rounded` totals are blurred too,
by half their unit. `Peaked` totals are active ones that form a row of peaks.
"""

import numpy as np
import pandas as pd
from scipy import special

from skdecompound._sample.grid import Grid, Request
from skdecompound._sample.kinds import Continuous, FewAmounts, Kind, OnLattice
from skdecompound._sample.outcomes import to_cells
from skdecompound._sample.pilot import PilotEstimate, outlier_threshold
from skdecompound._sample.table import ON_LATTICE, Table, Totals, lattice_unit
from skdecompound._utils.typing import Array

# In squared cells. A normal curve narrower than 1.5 cells would ring in a transform.
_LEAST_VARIANCE = 2.25
_PADDED_VARIANCE = 4 * _LEAST_VARIANCE  # lets a fit halve the pilot's deviation
_CELLS_PER_SIGMA = 4  # a normal curve is then smooth on the cells
_SHORTEST_SPAN = 1 / 16  # in steps; a budget of time, as shorter rows need finer cells
_WITHIN_ONE_DEVIATION = special.erf(np.sqrt(0.5))  # a normal law's share
_BOTH_SIGNS = np.array([-1, 1])

# So many cells span the width of the totals' peak, and the shortest interval with this
# share of the totals. Rounding a large size to an atom then moves the rate beyond it by
# a few per cent.
CELLS_IN_PEAK, CELLS_IN_BULK, BULK_SHARE = 8, 128, 0.9
# One lattice holds so many such intervals; a total beyond them is nearly one jump.
_BULKS_IN_REACH = 8
_CELLS_IN_TICK = 3  # at most, or the blur would leave rounded totals a row of spikes
_KERNEL_DEVIATIONS = 4  # cutting a normal kernel here keeps 99.98% of its variance
# Under a tail as heavy as Cauchy's, one sample in four has such a gap by chance.
_ISOLATING_GAP, _MAX_ISOLATED = 5, 3
_PRIOR_JUMPS = 20  # in a row: a density of all sizes has tens, most in its finest cells
_SMALL_JUMP = 3.0  # in widths of the totals' peak: a larger jump leaves the peak


class Noisy(Kind):
    """Blurred by a Brownian part. A unit is then only how totals were recorded."""

    is_noisy = True
    atom_freedom = 2.0

    @classmethod
    def of(cls, totals: Totals, noise: float) -> "Noisy":
        """Find any unit that the totals were recorded in."""
        whole = totals.table()
        unit = lattice_unit(whole.where(whole.values != 0).magnitudes())
        # Totals far from zero are all nearly one multiple of their level.
        unit *= unit <= np.ptp(whole.values) * (1 + ON_LATTICE)
        return cls(unit=float(unit), noise=noise)

    @property
    def jump_unit(self) -> float:
        return 0.0

    def spacing(self, jumps: Table, reach: float) -> float:
        return self.noise / 2  # sizes any closer give the same totals

    def coarsest_cell(self, shortest_span: float) -> float:
        deviation = self.noise * np.sqrt(max(shortest_span, _SHORTEST_SPAN))
        return float(deviation / _CELLS_PER_SIGMA)

    def signs(self, seen: Array, request: Request) -> Array:
        return _BOTH_SIGNS if request.has_noise else seen  # noise may hide either

    def rough_jumps(self, pilot: PilotEstimate) -> Table:
        return pilot.totals  # the pilot's measure rests on zeros, and there are none

    def to_cells(self, sizes: Array, cell: float, zero_below: float) -> Array:
        return to_cells(sizes, cell, None)

    def rounding(self, angles: Array, cell: float) -> Array | float:
        return np.sinc(angles / (2 * np.pi))

    def padding(self, variances: Array, cell: float) -> Array:
        return (_PADDED_VARIANCE - variances).clip(0)

    def least_ratio(self, variances: Array, cell: float) -> float:
        return float(
            _LEAST_VARIANCE / (variances + self.padding(variances, cell)).min()
        )

    def follows_noise(self, sigma: float, cell: float) -> bool:
        return True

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


class Blurred(Noisy):
    """Noisy totals whose data and model are both blurred by one normal kernel."""

    def blur(self, cell: float) -> float:
        """Return the kernel's variance, in squared cells."""
        raise NotImplementedError

    def blurred(
        self, cells: Array, classes: Array, weights: Array, cell: float
    ) -> tuple[Array, Array, Array]:
        """Share each row among the cells around its own place."""
        position, pairs = pd.factorize(cells + 1j * classes)
        cells, classes, variance = pairs.real, pairs.imag, self.blur(cell)
        reach = np.ceil(_KERNEL_DEVIATIONS * np.sqrt(variance))
        around = np.add.outer(np.rint(cells), np.arange(-reach, reach + 1))
        logs = -((around - cells[:, None]) ** 2) / (2 * variance)
        shares = np.bincount(position, weights)[:, None] * special.softmax(logs, axis=1)
        rows = classes.astype(int).repeat(around.shape[1])
        return around.ravel(), rows, shares.ravel()

    def rounding(self, angles: Array, cell: float) -> Array | float:
        return super().rounding(angles, cell) * np.exp(-self.blur(cell) * angles**2 / 2)


class Rounded(Blurred):
    """Recorded in a unit near the noise's width, and so a comb on finer cells."""

    @staticmethod
    def suits(kind: Kind) -> bool:
        """Say whether the unit is over a cell, and its variance within the noise."""
        return kind.noise / _CELLS_PER_SIGMA < kind.unit <= np.sqrt(12) * kind.noise

    @property
    def name(self) -> str:
        return Noisy.__name__  # a fitted law has no blur

    def to_cells(self, sizes: Array, cell: float, zero_below: float) -> Array:
        return sizes / cell  # rounding would move all of a tooth the same way

    def blur(self, cell: float) -> float:
        return (self.unit / 2 / cell) ** 2  # this leaves a ripple of about 1%

    def padding(self, variances: Array, cell: float) -> Array:
        return super().padding(variances, cell) + self.blur(cell)


class Active(Blurred):
    """Never zero, with jumps down to the finest cell, as of infinite activity.

    ``noise`` is the width of the totals' peak, be that from small jumps or from a
    Brownian part.
    """

    has_all_sizes = True
    frequency_decay = 2  # one hump tells little at high frequencies

    def ceiling(self, pilot: PilotEstimate) -> float:
        # To reach a few isolated totals, a spline would give up its smoothness.
        isolated = outlier_threshold(pilot.sizes, _ISOLATING_GAP, _MAX_ISOLATED)
        return min(pilot.ceiling, isolated)

    def spacing(self, jumps: Table, reach: float) -> float:
        spacing = self.noise / CELLS_IN_PEAK
        if bulk := np.ptp(jumps.shortest_interval(BULK_SHARE)):
            spacing = min(spacing, bulk / CELLS_IN_BULK)
        return max(spacing, _BULKS_IN_REACH * bulk / reach, self.unit / _CELLS_IN_TICK)

    def coarsest_cell(self, shortest_span: float) -> float:
        return np.inf  # the blur is smooth on any

    def signs(self, seen: Array, request: Request) -> Array:
        # If totals leave their peak on one side only, a density on the other would
        # cost parameters with nothing to fit.
        beyond = seen[np.abs(seen) > self.reach_of_noise(request)]
        return beyond if len(beyond) else _BOTH_SIGNS

    def multiples(self, first: float, last: float) -> tuple[float, float]:
        return 1.0, max(last, 2 * first)  # some atoms must be left after the cut

    def blur(self, cell: float) -> float:
        return _LEAST_VARIANCE

    def padding(self, variances: Array, cell: float) -> Array:
        return np.full(len(variances), self.blur(cell))

    def least_ratio(self, variances: Array, cell: float) -> float:
        return 0.0

    def follows_noise(self, sigma: float, cell: float) -> bool:
        return sigma > cell  # a narrower curve would not join the atoms

    def jumps_in_total(self, cells: Array, spans: Array, weights: Array) -> float:
        """By Cauchy and Schwarz, the rate is at least mean**2 / variance."""
        mean = weights @ cells / (time := weights @ spans)
        return max(mean**2 * time / (weights @ (cells - mean * spans) ** 2), 1.0)

    def carried_to_zero(self, masses: Array, grid: Grid, reach: float) -> Array:
        """Give atoms within the noise the mean density of the octave beyond it."""
        if not reach:
            return masses
        sizes, masses = grid.atoms / reach, masses.copy()
        cells = grid.n_cells * (grid.cell / reach)
        for side in sizes, -sizes:
            within = (side > 0) & (side <= 1)
            masses[within] = cells[within] * masses[(side > 1) & (side <= 2)].sum()
        return masses

    def rate_prior(self, quiet_share: float) -> float:
        return 1 / _PRIOR_JUMPS

    def compensated(self, sizes: Array) -> Array:
        sizes = sizes / self.noise
        return sizes * np.exp(-((sizes / _SMALL_JUMP) ** 2))


class Peaked(Active):
    """A row of peaks, as a spectrum. Like zeros, they show at high frequencies too."""

    frequency_decay = 1


KINDS = {
    kind.__name__: kind
    for kind in (OnLattice, FewAmounts, Continuous, Noisy, Active, Peaked)
}
