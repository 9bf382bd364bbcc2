"""Fit a smooth Levy density, choosing its axis and its edges from the data."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, signal

from skdecompound._binning.caps import is_cap
from skdecompound._binning.grid import nearest
from skdecompound._binning.sample import BinnedSample
from skdecompound._fitting.criterion import criterion
from skdecompound._fitting.estimate import Estimate, on_whole_grid
from skdecompound._fitting.smoothness import TunedSpline, tune_spline
from skdecompound._losses._likelihood import LikelihoodLoss
from skdecompound._losses._spline import SplineBasis, SplineLoss, spline_design
from skdecompound._typing import Array
from skdecompound.descent._minimize import Descent

LEAST_ATOMS = 4
_WIDEST_LINEAR = 60  # no law that a linear axis suits has a wider ratio of sizes
_SPLINE_SPILL = 0.5  # a spline can't end at once: its mass past a cap, over the cap's


class _Shape(NamedTuple):
    """An axis that turns logarithmic at ``bend`` typical sizes; the penalty's order.

    With no bend at all, each sign has a spline of its own.
    """

    bend: float
    order: int


# What each leaves free: exponential, normal, and log-normal or Pareto jumps.
_EXPONENTIAL, _NORMAL, _LOGARITHMIC = (
    _Shape(np.inf, 2),
    _Shape(np.inf, 3),
    _Shape(0.0, 3),
)
_THROUGH_ZERO = _Shape(1.0, 3)


def size_ranges(sample: BinnedSample) -> Array:
    """Return the sizes each atom stands for: empty where the totals rule them out."""
    low, high = sample.extent
    side = 0 if low < 0 < high else -1 if low else 1
    least_total = side * sample.layout.pilot.sizes.values[0]
    return sample.layout.kind.possible_ranges(sample.grid, least_total)


def fit_smooth(
    likelihood: LikelihoodLoss, start: Array, descent: Descent, to_beat: float = np.inf
) -> Estimate:
    """Fit each candidate spline, but only roughly if it can't beat the best so far."""
    sample, grid = likelihood.sample, likelihood.grid
    whole = size_ranges(sample)
    own = np.flatnonzero(grid.exact)
    if not len(own):
        own = np.unique(nearest(grid.atoms, sample.layout.kind.amounts.values))

    def fit(ranges: Array, shape: _Shape, start: Array, edges: int = 0) -> _Fit:
        nonlocal to_beat
        basis = _basis(sample, ranges, own, start[: len(grid)], shape)
        tuned = tune_spline(SplineLoss(likelihood, basis), start, to_beat)
        fitted = _Fit(tuned, ranges, shape, tuned.degrees_of_freedom + edges)
        to_beat = min(to_beat, fitted.criterion())
        return fitted

    shapes = _shapes(sample, whole)
    # The most pliant shape gives the others their start.
    last = fit(whole, shapes[-1], start)
    start = last.tuned.loss.expand(last.tuned.point)
    others = [fit(whole, shape, start) for shape in shapes[:-1]]
    best = min([*others, last], key=_Fit.criterion)
    fits, point = [best], best.tuned.loss.expand(best.tuned.point)
    spread = np.zeros(len(grid))
    spread[best.tuned.loss.basis.atoms] = best.tuned.loss.state(best.tuned.point).masses
    if (capped := _cut_at_cap(sample, whole, spread)) is not None:
        fits += [fit(capped, shape, point) for shape in shapes]
    elif _EXPONENTIAL in shapes:
        cuts = _cuts_at_cliffs(grid.atoms, whole, spread)
        fits += [fit(ranges, _EXPONENTIAL, point, edges=1) for ranges in cuts]
    (loss, coefficients, *_), ranges, shape, freedom = min(fits, key=_Fit.criterion)
    if shape.bend < np.inf:  # a linear axis has that term already
        loss, coefficients = loss.with_tilt(coefficients)

    # Steepest descent is a method for measures; a spline is always left to Newton.
    result = replace(descent, solver="newton")(loss, coefficients, loss.floors)
    point, covered = loss.expand(result.scalars), loss.basis.atoms
    density = loss.state(result.scalars).masses / (ranges[1] - ranges[0])[covered]
    spare = np.setdiff1d(loss.basis.own, covered)
    ranges = ranges * np.isin(np.arange(len(grid)), covered)
    ranges[:, spare] = np.array(grid.bounds(from_zero=False))[:, spare]
    return Estimate(
        on_whole_grid(result, point, likelihood.gradient(point), len(grid)),
        structure="smooth",
        ranges=ranges,
        degrees_of_freedom=freedom + _count_valleys(density),
    )


class _Fit(NamedTuple):
    tuned: TunedSpline
    ranges: Array
    shape: _Shape
    degrees_of_freedom: float

    def criterion(self) -> float:
        return criterion(self.tuned.log_likelihood, self.degrees_of_freedom)


