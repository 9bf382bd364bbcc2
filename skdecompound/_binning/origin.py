"""Where a step without jumps might land, when there is drift or Brownian noise."""

import numpy as np
from scipy import ndimage, signal

from skdecompound._binning.lattice import lattice_unit, recording_unit
from skdecompound._binning.request import Request
from skdecompound._binning.table import Table, Totals

_ATOM_SHARE = 0.1


def with_exact_drift(totals: Totals) -> Totals:
    """Undo the rounding of the totals that are a drift alone.

    Stored as cents or float32, such totals over their spans no longer share one value.
    """
    values, weights, spans, *_ = totals
    if spans is None:
        return totals
    unit = (
        recording_unit(Table.of(np.abs(values[values != 0])).magnitudes().values)
        if values.any()
        else 0.0
    )
    # The spans may have been stored as float32 too.
    slack = unit / 2 + 2e-7 * np.abs(values)
    ends = np.append(values - slack, values + slack) / np.tile(spans, 2)
    order = np.argsort(ends, kind="stable")
    covered = np.append(weights, -weights)[order].cumsum()
    drift = ends[order[covered.argmax() :][:2]].mean()
    misses = np.abs(values - drift * spans) / np.maximum(slack, 1e-300)
    near = misses <= 1 + 1e-6
    ties = _with_ties_merged(Table.of(values[near] / spans[near], weights[near]))
    tied = np.isclose(values / spans, ties.values[ties.weights.argmax()], 1e-9, 0)
    is_exact = np.ptp(spans[tied]) > 0 and ties.weights.max() > ties.n / 2
    if is_exact or ties.n < max(5, 4 * weights[~near & (misses < 5)].sum()):
        return totals
    return totals._replace(
        values=np.where(near, drift * spans, values), slack=float(slack[near].max())
    )


def candidate_origins(totals: Totals, request: Request) -> list[tuple[float, float]]:
    """List (origin, noise) pairs for one step, the simplest explanations first."""
    spans = 1.0 if totals.spans is None else totals.spans
    table = _with_ties_merged(Table.of(totals.values / spans, totals.weights))
    if request.fit_sigma and not _rules_out_noise(table, request):
        if not request.fit_drift:
            return [_peak(table, 0.0, _rough_width(table), moves=False)]
        return _peaks(table)
    if not request.fit_drift:
        return [(0.0, 0.0)]
    values, weights = table
    if weights.max() < 2 and len(values) > 1:
        return [(float(values[0]), 0.0), (_peaks(table)[0][0], 0.0)]
    # From the lowest or highest total, all jumps have one sign.
    ends = [end for end in (0, len(values) - 1) if weights[end] >= 2]
    if (
        not ends
        and len(values) > 1
        and lattice_unit(Table.of(values[1:] - values[0], weights[1:]))
    ):
        ends = [0, len(values) - 1]
    ends.sort(key=lambda end: -weights[end])
    heaviest = [i for i in np.argsort(-weights)[:4] if weights[i] >= weights.max() / 4]
    origins = values[[*ends, *np.flatnonzero(values == 0), *heaviest]]
    return [(float(origin), 0.0) for origin in dict.fromkeys(origins)]


def _with_ties_merged(table: Table) -> Table:
    """Merge values that differ by rounding alone, keeping the commonest of each."""
    low, high = table.quantile(np.array([0.001, 0.999]))
    tolerance = max(1e-9 * (high - low), 1e-13 * max(abs(low), abs(high)))
    group = np.append(0, np.diff(table.values) > tolerance).cumsum()
    order = np.lexsort((table.weights, group))
    commonest = order[np.append(np.diff(group) > 0, True)]
    return Table(table.values[commonest], np.bincount(group, table.weights))


def _rules_out_noise(table: Table, request: Request) -> bool:
    """Say whether one exact value is too common for any Brownian part."""
    if len(table.values) == 1:
        return True
    heaviest = table.weights.argmax()
    if table.weights[heaviest] < max(2, _ATOM_SHARE * table.n):
        return False
    # Totals rounded to ticks smaller than min_jump leave the ticks to sigma.
    distances = np.abs(table.values - table.values[heaviest])
    ticks = (distances > 0) & (distances < (request.min_jump or 0) * (1 - 1e-9))
    return not np.any(table.weights[ticks] >= max(2, table.weights[heaviest] / 20))


def _rough_width(table: Table) -> float:
    for share in (0.2, 0.5, 0.9):
        low, high = table.shortest_interval(share)
        if high > low:
            return (high - low) / (2.5 * share) / 2
    return float(np.ptp(table.values))


def _peaks(table: Table) -> list[tuple[float, float]]:
    """Locate the outer and the tallest peaks of the totals' density, then its bulk."""
    width = _rough_width(table)
    densest = float(np.mean(table.shortest_interval(0.1)))
    bulk = _peak(table, densest, width)
    # Eight bins to a bandwidth of about Silverman's, at the finer of two scales.
    bin_width = 1.5 * min(width, bulk[1]) * table.n**-0.2 / 8
    reach = 4000 * bin_width
    counts, edges = np.histogram(
        table.values, 8000, (densest - reach, densest + reach), weights=table.weights
    )
    density = ndimage.gaussian_filter1d(counts, 8.0)
    noise = np.sqrt(density / (16 * np.sqrt(np.pi)))
    least = np.maximum(3 * noise, 0.05 * density.max())
    found, shapes = signal.find_peaks(density, prominence=least, width=0)
    widths = shapes["widths"] * bin_width / 2.355
    order = [0, len(found) - 1, *np.argsort(-density[found])[:2]] if len(found) else []
    peaks: list[tuple[float, float]] = []
    for i in dict.fromkeys(order):
        peaks.append(_peak(table, edges[found[i]] + bin_width / 2, widths[i], rounds=3))
    is_new = all(
        abs(np.log(bulk[1] / w)) > 0.3 or abs(bulk[0] - c) > w for c, w in peaks
    )
    return [*peaks, bulk] if is_new else peaks


def _peak(
    table: Table, centre: float, width: float, moves: bool = True, rounds: int = 12
) -> tuple[float, float]:
    """Fit a normal curve to one peak, by its moments under a normal window."""
    smallest = np.diff(table.values).min() / 2 if len(table.values) > 1 else width
    for _ in range(rounds):
        width = max(width, smallest)
        offsets = np.clip((table.values - centre) / width, -30, 30)
        window = table.weights * np.exp(-(offsets**2) / 2)
        shift = np.average(offsets, weights=window) if moves else 0.0
        variance = np.average((offsets - shift) ** 2, weights=window)
        centre += shift * width
        # A window as wide as a normal peak halves its variance.
        width *= np.sqrt(np.clip(2 * variance, 0.5, 2))
    return float(centre), float(max(width, smallest))
