"""Doubts that the periods without a jump are too few, or cannot be recognised.

Of n rows, about n * exp(-rate) have no jump, and the rate rests on them: from z such
rows its standard error is about 1 / sqrt(z). A sum of many jumps keeps little but
their mean and variance.
"""

from collections.abc import Iterator
from itertools import chain, islice

import numpy as np

from skdecompound._sample.atoms import NOISE_DEVIATIONS
from skdecompound._sample.origin import NOISE_RATIO
from skdecompound._sample.request import Request
from skdecompound._sample.sample import BinnedSample
from skdecompound._sample.table import ON_LATTICE, Table, Totals

_LEAST_ZEROS = 15  # for a standard error of a quarter of a jump
# In a small sample, so many would rule out usual rates. The share asked for therefore
# lies between these, which are the shares of zeros at rates of 7 and 2.5.
_LEAST_SHARE, _MOST_SHARE = 1 / 1000, 1 / 12
_SHARE_UNDER_NOISE = 0.05  # a rate of 3, at which the peak of no jump is lost
_SHARE_IF_CANCELLING = 1 / 5  # the most asked for, in place of _MOST_SHARE
_MOVED_SHARE = 1 / 4  # of the rows on one value, for it to be a moved zero
_LEAST_STALE_SHARE = 0.01  # of the rows; fewer can't pass for the peak of no jump
_HEAP, _CHANCE_DEVIATIONS = 2, 3  # zeros heap if clearly twice as many as a neighbour
# Of the other rows, on each side within half their median size. A normal law has 13%.
_LEAST_BESIDE_ZERO = 0.07
# The excess kurtosis of a gamma law of shape 6. Below it, large jumps hide in the sum.
_LEAST_KURTOSIS = 1.0
_QUARTILES = np.array([1 / 4, 3 / 4])

_NEARLY_NORMAL = (
    "The totals are close to normal, or lighter in their tails, so no jump stands out, "
    "and levy_measure_.rate_beyond(x) can be wrong many times over. Use shorter "
    "periods."
)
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


def only_large_jumps(table: Table, request: Request) -> str:
    """Say what totals without zeros tell: jumps that stand out of their spread."""
    spread = np.ptp(table.quantile(_QUARTILES))
    large = (
        "The rates of large jumps are known: read levy_measure_.rate_beyond(x), for "
        f"sizes beyond about {spread:.2g}."
    )
    if _skewness_and_kurtosis(table)[1] < _LEAST_KURTOSIS:
        large = _NEARLY_NORMAL
    remedy = "With fit_drift=True and fit_sigma=True"
    if request.fit_sigma:
        remedy = "With a positive min_jump"
    return (
        "The totals have no zeros, so the rate of small jumps is unknown, and with it "
        f"rate_ and the law of one jump. {large} {remedy}, small jumps count as drift "
        "and noise, and rate_ is that of the others. If empty periods were dropped, "
        "put them back as zeros; if the totals were centred (StandardScaler) or "
        "cumulated, undo that."
    )


def hidden_jumps(sample: BinnedSample, table: Table) -> list[str]:
    """Speak up if the totals are skewed by jumps, of which none stands out.

    In deviations of a total, the skewness and excess kurtosis are the third and fourth
    moments of the Levy measure. Their ratio is thus a size of the jumps.
    """
    skewness, kurtosis = _skewness_and_kurtosis(table)
    is_skewed = abs(skewness) > _CHANCE_DEVIATIONS * np.sqrt(6 / table.n)
    are_small = kurtosis < min(_LEAST_KURTOSIS, NOISE_DEVIATIONS * abs(skewness))
    # A narrower peak is that of the rows without a jump, from which jumps stand out.
    is_one_peak = sample.layout.kind.noise > np.ptp(table.quantile(_QUARTILES)) / 2
    return [_NEARLY_NORMAL] if is_skewed and are_small and is_one_peak else []


