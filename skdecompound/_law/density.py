"""A density for the jump sizes: the fitted smooth one, or smoothed atoms.

A smooth fit's density joins each cell's mass over its width by straight lines (a
frequency polygon). Atoms x_j with masses nu_j get the kernel estimate

    f(x) = sum_j nu_j * phi((x - x_j) / h_j) / h_j,

reflected at zero if the jumps have one sign. Unless it is given, the bandwidth h is
that of the two-stage direct plug-in rule, or more where the atoms lie far apart.
"""

import numpy as np
from numpy.polynomial.hermite_e import hermeval
from scipy import stats

from skdecompound._law.fitted import FittedLaw
from skdecompound._sample.table import Table
from skdecompound._utils.limits import ENTRIES_AT_ONCE
from skdecompound._utils.typing import Array

_NORMAL_REACH = 40  # deviations, beyond which a normal density underflows to zero
_LEAST_BANDWIDTH = 0.6  # of the gap between atoms: ripples then stay under 0.2%
_INNER_SHARE = 1 / 3  # of the 1.5 cells that an atom beside zero stands for
_LEAST_HOLE = 0.3  # of a cell's width: a gap that ends a run of cells
_MAX_EDGE_GROWTH = 4.0  # from one cell to the next, as carried on to a run's edge
_N_QUANTILES = 400  # that stand for the atoms in the plug-in rule: a budget of time
_NORMAL_IQR = 1.349  # in deviations
_MAX_DISCOUNT = 2.0  # jumps in a step; beyond, longer sums tell what single ones do not
# Default sizes: so many even ones, or these around each kernel, in its deviations.
_LEAST_EVEN_POINTS, _MAX_EVEN_POINTS = 512, 4096
_AROUND_KERNEL, _KERNEL_END = np.linspace(-5, 5, 21), 12
_NARROW_CELLS = 0.1  # the quantile of the cells' widths that even sizes must resolve


def levy_density(
    law: FittedLaw, x: Array | None, bandwidth: float | None
) -> tuple[Array, Array]:
    """Return the sizes, chosen here if x is None, and the Levy density at them."""
    atoms, masses = law.atoms, law.masses
    point_masses, point_widths = (law.point_atoms, law.point_masses), law.point_widths
    corners, heights = np.empty(0), np.empty(0)
    if bandwidth is not None:
        widths = np.full(len(atoms), bandwidth)
        point_widths = np.full_like(point_widths, bandwidth)
    elif law.is_smooth and law.masses.any():
        corners, heights = _polyline(law.size_ranges, law.masses)
        atoms = masses = widths = np.empty(0)
    else:
        atoms, masses, widths = _cells_as_atoms(law)
        widths = np.maximum(_LEAST_BANDWIDTH * widths, _plug_in_bandwidth(law))
    bumps = np.hstack([[atoms, masses, widths], [*point_masses, point_widths]])
    atoms, masses, widths = bumps[:, bumps[1] > 0] if bumps[1].any() else bumps

    side = _sign_of_jumps(law)
    if x is None:
        x = _default_sizes(atoms, widths, corners, side)
    density = _kernels(x, atoms, masses, widths)
    if side:
        density = (density + _kernels(-x, atoms, masses, widths)) * (side * x >= 0)
    if len(corners):
        density += np.interp(x, corners, heights, left=0.0, right=0.0)
    return x, density


def _sign_of_jumps(law: FittedLaw) -> float:
    """Return the one sign of the jumps, or zero. Without noise the totals show it."""
    measure = law.measure()
    sizes = measure.atoms[measure.masses > 0]
    if len(sizes) and not law.kind.is_noisy:
        return law.sign_of_totals
    return float(np.any(sizes > 0)) - float(np.any(sizes < 0))


def _cells_as_atoms(law: FittedLaw) -> tuple[Array, Array, Array]:
    """Return atoms, masses and widths; an atom beside zero gives up its inner part."""
    low, high = law.size_ranges
    widths, masses = high - low, law.masses.copy()
    inner = np.flatnonzero((low * high == 0) & (law.first == law.last))
    widths[inner] = law.cell
    masses[inner] *= 1 - _INNER_SHARE
    return (
        np.append(law.atoms, law.atoms[inner] / 4),
        np.append(masses, _INNER_SHARE * law.masses[inner]),
        np.append(widths, widths[inner]),
    )


