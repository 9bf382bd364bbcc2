"""Compare the fitted law with the histogram of the totals, class by class.

The totals are cut, in order of size, into K classes that the fit makes equally likely,
for K = 1, 2, 4, ... while each expects ten rows. Without noise, the zeros are a class
apart, which cuts any class around them in two. Few classes see a broad misfit; many see
a fit that runs smoothly through a row of peaks.

Class k has O_k rows observed and E_k expected, each with half a row added, and rounded
totals add R_k to its variance. It counts with the lesser of its deviance and Pearson's
term:

    D = sum_k min(2 * (O_k * log(O_k / E_k) - O_k + E_k), (O_k - E_k)**2 / (E_k + R_k)).

D is taken to be chi-square, with a degree less than there are classes. Fitted
parameters are not taken off, so the test errs towards silence. The values of K share
its level.

In a large sample any misfit is significant, so it must also matter. Its size is the
share of the n rows in other classes than the fit has them, less the part of chance:

    share = sum_k |O_k - E_k| / (2 * n) * sqrt(1 - degrees / D).

Where zeros are few, that share is small even if the fit has several times too many. But
the rate is minus the log of their share, so that error matters too.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from skdecompound._checks.grid import NEGLIGIBLE
from skdecompound._fitting.misfit import ExpectedFrequencies
from skdecompound._sample.layout import Layout
from skdecompound._sample.outcomes import bin_edges
from skdecompound._sample.sample import BinnedSample
from skdecompound._utils.doubts import Doubt
from skdecompound._utils.typing import TINY, Array

LARGE = 0.1  # a relative error of the rate that is worth a word in any sample
_LEVEL = 1e-3  # of the test: at most one true model in a thousand is doubted
_LEAST_EXPECTED = 10  # rows in a class, for the chi-square law to hold in its tail
_MOST_CLASSES = 128  # a misfit within one class moves the cdf by under 1%
# Of the rows. Moved from one class to both its sides, they move the cdf negligibly.
_MOST_MISPLACED = 2 * NEGLIGIBLE


class Misfit(NamedTuple):
    """The comparison for one K.

    ``log_pvalue`` allows for the other values of K. The class that is furthest off has
    the totals in ``cells``, and the ``expected`` and ``observed`` numbers of rows.
    """

    log_pvalue: float
    share: float
    n_classes: int
    cells: tuple[float, float]
    expected: float
    observed: float


def doubts_about_histogram(fit: ExpectedFrequencies, remedy: str = "") -> list[Doubt]:
    """Speak up if a misfit is significant and matters."""
    sample = fit.sample
    found = [
        misfit
        for misfit in misfits(fit)
        if misfit.log_pvalue < np.log(_LEVEL)
        and (misfit.share > _MOST_MISPLACED or _moves_rate(misfit, sample))
    ]
    if not found:
        return []
    worst = min(found, key=lambda misfit: misfit.log_pvalue)
    place = _place(worst.cells, sample.layout)
    message = (
        f"The fit is poor: it misses the histogram of the totals. It expects "
        f"{worst.expected:.0f} total(s) {place}, but there are {worst.observed:.0f}. "
        f"FitDisplay shows the rest. {remedy or _remedy(sample)}"
    )
    return [Doubt("poor_fit", message, worst._asdict())]


def misfits(fit: ExpectedFrequencies) -> list[Misfit]:
    """Return the comparison at each resolution that the rows allow."""
    cells, fitted, observed = fit.pooled()
    n, layout = fit.sample.n, fit.sample.layout
    is_zero = (cells == 0) & (not layout.kind.is_noisy)
    others = fitted * ~is_zero
    levels = (others.cumsum() - others / 2) / (others.sum() + TINY)
    most = np.clip(n * others.sum() / _LEAST_EXPECTED, 1, _MOST_CLASSES)
    counts, found = 2 ** np.arange(int(np.log2(most)) + 1), []
    for count in counts:
        classes = np.where(is_zero, -1, np.minimum(levels * count // 1, count - 1))
        starts = np.flatnonzero(np.diff(classes, prepend=-2))
        if not (freedom := len(starts) - 1):
            continue
        low, high = cells[starts], cells[np.append(starts[1:], 0) - 1]
        expected, seen = n * np.add.reduceat([fitted, observed], starts, axis=1)
        rounding = _rounding_variances(layout, (high[:-1] + low[1:]) / 2)
        deviances = _deviances(seen, expected, rounding)
        deviance, k = deviances.sum() + TINY, deviances.argmax()
        misplaced = np.abs(seen - expected).sum() / (2 * n)
        found.append(
            Misfit(
                _log_chi2_sf(deviance, freedom) + np.log(len(counts)),
                misplaced * np.sqrt(max(1 - freedom / deviance, 0)),
                len(starts),
                (low[k], high[k]),
                expected[k],
                seen[k],
            )
        )
    return found


def _deviances(seen: Array, expected: Array, rounding: Array) -> Array:
    """Return each class's deviance, or less if rounding can explain its gap."""
    # Half a row keeps one total that the fit rules out from deciding the test.
    seen, expected = seen + 0.5, expected + 0.5
    pearson = (seen - expected) ** 2 / (expected + rounding)
    return np.minimum(2 * special.kl_div(seen, expected), pearson)