def _skewness_and_kurtosis(table: Table) -> tuple[float, float]:
    """Return both, which are zero for a normal law."""
    offsets = table.values - np.average(table.values, weights=table.weights)
    if not offsets.any():
        return 0.0, 0.0
    offsets /= np.abs(offsets).max()
    m2, m3, m4 = (np.average(offsets**k, weights=table.weights) for k in (2, 3, 4))
    return float(m3 / m2**1.5), float(m4 / m2**2 - 3)


def stale_periods(totals: Totals, request: Request) -> list[str]:
    """Speak up if totals that move as if by noise have a heap on one exact value.

    A fit would take those rows for the periods without a jump, and all noise for jumps.
    The value is zero, unless a mean or an interest rate was subtracted.
    """
    if not request.fit_sigma:
        return []
    table = totals.table()
    (heap,), (stale,) = table.heaviest(1)
    moves = Table(table.values - heap, table.weights).where(table.values != heap)
    if not (moves.n and stale > _LEAST_STALE_SHARE * table.n):
        return []
    # Prices move in ticks, and then some days are rightly zero. As a return, one tick
    # varies with the price, so all moves below twice the least count as one tick.
    sizes = np.abs(moves.values)
    ticks = moves.where(sizes < 2 * sizes.min() * (1 - ON_LATTICE))
    nearest = np.bincount(ticks.values > 0, ticks.weights).max()
    if stale < _HEAP * nearest + _CHANCE_DEVIATIONS * np.sqrt(_HEAP * nearest):
        return []
    # Noise fills the sizes beside the heap on both sides, and true jumps seldom do.
    near = np.abs(moves.values) <= moves.magnitudes().quantile(1 / 2) / 2
    sides = np.bincount(moves.values[near] > 0, moves.weights[near], 2)
    if sides.min() < _LEAST_BESIDE_ZERO * moves.n:
        return []
    return [
        f"{stale / table.n:.1%} of the totals are exactly {heap:.4g}, which Brownian "
        "noise never gives, so the fit may have taken the noise for jumps. If these "
        "are closed or stale days (weekends, holidays, prices carried forward), drop "
        "them and fit again. If they are true periods without a jump, use "
        "fit_sigma=False."
    ]


def _noise_around_zero(sample: BinnedSample, table: Table) -> Iterator[str]:
    """Speak up if the two values on each side of zero are nearly as common as it."""
    zero = np.abs(table.values).argmin()
    if not (sample.n_zeros and 2 <= zero < len(table.values) - 2):
        return
    if table.weights[zero - 2 : zero + 3].min() > NOISE_RATIO * sample.n_zeros:
        remedy = _rounded_noise(sample) or (
            "If periods without a jump show noise around zero, use fit_sigma=True, and "
            "fit_drift=True if it is off centre; CoFEstimator and the regressor have "
            "neither."
        )
        yield (
            f"The {sample.n_zeros:.0f} zero(s) do not stand out from the totals on "
            f"either side, so the rate is unknown. {remedy} Too many jumps a step look "
            "the same: then use shorter periods."
        )


def _rounded_noise(sample: BinnedSample) -> str:
    """Name the remedy if fit_sigma is on already, but common ties ruled noise out."""
    request, kind = sample.layout.request, sample.layout.kind
    if not request.fit_sigma:
        return ""
    tick = kind.unit or kind.resolution
    # Halfway to two ticks, so that a move of one tick is noise and of two is a jump.
    example = f", such as {1.5 * tick:.4g}" if tick else ""
    return (
        "One value is so common that no Brownian part was fitted. If the totals are "
        f"noise that was rounded, give a min_jump above their tick{example}."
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
        advice = " " + (
            _rounded_noise(sample) or "If those show noise, use fit_sigma=True."
        )
    if sample.grid.is_signed and kind.is_discrete:
        # Jumps that cancel give zeros too, so only the transform shows the rate. Its
        # level exp(-rate) must be two standard errors, 2 / sqrt(n), above zero.
        needed = max(needed, min(2 * np.sqrt(n), _SHARE_IF_CANCELLING * n))
    if empty < needed:
        yield (
            f"Too many jumps a step: only about {empty:.0f} of {n:.0f} periods are "
            f"zeros without any jump. {_TOO_MANY}{advice}"
        )