def _kernels(x: Array, atoms: Array, masses: Array, widths: Array) -> Array:
    pieces = np.array_split(x, 1 + len(x) * len(atoms) // ENTRIES_AT_ONCE)
    heights = masses / widths / np.sqrt(2 * np.pi)
    distances = (
        ((piece[:, None] - atoms) / widths).clip(-_NORMAL_REACH, _NORMAL_REACH)
        for piece in pieces
    )
    return np.concatenate([np.exp(-(z**2) / 2) @ heights for z in distances])


def _polyline(ranges: Array, masses: Array) -> tuple[Array, Array]:
    """Join the cells' mean densities, carrying each run of cells out to its edges."""
    covered = ranges[1] > ranges[0]
    (low, high), masses = ranges[:, covered], masses[covered]
    holes = np.flatnonzero(low[1:] - high[:-1] > _LEAST_HOLE * (high - low)[1:]) + 1
    corners, heights = [], []
    for run in np.split(np.arange(len(masses)), holes):
        sizes = np.concatenate(
            [low[run[:1]], (low[run] + high[run]) / 2, high[run[-1:]]]
        )
        values = np.pad(masses[run] / (high[run] - low[run]), 1, mode="edge")
        for edge, inner, next_in in ((0, 1, 2), (-1, -2, -3)):
            if len(run) > 1 and values[next_in] > 0:
                reach = (sizes[edge] - sizes[inner]) / (sizes[inner] - sizes[next_in])
                values[edge] *= (
                    min(values[inner] / values[next_in], _MAX_EDGE_GROWTH) ** reach
                )
        area = np.diff(sizes) @ (values[1:] + values[:-1]) / 2
        outside = np.nextafter(sizes[[0, -1]], [-np.inf, np.inf])
        corners += [outside[:1], sizes, outside[1:]]
        heights += [
            np.zeros(1),
            values * masses[run].sum() / (area or 1.0),
            np.zeros(1),
        ]
    return np.concatenate(corners)[1:-1], np.concatenate(heights)[1:-1]


def _plug_in_bandwidth(law: FittedLaw) -> float:
    """Apply the two-stage plug-in rule, counting the periods with a single jump.

    With psi_r the integral of f times its r-th derivative, and phi the normal kernel,

        h = (2 * sqrt(pi) * psi_4 * n) ** (-1 / 5).

    Each psi_r is estimated at the pilot bandwidth
    ``(-2 * phi^(r)(0) / (psi_(r + 2) * n)) ** (1 / (r + 3))``, from a normal's psi_8.
    With m jumps in a step, n is the number of rows times ``m * exp(-min(m, 2))``.
    """
    if np.count_nonzero(law.masses) < 2:
        return 0.0
    atoms = Table(law.atoms, law.masses / law.masses.sum())
    # Quantiles thin a long grid, and drop the tail that the rule should ignore.
    sizes, shares = Table.of(
        atoms.quantile((np.arange(_N_QUANTILES) + 0.5) / _N_QUANTILES)
    )
    shares = shares / shares.sum()
    lower, upper = atoms.quantile(np.array([0.25, 0.75]))
    deviation = np.sqrt(np.average((sizes - shares @ sizes) ** 2, weights=shares))
    scale = max(min(deviation, (upper - lower) / _NORMAL_IQR), law.spacing / 2)
    per_step = law.rate * law.mean_span
    n = max(law.n_rows * per_step * np.exp(-min(per_step, _MAX_DISCOUNT)), 2.0)
    distances = (sizes[:, None] - sizes) / scale

    def derivative(order: int, z: Array) -> Array:
        z = np.clip(z, -_NORMAL_REACH, _NORMAL_REACH)
        return hermeval(z, [0] * order + [1]) * stats.norm.pdf(z)

    orders = 8, 6, 4
    # Two standard normal variables differ by one of variance two.
    psi = derivative(orders[0], np.zeros(())) / np.sqrt(2) ** (orders[0] + 1)
    for r in orders[1:]:
        pilot = (-2 * derivative(r, np.zeros(())) / (psi * n)) ** (1 / (r + 3))
        psi = shares @ derivative(r, distances / pilot) @ shares / pilot ** (r + 1)
    return float(scale * (2 * np.sqrt(np.pi) * psi * n) ** (-1 / 5))


def _default_sizes(atoms: Array, widths: Array, corners: Array, side: float) -> Array:
    """Space sizes evenly if that shows every feature, or else follow the atoms."""
    around = (atoms[:, None] + widths[:, None] * _AROUND_KERNEL).ravel()
    features = np.append(around, corners)
    if side:
        features = side * (side * features).clip(0)
    low, high = features.min(), features.max()
    finest = np.min(widths, initial=np.inf) / 2
    if len(corners):
        finest = min(finest, np.quantile(np.diff(corners), _NARROW_CELLS) / 2)
    count = int(
        min(max((high - low) / finest, _LEAST_EVEN_POINTS), _MAX_EVEN_POINTS + 1)
    )
    if count <= _MAX_EVEN_POINTS:
        return np.linspace(low, high, count)
    # Sizes where the density has just ended keep straight lines off the empty gaps.
    ends = [atoms - _KERNEL_END * widths, atoms + _KERNEL_END * widths]
    if len(corners):
        ends.append(np.nextafter(corners[[0, -1]], [-np.inf, np.inf]))
    return np.unique(np.concatenate([features, *ends]).clip(low, high))
