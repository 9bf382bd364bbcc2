"""Doubts about a fit with known counts. They take the place of those about the zeros.

A sum of k jumps has 1 / sqrt(k) times their skewness, and the skewness of n nearly
normal numbers has the variance 6 / n. So rows of k_i jumps tell the jumps' skewness
with the variance 6 / sum(1 / k_i). Higher cumulants fade faster still.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import stats

from skdecompound._fitting.misfit import ExpectedFrequencies
from skdecompound._sample.known_counts import CountedPilot
from skdecompound._sample.repeats import FEW, recurring
from skdecompound._sample.sample import BinnedSample
from skdecompound._utils.typing import Array

# Of the skewness. Its 95% interval is then 1 wide: halfway from normal to exponential.
_LARGEST_ERROR = 1 / 4
_LEAST_RECURRING = 0.1  # of the totals of few jumps; fewer may be rows entered twice
_LEVEL = 1e-3  # of the test of the zeros' number
_LEAST_RATIO = 2  # of the zeros seen to those expected, for the misfit to matter


def doubts_about_counts(
    sample: BinnedSample, masses: Array, expected: Callable[[], ExpectedFrequencies]
) -> list[str]:
    """List the causes found; ``masses`` (m,) are the fitted ones."""
    return [
        *(list(_below_unit(sample)) or _prices_missed(sample)),
        *_only_two_moments(sample, masses),
        *_unexplained_zeros(sample, expected),
    ]


def _below_unit(sample: BinnedSample) -> Iterator[str]:
    pilot = sample.layout.pilot
    if isinstance(pilot, CountedPilot) and pilot.is_below_unit:
        yield (
            f"The totals are multiples of {pilot.unit:.6g}, but some are less than "
            "that for each of their jumps, so jumps were taken to be fractions of it. "
            "If some are nil instead, their share can't be told without a row of "
            "nil jumps alone: leave them out of n_jumps. If some are negative, give "
            "support."
        )


def _prices_missed(sample: BinnedSample) -> Iterator[str]:
    """Speak up if totals recur, but too few rows of one jump show of which amounts."""
    pilot, kind = sample.layout.pilot, sample.layout.kind
    if not (kind.has_density and sample.layout.request.is_automatic) or kind.amounts.n:
        return
    if not isinstance(pilot, CountedPilot) or pilot.singles.n > FEW:
        return
    repeated = recurring(pilot.totals, kind.resolution, 0.0)
    if repeated.n > _LEAST_RECURRING * pilot.totals.n:
        yield (
            "Many totals recur exactly, as sums from a price list do, but too few rows "
            "have one jump to show the prices, so a smooth law was fitted. If you know "
            "the sizes, pass them as grid."
        )


def _only_two_moments(sample: BinnedSample, masses: Array) -> Iterator[str]:
    """Speak up if rows hold many jumps, unless all jumps have one size."""
    if not sample.has_high_counts or np.count_nonzero(masses) == 1:
        return
    typical = sample.typical_count
    if np.sqrt(6 * typical / (sample.n - sample.n_zeros)) > _LARGEST_ERROR:
        yield (
            f"The counts are so high, about {typical:.0f} jumps in a row, that the "
            "totals tell little but the mean and variance of a jump. Trust those and "
            "the rate, but not the shape of the law or its quantiles. Use shorter "
            "periods, or add rows of few jumps."
        )


def _unexplained_zeros(
    sample: BinnedSample, expected: Callable[[], ExpectedFrequencies]
) -> Iterator[str]:
    """Speak up if rows of several jumps are zero far more often than the fit allows."""
    has_several = sample.counts > 1
    seen = sample.weights @ (has_several[sample.classes] & (sample.outcomes.cells == 0))
    if not seen:
        return
    outcomes, shares = expected().outcomes, expected().shares
    mean = sample.n * shares @ (has_several[outcomes.classes] & (outcomes.cells == 0))
    if seen > _LEAST_RATIO * mean and stats.poisson.sf(seen - 1, mean) < _LEVEL:
        yield (
            f"{seen:.0f} row(s) with several jumps have a total of zero, where "
            f"independent nil jumps explain {mean:.1f}, so the share of nil jumps and "
            "the rate are doubtful. If such totals are missing or not yet paid, drop "
            "their rows."
        )
