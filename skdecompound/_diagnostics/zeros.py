"""Doubts that the periods without a jump are too few, or cannot be recognised.

Of n rows, about n * exp(-rate) have no jump, and the rate rests on them: from z such
rows its standard error is about 1 / sqrt(z). A sum of many jumps keeps little but
their mean and variance.
"""

from collections.abc import Iterator
from itertools import chain, islice

import numpy as np

from skdecompound._binning.request import Request
from skdecompound._binning.sample import BinnedSample
from skdecompound._binning.table import Table, Totals

_LEAST_ZEROS = 15  # for a standard error of a quarter of a jump
# In a small sample, so many would rule out usual rates. The share asked for therefore
# lies between these, which are the shares of zeros at rates of 7 and 2.5.
_LEAST_SHARE, _MOST_SHARE = 1 / 1000, 1 / 12
_SHARE_UNDER_NOISE = 0.05  # a rate of 3, at which the peak of no jump is lost
_SHARE_IF_CANCELLING = 1 / 5  # the most asked for, in place of _MOST_SHARE
_MOVED_SHARE = 1 / 4  # of the rows on one value, for it to be a moved zero
_NOISE_RATIO = np.exp(-1 / 2)  # a normal density at one deviation, over its peak
_LEAST_STALE_SHARE = 0.01  # of the rows; fewer can't pass for the peak of no jump
_HEAP, _CHANCE_DEVIATIONS = 2, 3  # zeros heap if clearly twice as many as a neighbour
# Of the other rows, on each side within half their median size. A normal law has 13%.
_LEAST_BESIDE_ZERO = 0.07

_TOO_MANY = (
    "With so many jumps in a step, their sizes can't be told from the totals. Use "
    "shorter periods, and keep empty periods as zeros."
)


def doubts_about_zeros(sample: BinnedSample, table: Table, rate: float) -> list[str]:
    """Give the most specific cause, from the totals' table and the rate per step."""
    causes = _too_many_jumps(sample, rate)
    if not sample.layout.kind.is_noisy:
        causes = chain(
            _noise_around_zero(sample, table),
            _zeros_moved(sample, table),
            _no_zeros(sample),
            causes,
        )
    return list(islice(causes, 1))


def only_large_jumps(table: Table) -> str:
    """Say what totals without zeros tell: jumps that stand out of their spread."""
    spread = np.ptp(table.quantile(np.array([1 / 4, 3 / 4])))
    return (
        "The totals have no zeros, so the rate of small jumps is unknown, and with it "
        "rate_ and the law of one jump. The rates of large jumps are known: read "
        f"levy_measure_.rate_beyond(x), for sizes beyond about {spread:.2g}. With "
        "fit_drift=True and fit_sigma=True, small jumps count as drift and noise, and "
        "rate_ is that of the others. If empty periods were dropped, put them back as "
        "zeros; if the totals were centred (StandardScaler) or cumulated, undo that."
    )


def stale_periods(totals: Totals, request: Request) -> list[str]:
    """Speak up if totals that move as if by noise have a heap of exact zeros.

    A fit would take the zeros for the periods without a jump, and all noise for jumps.
    """
    table = totals.table()
    moves = table.where(table.values != 0)
    zeros = table.n - moves.n
    if not (request.fit_sigma and moves.n and zeros > _LEAST_STALE_SHARE * table.n):
        return []
    # Prices move in ticks, and then some days are rightly zero.
    nearest = moves.weights[np.abs(moves.values).argsort()[:2]].max()
    if zeros < _HEAP * nearest + _CHANCE_DEVIATIONS * np.sqrt(_HEAP * nearest):
        return []
    # Noise fills the sizes beside zero on both sides, and true jumps seldom do.
    near = np.abs(moves.values) <= moves.magnitudes().quantile(1 / 2) / 2
    sides = np.bincount(moves.values[near] > 0, moves.weights[near], 2)
    if sides.min() < _LEAST_BESIDE_ZERO * moves.n:
        return []
    return [
        f"{zeros / table.n:.1%} of the totals are exactly zero, which Brownian noise "
        "never gives, so the fit may have taken the noise for jumps. If these are "
        "closed or stale days (weekends, holidays, prices carried forward), drop them "
        "and fit again. If they are true periods without a jump, use fit_sigma=False."
    ]


def _noise_around_zero(sample: BinnedSample, table: Table) -> Iterator[str]:
    """Speak up if the two values on each side of zero are nearly as common as it."""
    zero = np.abs(table.values).argmin()
    if not (sample.n_zeros and 2 <= zero < len(table.values) - 2):
        return
    if table.weights[zero - 2 : zero + 3].min() > _NOISE_RATIO * sample.n_zeros:
        yield (
            f"The {sample.n_zeros:.0f} zero(s) do not stand out from the totals on "
            "either side, so the rate is unknown. If periods without a jump show noise "
            "around zero, use fit_sigma=True, and fit_drift=True if it is off centre; "
            "CoFEstimator and the regressor have neither. Too many jumps a step look "
            "the same: then use shorter periods."
        )


def _zeros_moved(sample: BinnedSample, table: Table) -> Iterator[str]:
    """Speak up if zeros are rare, but another value is as common as they would be."""
    if sample.layout.request.fit_drift or sample.n_zeros >= _LEAST_SHARE * sample.n:
        return
    common = table.weights.argmax()
    if table.weights[common] >= _MOVED_SHARE * table.n:
        yield (
            f"The totals have almost no zeros, but {table.values[common]:.4g} "
            f"makes up {table.weights[common] / table.n:.0%} of them. If empty "
            "periods were dropped, put them back as zeros. If the totals were centred "
            "or shifted, their zeros have moved: use StandardScaler(with_mean=False) "
            "or MaxAbsScaler, or an estimator with fit_drift=True."
        )


def _no_zeros(sample: BinnedSample) -> Iterator[str]:
    if not sample.n_zeros:
        yield (
            f"The totals have no zeros, so the rate of jumps is unknown. {_TOO_MANY} "
            "If the totals were centred (StandardScaler) or cumulated, undo that; if "
            "they drift or diffuse, use an estimator with fit_drift=True and "
            "fit_sigma=True."
        )


def _too_many_jumps(sample: BinnedSample, rate: float) -> Iterator[str]:
    """Speak up if the fit expects too few periods without a jump."""
    kind, n = sample.layout.kind, sample.n
    empty = float(sample.weights @ np.exp(-rate * sample.spans[sample.classes]))
    if kind.is_noisy:
        needed, advice = _SHARE_UNDER_NOISE * n, ""
    else:
        empty = min(empty, sample.n_zeros)
        needed = np.clip(_LEAST_ZEROS, _LEAST_SHARE * n, _MOST_SHARE * n)
        advice = " If those show noise, use fit_sigma=True."
    if sample.grid.is_signed and kind.is_discrete:
        # Jumps that cancel give zeros too, so only the transform shows the rate. Its
        # level exp(-rate) must be two standard errors, 2 / sqrt(n), above zero.
        needed = max(needed, min(2 * np.sqrt(n), _SHARE_IF_CANCELLING * n))
    if empty < needed:
        yield (
            f"Too many jumps a step: only about {empty:.0f} of {n:.0f} periods are "
            f"zeros without any jump. {_TOO_MANY}{advice}"
        )
