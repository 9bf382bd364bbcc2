"""All that a fitted estimator keeps in order to score, predict and smooth.

A total's score is on a scale that all grids and estimators share. On lattice data it is
the log of a probability. On other data it is the log of a probability at zero and at
sums of exact amounts, and of a density elsewhere. A density is the probability of the
total's bin over the bin's width.

So that no total is impossible, a model fitted to n rows scores

    log((1 - w) * f(x) + w * g(x)),    w = 1 / (n + 1),

where g is a Cauchy law whose scale is the typical total. On a lattice g is normalised
over the lattice; amid a density, half of its weight is a mass at zero.

Totals, spans and results have the shape (n_rows,).
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from skdecompound._engine.count_laws import CountLaw, as_count_law, span_stencil
from skdecompound._engine.engine import Diffusion, Engine, Jumps
from skdecompound._engine.intervals import engine_of
from skdecompound._engine.projection import Sizes
from skdecompound._law.measure import ALL_SIZES, LevyMeasure
from skdecompound._sample.kinds import Kind
from skdecompound._sample.noise import KINDS
from skdecompound._sample.outcomes import (
    EXACT_SUM,
    GROWTH,
    Outcomes,
    cells_for_jumps,
    level_of,
    locate,
    whole_level,
)
from skdecompound._sample.records import bounds_in_cells, with_bounds
from skdecompound._sample.repeats import MAX_AMOUNTS, MAX_EXACT_JUMPS, Sums
from skdecompound._sample.table import ON_LATTICE, off_lattice
from skdecompound._utils.typing import TINY, Array

_PRECISION = 32.0  # what wraps around, exp(-32), is below the FFT's rounding errors
_LEAST_CELL_VARIANCE = 4.0  # a normal spectrum then falls to 3e-9, and cannot ring
_MAX_CELLS = 1e150  # totals are clipped here, so that their squares are floats
_FEW_SIZES = 32  # on a lattice: all their sums can be listed, however far apart
# Exact sums are listed for rows of up to twice the mean span, down to these odds.
_SPAN_MARGIN, _LEAST_ODDS = 2.0, 1e-11
# A level should hold sums of four of the largest jumps, within a budget of time.
_JUMPS_PER_LEVEL, _LEVEL_CELLS = 4.0, (1024, 8192)
_MAX_REFINEMENT, _MAX_FINE_CELLS = 32, 2**15  # budgets of time
_CHUNK = 2**15  # rows that stay in the processor's cache
_MAX_SCALES = 1e100  # totals are clipped here, so that the Cauchy density is not zero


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
    min_jump: float = 0.0  # smaller jumps count in the drift and sigma
    truncation: float | None = None  # only totals above it are recorded
    is_rounded: bool = False  # whether a total stands for all that round to it
    has_family: bool = False  # then the measure goes on beyond the totals
    known_sizes: tuple[float, float] = ALL_SIZES  # censoring hid the sizes outside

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
            self.min_jump,
            self.known_sizes,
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
        self,
        sizes: Array,
        classes: Array,
        spans: Array,
        resolves_sums: Array | bool,
        bounds: Array | None = None,
    ) -> tuple[Outcomes, Array]:
        """Place totals less their drift; ``spans`` has one entry for each class.

        The ``bounds`` of any intervals are as `in_cells` returns them.
        """
        sizes = self.clipped(sizes)
        cells = self.kind.to_cells(sizes, self.fine_cell, self.zero_below)
        found = locate(
            cells,
            classes,
            cells_for_jumps(self.level_cells, self.rate * spans),
            sizes,
            self.fine_cell,
            self.jumps.sums,
            np.broadcast_to(resolves_sums, sizes.shape),
        )
        return found if bounds is None else with_bounds(*found, bounds)

    def in_cells(self, bounds: Array, spans: float | Array) -> Array:
        """Restate the rows' bounds, of shape (n_rows, 2), as the engine reads them."""
        drifts = self.drift * np.reshape(spans, (-1, 1))
        return bounds_in_cells(self.kind, bounds, drifts, self.fine_cell)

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
        return engine_of(jumps, outcomes, counts, _PRECISION), jumps.pilot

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


