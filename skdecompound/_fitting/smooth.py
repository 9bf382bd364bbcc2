"""Fit a smooth Levy density, choosing its axis and its edges from the data."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import signal

from skdecompound._binning.grid import nearest
from skdecompound._binning.lattice import off_lattice
from skdecompound._binning.sample import BinnedSample
from skdecompound._fitting.estimate import Candidate, Estimate, on_whole_grid
from skdecompound._fitting.smoothness import TunedSpline, tune_spline
from skdecompound._losses._likelihood import LikelihoodLoss
from skdecompound._losses._spline import SplineBasis, SplineLoss, spline_design
from skdecompound._typing import Array
from skdecompound.descent._minimize import Descent

_PRICE = 3.0  # of a degree of freedom, in deviance
LEAST_ATOMS = 4


def size_ranges(sample: BinnedSample) -> Array:
    """Return the sizes each atom stands for: empty where the totals rule them out."""
    layout, grid = sample.layout, sample.grid
    ranges = np.array(grid.bounds(from_zero=layout.continuous))
    if layout.noise:
        return ranges
    allowed = ranges.copy()
    if layout.unit > 1.5 * grid.cell and not grid.has_blocks:
        # Jumps lie on the totals' lattice, even where the grid is finer.
        on_lattice = ~off_lattice(grid.atoms / layout.unit)
        allowed = grid.atoms + np.outer([-0.5, 0.5], layout.unit * on_lattice)
    if not sample.extent[0] < 0 < sample.extent[1]:
        # Totals of one sign come from jumps no smaller than the least: a sharp edge.
        side = -1 if sample.extent[0] else 1
        edge = layout.least_size - grid.cell / 50
        if layout.discrete:
            edge -= max(layout.unit, grid.cell) / 2
        allowed = side * np.maximum(
            side * allowed, edge if edge > grid.cell / 2 else 0.0
        )
    return allowed if np.any(allowed[1] > allowed[0]) else ranges


def fit_smooth(likelihood: LikelihoodLoss, start: Array, descent: Descent) -> Candidate:
    sample = likelihood.sample
    ranges = size_ranges(sample)
    atoms = np.flatnonzero(ranges[1] > ranges[0])
    n_atoms = len(sample.grid)
    is_spike = _spikes(sample, start[:n_atoms])

    def fit(atoms: Array, bend: float, order: int, start: Array) -> TunedSpline:
        masses = start[atoms] * ~is_spike[atoms]
        basis = _basis(sample, atoms, ranges[:, atoms], masses, bend, order)
        return tune_spline(
            SplineLoss(likelihood, basis.freeing(is_spike[atoms])), start
        )

    # What each penalty leaves free: exponential, normal, and log-normal or Pareto.
    logarithmic = 1.0 if ranges[0, atoms[0]] < 0 < ranges[1, atoms[-1]] else 0.1
    shapes = [(np.inf, 2), (np.inf, 3), (logarithmic, 3)]
    fits = [fit(atoms, bend, order, start) for bend, order in shapes]
    best = min(fits, key=_criterion)
    point = best.loss.expand(best.point)
    for shorter in _cuts_at_cliffs(sample.grid.atoms, atoms, point[atoms]):
        cut = fit(shorter, np.inf, 2, point)
        fits.append(cut._replace(degrees_of_freedom=cut.degrees_of_freedom + 1))
    loss, coefficients, _, freedom = min(fits, key=_criterion)

    # Steepest descent is a method for measures; a spline is always left to Newton.
    result = replace(descent, solver="newton")(loss, coefficients, loss.floors)
    point = loss.expand(result.scalars)
    result = on_whole_grid(result, point, likelihood.gradient(point), n_atoms)
    estimate = Estimate(
        result, structure="smooth", ranges=_only(ranges, loss.basis.atoms)
    )
    covered = loss.basis.atoms
    freedom += _count_valleys(point[covered] / (ranges[1] - ranges[0])[covered])
    return Candidate(estimate, -sample.n * likelihood.value(point), freedom)


def _spikes(sample: BinnedSample, masses: Array) -> Array:
    """Mark the atoms whose single jumps, rather than sums, explain a repeated total."""
    totals = sample.layout.spikes
    atoms = nearest(sample.grid.atoms, totals.values)
    alone = sample.n * masses[atoms] * np.exp(-masses.sum())
    is_spike = np.zeros(len(masses), dtype=bool)
    is_spike[atoms[alone > totals.weights / 2]] = True
    return is_spike


def _count_valleys(density: Array) -> int:
    """Count dips to below half the peaks beside them.

    Each takes a degree of freedom that the usual count misses, since so little data
    falls there.
    """
    depth = -np.log(np.maximum(density, 1e-300))
    return len(signal.find_peaks(depth, prominence=np.log(2))[0])


def _only(ranges: Array, atoms: Array) -> Array:
    kept = np.zeros_like(ranges)
    kept[:, atoms] = ranges[:, atoms]
    return kept


def _criterion(fit: TunedSpline) -> float:
    return _PRICE * fit.degrees_of_freedom - 2 * fit.log_likelihood


def _basis(
    sample: BinnedSample,
    atoms: Array,
    ranges: Array,
    masses: Array,
    bend: float,
    order: int,
) -> SplineBasis:
    """Build a spline on an axis that turns logarithmic at ``bend`` typical sizes."""
    sizes, widths = ranges.mean(axis=0), ranges[1] - ranges[0]
    typical = sample.layout.typical_size
    axis = sizes if bend == np.inf else np.arcsinh(sizes / (bend * typical))
    axis = (axis - axis[0]) / (axis[-1] - axis[0])
    # Half of the knots follow the mass, and the rest cover what has none.
    shares = masses / (masses.sum() or 1.0)
    levels = 2 * (shares.cumsum() - shares / 2) + np.linspace(0, 1, len(atoms)) + axis
    n_jumps = sample.n * (1 - sample.quiet_share)
    n_knots = int(np.clip(3 * n_jumps ** (1 / 3), 8, 40))
    picks = np.interp(
        np.linspace(levels[0], levels[-1], n_knots), levels, np.arange(len(atoms))
    )
    knots = axis[np.unique(np.rint(picks).astype(int))]
    return SplineBasis(
        atoms, np.log(widths / typical), spline_design(axis, knots, order), order
    )


def _cuts_at_cliffs(positions: Array, atoms: Array, masses: Array) -> Iterator[Array]:
    """Yield shorter runs of atoms, if the density ends far faster than a normal."""
    levels = np.array([0.001, 0.01, 0.025, 0.05, 0.1])
    cumulative = masses.cumsum() / masses.sum()
    lows, highs = cumulative.searchsorted(levels), cumulative.searchsorted(1 - levels)
    sizes = positions[atoms]
    body = sizes[highs[-1]] - sizes[lows[-1]]
    starts, ends = [0], [len(atoms) - 1]
    if sizes[0] < 0 and sizes[lows[-1]] - sizes[lows[0]] < 0.35 * body:
        starts = list(lows[1:-1])
    if sizes[-1] > 0 and sizes[highs[0]] - sizes[highs[-1]] < 0.35 * body:
        ends = list(highs[1:-1])
    for first, last in sorted(
        set(zip(*np.broadcast_arrays(starts, ends), strict=True))
    ):
        if LEAST_ATOMS <= last - first + 1 < len(atoms):
            yield atoms[first : last + 1]
