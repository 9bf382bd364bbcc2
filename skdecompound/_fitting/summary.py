"""Turn an estimate on a sample's grid into the law that an estimator keeps.

First, `with_cut` gives a density of all sizes its ``min_jump``. Many small jumps add up
to nearly a normal variable (Asmussen and Rosinski), so those below the size e can go to
the drift and the Brownian part. That keeps the mean and the variance of the totals:

    drift    += sum over |x| < e of nu(x) * x,
    sigma**2 += sum over |x| < e of nu(x) * x**2.

It changes the probability of outcome i from p_i to q_i. With c_i rows there, it costs
the deviance

    D(e) = 2 * sum_i c_i * log(p_i / q_i).

The automatic cut is the first of these sizes whose D is within the price of two
parameters:

1. the reach of the noise, beyond which a single jump stands out;
2. each size from one deviation of a short row's noise down. The totals show jumps
   within the noise here, and all that are larger than its deviation are kept. The
   noise is the Brownian part, with the jumps below the width of the totals' peak.

If even the smallest jumps show, as at a sharp pole, nothing is cut.

Then `fitted_law` applies any cut, and restates masses per step as masses per unit of
time. It splits the measure into atoms that stand for a range of sizes, and points: the
exact amounts, and the totals that were set aside as one jump each. It also records
beyond which sizes censoring hid the jumps.
"""

from dataclasses import replace

import numpy as np

from skdecompound._fitting.estimate import PRICE, Estimate
from skdecompound._fitting.log_likelihood import LikelihoodLoss
from skdecompound._law.fitted import FittedLaw, reading_cells, refinement_for
from skdecompound._law.measure import ALL_SIZES
from skdecompound._sample.grid import TAIL_RESOLUTION, nearest
from skdecompound._sample.layout import Layout
from skdecompound._sample.sample import BinnedSample
from skdecompound._sample.table import FLOAT32_ERROR, Table
from skdecompound._utils.typing import Array

SMALL_JUMPS_FREEDOM = 2  # what they add to a normal law: its skewness and kurtosis
_BOUND_ERROR = 1 / 4  # of a cell: over what rounding moves a bound, and under a unit
_MATTERS = 0.02  # of the mean absolute total, as an error that is worth a warning
_WIDE = 4.0  # as a ratio of a class's ends; its sizes are then open by a factor of two
_SHORT_ROWS = 1 / 4  # the quantile of the spans; one very short row must not set it
# In a density, an amount shows as a normal peak about as high as a bar of one cell, or
# of this share of its size if that is wider.
_PEAK_SHARE, _DEVIATION_PER_WIDTH = 1 / 256, 0.4
_HALF_CELL = 0.501  # and a little, for an amount on the border of two


def is_kept(atoms: Array, estimate: Estimate) -> Array:
    """Mark the atoms that the estimate's cut, if it has one, leaves as jumps."""
    return np.abs(atoms) >= (estimate.min_jump or 0.0) * (1 - FLOAT32_ERROR)


def drift_and_sigma_after_cut(
    sample: BinnedSample, estimate: Estimate
) -> tuple[float, float]:
    """Return the drift and the Brownian deviation of a step, with the small jumps."""
    drift, sigma = sample.layout.drift_and_sigma(estimate.result.scalars)
    small = ~is_kept(sample.grid.atoms, estimate)
    masses, sizes = estimate.result.masses[small], sample.grid.centres[small]
    deviation = np.hypot.reduce(np.sqrt(masses) * sizes, initial=sigma)
    return drift + float(masses @ sizes), float(deviation)


def with_cut(sample: BinnedSample, estimate: Estimate, least: float) -> Estimate:
    """Give the estimate the user's cut or the automatic one, but at least ``least``."""
    layout = sample.layout
    min_jump = layout.min_jump
    if min_jump and layout.request.min_jump is None:
        min_jump = _automatic_cut(sample, estimate)
    min_jump = max(min_jump, least)
    estimate = estimate._replace(min_jump=min_jump)
    if (first := estimate.first_stage) is None:
        return estimate
    # CoF can't tell small jumps from noise, so it reports the final drift and sigma.
    kept, final = is_kept(sample.grid.atoms, estimate), estimate.result
    masses = np.where(kept, first.result.masses, final.masses)
    result = replace(first.result, masses=masses, scalars=final.scalars)
    first = first._replace(result=result, min_jump=min_jump)
    return estimate._replace(first_stage=first)


def _automatic_cut(sample: BinnedSample, estimate: Estimate) -> float:
    """Choose the cut of a fit that has both scalars: the shift and the ratio."""
    layout, grid, likelihood = sample.layout, sample.grid, LikelihoodLoss(sample)
    width = layout.kind.noise

    def log_likelihood(size: float) -> float:
        cut = estimate._replace(min_jump=size)
        drift, sigma = drift_and_sigma_after_cut(sample, cut)
        scalars = (drift - layout.origin) / width, (sigma / width) ** 2
        masses = estimate.result.masses * is_kept(grid.atoms, cut)
        return -sample.n * likelihood.value(np.append(masses, scalars))

    # A cut lies at the inner edge of an atom. That of the first would cut nothing.
    edges = np.unique(np.abs(grid.bounds(from_zero=False)).min(axis=0))[1:]
    if not len(edges):
        return 0.0
    spans = Table.of(sample.spans[sample.classes], sample.weights)
    _, sigma = drift_and_sigma_after_cut(sample, estimate._replace(min_jump=width))
    deviation = max(sigma * np.sqrt(spans.quantile(_SHORT_ROWS)), edges[0])
    beyond_noise = edges[edges <= sample.reach_of_noise][-1:]
    sizes = np.append(beyond_noise, edges[edges <= deviation][::-1])
    least = log_likelihood(0.0) - SMALL_JUMPS_FREEDOM * PRICE / 2
    return next((float(size) for size in sizes if log_likelihood(size) >= least), 0.0)