def log_likelihood(
    law: FittedLaw, x: Array, spans: float | Array, seen: Array | None = None
) -> Array:
    """Return each total's score, with the Cauchy law mixed in.

    ``seen`` is the probability that a total is recorded, for an array of spans.
    """
    sizes = x.astype(float, copy=False)
    if law.drift:
        sizes = sizes - law.drift * spans
    if isinstance(spans, np.ndarray):
        logs, is_exact = over_spans(law, sizes, spans)
        model = np.exp(logs) if seen is None else np.exp(logs) / seen
        return with_floor(law, sizes, model, is_exact)
    classes = np.broadcast_to(0, sizes.shape)
    values, exact, position = likelihoods(
        law, sizes, classes, np.array([spans]), law.resolves_sums(spans)
    )
    scores = np.empty(len(sizes))
    for start in range(0, len(sizes), _CHUNK):
        rows = slice(start, start + _CHUNK)
        at = position[rows]
        scores[rows] = with_floor(law, sizes[rows], values[at], exact[at])
    return scores


def likelihoods(
    law: FittedLaw,
    sizes: Array,
    classes: Array,
    spans: Array,
    resolves_sums: Array,
    bounds: Array | None = None,
) -> tuple[Array, Array, Array]:
    """Return each outcome's likelihood and whether it is exact, and each row's outcome.

    A density is per typical size.
    """
    outcomes, position = law.locate(sizes, classes, spans, resolves_sums, bounds)
    engine, point = law.engine(outcomes, spans)
    values = engine.evaluate(point).values.clip(0)
    cells = outcomes.cells
    n_cells = GROWTH ** level_of(cells, outcomes.level_cells[outcomes.classes])
    widths, is_point_mass = law.kind.bin_widths(
        cells, n_cells, law.fine_cell, law.typical_size
    )
    is_exact = is_point_mass | (outcomes.readings == EXACT_SUM) | outcomes.is_interval
    return values / np.where(is_exact, 1.0, widths), is_exact, position


def over_spans(
    law: FittedLaw,
    sizes: Array,
    spans: Array,
    fixed: bool = False,
    bounds: Array | None = None,
) -> tuple[Array, Array]:
    """Return the log-likelihood of rows of any spans, and which are probabilities."""
    nodes, classes, shares = span_stencil(spans, law.rate, fixed=fixed)
    values, exact, position = likelihoods(
        law,
        np.tile(sizes, len(classes)),
        classes.ravel(),
        nodes,
        np.tile(law.resolves_sums(spans), len(classes)),
        None
        if bounds is None
        else np.tile(law.in_cells(bounds, spans), (len(classes), 1)),
    )
    # Times exp(rate * span), the term of k jumps grows as span**k. So the log of the
    # sum bends only slowly in the log span, and is what is interpolated.
    logs = (
        np.log(values + TINY)[position].reshape(classes.shape)
        + law.rate * nodes[classes]
    )
    between = (shares * logs).sum(axis=0).clip(logs.min(axis=0), logs.max(axis=0))
    return between - law.rate * spans, exact[position[: len(sizes)]]


def with_floor(law: FittedLaw, sizes: Array, model: Array, is_exact: Array) -> Array:
    """Mix in a Cauchy law worth one row, so that no total is impossible."""
    weight, scale = 1 / (law.n_rows + 1), law.typical_size
    sizes = sizes.clip(-_MAX_SCALES * scale, _MAX_SCALES * scale)
    floor = (weight / np.pi) / (1 + np.square(sizes / scale))
    if law.unit:
        if not law.kind.is_noisy:
            step = max(law.cell, law.unit)
            model = model * ~off_lattice(
                sizes / step, ON_LATTICE + law.zero_below / step
            )
        # The sum of a Cauchy density over a lattice is a hyperbolic cotangent.
        floor *= law.unit / scale * np.tanh(np.pi * scale / law.unit)
        return np.log(np.minimum((1 - weight) * model + floor, 1.0))
    if law.kind.is_noisy:
        return np.log((1 - weight) * model + floor) - np.log(scale)
    at_zero = np.abs(sizes) <= law.zero_below
    floor = np.where(is_exact, at_zero * weight + TINY, floor) / 2
    return np.log((1 - weight) * model + floor) - ~is_exact * np.log(scale)
