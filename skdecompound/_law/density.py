"""A density for the jump sizes: the fitted smooth one, or smoothed atoms."""

import numpy as np
from numpy.polynomial.hermite_e import hermeval
from scipy import stats

from skdecompound._binning.table import Table
from skdecompound._law.fitted import FittedLaw
from skdecompound._typing import Array

_MAX_EVEN_POINTS = 4096


def levy_density(
    law: FittedLaw, x: Array | None, bandwidth: float | None
) -> tuple[Array, Array]:
    """Return the sizes, chosen here if x is None, and the Levy density at them."""
    atoms, masses = law.atoms, law.masses
    points, point_widths = (law.point_atoms, law.point_masses), law.point_widths
    corners, heights = np.empty(0), np.empty(0)
    if bandwidth is not None:
        widths = np.full(len(atoms), bandwidth)
        point_widths = np.full_like(point_widths, bandwidth)
    elif law.is_smooth and law.masses.any():
        corners, heights = _polyline(law.size_ranges, law.masses)
        atoms = masses = widths = np.empty(0)
    else:
        atoms, masses, widths = _cells_as_atoms(law)
        # At least half the distance between atoms, or the grid would show as ripples.
        widths = np.maximum(0.6 * widths, _plug_in_bandwidth(law))
    bumps = np.hstack([[atoms, masses, widths], [*points, point_widths]])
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
    masses[inner] *= 2 / 3
    return (
        np.append(law.atoms, law.atoms[inner] / 4),
        np.append(masses, masses[inner] / 2),
        np.append(widths, widths[inner]),
    )


def _kernels(x: Array, atoms: Array, masses: Array, widths: Array) -> Array:
    pieces = np.array_split(x, 1 + len(x) * len(atoms) // 2**20)
    heights = masses / widths / np.sqrt(2 * np.pi)
    distances = (((piece[:, None] - atoms) / widths).clip(-40, 40) for piece in pieces)
    return np.concatenate([np.exp(-(z**2) / 2) @ heights for z in distances])


def _polyline(ranges: Array, masses: Array) -> tuple[Array, Array]:
    """Join the cells' mean densities, carrying each run of cells out to its edges."""
    covered = ranges[1] > ranges[0]
    (low, high), masses = ranges[:, covered], masses[covered]
    holes = np.flatnonzero(low[1:] - high[:-1] > 0.3 * (high - low)[1:]) + 1
    corners, heights = [], []
    for run in np.split(np.arange(len(masses)), holes):
        sizes = np.concatenate(
            [low[run[:1]], (low[run] + high[run]) / 2, high[run[-1:]]]
        )
        values = np.pad(masses[run] / (high[run] - low[run]), 1, mode="edge")
        for edge, inner, next_in in ((0, 1, 2), (-1, -2, -3)):
            if len(run) > 1 and values[next_in] > 0:
                reach = (sizes[edge] - sizes[inner]) / (sizes[inner] - sizes[next_in])
                values[edge] *= min(values[inner] / values[next_in], 4.0) ** reach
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
    """Apply the two-stage plug-in rule, counting the periods with a single jump."""
    if np.count_nonzero(law.masses) < 2:
        return 0.0
    atoms = Table(law.atoms, law.masses / law.masses.sum())
    # Quantiles thin a long grid, and drop the tail that the rule should ignore.
    sizes, shares = Table.of(atoms.quantile((np.arange(400) + 0.5) / 400))
    shares = shares / shares.sum()
    lower, upper = atoms.quantile(np.array([0.25, 0.75]))
    deviation = np.sqrt(np.average((sizes - shares @ sizes) ** 2, weights=shares))
    scale = max(min(deviation, (upper - lower) / 1.349), law.spacing / 2)
    per_step = law.rate * law.mean_span
    n = max(law.n_rows * per_step * np.exp(-min(per_step, 2.0)), 2.0)
    distances = (sizes[:, None] - sizes) / scale

    def functional(order: int, pilot: float) -> float:
        z = (distances / pilot).clip(-40, 40)
        kernel = hermeval(z, [0] * order + [1]) * stats.norm.pdf(z)
        return float(shares @ kernel @ shares / pilot ** (order + 1))

    eighth = 105 / (32 * np.sqrt(np.pi))  # of a standard normal density
    peak = stats.norm.pdf(0)
    sixth = functional(6, (30 * peak / (eighth * n)) ** (1 / 9))
    fourth = functional(4, (-6 * peak / (sixth * n)) ** (1 / 7))
    return float(scale * (2 * np.sqrt(np.pi) * fourth * n) ** -0.2)


def _default_sizes(atoms: Array, widths: Array, corners: Array, side: float) -> Array:
    """Space sizes evenly if that shows every feature, or else follow the atoms."""
    around = (atoms[:, None] + widths[:, None] * np.linspace(-5, 5, 21)).ravel()
    features = np.append(around, corners)
    if side:
        features = side * (side * features).clip(0)
    low, high = features.min(), features.max()
    finest = np.min(widths, initial=np.inf) / 2
    if len(corners):
        finest = min(finest, np.quantile(np.diff(corners), 0.1) / 2)
    count = int(min(max((high - low) / finest, 512), _MAX_EVEN_POINTS + 1))
    if count <= _MAX_EVEN_POINTS:
        return np.linspace(low, high, count)
    # Points where the density has just ended keep straight lines off the empty gaps.
    ends = [atoms - 12 * widths, atoms + 12 * widths]
    if len(corners):
        ends.append(np.nextafter(corners[[0, -1]], [-np.inf, np.inf]))
    return np.unique(np.concatenate([features, *ends]).clip(low, high))
