"""The chance of each outcome under a measure: what fits, scores and counts all read.

With jumps of one sign, a total comes from jumps no larger than itself. So it is read
on the finest lattice that holds it, from the jumps that this lattice holds. With both
signs, each coarser lattice adds the sums whose largest jump it is the first to hold.
Sums of exact amounts are listed one by one, and taken out of the lattices' share.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skdecompound._binning.ladder import GROWTH, level_of
from skdecompound._binning.outcomes import EXACT_SUM, WHOLE_BIN, Outcomes
from skdecompound._binning.sums import Sums
from skdecompound._engine.probabilities import (
    Directions,
    LatticeSheet,
    Laws,
    SumSheet,
    Taps,
)
from skdecompound._engine.projection import Projection, Sizes, angles, circle_size
from skdecompound._limits import check_transform
from skdecompound._typing import Array

Sheet = LatticeSheet | SumSheet


class Diffusion(NamedTuple):
    """What each Brownian scalar adds per step, and a blur for each class of spans."""

    shifts: Array
    variances: Array
    padding: Array


@dataclass(frozen=True, eq=False)
class Jumps:
    """Where the masses lie, in cells, and a point near those that will be asked of."""

    sizes: Sizes
    exact: Array  # marks the amounts
    sums: Sums
    pilot: Array
    cancels: bool = False
    diffusion: Diffusion | None = None


class _Reads(NamedTuple):
    """Outcome ``rows[i]`` takes ``factors[i]`` of the bin that holds ``cells[i]``."""

    rows: Array
    classes: Array
    cells: Array
    factors: Array

    def where(self, keep: Array) -> "_Reads":
        return _Reads(*(field[keep] for field in self))


class Chances(NamedTuple):
    values: Array
    laws: list[Laws]


class Engine:
    """A linear map from a few sheets to the outcomes.

    What wraps around a circle stays below ``exp(-precision)``.
    """

    def __init__(
        self, jumps: Jumps, outcomes: Outcomes, spans: Array, precision: float
    ) -> None:
        self.jumps, self.spans, self.precision = jumps, spans, precision
        self.sheets: list[Sheet] = []
        self._links: list[tuple[Array, Array, Array]] = []
        self._n_taps, self._n_outcomes = 0, len(outcomes.cells)
        signs = float(jumps.sizes.high.max() > 0) - float(jumps.sizes.low.min() < 0)
        self.side = 0.0 if jumps.diffusion else signs

        reads, resolves_sums = self._bin_reads(outcomes)
        is_sum = outcomes.readings == EXACT_SUM
        exact = _Reads(
            np.flatnonzero(is_sum),
            outcomes.classes[is_sum],
            outcomes.cells[is_sum],
            np.ones(is_sum.sum()),
        )
        if not jumps.exact.any():  # then the only sum to take out is no jump at all
            quiet = reads.where(resolves_sums & (reads.cells == 0))
            quiet = quiet._replace(factors=-quiet.factors)
            exact = _Reads(*map(np.append, exact, quiet))
        elif jumps.exact.all():
            reads, resolves_sums = (
                reads.where(~resolves_sums),
                resolves_sums[~resolves_sums],
            )
        widths = outcomes.level_cells[reads.classes]
        for n_cells in np.unique(widths):
            self._add_levels(reads.where(widths == n_cells), int(n_cells), None)
            if jumps.exact.any():
                some = reads.where((widths == n_cells) & resolves_sums)
                some = some._replace(factors=-some.factors)
                self._add_levels(some, int(n_cells), jumps.exact)
        if len(exact.rows):
            taps = self._link(exact, jumps.sums.find(exact.cells), exact.factors)[0]
            atoms = np.flatnonzero(jumps.exact)
            self.sheets.append(SumSheet(jumps.sums, atoms, len(jumps.exact), taps))
        self._mix = self._mixing()

    def _bin_reads(self, outcomes: Outcomes) -> tuple[_Reads, Array]:
        cells, classes, readings, level_cells = outcomes
        factors = np.ones(len(cells))
        if (is_sum := readings == EXACT_SUM).any():
            # A total with other jumps in it may be recorded as an exact sum by chance.
            bins = GROWTH ** level_of(cells[is_sum], level_cells[classes[is_sum]])
            factors[is_sum] = np.minimum(self.jumps.sums.width(cells[is_sum]) / bins, 1)
            factors[is_sum & (cells == 0)] = not (self.jumps.cancels or self.side)
        rows = np.flatnonzero((factors > 0) & (cells * self.side >= 0))
        reads = _Reads(rows, classes[rows], cells[rows], factors[rows])
        if self.jumps.cancels:
            # Continuous jumps that cancel on the lattice leave a total beside zero.
            beside = reads.where(
                (np.abs(reads.cells) == 1) & (readings[rows] != WHOLE_BIN)
            )
            beside = beside._replace(cells=0 * beside.cells, factors=beside.factors / 2)
            reads = _Reads(*map(np.append, reads, beside))
        return reads, readings[reads.rows] != WHOLE_BIN

    def _add_levels(self, reads: _Reads, n_cells: int, only: Array | None) -> None:
        if not len(reads.rows):
            return
        levels = level_of(reads.cells, n_cells)
        if self.side:
            for level in np.unique(levels):
                own = reads.where(levels == level)
                top = np.rint(np.abs(own.cells).max() / GROWTH**level)
                self._add_sheet(own, level, min(top + 1, n_cells) + 0.5, only)
            return
        sizes = self.jumps.sizes
        ends = level_of(
            np.abs(sizes)[:, slice(None) if only is None else only], n_cells
        )
        for level in range(max(levels.max(), ends.max()) + 1):
            holds_new = np.any(
                (ends.min(axis=0) <= level) & (level <= ends.max(axis=0))
            )
            used = (levels == level) | (holds_new & (levels < level))
            shrunk = reads.factors * GROWTH ** np.minimum(levels - level, 0)
            some = reads._replace(factors=shrunk).where(used)
            self._add_sheet(some, level, n_cells + 0.5, only)
            finer = reads._replace(factors=-shrunk).where(used & (levels < level))
            self._add_sheet(finer, level, (n_cells + 0.5) / GROWTH, only)

    def _link(self, reads: _Reads, cells: Array, factors: Array) -> tuple[Taps, Array]:
        """Give the reads their taps; return those, and the classes that have any."""
        low, width = cells.min(), np.ptp(cells) + 1
        keys, position = np.unique(
            reads.classes * width + cells - low, return_inverse=True
        )
        self._links.append((reads.rows, self._n_taps + position, factors))
        self._n_taps += len(keys)
        is_new = np.append(True, np.diff(keys // width) > 0)
        classes = keys[is_new] // width
        return Taps(
            is_new.cumsum() - 1, keys % width + low, self.spans[classes]
        ), classes

    def _add_sheet(
        self, reads: _Reads, level: int, limit: float, only: Array | None
    ) -> None:
        if not len(reads.rows):
            return
        jumps, cell = self.jumps, GROWTH**level
        projection = Projection(jumps.sizes.scaled(1 / cell), limit, only)
        cells = np.rint(reads.cells / cell).astype(int)
        taps, classes = self._link(reads, cells, reads.factors)
        masses, scalars = np.split(jumps.pilot, [len(jumps.exact)])
        if self.side:
            # Half of the tilt at most comes back as rounding noise.
            size = circle_size(
                max((limit + 1) * self.precision / 8, min(4 * limit, 512))
            )
            circle = projection.on_circle(size, -self.side * self.precision / size)
        else:
            variance, longest = 0.0, taps.spans.max()
            if jumps.diffusion:
                variance = 2 * (jumps.diffusion.variances @ scalars) * longest
                variance = (variance + jumps.diffusion.padding.max()) / cell / cell
            low = high = 0
            for span in {taps.spans.min(), longest}:
                ends = projection.bounds(masses * span, self.precision - 4, variance)
                low, high = min(low, ends[0]), max(high, ends[1])
            reach = max(high - taps.cells.min(), taps.cells.max() - low)
            widest = max(np.ptp(taps.cells), np.ptp(projection.cells))
            circle = projection.on_circle(circle_size(max(reach, widest) + 8))
        check_transform(circle.size * len(classes) / 4)

        extras = []
        blur: Array = np.zeros(1)
        if (restored := projection.restoring(masses, taps.spans)).any():
            for excess, slope in circle.corrections():
                weights = np.append(excess, 0 * scalars)
                extras.append((weights, np.outer(restored * taps.spans, slope)))
        if jumps.diffusion:
            shifts, variances, padding = jumps.diffusion
            theta = angles(circle.size)
            # On a coarser level the noise is a walk on its cells, which cannot ring.
            shift = -1j * (np.sin(theta) if level else theta) / cell
            spread = (np.cos(theta) - 1 if level else -(theta**2) / 2) / cell / cell
            blur = np.outer(padding[classes], spread)
            for weights, slope in (shifts, shift), (variances, spread):
                if weights.any():
                    extras.append(
                        (np.append(0 * masses, weights), np.outer(taps.spans, slope))
                    )
        self.sheets.append(LatticeSheet(circle, taps, extras, blur))

    def _mixing(self) -> sparse.csr_array | None:
        """Return the map from taps to outcomes, or None if it changes nothing."""
        shape = self._n_outcomes, self._n_taps
        if not self._links:
            return sparse.csr_array(shape)
        rows, columns, factors = map(np.concatenate, zip(*self._links, strict=True))
        if shape == (len(rows), len(rows)) and np.all(
            (rows == columns) & (factors == 1)
        ):
            return None
        return sparse.csr_array((factors, (rows, columns)), shape)

    def _mixed(self, parts: list[Array]) -> Array:
        if not parts:
            return np.zeros(self._n_outcomes)
        whole = parts[0] if len(parts) == 1 else np.concatenate(parts)
        return whole if self._mix is None else self._mix @ whole

    def _factors(self, factors: Array) -> Iterator[Array]:
        at_taps, start = factors if self._mix is None else factors @ self._mix, 0
        for sheet in self.sheets:
            yield at_taps[start : (start := start + len(sheet.tap_spans))]

    def evaluate(self, point: Array) -> Chances:
        laws = [sheet.evaluate(point) for sheet in self.sheets]
        return Chances(self._mixed([law.values for law in laws]), laws)

    def averaged(self, points: Array, shares: Array) -> Array:
        """Return the chances under a mixture of points, where no amount is exact."""
        sheets = [sheet for sheet in self.sheets if isinstance(sheet, LatticeSheet)]
        return self._mixed([sheet.averaged(points, shares) for sheet in sheets])

    def change(self, chances: Chances, direction: Array) -> Array:
        """Return the derivative of the chances along one direction."""
        pairs = zip(self.sheets, chances.laws, strict=True)
        return self._mixed([sheet.change(laws, direction) for sheet, laws in pairs])

    def jacobian(self, chances: Chances, directions: Directions) -> Array:
        index, design = directions
        if not self.sheets:
            width = len(index) if design is None else design.shape[1]
            return np.zeros((self._n_outcomes, width))
        pairs = zip(self.sheets, chances.laws, strict=True)
        return self._mixed([sheet.jacobian(laws, directions) for sheet, laws in pairs])

    def gradient(self, chances: Chances, factors: Array) -> Array:
        """Return the gradient of ``factors @ chances``."""
        gradient = np.zeros(len(self.jumps.pilot))
        parts = zip(self.sheets, chances.laws, self._factors(factors), strict=True)
        for sheet, laws, at_taps in parts:
            gradient += sheet.gradient(laws, at_taps, len(gradient))
        return gradient

    def hessian(
        self, chances: Chances, factors: Array, directions: Directions
    ) -> Array | None:
        """Return the Hessian of ``factors @ chances``, if it is at hand."""
        if self.jumps.diffusion or not self.sheets:
            return None
        parts = zip(self.sheets, chances.laws, self._factors(factors), strict=True)
        terms = [sheet.hessian(laws, taps, directions) for sheet, laws, taps in parts]
        return sum(terms[1:], terms[0])

    def by_count(self, point: Array, counts: Array) -> Array:
        """Split the chances by the number of jumps, for a run of such numbers."""
        parts = [np.array(list(s.by_count(point, counts))).T for s in self.sheets]
        return (
            self._mixed(parts) if parts else np.zeros((self._n_outcomes, len(counts)))
        )

    def given_counts(self, point: Array, counts: Array) -> Array:
        """Return P(outcome | k jumps), of shape (n_outcomes, n_counts).

        The counts are whole numbers that rise, in steps of any length.
        """
        parts = [np.array(list(s.given_counts(point, counts))).T for s in self.sheets]
        return (
            self._mixed(parts) if parts else np.zeros((self._n_outcomes, len(counts)))
        )
