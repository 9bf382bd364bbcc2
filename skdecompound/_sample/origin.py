"""Propose where a step without jumps lands, when there is a drift or Brownian noise.

Without noise, the steps without jumps share one exact total, the drift. It is a common
value; and if all jumps have one sign, it is the lowest or the highest. With noise they
form a normal peak, whose centre is the drift and whose deviation is sigma. It is the
lowest or the highest peak of a kernel density estimate, or else the tallest. These are
only proposals: the caller fits each, and keeps the best. A known drift or sigma takes
the place of the proposed one.

Before that, `with_exact_drift` undoes the rounding that would hide a common value.
"""

import numpy as np
from scipy import ndimage, signal

from skdecompound._sample.grid import Request
from skdecompound._sample.noise import BULK_SHARE, CELLS_IN_BULK, CELLS_IN_PEAK
from skdecompound._sample.table import (
    FLOAT32_ERROR,
    FLOAT64_ERROR,
    LEVEL_ERROR,
    Table,
    Totals,
    recording_unit,
)

_ATOM_SHARE = 0.1  # of the totals: one value so common rules out a Brownian part
NOISE_RATIO = np.exp(-1 / 2)  # a normal density at one deviation, over its peak
_RARE = 0.05  # of the top count or the tallest peak; anything rarer is ignored
_COMMON_VALUES = 4  # a budget of quick fits; each has at least 1 / 4 of the top count
_EXTREME_SHARE = 1e-3  # of the totals on each side, which do not set their scale
# Of the totals: the first is those without a jump at a rate of 3, beyond which a fit
# warns. The others are tried in turn, since ties can make an interval a point.
_CORE_SHARES = 0.05, 0.5, 0.9
_CORE_ROWS = 30  # fewer lie close together by chance, and would pass for a narrow peak
_BINS_PER_BANDWIDTH, _N_BINS = 8, 8000  # the histogram that is smoothed
# Silverman's rule has the factor 1.06; a larger one leaves fewer chance bumps.
_SILVERMAN, _SILVERMAN_POWER = 1.5, -0.2
_PEAK_DEVIATIONS = 3  # the least prominence, in standard errors of the density
_HALVINGS = 3  # of the bandwidth, down to a twentieth of the deviation at 1000 rows
_HALF_HEIGHT_WIDTH = np.sqrt(8 * np.log(2))  # of a normal curve, in deviations
# The tallest peak is fitted until it settles. The window of an outer one would spread
# to its taller neighbour, so it may only change fourfold: by sqrt(2) in each round.
_ROUNDS, _OUTER_ROUNDS = 12, 4
_SETTLED = 0.95  # the least factor on the variance, in the last round of a true peak
_LEAST_PEAK = 0.01  # of the totals: those without a jump at a rate of 4.6
_LEAST_ROWS = 8  # in a peak; they give its width to within a quarter
_FAR_DEVIATIONS = 30  # a normal window is still a positive float there


def with_exact_drift(totals: Totals, known: float | None = None) -> Totals:
    """Undo the rounding of the totals that are a drift alone.

    On equal spans they are one value, which float32 may have moved off a known drift.

    Stored as cents or float32, such totals over unequal spans share no one value.
    Each row allows the drift an interval, ``(total +- slack) / span``. The drift is the
    point in most intervals, if these rows far outnumber those that just miss it.
    """
    values, weights, spans = totals.values, totals.weights, totals.spans
    if spans is None and known:
        miss = float(np.abs(totals.without_drift(known * totals.step)).min())
        is_rounding = miss <= FLOAT32_ERROR * abs(known * totals.step)
        return totals._replace(slack=miss * is_rounding)
    if spans is None or not values.any():
        return totals
    unit = recording_unit(Table.of(values[values != 0]).magnitudes().values)
    slack = unit / 2 + FLOAT32_ERROR * np.abs(values)
    ends = np.append(values - slack, values + slack) / np.tile(spans, 2)
    order = np.argsort(ends, kind="stable")
    covered = np.append(weights, -weights)[order].cumsum()
    drift = ends[order[covered.argmax() :][:2]].mean()
    misses = np.abs(values - drift * spans)
    near = misses <= slack * (1 + FLOAT32_ERROR)
    # Under a density, the next four slacks would hold four times as many rows.
    beside = ~near & (misses < (1 + 4) * slack)
    if weights[near].sum() <= 4 * max(weights[beside].sum(), 1):
        return totals
    return totals._replace(
        values=np.where(near, drift * spans, values), slack=float(slack[near].max())
    )


