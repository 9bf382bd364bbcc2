"""Reasons not to trust a regression, beyond those that any fit has.

Score tests of what a fit leaves out: an effect of exposure, and bends of a line.

Each row has a score u and a curvature h, by one predictor. One scoring step gives a
further column x the slope sum(u * x) / sum(h * x**2). The variance of that numerator is
taken as the larger of the sandwich's, sum(u**2 * x**2), and the model's, sum(h * x**2).
All sums are weighted.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from scipy import special

from skdecompound._checks.order import RATE, SIZES, change_in_order
from skdecompound._checks.rows import Rows, in_given_order
from skdecompound._regression.fit.design import Design, gram
from skdecompound._regression.fit.means import Correction, FittedMeans, Tweedie
from skdecompound._regression.fit.newton import Expansion
from skdecompound._regression.fit.panel import Panel
from skdecompound._regression.fit.prior import Quadratic
from skdecompound._regression.inputs.features import Encoding
from skdecompound._utils.doubts import Doubt
from skdecompound._utils.typing import TINY, Array

_BANDS = np.array([0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98])  # their edges, as quantiles
_ROWS_FOR_EDGES = 4096
_COLLINEAR = 1e-9  # of a column's information: a ridge that separates equal columns
_LEAST_SPREAD = 0.02  # of log exposure, beyond what the features explain of it


class Departure(NamedTuple):
    """Its size, as a change of the predictor, and the chance of one so clear."""

    effect: float
    p_value: float


def of_exposure(panel: Panel, expansion: Expansion) -> Departure:
    """Return the slope that log exposure would get, times its deviation.

    If the features hold log exposure already, or it does not vary, that is zero.
    """
    logs, design = np.log(panel.exposures), panel.design
    if not np.ptp(logs):
        return Departure(0.0, 1.0)
    weights, point = (
        panel.weights * expansion.curvatures[0, 0],
        np.zeros((1, design.width)),
    )
    products = gram(design.matrix, weights)
    squares = Quadratic(point, (weights * logs) @ design.matrix, products, design.wide)
    explained = squares.posterior(_COLLINEAR * products.diagonal()[None])[0][0]
    x = logs - design.matrix @ explained
    information, scores = weights @ x**2, expansion.scores[0] * x
    if not information > _LEAST_SPREAD**2 * weights.sum():
        return Departure(0.0, 1.0)
    score = panel.weights @ scores
    p_value = special.chdtrc(1, score**2 / max(panel.weights @ scores**2, information))
    deviation = np.sqrt(np.cov(logs, aweights=design.shares, ddof=0))
    return Departure(deviation * score / information, p_value)


def of_line(panel: Panel, tested: list[Expansion], x: Array) -> Iterator[Departure]:
    """Yield what bands of a feature would add to its line, as a root mean square.

    The best line through the bands' effects is taken off them, and so is their noise.
    """
    some = x[:: max(len(x) // _ROWS_FOR_EDGES, 1)]
    bands = np.unique(np.quantile(some, _BANDS, method="lower")).searchsorted(x)
    for expansion in tested:
        u, h = expansion.scores[0], expansion.curvatures[0, 0]
        sums = [np.bincount(bands, panel.weights * own) for own in (h, h * x, u, u**2)]
        information, moments, scores, squares = np.array(sums)[:, sums[0] > 0]
        if len(information) < 3:
            continue
        middles, effects = moments / information, scores / information
        variances = np.maximum(squares, information) / information**2
        line = Polynomial.fit(middles, effects, 1, w=variances**-0.5)(middles)
        gaps = effects - line
        mean_square = np.average(gaps**2 - variances, weights=information)
        # A line that a penalty has held back is still in the scores, and bends them.
        if mean_square > np.cov(line, aweights=information, ddof=0):
            p_value = special.chdtrc(len(gaps) - 2, np.sum(gaps**2 / variances))
            yield Departure(np.sqrt(mean_square), p_value)


_LEVELS_LEVEL, _LEVEL = 0.01, 0.001  # of the tests of levels, and of exposure or curves
_MOST_NAMES = 5
_FAR = 12.0  # standard deviations; no normal or exponential sample has such a value
_CURVE_EFFECT = 0.05  # a root mean square change of a log factor that a price shows
_QUIET, _FEWEST_QUIET = 3.0, 30  # a mean count that leaves zeros; rows that tell a rate
_APART = 5.0  # a code lies so many ranges of the real values beyond them
_DOMINANT_SHARE, _DOMINANT_RATIO = 0.15, 10.0  # of all totals; over the second largest
_LARGE_EFFECT = 2.0  # on a log mean; the last piece of a spline stays below it
_EXPOSURE_EFFECT = 0.1  # on the log mean, over one deviation of log exposure
_TAKEN = (
    "The likelihood's means fitted the totals worse than a Tweedie GLM's, so the GLM's "
    "were taken."
)


def _listed(names: list[str], columns: Array) -> str:
    shown = ", ".join(names[j] for j in columns[:_MOST_NAMES])
    return shown + " and others" * (len(columns) > _MOST_NAMES)


def doubts_about_order(
    panel: Panel,
    means: FittedMeans,
    positions: Array,
    zero_below: float,
    has_sizes: bool,
) -> Iterator[Doubt]:
    """Look at what the features and the hidden factors leave unexplained.

    The rows are read in the order of time, or else at their given ``positions``.
    """
    order = np.argsort(positions)
    if panel.periods is not None:
        # Within a period the entities are shuffled, or their turns would be a cycle.
        order = np.random.default_rng(0).permutation(len(order))
        order = order[np.argsort(panel.periods[order], kind="stable")]
    sizes = panel.totals * np.exp(-means.log_sizes * (panel.totals != 0))
    given = Rows(sizes[order], panel.weights[order], means.counts.clip(TINY)[order])
    if (rows := in_given_order(given)) is None or rows.spans is None:
        return
    spans = rows.spans if np.ptp(rows.spans) > 1e-9 * rows.spans.max() else None
    if not (change := change_in_order(rows.x, spans, 0.0, zero_below)):
        return
    # Entities' rows often stand together, and whole units keep a trace of their sizes.
    if has_sizes and panel.periods is None and change.cause != RATE:
        return
    pattern = str(change)
    if panel.periods is not None and panel.owners[-1]:
        n_rows = len(order) / len(np.unique(panel.periods))
        pattern += f" (a period has about {n_rows:.0f} rows)"
    opening = (
        f"The rows are not alike, even given their features: in their order, {pattern}."
    )
    if change.cause == SIZES:
        yield Doubt(
            "sizes_in_order",
            f"{opening} The jump law then mixes small and large jumps, and suits no "
            "period. Deflate the totals, or add the time or the season as a feature.",
        )
    elif panel.periods is None:
        yield Doubt(
            "rate_in_order",
            f"{opening} Busy rows may then be taken for large jumps, and the rate be "
            "too low. Add features for the season or the trend, or pass each row's "
            "time as time=, so that the rate may drift.",
        )


def doubts_about_levels(panel: Panel, names: list[str]) -> Iterator[Doubt]:
    """Find two-valued features with a value at which no row, or every row, jumped."""
    design, shown = panel.design, panel.totals != 0
    outcomes = np.array([shown, ~shown | ~np.isnan(panel.counts)]) * panel.weights
    overall, n_rows = outcomes.sum(axis=1, keepdims=True), panel.weights.sum()
    if not (overall.all() and design.is_indicator.any()):
        return
    # The arrays are by value (high, low), outcome (a jump, a zero) and slope.
    # A standardised indicator is a linear function of being at its higher value.
    shares = (design.means - design.lows) / (design.highs - design.lows)
    sums = (outcomes @ design.matrix - overall * (design.shares @ design.matrix))[:, 1:]
    high = overall * shares + sums * np.sqrt(shares * (1 - shares))
    is_empty = np.array([high, overall - high]) < 1e-9 * overall
    sizes = n_rows * np.array([shares, 1 - shares])[:, None]
    by_luck = special.xlog1py(sizes, -(overall / n_rows).clip(max=1))
    is_telling = by_luck < np.log(_LEVELS_LEVEL / design.is_indicator.sum())
    texts = (
        "has no jump, so its rate rests on the penalty and its sizes are unknown",
        "has no zero, so its rate is hard to tell from its sizes",
    )
    found = (is_empty & is_telling).any(axis=0) & design.is_indicator
    for own, text in zip(found, texts, strict=True):
        if own.any():
            yield Doubt(
                "one_sided_level",
                f"A level of {_listed(names, design.columns[own])} {text}. Merge it "
                "with a similar level.",
            )


def doubts_about_effects(
    panel: Panel,
    expansion: Expansion,
    coefficients: Array,
    tweedie: Tweedie | None,
    correction: Correction | None,
    encoding: Encoding,
    entities_fit: bool,
) -> Iterator[Doubt]:
    """Name features that a straight line does not suit, and say if a GLM was taken.

    ``coefficients`` are the likelihood's own, and ``expansion`` the final model's.
    """
    design, names = panel.design, encoding.names
    curved = [j for own in encoding.curve_terms.values() for j in own]
    lines = np.flatnonzero(~(design.is_indicator | np.isin(design.columns, curved)))
    slopes = [*coefficients, correction.change] if correction else coefficients
    if far := _far_values(design, lines, np.abs(slopes).max(axis=0)[1:]):
        taken = f" {_TAKEN}" if correction else ""
        yield Doubt(
            "far_values",
            f"Some values of {_listed(names, design.columns[list(far)])} lie far out, "
            f"such as {next(iter(far.values()))}. They can hide its effect, or make "
            "predictions wildly wrong. Set curves='auto', or take the logarithm of a "
            f"skewed feature and replace a code for a missing value.{taken}",
        )
    elif correction:
        largest = np.abs(correction.change[1:]).argmax()
        name = names[design.columns[largest]]
        name = name.rpartition("~")[0] if design.is_bend[largest] else name
        safe = "Means are as safe as the GLM's, but q" if entities_fit else "Q"
        yield Doubt(
            "glm_taken",
            f"{_TAKEN} They differ most in {name}. It may not scale all jumps alike, "
            f"as under a limit or with fixed fees. {safe}uantiles and the split into "
            "rate and size are in doubt. Fit fees and losses apart, or each level.",
        )
    # The rate and the size show a bend sooner, but only the mean shows every one.
    tested = [expansion.of_predictor(part) for part in range(len(expansion.scores))]
    if tweedie:
        best = correction.glm.coefficients if correction else tweedie.own
        tested.append(tweedie.expansion(best))
        yield from _doubts_about_exposure(panel, tested[-1])
    yield from _doubts_about_lines(panel, tested, np.setdiff1d(lines, list(far)), names)


def _far_values(design: Design, lines: Array, slopes: Array) -> dict[int, str]:
    """Describe the lines' values that are too far out, the most harmful first."""
    found = []
    for j in lines:
        values = design.feature(j)
        farthest = values[np.abs(values - design.means[j]).argmax()]
        distance = abs(farthest - design.means[j]) / design.scales[j]
        effect, others = slopes[j] * distance, values[values != farthest]
        # A common code shows no effect, since it hides that of the real values. One
        # value in a mostly constant column, as at the end of a spline, is no code.
        is_apart = np.abs(others - farthest).min() > _APART * np.ptp(others) > 0
        is_alone = len(others) == len(values) - 1
        is_code = is_apart and not (is_alone and np.median(others) == others.min())
        if is_code or (distance > _FAR and effect > _LARGE_EFFECT):
            found.append((-effect, j, f"{farthest:.6g}, at {distance:.0f} deviations"))
    return {j: text for _, j, text in sorted(found)}


