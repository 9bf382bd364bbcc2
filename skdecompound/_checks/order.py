"""Look for a pattern in the order of the rows, and say whether rate or sizes have it.

Three series of shape (n,) are tested against white noise:

jumped  whether each total is non-zero, which only the rate can move;
sizes   the rank of each non-zero total's magnitude, which the sizes move, and the rate
        too, since more jumps make a larger total;
totals  the signed rank of every total, which has the most power.

Ranks keep any single huge total from counting. What the rows' spans explain is taken
out first. A pattern must also be large enough to matter.

A series y has shape (n,), mean zero and, once scaled, a sum of squares of one. Each
test measures n times the share of the variance that a pattern explains:

slow change  Neyman's smooth test: n * (sum of the first d squared coefficients of the
             cosine transform), for d = 1, 2, 4, ...; chi-square with d degrees.
sine wave    Fisher's test: twice the tallest of the periodogram's n values; each is
             chi-square with 2 degrees.
any cycle    epoch folding: n times the sum of squares between the phases of a whole
             period p, which is p * (1 + 2 * (r[p] + r[2p] + ...)) for the
             autocorrelations r; chi-square with p - 1 degrees.
runs         n * r[1], which is normal with variance n; only its upper tail counts.

A test that searches over d, p or the frequency shares its level among them
(Bonferroni). The *excess* is a statistic less its mean under white noise.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, special

from skdecompound._utils.typing import Array

_LEVEL = 0.0004  # four tests on each of three series then raise 0.5% of false alarms
_STANDARD_ERRORS = 2  # of an excess, which may be luck and so do not count as its size
LEAST_ROWS = 20  # for the chi-square laws to hold
_LONGEST_PERIOD = 400  # a year of days, and some more
_ROWS_PER_PHASE = 10
_ROWS_PER_WAVE = 3
# The simplest description with this share of the largest excess is given. A sine wave
# between two of the periodogram's frequencies shows only 81% of its own.
_MOST_OF_IT = 0.7
_LEAST_SHARE = 0.02  # of a series' variance; it costs the rate about 2%
# A budget of time: the most rows tested whole, and the rows taken from a longer sample.
_MOST_ROWS, _ROWS_TAKEN = 30_000, 6000
_CRITICAL = 3.09  # of a one-sided normal test at 0.1%, to rule out a cause
_LEAST_VARIANCE = 0.25  # over the mean one; no row then counts more than twofold
_SPAN_KNOTS = 17  # of the broken line in the log span
_ROUNDING = 1e-9  # relative; smaller variances are numerical noise

RATE, SIZES = "the rate shows", "the sizes show"
RATE_OR_SIZES = "the rate or the sizes show"


class Change(NamedTuple):
    """What differs from row to row: `RATE`, `SIZES` or `RATE_OR_SIZES`, and how."""

    cause: str
    description: str

    def __str__(self) -> str:
        return f"{self.cause} {self.description}"


class Pattern(NamedTuple):
    """A pattern's excess and degrees of freedom, and its fitted curve, shape (n,)."""

    excess: float
    freedom: float
    curve: Array
    description: str


