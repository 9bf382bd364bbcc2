"""Look for a pattern in the order of the rows, and say whether rate or sizes have it.

Three series of shape (n,) are tested against white noise (`white_noise`):

jumped  whether each total is non-zero, which only the rate can move;
sizes   the rank of each non-zero total's magnitude, which the sizes move, and the rate
        too, since more jumps make a larger total;
totals  the signed rank of every total, which has the most power.

Ranks keep any single huge total from counting. What the rows' spans explain is taken
out first. A pattern must also be large enough to matter.
"""

import numpy as np

from skdecompound._diagnostics.white_noise import LEAST_ROWS, Pattern, find_pattern
from skdecompound._typing import Array

RATE, SIZES, RATE_OR_SIZES = (
    "the rate shows",
    "the sizes show",
    "the rate or the sizes show",
)
_LEAST_SHARE = 0.02  # of a series' variance; it costs the rate about 2%
# A budget of time: the most rows tested whole, and the rows taken from a longer sample.
_MOST_ROWS, _ROWS_TAKEN = 30_000, 6000
_CRITICAL = 3.09  # of a one-sided normal test at 0.1%, to rule out a cause
_LEAST_VARIANCE = 0.25  # over the mean one; no row then counts more than twofold
_SPAN_KNOTS = 17  # of the broken line in the log span
_ROUNDING = 1e-9  # relative; smaller variances are numerical noise


def pattern_in_order(
    sizes: Array, spans: Array | None, origin: float = 0.0, zero_below: float = 0.0
) -> str | None:
    """Describe what changes from row to row beyond what the spans explain.

    ``sizes`` (n,) are the totals; a row without a jump has ``origin`` times its span.
    The description begins with ``RATE``, ``SIZES`` or ``RATE_OR_SIZES``.
    """
    n, parts = len(sizes), [slice(0, None, 1)]
    if n > _MOST_ROWS:
        # A stretch shows the fast patterns, and evenly thinned rows the slow ones.
        parts = [slice(n // 2, n // 2 + _ROWS_TAKEN, 1), slice(0, n, n // _ROWS_TAKEN)]
    for rows in parts:
        some_spans = None if spans is None else spans[rows]
        values = sizes[rows] - origin * (1.0 if some_spans is None else some_spans)
        values *= np.abs(values) > zero_below
        if found := _describe(values, some_spans, rows.step):
            return found
    return None


def _describe(values: Array, spans: Array | None, stride: int) -> str | None:
    if len(values) < LEAST_ROWS or is_sorted(values):
        return None
    jumped, every = values != 0, np.ones(len(values), dtype=bool)
    ranks = _ranks(np.abs(values))

    def test(residuals: Array, n_rows: int) -> Pattern | None:
        return find_pattern(residuals, _LEAST_SHARE * n_rows, stride)

    zeros = _residuals(jumped.astype(float), every, spans)
    in_totals = test(_residuals(ranks * np.sign(values), every, spans), len(values))
    if in_zeros := test(zeros, len(values)):
        return f"{RATE} {(in_totals or in_zeros).description}"
    if in_sizes := test(_residuals(ranks, jumped, spans), jumped.sum()):
        return f"{_cause(in_sizes, zeros, 1 - jumped.mean())} {in_sizes.description}"
    return f"{RATE_OR_SIZES} {in_totals.description}" if in_totals else None


def _cause(in_sizes: Pattern, zeros: Array, p: float) -> str:
    """Tell larger jumps from more of them, by whether the zeros follow the pattern.

    ``zeros`` are the residuals of the series *jumped*. Their score z along the
    pattern's curve is standard normal if only the sizes change. If only the rate does,
    z has a least mean: with a share p = exp(-m) of zeros, a Poisson count has the
    information m about log m, of which the zeros hold m**2 * p / (1 - p) and the
    non-zero totals at most the rest; and z**2 grows as the information does.
    """
    if not (p and zeros.any()):
        return RATE_OR_SIZES
    z = zeros @ in_sizes.curve / (zeros.std() * np.linalg.norm(in_sizes.curve))
    m = -np.log(p)
    information = m**2 * p / (1 - p)
    least_mean = np.sqrt(in_sizes.excess * information / (m - information))
    could_be_sizes, could_be_rate = z < _CRITICAL, z > least_mean - _CRITICAL
    if could_be_sizes == could_be_rate:
        return RATE_OR_SIZES
    return RATE if could_be_rate else SIZES


def is_sorted(values: Array) -> bool:
    """Say whether the rows were sorted, or all zeros or equal totals put together."""
    is_zero = values == 0
    if np.count_nonzero(is_zero[1:] != is_zero[:-1]) > 2:
        return False
    if np.count_nonzero(is_zero) >= LEAST_ROWS / 2:  # too many to be together by chance
        return True
    steps = np.diff(values), np.diff(np.abs(values))
    n_runs = 1 + np.count_nonzero(steps[0])
    is_grouped = n_runs == len(np.unique(values)) <= len(values) - LEAST_ROWS / 2
    return is_grouped or any(s.min() >= 0 or s.max() <= 0 for s in steps)


def _ranks(magnitudes: Array) -> Array:
    """Return mid-ranks, with zeros at zero. Single precision ties rounding noise."""
    scaled = (magnitudes / (magnitudes.max() or 1.0)).astype(np.float32)
    _, position, counts = np.unique(scaled, return_inverse=True, return_counts=True)
    ranks = counts.cumsum() - counts / 2
    return (ranks - ranks[0] * (scaled.min() == 0))[position]


def _residuals(series: Array, used: Array, spans: Array | None) -> Array:
    """Standardise the used rows, given their spans, and put the rest at zero.

    The mean and the variance are each a broken line in the log span. Without the
    variance, rows sorted by span would be calm in one stretch and wild in another.
    """
    residuals, y = np.zeros(len(series)), series[used]
    if not used.any() or not np.ptp(y):
        return residuals
    if spans is None:
        residuals[used] = y - y.mean()
        return residuals
    logs = np.log(spans[used])
    knots = np.unique(np.quantile(logs, np.linspace(0, 1, _SPAN_KNOTS)))
    hats = np.array([np.interp(logs, knots, hat) for hat in np.eye(len(knots))])
    errors = y - np.linalg.lstsq(hats @ hats.T, hats @ y, rcond=None)[0] @ hats
    at_knots = hats @ errors**2 / hats.sum(axis=1).clip(_ROUNDING)
    if at_knots.max() > _ROUNDING * y.var():
        variances = np.maximum(at_knots @ hats, _LEAST_VARIANCE * at_knots.mean())
        residuals[used] = errors / np.sqrt(variances)
    return residuals