def candidate_origins(totals: Totals, request: Request) -> list[tuple[float, float]]:
    """List (drift, sigma) pairs for one step, the simplest explanations first."""
    drift = (request.drift or 0.0) * totals.step
    if sigma := (request.sigma or 0.0) * totals.step**0.5:
        peaks = candidate_peaks(totals, request) if request.fit_drift else [(drift, 0)]
        return [(centre, sigma) for centre, _ in peaks]
    if not (request.fit_drift or request.fit_sigma):
        return [(drift, 0.0)]
    table = _per_step(totals)
    if request.fit_sigma and not _rules_out_noise(table, request.min_jump or 0.0):
        return candidate_peaks(totals, request)
    if not request.fit_drift:
        return [(drift, 0.0)]
    ends = table.where(np.array([0, -1]))
    ends = ends.where(ends.weights >= 2).heaviest(2)
    common = table.where(table.weights >= table.weights.max() / _COMMON_VALUES)
    origins = [
        *ends.values,
        *table.values[table.values == 0],
        *common.heaviest(_COMMON_VALUES).values,
    ]
    return [(float(origin), 0.0) for origin in dict.fromkeys(origins)]


def candidate_peaks(totals: Totals, request: Request) -> list[tuple[float, float]]:
    """List the centre and deviation of each peak that may be the rows without jumps."""
    table = _per_step(totals)
    if len(table.values) == 1:
        return [(float(table.values[0]), 0.0)]
    peaks = _peaks(table)
    if request.fit_drift:
        # Jumps only add to the noise, so a peak far wider than another comes last.
        least = min(width for _, width in peaks)
        return sorted(peaks, key=lambda peak: peak[1] > 2 * least)
    drift = (request.drift or 0.0) * totals.step
    widths = [width for centre, width in peaks if abs(centre - drift) < width]
    width = min([*widths, _core(table)[1]])
    return [_normal_peak(table, drift, width, moves=False)]


def _per_step(totals: Totals) -> Table:
    spans = 1.0 if totals.spans is None else totals.spans
    table = Table.of(totals.values / spans, totals.weights)
    low, high = table.quantile(np.array([_EXTREME_SHARE, 1 - _EXTREME_SHARE]))
    return table.merged(
        0.0, max(FLOAT64_ERROR * (high - low), LEVEL_ERROR * max(-low, high))
    )


def _rules_out_noise(table: Table, min_jump: float) -> bool:
    """Say whether one exact value is too common for any Brownian part."""
    (value,), (count,) = table.heaviest(1)
    if len(table.values) > 1 and count < max(2, _ATOM_SHARE * table.n):
        return False
    # Prices move in ticks. They are rounded noise if a tick is within its deviation, on
    # both sides of zero, or if a tick is too small to be a jump.
    at = int(table.weights.argmax())
    if 0 < at < len(table.values) - 1:
        below, above = table.values[[at - 1, at + 1]]
        is_level = table.weights[[at - 1, at + 1]].min() > NOISE_RATIO * count
        if is_level and table.values[0] < 0 < table.values[-1] and below <= 0 <= above:
            return False
    distances = np.abs(table.values - value)
    ticks = (distances > 0) & (distances < min_jump * (1 - FLOAT32_ERROR))
    return not np.any(table.weights[ticks] >= max(2, _RARE * count))


def _core(table: Table) -> tuple[float, float]:
    """Guess the centre and deviation of the tallest peak, from the highest density.

    The peak is taken to be normal, and to hold half of the rows.
    """
    for share in _CORE_SHARES:
        share = max(share, min(_CORE_ROWS / table.n, 1 / 2))
        low, high = table.shortest_interval(share)
        if high > low:
            return (low + high) / 2, (high - low) / (2 * share * np.sqrt(2 * np.pi))
    return low, float(np.ptp(table.values))


