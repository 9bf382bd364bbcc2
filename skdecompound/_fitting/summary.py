"""Turn an estimate on a sample's grid into the law that an estimator keeps.

Masses per step become masses per unit of time, and the measure is split in two: atoms
that stand for a range of sizes, and points. The points are the exact amounts and the
totals that were set aside as one jump each. Jumps below the estimate's ``min_jump``
give their mean to the drift and their variance to the Brownian part (`cut`).
"""

import numpy as np

from skdecompound._binning.grid import TAIL_RESOLUTION, nearest
from skdecompound._binning.layout import Layout
from skdecompound._binning.sample import BinnedSample
from skdecompound._fitting.cut import drift_and_sigma_after_cut, is_kept
from skdecompound._fitting.estimate import Estimate
from skdecompound._law.fitted import FittedLaw, reading_cells, refinement_for
from skdecompound._typing import Array

# In a density, an amount shows as a normal peak about as high as a bar of one cell, or
# of this share of its size if that is wider.
_PEAK_SHARE, _DEVIATION_PER_WIDTH = 1 / 256, 0.4
_HALF_CELL = 0.501  # and a little, for an amount on the border of two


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
    # Finer cells serve to follow a normal curve that is wide enough to join the atoms.
    is_refined = kind.is_noisy and (sigma > grid.cell or not kind.blur)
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
    )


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