def _doubts_about_lines(
    panel: Panel, tested: list[Expansion], lines: Array, names: list[str]
) -> Iterator[Doubt]:
    """Test each straight line against bands of its feature."""
    effects = np.zeros(len(lines))
    for i, j in enumerate(lines):
        for found in of_line(panel, tested, panel.design.feature(j)):
            if found.p_value < _LEVEL / len(lines):
                effects[i] = max(effects[i], found.effect)
    if n_curved := np.count_nonzero(effects > _CURVE_EFFECT):
        columns = panel.design.columns[lines[np.argsort(-effects)[:n_curved]]]
        yield Doubt(
            "bent_line",
            f"The effect of {_listed(names, columns)} is not a straight line: a curve "
            f"would change it by about {effects.max():.0%}. Set curves='auto', or list "
            "the columns in curves.",
        )


def _doubts_about_exposure(panel: Panel, expansion: Expansion) -> Iterator[Doubt]:
    """Test that totals grow in proportion to exposure."""
    effect, p_value = of_exposure(panel, expansion)
    if p_value < _LEVEL and abs(effect) > _EXPOSURE_EFFECT:
        cost, charge = ("more", "little") if effect < 0 else ("less", "much")
        yield Doubt(
            "exposure",
            "The totals are not in proportion to exposure: rows of short exposure cost "
            f"{cost} for each unit of it than long ones, so they are charged too "
            f"{charge}. Add the log of exposure as a feature, and keep passing "
            "exposure.",
        )