def _peaks(table: Table) -> list[tuple[float, float]]:
    """Return the centre and deviation of the outer peaks, and of the tallest.

    At a high rate the tallest is a hump of many jumps, and the bandwidth that suits it
    smooths a narrow pedestal away. So outer peaks are sought at finer ones too.
    """
    centre, width = _core(table)
    bandwidth = _SILVERMAN * width * table.n**_SILVERMAN_POWER
    found = _modes(table, centre, bandwidth) or [(centre, width, 0.0)]
    ends, tallest = [found[0], found[-1]], max(found, key=lambda mode: mode[2])
    tick = np.diff(table.values).min()
    for finer in bandwidth / 2.0 ** np.arange(1, _HALVINGS + 1):
        if finer > tick and (found := _modes(table, centre, finer)):
            for side, at in (-1, 0), (1, -1):
                place, deviation, _ = found[at]
                # At a pole the same peak only moves outwards, by less than the kernel.
                is_new = side * (place - ends[at][0]) > max(2 * deviation, bandwidth)
                if is_new and _is_edge(table, place, side * deviation):
                    ends[at] = found[at]
    rounds = dict.fromkeys(ends, _OUTER_ROUNDS) | {tallest: _ROUNDS}
    return [_normal_peak(table, mode[0], mode[1], n) for mode, n in rounds.items()]


def _is_edge(table: Table, centre: float, outward: float) -> bool:
    """Say whether the totals end with this peak, as they do with a pedestal.

    A chance bump in a tail has more rows beyond it. ``outward`` is a signed deviation.
    """
    offsets = (table.values - centre) / outward
    own = table.weights @ (np.abs(offsets) <= _PEAK_DEVIATIONS)
    return bool(table.weights @ (offsets > _PEAK_DEVIATIONS) < _RARE * own)


def _modes(table: Table, centre: float, bandwidth: float) -> list[tuple[float, ...]]:
    """List the centre, deviation and height of a kernel estimate's clear peaks."""
    bin_width = bandwidth / _BINS_PER_BANDWIDTH
    edges = centre + bin_width * (np.arange(_N_BINS + 1) - _N_BINS / 2)
    below = np.append(0.0, table.weights.cumsum())
    counts = np.diff(below[table.values.searchsorted(edges)])
    density = ndimage.gaussian_filter1d(counts, _BINS_PER_BANDWIDTH)
    errors = np.sqrt(density / (2 * np.sqrt(np.pi) * _BINS_PER_BANDWIDTH))
    least = np.maximum(_PEAK_DEVIATIONS * errors, _RARE * density.max())
    found, shapes = signal.find_peaks(density, prominence=least, width=0)
    widths = shapes["widths"] * bin_width / _HALF_HEIGHT_WIDTH
    return list(zip(edges[found] + bin_width / 2, widths, density[found], strict=True))


def _normal_peak(
    table: Table, centre: float, width: float, rounds: int = _ROUNDS, moves: bool = True
) -> tuple[float, float]:
    """Fit a normal curve to one peak, by its moments under a normal window.

    A window with the peak's own centre and width leaves its mean and halves its
    variance. The iteration seeks that fixed point. At a pole or an edge there is none:
    the window keeps shrinking, or ends on a few rows. Such a peak gets the least width
    that the bulk of the totals calls for.
    """
    least_width = np.diff(table.values).min() / 2
    for _ in range(rounds):
        width = max(width, least_width)
        offsets = np.clip(
            (table.values - centre) / width, -_FAR_DEVIATIONS, _FAR_DEVIATIONS
        )
        window = table.weights * np.exp(-(offsets**2) / 2)
        shift = np.average(offsets, weights=window) if moves else 0.0
        variance = np.average((offsets - shift) ** 2, weights=window)
        centre += shift * width
        width *= np.sqrt(np.clip(2 * variance, 0.5, 2))
    is_shrinking = rounds == _ROUNDS and 2 * variance < _SETTLED
    if is_shrinking or window.sum() < max(_LEAST_PEAK * table.n, _LEAST_ROWS):
        bulk = np.ptp(table.shortest_interval(BULK_SHARE))
        least_width = max(least_width, CELLS_IN_PEAK * bulk / CELLS_IN_BULK)
    return float(centre), float(max(width, least_width))
