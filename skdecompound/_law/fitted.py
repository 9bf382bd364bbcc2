"""All that a fitted estimator keeps in order to score, predict and smooth."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from skdecompound._binning.kinds import KINDS, Kind
from skdecompound._binning.levels import cells_for_jumps, whole_level
from skdecompound._binning.outcomes import Outcomes, locate
from skdecompound._binning.sums import MAX_AMOUNTS, MAX_EXACT_JUMPS, Sums
from skdecompound._engine.count_laws import CountLaw, as_count_law
from skdecompound._engine.engine import Diffusion, Engine, Jumps
from skdecompound._engine.projection import Sizes
from skdecompound._measure import LevyMeasure
from skdecompound._typing import TINY, Array

_PRECISION = 32.0  # what wraps around, exp(-32), is below the FFT's rounding errors
_LEAST_CELL_VARIANCE = 4.0  # a normal spectrum then falls to 3e-9, and cannot ring
_MAX_CELLS = 1e150  # totals are clipped here, so that their squares are floats
_FEW_SIZES = 32  # on a lattice: all their sums can be listed, however far apart
# Exact sums are listed for rows of up to twice the mean span, down to these odds.
_SPAN_MARGIN, _LEAST_ODDS = 2.0, 1e-11
# A level should hold sums of four of the largest jumps, within a budget of time.
_JUMPS_PER_LEVEL, _LEVEL_CELLS = 4.0, (1024, 8192)
_MAX_REFINEMENT, _MAX_FINE_CELLS = 32, 2**15  # budgets of time


@dataclass(eq=False)
class FittedLaw:
    """Estimators store these fields as a plain dict, so they are a stored format.

    Masses, drift and sigma are per unit of time. The measure has two parts: atoms that
    stand for the cells ``first`` to ``last``, and point masses. Those are the exact
    amounts and the totals that were set aside. Counts are Poisson under this law,
    whatever the fit found of known ones, and nil jumps are no part of it.

    Attributes
    ----------
    atoms, masses, first, last : ndarray of shape (n_atoms,)
    size_ranges : ndarray of shape (2, n_atoms)
    point_atoms, point_sizes, point_masses : ndarray of shape (n_point_masses,)
    point_widths, point_is_exact : ndarray of shape (n_point_masses,)
    cell, spacing : float
        The distance between neighbours on the finest lattice, and between atoms.
    level_cells : int
        The cells of each nested lattice, on each side of zero.
    kind_name, unit, resolution
        The name and the fields of the totals' `Kind`.
    cancels : bool
        Whether jumps can cancel on the lattice that would not do so in the data.
    zero_below, typical_size : float
        A total up to the first is a zero; the second is the pilot's median magnitude.
    sign_of_totals : float
        The one sign of the training totals, or zero.
    n_rows, mean_span : float
        The size of the training sample, and its step.
    """

    atoms: Array
    masses: Array
    first: Array
    last: Array
    size_ranges: Array  # what each atom covers in a density
    point_atoms: Array  # where the measure shows each: on a user's grid, if any
    point_sizes: Array
    point_masses: Array
    point_widths: Array  # of its bump in a density
    point_is_exact: Array
    is_smooth: bool
    cell: float
    spacing: float
    refinement: int  # into how many parts a cell is cut, to follow a normal curve
    level_cells: int
    drift: float
    sigma: float
    kind_name: str
    cancels: bool
    unit: float
    resolution: float
    zero_below: float
    typical_size: float
    sign_of_totals: float
    n_rows: float
    mean_span: float
    degrees_of_freedom: float

    def as_fields(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def kind(self) -> Kind:
        """The kind of the totals, with the fitted noise and without its amounts."""
        noise = self.sigma * self.mean_span**0.5
        return KINDS[self.kind_name](self.unit, self.resolution, noise=noise)

    def measure(self) -> LevyMeasure:
        return LevyMeasure(
            np.concatenate([self.atoms, self.point_atoms]),
            np.concatenate([self.masses, self.point_masses]),
        )

    @property
    def rate(self) -> float:
        return float(self.masses.sum() + self.point_masses.sum())

    @property
    def fine_cell(self) -> float:
        return self.cell / self.refinement

    @cached_property
    def jumps(self) -> Jumps:
        """The masses that are not zero, in fine cells."""
        used, has_mass = self.masses > 0, self.point_masses > 0
        if not has_mass.any() and not used.any():
            used[:1], has_mass[:1] = True, not len(used)
        first, last = (
            c[used] * float(self.refinement) for c in (self.first, self.last)
        )
        exact = np.append(
            np.zeros(len(first), dtype=bool), self.point_is_exact[has_mass]
        )
        margin = 0.0 if self.kind.is_noisy else 0.5
        if (
            exact.any()
            and self.unit
            and len(exact) <= _FEW_SIZES
            and np.all(first == last)
        ):
            exact[: len(first)], margin = True, 0.0
        at = self.point_sizes[has_mass] / self.fine_cell
        sizes = Sizes(np.append(first - margin, at), np.append(last + margin, at))
        masses = np.append(self.masses[used], self.point_masses[has_mass])
        exact[np.argsort(-masses * exact)[MAX_AMOUNTS:]] = False
        expected = masses[exact] * self.mean_span
        expected *= min(_SPAN_MARGIN, MAX_EXACT_JUMPS / (expected.sum() or 1.0))
        resolution = (self.unit or self.resolution) / self.fine_cell
        sums = Sums.of(sizes.low[exact], expected, resolution, least=_LEAST_ODDS)
        return Jumps(sizes, exact, sums, masses, self.cancels)

    def clipped(self, sizes: Array) -> Array:
        """Return totals that can be counted in cells without overflow."""
        limit = _MAX_CELLS * min(self.fine_cell, _MAX_CELLS)
        if max(-sizes.min(initial=0), sizes.max(initial=0)) > limit:
            return sizes.clip(-limit, limit)
        return sizes

    def locate(
        self, sizes: Array, classes: Array, spans: Array, resolves_sums: Array | bool
    ) -> tuple[Outcomes, Array]:
        """Place totals less their drift; ``spans`` has one entry for each class."""
        sizes = self.clipped(sizes)
        cells = self.kind.to_cells(sizes, self.fine_cell, self.zero_below)
        return locate(
            cells,
            classes,
            cells_for_jumps(self.level_cells, self.rate * spans),
            sizes,
            self.fine_cell,
            self.jumps.sums,
            np.broadcast_to(resolves_sums, sizes.shape),
        )

    def resolves_sums(self, spans: float | Array) -> Array:
        """Say for which spans the exact sums are told from the totals around them."""
        has_sums = self.cancels or self.jumps.exact.any()
        return has_sums & (self.rate * np.asarray(spans) <= MAX_EXACT_JUMPS)

    def engine(
        self, outcomes: Outcomes, spans: Array | CountLaw, masses: Array | None = None
    ) -> tuple[Engine, Array]:
        """Return an engine, and the point of the fitted masses or of others.

        Plain spans give Poisson counts. A Brownian variance is the point's last entry.
        """
        counts = as_count_law(spans)
        jumps = self.jumps if masses is None else replace(self.jumps, pilot=masses)
        if self.kind.is_noisy:
            variance = (self.sigma / self.fine_cell) ** 2
            padding = (_LEAST_CELL_VARIANCE - variance * counts.spans).clip(0)
            diffusion = Diffusion(np.zeros(1), np.array([variance]), padding)
            jumps = replace(
                jumps, pilot=np.append(jumps.pilot, 1.0), diffusion=diffusion
            )
        return Engine(jumps, outcomes, counts, _PRECISION), jumps.pilot

    def cdf(self, x: Array) -> Array:
        """Return one jump's distribution function, with each atom over its sizes."""
        if self.kind.is_discrete or not self.rate:
            return self.measure().cdf(x)
        low, high = self.size_ranges
        below = ((x[:, None] - low) / np.maximum(high - low, TINY)).clip(0, 1)
        apart = LevyMeasure(self.point_atoms, self.point_masses)
        return (below @ self.masses + apart.total_mass * apart.cdf(x)) / self.rate

    def rvs(self, size: int, random_state: np.random.Generator) -> Array:
        """Draw single jumps: from the density, where the fit is one."""
        low = high = np.append(self.atoms, self.point_sizes)
        if self.is_smooth and not self.kind.is_discrete:
            low, high = (np.append(end, self.point_sizes) for end in self.size_ranges)
        shares = np.append(self.masses, self.point_masses) / self.rate
        chosen = random_state.choice(len(shares), size, p=shares)
        return high[chosen] - (high - low)[chosen] * random_state.random(size)


def reading_cells(extent: float, refinement: int = 1) -> int:
    """Return how many cells a level needs, to read a grid's sums at full resolution."""
    return int(
        whole_level(np.clip(_JUMPS_PER_LEVEL * extent * refinement, *_LEVEL_CELLS))
    )


def refinement_for(width: float) -> int:
    """Say into how many parts to cut each of so many cells, under Brownian noise."""
    return int(np.clip(_MAX_FINE_CELLS // max(width, 1), 1, _MAX_REFINEMENT))