def doubts_about_quiet_rows(panel: Panel, means: FittedMeans) -> Iterator[Doubt]:
    """Speak up if no rows tell the jumps' sizes from their number."""
    tell = (means.counts < _QUIET) | (panel.totals == 0) | ~np.isnan(panel.counts)
    if panel.weights @ tell < min(_FEWEST_QUIET, panel.weights.sum() / 2):
        yield Doubt(
            "few_zeros",
            "Too few totals are zero to tell the rate from the sizes, so rate_, "
            "predict_rate and levy_measure_ are rough. Expected totals and their "
            "quantiles do not depend on that. For the rate, use shorter periods or "
            "pass n_jumps.",
        )


def doubts_about_largest_total(panel: Panel) -> Iterator[Doubt]:
    """Speak up if one total stands alone, and moves every mean."""
    sizes = np.abs(panel.totals)
    largest, row = sizes.max(), sizes.argmax()
    share = largest * panel.weights[row] / (panel.weights @ sizes)
    second = sizes.max(initial=0, where=sizes < largest)
    if not (share > _DOMINANT_SHARE and largest > _DOMINANT_RATIO * second > 0):
        return
    yield Doubt(
        "largest_total",
        f"One total, {panel.totals[row]:.6g}, is {share:.0%} of all and over "
        f"{_DOMINANT_RATIO:.0f} times any other. It counts as a jump that any row may "
        "have, so it raises every predicted mean. If it is an error or a code, remove "
        "it; if it is real, cap the totals and price large losses apart.",
    )
