"""Doubts that the rows hold few enough jumps for their rate and sizes to be told.

Of n rows, about n * exp(-rate) have no jump, and the rate rests on them: from z such
rows its standard error is about 1 / sqrt(z). So the zeros must be there, and be
recognisable.

Known counts give the rate, and take the place of the zeros. But a sum of k jumps has
1 / sqrt(k) times their skewness, and the skewness of n nearly normal numbers has the
variance 6 / n. So rows of k_i jumps tell the jumps' skewness with the variance
6 / sum(1 / k_i). Higher cumulants fade faster still.
"""

from collections.abc import Iterator
from itertools import chain, islice

import numpy as np

from skdecompound._sample.grid import Request
from skdecompound._sample.kinds import NOISE_DEVIATIONS
from skdecompound._sample.origin import NOISE_RATIO
from skdecompound._sample.repeats import FEW, recurring
from skdecompound._sample.sample import BinnedSample
from skdecompound._sample.table import ON_LATTICE, Table, Totals
from skdecompound._utils.doubts import Doubt
from skdecompound._utils.typing import Array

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
# Of the skewness. Its 95% interval is then 1 wide: halfway from normal to exponential.
_LARGEST_ERROR = 1 / 4
_LEAST_RECURRING = 0.1  # of the totals of few jumps; fewer may be rows entered twice

_NEARLY_NORMAL = (
    "The totals are close to normal, or lighter in their tails, so no jump stands out, "
    "and levy_measure_.rate_beyond(x) can be wrong many times over. Use shorter "
    "periods."
)
_TOO_MANY = (
    "With so many jumps in a step, their sizes can't be told from the totals. Use "
    "shorter periods, and keep empty periods as zeros."
)


def doubts_about_zeros(sample: BinnedSample, table: Table, rate: float) -> list[Doubt]:
    """Give the most specific cause, from the totals' table and the rate per step."""
    causes = _too_many_jumps(sample, rate)
    if not sample.layout.kind.is_noisy:
        causes = chain(
            _noise_around_zero(sample, table),
            _ticks_or_noise(sample, table),
            _zeros_moved(sample, table),
            _no_zeros(sample),
            causes,
        )
    return list(islice(causes, 1))


def only_large_jumps(table: Table, request: Request) -> Doubt:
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
    return Doubt(
        "only_large_jumps",
        "The totals have no zeros, so the rate of small jumps is unknown, and with it "
        f"rate_ and the law of one jump. {large} {remedy}, small jumps count as drift "
        "and noise, and rate_ is that of the others. If empty periods were dropped, "
        "put them back as zeros; if the totals were centred (StandardScaler) or "
        "cumulated, undo that.",
        {"spread": spread},
    )


def hidden_jumps(sample: BinnedSample, table: Table) -> list[Doubt]:
    """Speak up if the totals are skewed by jumps, of which none stands out.

    In deviations of a total, the skewness and excess kurtosis are the third and fourth
    moments of the Levy measure. Their ratio is thus a size of the jumps.
    """
    skewness, kurtosis = _skewness_and_kurtosis(table)
    is_skewed = abs(skewness) > _CHANCE_DEVIATIONS * np.sqrt(6 / table.n)
    are_small = kurtosis < min(_LEAST_KURTOSIS, NOISE_DEVIATIONS * abs(skewness))
    # A narrower peak is that of the rows without a jump, from which jumps stand out.
    is_one_peak = sample.layout.kind.noise > np.ptp(table.quantile(_QUARTILES)) / 2
    are_hidden = is_skewed and are_small and is_one_peak
    return [Doubt("hidden_jumps", _NEARLY_NORMAL)] if are_hidden else []


def _skewness_and_kurtosis(table: Table) -> tuple[float, float]:
    """Return both, which are zero for a normal law."""
    offsets = table.values - np.average(table.values, weights=table.weights)
    if not offsets.any():
        return 0.0, 0.0
    offsets /= np.abs(offsets).max()
    m2, m3, m4 = (np.average(offsets**k, weights=table.weights) for k in (2, 3, 4))
    return float(m3 / m2**1.5), float(m4 / m2**2 - 3)


def stale_periods(totals: Totals, request: Request) -> list[Doubt]:
    """Speak up if totals that move as if by noise have a heap on one exact value.

    A fit would take those rows for the periods without a jump, and all noise for jumps.
    The value is zero, unless a mean or an interest rate was subtracted.
    """
    if not request.has_noise:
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
    message = (
        f"{stale / table.n:.1%} of the totals are exactly {heap:.4g}, which Brownian "
        "noise never gives, so the fit may have taken the noise for jumps. If these "
        "are closed or stale days (weekends, holidays, prices carried forward), drop "
        "them and fit again. If they are true periods without a jump, use "
        "fit_sigma=False and no sigma."
    )
    return [Doubt("stale_periods", message, {"value": heap, "rows": stale})]


def _noise_around_zero(sample: BinnedSample, table: Table) -> Iterator[Doubt]:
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
        yield Doubt(
            "noise_around_zero",
            f"The {sample.n_zeros:.0f} zero(s) do not stand out from the totals on "
            f"either side, so the rate is unknown. {remedy} Too many jumps a step look "
            "the same: then use shorter periods.",
        )


