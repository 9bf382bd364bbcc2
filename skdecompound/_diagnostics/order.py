"""Look for a pattern in the order of the rows: a cycle, a trend or spells.

Ranks are tested, so that no single huge total counts. A pattern must be significant
and also explain enough of their variance to matter for the rate.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from skdecompound._typing import Array

_LEVEL = 0.0004  # of each of four kinds of test, on each of three series
_LEAST_SHARE = 0.02  # of the variance; it costs the rate about 2%
_LEAST_ROWS = 20
_MAX_ROWS = 6000
_MAX_PERIOD = 400
_STRATA = 16


class _Pattern(NamedTuple):
    share: float
    description: str


def pattern_in_order(
    sizes: Array, spans: Array | None, origin: float = 0.0, zero_below: float = 0.0
) -> str | None:
    """Describe what changes from row to row beyond what the spans explain."""
    for samples, stride in _views(len(sizes)):
        found = None
        for rows in samples:
            some_spans = None if spans is None else spans[rows]
            values = sizes[rows] - origin * (1.0 if some_spans is None else some_spans)
            if not (again := _pattern(values, some_spans, zero_below, stride)):
                break
            found = found or again
        else:
            return found
    return None


def _pattern(
    values: Array, spans: Array | None, zero_below: float, stride: int
) -> str | None:
    jumped = np.abs(values) > zero_below
    if _is_sorted(values * jumped, jumped):
        return None
    magnitudes = _ranks(np.abs(values) * jumped)
    n_jumps = int(jumped.sum())
    series = np.array([jumped, magnitudes, magnitudes], dtype=float)
    if values.min() < -zero_below and values.max() > zero_below:
        series[1] *= np.sign(values)
    everywhere = np.ones(len(values), dtype=bool)
    for row, used in zip(series, (everywhere, everywhere, jumped), strict=True):
        row[:] = _unexplained(row, used, spans)
    in_zeros, in_totals, in_sizes = _strongest(series, n_jumps, stride)
    if in_zeros:
        return f"the rate shows {(in_totals or in_zeros).description}"
    if found := in_sizes or in_totals:
        # Without zeros, nothing tells more jumps from larger ones.
        told = found is in_sizes and 1 - n_jumps / len(values) > 0.2
        subject = "the sizes show" if told else "the rate or the sizes show"
        return f"{subject} {found.description}"
    return None


def _views(n: int) -> Iterator[tuple[list[slice], int]]:
    """Cover a long sample by a stretch, and by rows a prime number apart.

    It has rows to spare, so what one set of them shows, a second must confirm.
    """
    if n <= 5 * _MAX_ROWS:
        yield [slice(None)], 1
        return
    yield [slice(n // 2, n // 2 + _MAX_ROWS), slice(n // 2 - _MAX_ROWS, n // 2)], 1
    stride = n // _MAX_ROWS
    while any(stride % d == 0 for d in range(2, int(stride**0.5) + 1)):
        stride += 1
    yield [slice(start, None, stride) for start in (0, stride // 2)], stride


def _is_sorted(values: Array, jumped: Array) -> bool:
    """Say whether equal totals, or all the zeros, were put together."""
    if len(values) < _LEAST_ROWS:
        return True
    if np.count_nonzero(jumped[1:] != jumped[:-1]) > 2:
        return False
    if np.count_nonzero(~jumped) >= 10:
        return True
    steps = np.diff(values), np.diff(np.abs(values))
    runs = 1 + np.count_nonzero(steps[0])
    grouped = runs < 0.9 * len(values) and runs == len(np.unique(values))
    return grouped or any(s.min() >= 0 or s.max() <= 0 for s in steps)


def _ranks(values: Array) -> Array:
    """Return mid-ranks, with zeros at zero and rounding noise ignored."""
    values = (values / (values.max() or 1.0)).astype(np.float32)
    _, position, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = counts.cumsum() - counts / 2
    return (ranks - ranks[0] * (values.min() == 0))[position]


def _unexplained(values: Array, used: Array, spans: Array | None) -> Array:
    """Centre the used rows on a broken line in the span, and put the rest at zero."""
    if not used.any():
        return np.zeros(len(values))
    if spans is None or spans.min() == spans.max():
        return (values - values[used].mean()) * used
    logs = np.log(spans[used])
    knots = np.unique(np.quantile(logs, np.linspace(0, 1, _STRATA + 1)))
    design = np.array([np.interp(logs, knots, hat) for hat in np.eye(len(knots))])
    gram, residuals = design @ design.T, np.zeros(len(values))
    line = np.linalg.lstsq(gram, design @ values[used], rcond=None)[0] @ design
    scatter = design @ (values[used] - line) ** 2 / design.sum(axis=1).clip(1e-9)
    # Sorted by span, rows would be calm in one stretch and wild in another.
    variance = np.maximum(scatter @ design, 0.25 * scatter.mean())
    if scatter.max() > 1e-12:
        residuals[used] = (values[used] - line) / np.sqrt(variance)
    return residuals


def _strongest(series: Array, n_jumps: int, stride: int) -> Iterator[_Pattern | None]:
    n = series.shape[1]
    energy = np.einsum("ij,ij->i", series, series)
    series = series / np.sqrt(np.maximum(energy, 1e-300))[:, None]
    size = 2 * fft.next_fast_len(n, real=True)
    spectra = fft.rfft(series, size)
    power = spectra.real**2 + spectra.imag**2
    correlations, cosines = fft.irfft(power), fft.dct(series, norm="ortho") ** 2
    # How many rows carry the variance: few, if nearly all totals are the same.
    informative = 1 / np.maximum(np.square(series * series).sum(axis=1), 1 / n)
    for i, count in enumerate(informative.astype(int)):
        if count < _LEAST_ROWS or energy[i] < 1e-9:
            yield None
            continue
        # Rows that carry no information would dilute a pattern in the sizes.
        least = _LEAST_SHARE * (n_jumps if i == 2 else n)
        slow = _slow_change(cosines[i], count, least, stride)
        cycle = _cycle(power[i], correlations[i, :n], count, least, stride)
        # A cycle is the sharper claim, so it needs to explain less.
        if cycle and not (slow and cycle.share < 0.7 * slow.share):
            yield cycle
        else:
            yield slow or _runs(correlations[i], n, count, least)


def _is_clear(statistics: Array, freedom: Array, least: float) -> Array:
    # The share must be there even if two standard errors of it are luck.
    clear = statistics - freedom - 2 * np.sqrt(2 * freedom) > least
    if clear.any():
        clear &= special.chdtrc(freedom, statistics) < _LEVEL / len(freedom)
    return clear


def _slow_change(
    cosines: Array, count: int, least: float, stride: int
) -> _Pattern | None:
    """Test the energy of the slowest 1, 2, 4, ... cosine waves."""
    n = len(cosines)
    freedom = 2 ** np.arange(int(np.log2(min(n / 3, count / 2))) + 1)
    statistics = n * cosines[1:].cumsum()[freedom - 1]
    if not (clear := _is_clear(statistics, freedom, least)).any():
        return None
    excess = (statistics - freedom) * clear
    waves = freedom[np.argmax(excess > 0.8 * excess.max())]
    description = "a trend, or a shift from one level to another"
    if waves > 2:
        length = stride * n / waves
        description = f"spells or regimes that last some {length:.0f} rows or more"
    return _Pattern(excess.max(), description)


def _runs(correlations: Array, n: int, count: int, least: float) -> _Pattern | None:
    """Test the likeness of neighbours, if enough informative rows have one."""
    score = (correlations[1] + correlations[2] / 2) * np.sqrt(n / 1.25)
    share = n * correlations[1] - np.sqrt(n)
    if count**2 < 10 * n or score < -special.ndtri(_LEVEL) or share < least:
        return None
    return _Pattern(share, "runs in which each row resembles the one before")


def _cycle(
    power: Array, correlations: Array, count: int, least: float, stride: int
) -> _Pattern | None:
    """Test the tallest peak of the periodogram, and the means at each whole period."""
    n, peak = len(correlations), int(power.argmax())
    cycles: list[tuple[float, float]] = []
    period = 2 * (len(power) - 1) / max(peak, 1)
    if period < n / 1.75 and power[peak] > max(np.log(n / _LEVEL), least / 2 + 1):
        cycles.append((2 * power[peak] - 2, period))
    periods = np.arange(2, min(_MAX_PERIOD, count // 10) + 1)
    n_lags = (n - 1) // periods
    starts = n_lags.cumsum() - n_lags
    steps = np.arange(n_lags.sum()) - starts.repeat(n_lags) + 1
    sums = np.add.reduceat(correlations[steps * periods.repeat(n_lags)], starts)
    statistics = periods * (1 + 2 * sums)
    if (clear := _is_clear(statistics, periods - 1, least)).any():
        best = np.argmax(clear * (statistics - periods) / np.sqrt(periods))
        cycles.append((statistics[best] - periods[best], periods[best]))
    if not cycles:
        return None
    share, period = max(cycles)
    if stride > 1:  # thinned rows show a cycle, but not its true length
        return _Pattern(share, "a long cycle, such as a season")
    return _Pattern(
        share, f"a cycle of about {period:.3g} rows, as of weeks or seasons"
    )