def change_in_order(
    sizes: Array, spans: Array | None, origin: float = 0.0, zero_below: float = 0.0
) -> Change | None:
    """Describe what changes from row to row beyond what the spans explain.

    ``sizes`` (n,) are the totals; a row without a jump has ``origin`` times its span.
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


def _describe(values: Array, spans: Array | None, stride: int) -> Change | None:
    if len(values) < LEAST_ROWS or is_sorted(values):
        return None
    jumped, every = values != 0, np.ones(len(values), dtype=bool)
    ranks = _ranks(np.abs(values))

    def test(residuals: Array, n_rows: int) -> Pattern | None:
        return find_pattern(residuals, _LEAST_SHARE * n_rows, stride)

    zeros = _residuals(jumped.astype(float), every, spans)
    in_totals = test(_residuals(ranks * np.sign(values), every, spans), len(values))
    if in_zeros := test(zeros, len(values)):
        return Change(RATE, (in_totals or in_zeros).description)
    if in_sizes := test(_residuals(ranks, jumped, spans), jumped.sum()):
        return Change(_cause(in_sizes, zeros, 1 - jumped.mean()), in_sizes.description)
    return Change(RATE_OR_SIZES, in_totals.description) if in_totals else None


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


def find_pattern(series: Array, least_excess: float, stride: int) -> Pattern | None:
    """Return a significant pattern whose excess is above ``least_excess``, if any.

    ``stride`` is the number of the user's rows from one value to the next.
    """
    n, energy = len(series), series @ series
    if not energy:
        return None
    y = series / np.sqrt(energy)
    # The effective number of rows. It is small if a few carry all the variance.
    n_effective = round(1 / np.sum(np.square(y * y)))
    if n_effective < LEAST_ROWS:
        return None
    power = np.abs(fft.rfft(y, 2 * fft.next_fast_len(n, real=True))) ** 2
    correlations = fft.irfft(power)[:n]
    tested = (
        _slow_change(y, n_effective, least_excess, stride),
        _sine_wave(y, power, least_excess, stride),
        _any_cycle(y, correlations, n_effective, least_excess, stride),
    )
    if not (found := [pattern for pattern in tested if pattern]):
        return _runs(y, n_effective, least_excess)
    enough = _MOST_OF_IT * max(pattern.excess for pattern in found)
    return min((p for p in found if p.excess > enough), key=lambda p: p.freedom)


def _is_clear(excess: Array, freedom: Array, least_excess: float) -> Array:
    """Mark which of several chi-square statistics are large enough and significant."""
    clear = excess - _STANDARD_ERRORS * np.sqrt(2 * freedom) > least_excess
    p_values = special.chdtrc(freedom[clear], (excess + freedom)[clear])
    clear[clear] = p_values * len(freedom) < _LEVEL
    return clear


def _slow_change(
    y: Array, n_effective: int, least_excess: float, stride: int
) -> Pattern | None:
    n = len(y)
    waves = 2 ** np.arange(int(np.log2(n_effective / _ROWS_PER_WAVE)) + 1)
    cosines = fft.dct(y, norm="ortho")
    excess = n * np.cumsum(cosines**2)[waves] - waves
    excess *= _is_clear(excess, waves, least_excess)
    if not excess.any():
        return None
    i = np.argmax(excess > _MOST_OF_IT * excess.max())
    description = "a trend, or a shift from one level to another"
    if waves[i] > 2:  # two half waves turn only once
        length = stride * n / waves[i]
        description = f"spells or regimes that last some {length:.0f} rows or more"
    curve = fft.idct(cosines[: waves[i] + 1], n=n, norm="ortho")
    return Pattern(excess[i], waves[i], curve, description)


def _sine_wave(
    y: Array, power: Array, least_excess: float, stride: int
) -> Pattern | None:
    n, peak = len(y), int(power.argmax())
    period = 2 * (len(power) - 1) / max(peak, 1)
    excess = 2 * power[peak] - 2
    needed = max(2 * np.log(n / _LEVEL) - 2, least_excess)
    if excess <= needed or round(n / period) < 2:  # a cycle must be seen to recur
        return None
    wave = np.exp(2j * np.pi * np.arange(n) / period)
    curve = 2 / n * (wave * (y @ wave.conj())).real
    return Pattern(excess, 2, curve, _cycle_of(period, stride))


def _any_cycle(
    y: Array, correlations: Array, n_effective: int, least_excess: float, stride: int
) -> Pattern | None:
    periods = np.arange(2, min(_LONGEST_PERIOD, n_effective // _ROWS_PER_PHASE) + 1)
    # The lags p, 2p, ... of all periods are laid end to end, and summed by period.
    n_lags = (len(y) - 1) // periods
    starts = n_lags.cumsum() - n_lags
    multiples = np.arange(n_lags.sum()) - starts.repeat(n_lags) + 1
    sums = np.add.reduceat(correlations[multiples * periods.repeat(n_lags)], starts)
    freedom = periods - 1
    excess = periods * (1 + 2 * sums) - freedom
    if not (clear := _is_clear(excess, freedom, least_excess)).any():
        return None
    # Multiples of the period explain as much, but by more parameters.
    i = np.argmax(clear * excess / np.sqrt(freedom))
    phases = np.arange(len(y)) % periods[i]
    curve = (np.bincount(phases, y) / np.bincount(phases))[phases]
    return Pattern(excess[i], freedom[i], curve, _cycle_of(periods[i], stride))


def _cycle_of(period: float, stride: int) -> str:
    if stride > 1:  # thinned rows show a cycle, but alias its length
        return "a long cycle, such as a season"
    return f"a cycle of about {period:.3g} rows, as of weeks or seasons"


def _runs(y: Array, n_effective: int, least_excess: float) -> Pattern | None:
    n, before = len(y), np.append(0.0, y[:-1])
    correlation = y @ before
    needed = max(-special.ndtri(_LEVEL) * np.sqrt(n), least_excess)
    # The normal law holds only if enough effective rows are neighbours by chance.
    if n * correlation <= needed or n_effective**2 / n < LEAST_ROWS / 2:
        return None
    description = "runs in which each row resembles the one before"
    return Pattern(n * correlation, 1, correlation * before, description)