def fitted_law(sample: BinnedSample, estimate: Estimate) -> FittedLaw:
    """Return all that scoring, prediction and smoothing need of a fit."""
    layout, grid, kind = sample.layout, sample.grid, sample.layout.kind
    drift, sigma = drift_and_sigma_after_cut(sample, estimate)
    masses, ranges = estimate.result.masses, estimate.ranges
    if ranges is None:
        ranges = kind.size_ranges(grid)
    atoms = sizes = grid.atoms[grid.exact]
    amount_masses = masses[grid.exact]
    if not (grid.exact.any() or kind.unit):
        atoms, sizes, amount_masses, masses = _split_off_amounts(layout, masses)
    far, spread = layout.far, ~grid.exact & is_kept(grid.atoms, estimate)
    ends = np.array(sample.extent + grid.extent, dtype=float)
    is_refined = kind.follows_noise(sigma, grid.cell)
    refinement = refinement_for(np.ptp(ends)) if is_refined else 1
    seen = np.append(ends[:2], far.values)
    level_cells = reading_cells(np.abs(ends).max(), refinement)
    if kind.nests(layout.request):
        level_cells = layout.level_cells
    return FittedLaw(
        atoms=grid.atoms[spread],
        masses=masses[spread] / layout.step,
        first=grid.first[spread],
        last=grid.last[spread],
        size_ranges=ranges[:, spread],
        point_atoms=np.append(atoms, far.values),
        point_sizes=np.append(sizes, far.values),
        point_masses=np.append(amount_masses, sample.far_masses) / layout.step,
        point_widths=np.append(
            _DEVIATION_PER_WIDTH * np.maximum(_PEAK_SHARE * np.abs(sizes), grid.cell),
            np.abs(far.values) / TAIL_RESOLUTION,
        ),
        point_is_exact=np.append(sizes != 0, (far.weights == 1) & (not kind.is_noisy)),
        is_smooth=estimate.ranges is not None,
        cell=float(grid.cell),
        spacing=float(grid.spacing),
        refinement=refinement,
        level_cells=level_cells,
        drift=drift / layout.step,
        sigma=sigma / layout.step**0.5,
        kind_name=kind.name,
        cancels=layout.cancels,
        unit=kind.unit,
        resolution=kind.resolution,
        zero_below=float(layout.pilot.zero_below),
        typical_size=layout.pilot.typical_size,
        sign_of_totals=float(np.any(seen > 0)) - float(np.any(seen < 0)),
        n_rows=sample.n + sample.n_far,
        mean_span=layout.step,
        degrees_of_freedom=estimate.degrees_of_freedom
        + len(far.values)
        + layout.request.fit_drift
        + (kind.is_noisy and layout.request.fit_sigma),
        min_jump=layout.min_jump if estimate.min_jump is None else estimate.min_jump,
        truncation=layout.request.truncation,
        is_rounded=layout.is_rounded,
        has_family=estimate.family is not None,
        known_sizes=_known_sizes(sample, estimate),
    )


def _known_sizes(sample: BinnedSample, estimate: Estimate) -> tuple[float, float]:
    """Return the bounds beyond which jumps matter, but censoring hid their sizes.

    That is a side's furthest censoring, if fewer rows show what lies beyond it than
    are censored. An outermost class that is wide counts as censored.
    """
    (cells, *_, bounds), grid = sample.outcomes, sample.grid
    if bounds is None or estimate.family:
        return ALL_SIZES
    told, parts = [-np.inf, np.inf], estimate.result.masses * np.abs(grid.atoms)
    for side, sign in enumerate((-1, 1)):
        near, far = sign * bounds[:, 1 - side], sign * bounds[:, side]
        is_open = far >= np.maximum(_WIDE * near, (sign * cells).max())
        end = near[is_open].max(initial=0)
        shown = sample.weights @ (~is_open & (sign * cells > end))
        matters = parts @ (sign * grid.atoms > end * grid.cell) > _MATTERS * parts.sum()
        if matters and shown < sample.weights @ is_open:
            told[side] = float(sign * (end + _BOUND_ERROR) * grid.cell)
    return told[0], told[1]


def _split_off_amounts(
    layout: Layout, masses: Array
) -> tuple[Array, Array, Array, Array]:
    """Take the exact amounts out of the atoms that stood for them on one lattice.

    Each gets its pilot mass if its atom has that much, or a share of the whole atom if
    all jumps are such amounts. Return where the measure shows them, their sizes and
    their masses, each of shape (n_amounts,), and the masses left, of shape (m,).
    """
    grid, (sizes, pilot) = layout.grid, layout.kind.amounts
    host = nearest(grid.atoms, sizes)
    cells = sizes / grid.cell
    inside = (cells > grid.first[host] - _HALF_CELL) & (
        cells < grid.last[host] + _HALF_CELL
    )
    sizes, pilot, host = sizes[inside], pilot[inside], host[inside]
    wanted = np.bincount(host, pilot, len(grid))
    taken = np.minimum(wanted, masses)
    if layout.kind.has_only_amounts:
        taken = masses * (wanted > 0)
    atoms = sizes if layout.request.is_automatic else grid.atoms[host]
    return atoms, sizes, pilot / wanted[host] * taken[host], masses - taken
