"""Test a series for a slow change, a cycle or runs, against white noise.

The series y has shape (n,), mean zero and, once scaled, a sum of squares of one. Each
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

from skdecompound._typing import Array

_LEVEL = 0.0004  # four tests on each of three series then raise 0.5% of false alarms
_STANDARD_ERRORS = 2  # of an excess, which may be luck and so do not count as its size
LEAST_ROWS = 20  # for the chi-square laws to hold
_LONGEST_PERIOD = 400  # a year of days, and some more
_ROWS_PER_PHASE = 10
_ROWS_PER_WAVE = 3
# The simplest description with this share of the largest excess is given. A sine wave
# between two of the periodogram's frequencies shows only 81% of its own.
_MOST_OF_IT = 0.7


class Pattern(NamedTuple):
    """A pattern's excess and degrees of freedom, and its fitted curve, shape (n,)."""

    excess: float
    freedom: float
    curve: Array
    description: str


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