def _shapes(sample: BinnedSample, ranges: Array) -> list[_Shape]:
    rough = sample.layout.pilot
    least, most = rough.sizes.quantile(np.array([0.1, 1 - 1e-12])) / rough.typical_size
    shapes = [_LOGARITHMIC]
    if ranges.min() < 0 < ranges.max():
        shapes = [_THROUGH_ZERO] + shapes * (not sample.layout.kind.is_noisy)
    if max(most, 1 / least) < _WIDEST_LINEAR:
        shapes = [_EXPONENTIAL, _NORMAL, *shapes]
    return shapes


def _count_valleys(density: Array) -> int:
    """Count dips to below half the peaks beside them.

    Each takes a degree of freedom that the usual count misses, since so little data
    falls there.
    """
    depth = -np.log(np.maximum(density, 1e-300))
    return len(signal.find_peaks(depth, prominence=np.log(2))[0])


def _basis(
    sample: BinnedSample, ranges: Array, own: Array, masses: Array, shape: _Shape
) -> SplineBasis:
    atoms = np.flatnonzero(ranges[1] > ranges[0])
    sizes, widths = ranges.mean(axis=0), ranges[1] - ranges[0]
    typical = sample.layout.pilot.typical_size
    masses = masses * ~np.isin(np.arange(len(masses)), own)
    n_jumps = sample.n * (1 - sample.quiet_share) / (masses[atoms].sum() or 1.0)
    runs = [atoms]
    if not shape.bend:
        runs = [atoms[sizes[atoms] < 0], atoms[sizes[atoms] > 0]]
        # A density may grow without bound towards zero, all within the first cell.
        inner = atoms[(ranges[0, atoms] == 0) | (ranges[1, atoms] == 0)]
        own = np.unique(
            np.concatenate([own, inner, *(r for r in runs if len(r) < LEAST_ATOMS)])
        )
        runs = [run for run in runs if len(run) >= LEAST_ATOMS] or [atoms]
    free, rough = [], []
    for run in runs:
        axis = sizes[run]
        if shape.bend < np.inf:
            axis = np.arcsinh(axis / (shape.bend * typical or sample.grid.cell))
        count = n_jumps * masses[run].sum()
        # A handful of jumps can't tell a spread as well as a centre.
        order = shape.order if count >= 10 or len(runs) == 1 else 2
        design = _design(
            (axis - axis[0]) / (axis[-1] - axis[0]), masses[run], count, order
        )
        free.append(design[:, :order])
        rough.append(design[:, order:])
    atoms, polynomials = np.concatenate(runs), linalg.block_diag(*free)
    design = np.hstack([polynomials, linalg.block_diag(*rough)])
    return SplineBasis(
        atoms, np.log(widths[atoms] / typical), design, polynomials.shape[1], own
    )


def _design(axis: Array, masses: Array, n_jumps: float, order: int) -> Array:
    # Half of the knots follow the mass, and the rest cover what has none.
    shares = masses / (masses.sum() or 1.0)
    levels = 2 * (shares.cumsum() - shares / 2) + np.linspace(0, 1, len(axis)) + axis
    n_knots = int(np.clip(3 * n_jumps ** (1 / 3), 8, 40))
    picks = np.interp(
        np.linspace(levels[0], levels[-1], n_knots), levels, np.arange(len(axis))
    )
    return spline_design(axis, axis[np.unique(np.rint(picks).astype(int))], order)


def _cut_at_cap(sample: BinnedSample, ranges: Array, spread: Array) -> Array | None:
    """End the density at the heaviest amount, if that may be a cap."""
    sizes, masses = sample.layout.kind.amounts
    if not len(sizes):
        return None
    heaviest = masses.argmax(axis=0, keepdims=True)
    heap, counts = sample.n * masses[heaviest], sample.n * spread
    if not is_cap(sizes[heaviest], heap, sample.grid.atoms, counts, _SPLINE_SPILL)[0]:
        return None
    cap = sizes[heaviest[0]]
    cut = np.minimum(ranges, cap) if cap > 0 else np.maximum(ranges, cap)
    return cut if np.count_nonzero(cut[1] > cut[0]) >= LEAST_ATOMS else None


def _cuts_at_cliffs(sizes: Array, ranges: Array, masses: Array) -> Iterator[Array]:
    """Yield shorter ranges, if the density ends far faster than a normal."""
    atoms = np.flatnonzero(ranges[1] > ranges[0])
    levels = np.array([0.001, 0.01, 0.025, 0.05, 0.1])
    cumulative, sizes = masses[atoms].cumsum() / masses[atoms].sum(), sizes[atoms]
    lows, highs = cumulative.searchsorted(levels), cumulative.searchsorted(1 - levels)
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
            yield ranges * np.isin(np.arange(len(masses)), atoms[first : last + 1])