def _ticks_or_noise(sample: BinnedSample, table: Table) -> Iterator[Doubt]:
    """Speak up if noise was ruled out by ties that its rounding would give as well.

    If a normal curve falls by the factor r in one tick, it falls by r**4 in two.
    """
    tick = sample.layout.kind.unit
    if not (sample.layout.request.fit_sigma and tick):
        return
    ticks = np.rint((table.values - table.heaviest(1).values) / tick)
    counts = table.weights @ (ticks[:, None] == np.arange(-2, 3))
    one, two = np.sqrt(counts[1] * counts[3]), min(counts[0], counts[4])
    normal = counts[2] * (one / counts[2]) ** 4
    chance = _CHANCE_DEVIATIONS * np.sqrt(2 * normal + 1)
    # Jumps add to one side only, but noise reaches both: a count has no left tail.
    is_normal = two - chance <= normal <= np.sqrt(counts[0] * counts[4]) + chance
    if one >= _LEAST_ZEROS and is_normal:
        yield Doubt(
            "rounded_noise",
            "Rounding as coarse as the noise can't be told from jumps of one tick, "
            f"{tick:.4g}, so the rate may be all noise. {_rounded_noise(sample)}",
            {"tick": tick},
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


def _zeros_moved(sample: BinnedSample, table: Table) -> Iterator[Doubt]:
    """Speak up if zeros are rare, but another value is as common as they would be."""
    if sample.layout.request.fit_drift or sample.n_zeros >= _LEAST_SHARE * sample.n:
        return
    common = table.weights.argmax()
    if table.weights[common] >= _MOVED_SHARE * table.n:
        yield Doubt(
            "zeros_moved",
            f"The totals have almost no zeros, but {table.values[common]:.4g} "
            f"makes up {table.weights[common] / table.n:.0%} of them. If empty "
            "periods were dropped, put them back as zeros. If the totals were centred "
            "or shifted, their zeros have moved: use StandardScaler(with_mean=False) "
            "or MaxAbsScaler, or an estimator with fit_drift=True.",
        )


def _no_zeros(sample: BinnedSample) -> Iterator[Doubt]:
    if not sample.n_zeros:
        yield Doubt(
            "no_zeros",
            f"The totals have no zeros, so the rate of jumps is unknown. {_TOO_MANY} "
            "If the totals were centred (StandardScaler) or cumulated, undo that; if "
            "they drift or diffuse, use an estimator with fit_drift=True and "
            "fit_sigma=True.",
        )


def _too_many_jumps(sample: BinnedSample, rate: float) -> Iterator[Doubt]:
    """Speak up if the fit expects too few periods without a jump."""
    kind, n = sample.layout.kind, sample.n
    empty = float(sample.weights @ np.exp(-rate * sample.spans[sample.classes]))
    needed, advice = np.clip(_LEAST_ZEROS, _LEAST_SHARE * n, _MOST_SHARE * n), ""
    if kind.is_noisy:
        # A pedestal that stands clear of the jumps is as good as zeros.
        if sample.quiet_share * n > _HEAP * empty:
            needed = _SHARE_UNDER_NOISE * n
    else:
        empty = min(empty, sample.n_zeros)
        advice = " " + (
            _rounded_noise(sample) or "If those show noise, use fit_sigma=True."
        )
    if sample.grid.is_signed and kind.is_discrete:
        # Jumps that cancel give zeros too, so only the transform shows the rate. Its
        # level exp(-rate) must be two standard errors, 2 / sqrt(n), above zero.
        needed = max(needed, min(2 * np.sqrt(n), _SHARE_IF_CANCELLING * n))
    if empty < needed:
        yield Doubt(
            "too_many_jumps",
            f"Too many jumps a step: only about {empty:.0f} of {n:.0f} periods are "
            f"zeros without any jump. {_TOO_MANY}{advice}",
            {"zeros": empty},
        )


def doubts_about_counts(sample: BinnedSample, masses: Array) -> list[Doubt]:
    """List the causes found; ``masses`` (m,) are the fitted ones."""
    return [
        *(list(_below_unit(sample)) or _prices_missed(sample)),
        *_only_two_moments(sample, masses),
    ]


def _below_unit(sample: BinnedSample) -> Iterator[Doubt]:
    pilot = sample.layout.pilot
    if pilot.is_below_unit:
        yield Doubt(
            "below_unit",
            f"The totals are multiples of {pilot.unit:.6g}, but some are less than "
            "that for each of their jumps, so jumps were taken to be fractions of it. "
            "If some are nil instead, their share can't be told without a row of "
            "nil jumps alone: leave them out of n_jumps. If some are negative, give "
            "support.",
        )


def _prices_missed(sample: BinnedSample) -> Iterator[Doubt]:
    """Speak up if totals recur, but too few rows of one jump show of which amounts."""
    pilot, kind = sample.layout.pilot, sample.layout.kind
    if not (kind.has_density and sample.layout.request.is_automatic) or kind.amounts.n:
        return
    if pilot.singles.n > FEW:
        return
    repeated = recurring(pilot.totals, kind.resolution, 0.0)
    if repeated.n > _LEAST_RECURRING * pilot.totals.n:
        yield Doubt(
            "prices_missed",
            "Many totals recur exactly, as sums from a price list do, but too few rows "
            "have one jump to show the prices, so a smooth law was fitted. If you know "
            "the sizes, pass them as grid.",
        )


def _only_two_moments(sample: BinnedSample, masses: Array) -> Iterator[Doubt]:
    """Speak up if rows hold many jumps, unless all jumps have one size."""
    if not sample.has_high_counts or np.count_nonzero(masses) == 1:
        return
    typical = sample.typical_count
    if np.sqrt(6 * typical / (sample.n - sample.n_zeros)) > _LARGEST_ERROR:
        yield Doubt(
            "only_two_moments",
            f"The counts are so high, about {typical:.0f} jumps in a row, that the "
            "totals tell little but the mean and variance of a jump. Trust those and "
            "the rate, but not the shape of the law or its quantiles. Use shorter "
            "periods, or add rows of few jumps.",
            {"count": typical},
        )