def _rounding_variances(layout: Layout, edges: Array) -> Array:
    """Return what rounded totals add to the variance of each class's rows.

    ``edges`` (n_classes - 1,) are in cells, which need not match the unit that totals
    were recorded in. An edge then cuts one recorded value at a uniform place. That
    value is taken to be the rarer of the two beside the edge, so a heap is no excuse.
    """
    if layout.kind.is_discrete:
        return np.zeros(len(edges) + 1)
    values, weights = layout.pilot.totals
    rows, after = np.pad(weights, 1), values.searchsorted(edges * layout.grid.cell)
    variances = np.pad(np.minimum(rows[after], rows[after + 1]) ** 2 / 12, 1)
    return variances[:-1] + variances[1:]


def _log_chi2_sf(deviance: float, freedom: int) -> float:
    """Return the log tail by Wilson and Hilferty's cube root; it never underflows."""
    variance = 2 / (9 * freedom)
    score = (np.cbrt(deviance / freedom) - 1 + variance) / np.sqrt(variance)
    return float(special.log_ndtr(-score))


def _moves_rate(misfit: Misfit, sample: BinnedSample) -> bool:
    """Say whether the zeros are furthest off, by a large share of the rate."""
    error = abs(np.log((misfit.expected + 0.5) / (misfit.observed + 0.5)))
    return misfit.cells == (0, 0) and error > LARGE * sample.pilot_rate


def _place(cells: tuple[float, float], layout: Layout) -> str:
    """Name the totals in the bins from one centre to another, for a user to count."""
    ends, kind = np.array(cells), layout.kind
    if kind.is_discrete or not (kind.is_noisy or ends.any()):
        low, high = ends * layout.grid.cell + layout.origin
        return f"of {low:.4g}" if low == high else f"from {low:.4g} to {high:.4g}"
    ends = bin_edges(ends, layout.level_cells)[[0, -1]]
    if not kind.is_noisy:  # the first bin on each side then reaches to zero
        ends[np.abs(ends) < 1] = 0.0
    low, high = ends * layout.grid.cell + layout.origin
    return f"between {low:.4g} and {high:.4g}"


def _remedy(sample: BinnedSample) -> str:
    request = sample.layout.request
    if request.drift is not None or request.sigma is not None:
        return (
            "The drift or sigma that you gave may not be that of these totals: compare "
            "with a fit under fit_drift=True and fit_sigma=True."
        )
    if not request.is_automatic or request.bounds_sizes:
        return (
            "The support, grid or grid_spacing may keep it from producing them: widen "
            "or refine them, or leave them at 'auto'."
        )
    if sample.known is not None:
        return (
            "The jumps' sizes may depend on how many there are: check that the mean "
            "total grows in proportion to n_jumps, and if not, fit groups of like rows "
            "separately. If some totals are missing or not yet paid, drop their rows."
        )
    if sample.layout.kind.is_noisy:
        return (
            "If the histogram has peaks that the fit runs through, give the first "
            "peak's place and width as drift and sigma. Otherwise the totals may not "
            "be compound Poisson: try goodness_of_fit."
        )
    return (
        "Either the settings keep it from producing them, or the totals are not "
        "compound Poisson (shifted, cumulated or dependent). Try "
        "LikelihoodDecompounder with its default grid, then goodness_of_fit."
    )
