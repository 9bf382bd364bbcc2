"""Gather the reasons not to trust a fit, each with its cause and remedy.

The specific causes come first: too little data, false or too few zeros or too high
counts (`zeros`), a series cut too short, a grid that cannot hold the jumps (`grid`).
Only a fit without any of them is compared with its sample (`histogram`), since a misfit
names no cause.

A doubt needs an error that is both significant and large enough to matter.
"""

from collections.abc import Iterator
from functools import cache, partial

import numpy as np
from scipy import special

from skdecompound._checks.grid import NEGLIGIBLE, doubts_about_grid
from skdecompound._checks.histogram import LARGE, doubts_about_histogram
from skdecompound._checks.zeros import (
    doubts_about_counts,
    doubts_about_zeros,
    hidden_jumps,
    only_large_jumps,
    stale_periods,
)
from skdecompound._fitting.estimate import point_of
from skdecompound._fitting.misfit import ExpectedFrequencies
from skdecompound._sample.sample import BinnedSample
from skdecompound._sample.table import Totals
from skdecompound._utils.doubts import Doubt
from skdecompound.descent import DescentResult

_LEAST_ROWS, _LEAST_JUMPS = 10, 5  # with five, the rate's error is still about a half
_STANDARD_ERRORS = 3  # that a bias must exceed: a test at about 0.3%


def doubts_about_fit(
    totals: Totals,
    sample: BinnedSample,
    result: DescentResult,
    k: int | None,
    min_jump: float | None = None,
) -> list[Doubt]:
    """List the causes found; ``k`` is where a final CoF fit cut its series.

    With ``min_jump`` it is a density of all sizes, to be cut there; it needs no zeros.
    """
    table = totals.table(sample.layout.origin)
    jumps = table.where(np.abs(table.values) > sample.layout.pilot.zero_below)
    if totals.n < _LEAST_ROWS or 0 < jumps.n < _LEAST_JUMPS:
        message = (
            f"Too little data: {totals.n:.0f} row(s) with {jumps.n:.0f} non-zero "
            "total(s) are too few samples to tell the jumps. Use more periods."
        )
        return [Doubt("too_little_data", message, {"rows": totals.n})]
    if not jumps.n:
        return []
    if stale := stale_periods(totals, sample.layout.request):
        return stale
    rate = float(result.masses.sum())
    expected = cache(partial(ExpectedFrequencies.of, sample, point_of(result)))
    doubts = []
    if sample.known is not None:
        doubts = doubts_about_counts(sample, result.masses)
    elif min_jump is None:
        doubts = doubts_about_zeros(sample, table, rate)
    doubts += [
        *_series_too_short(max(rate, sample.pilot_rate), k, sample.n),
        *doubts_about_grid(sample, jumps, result, expected),
    ]
    # A support that is too narrow often keeps the descent from converging.
    if not doubts and (result.converged or sample.layout.request.bounds_sizes):
        doubts = doubts_about_histogram(expected())
    if min_jump == 0:
        return [only_large_jumps(table, sample.layout.request), *doubts]
    has_fitted_noise = sample.layout.kind.is_noisy and sample.layout.request.fit_sigma
    if min_jump or (has_fitted_noise and not doubts):
        doubts += hidden_jumps(sample, table)
    return doubts


def _series_too_short(rate: float, k: int | None, n: float) -> Iterator[Doubt]:
    """Speak up if too many of the periods with a jump have more than k.

    The rate's relative bias is about twice their share: 7% for 3% at k = 3 and rate 1.
    Estimated from the zeros, the rate has the variance (exp(rate) - 1 - rate) / n
    around the sample's own.
    """
    if k is None or not rate:
        return
    beyond = special.pdtrc(k, rate) / -np.expm1(-rate)
    with np.errstate(over="ignore"):
        error = np.sqrt((np.expm1(rate) - rate) / n) / rate
    if 2 * beyond > np.clip(_STANDARD_ERRORS * error, NEGLIGIBLE, LARGE):
        yield Doubt(
            "short_series",
            f"k={k} is too small for a rate of about {rate:.2g} jumps a step: "
            f"{beyond:.0%} of the periods with a jump have more than {k}, so the "
            "truncated series is biased. Raise k, or use k=None for the whole series.",
        )
