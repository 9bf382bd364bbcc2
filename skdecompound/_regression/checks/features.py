"""Name the causes for doubt that predictions and totals alone do not show.

These are in the features (a level without jumps, a code, a bent line), in the order or
the weights of the rows, and in the settings of the hidden factors.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special, stats

from skdecompound._checks.order import RATE, SIZES, change_in_order
from skdecompound._checks.rows import Rows, in_given_order
from skdecompound._regression.checks.totals import FAR_OFF, LEVEL, Residuals
from skdecompound._regression.fit.design import Design
from skdecompound._regression.fit.em import Fit
from skdecompound._regression.fit.means import Correction, FittedMeans
from skdecompound._regression.fit.model import Settings
from skdecompound._regression.fit.panel import Panel
from skdecompound._regression.inputs.features import Encoding
from skdecompound._regression.inputs.labels import listed
from skdecompound._utils.doubts import Doubt
from skdecompound._utils.typing import TINY, Array

_LEVELS_LEVEL = 0.01  # of the test of levels
_FAR = 12.0  # standard deviations; no normal or exponential sample has such a value
_CURVE_EFFECT = 0.05  # a root mean square change of a log factor that a price shows
_QUIET, _FEWEST_QUIET = 3.0, 30  # a mean count that leaves zeros; rows that tell a rate
_APART = 5.0  # a code lies so many ranges of the real values beyond them
_DOMINANT_SHARE, _DOMINANT_RATIO = 0.15, 10.0  # of all totals; over the second largest
_LARGE_EFFECT = 2.0  # on a log mean; the last piece of a spline stays below it
_FAR_OFF = 2.0  # as a factor of every new entity's mean
_FAR_APART = 0.25  # as a share of the entities, beyond chance
_TAKEN = (
    "The likelihood's means fitted the totals worse than a Tweedie GLM's, so the GLM's "
    "were taken."
)


def _listed(names: list[str], columns: Array) -> str:
    return listed(names[j] for j in columns)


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
    fit: Fit,
    correction: Correction | None,
    residuals: Residuals,
    encoding: Encoding,
) -> Iterator[Doubt]:
    """Name features that a straight line does not suit, and say if a GLM was taken."""
    design, names = panel.design, encoding.names
    curved = [j for own in encoding.curve_terms.values() for j in own]
    lines = np.flatnonzero(~(design.is_indicator | np.isin(design.columns, curved)))
    coefficients, expansion = fit.model.coefficients, fit.expected.expansion
    slopes = [*coefficients, correction.change] if correction else coefficients
    glm = correction if correction and correction.is_of_glm else None
    if far := _far_values(design, lines, np.abs(slopes).max(axis=0)[1:]):
        taken = f" {_TAKEN}" if glm else ""
        yield Doubt(
            "far_values",
            f"Some values of {_listed(names, design.columns[list(far)])} lie far out, "
            f"such as {next(iter(far.values()))}. They can hide its effect, or make "
            "predictions wildly wrong. Set curves='auto', or take the logarithm of a "
            f"skewed feature and replace a code for a missing value.{taken}",
        )
    elif glm:
        largest = np.abs(glm.change[1:]).argmax()
        name = names[design.columns[largest]]
        name = name.rpartition("~")[0] if design.is_bend[largest] else name
        yield Doubt(
            "glm_taken",
            f"{_TAKEN} They differ most in {name}. It may not scale all jumps alike, "
            "as under a limit or with fixed fees. Quantiles and the split into rate "
            "and size are in doubt. Fit fees and losses apart, or each level.",
        )
    # The rate and the size show a bend sooner, but only the mean shows every one.
    tested = [residuals] + [
        Residuals(scores, expansion.curvatures[part, part], panel.weights)
        for part, scores in enumerate(expansion.scores)
        if not (correction and part == correction.part)  # its scores are now off zero
    ]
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
    panel: Panel, tested: list[Residuals], lines: Array, names: list[str]
) -> Iterator[Doubt]:
    """Test each straight line against bands of its feature."""
    effects = np.zeros(len(lines))
    for i, j in enumerate(lines):
        x, level = panel.design.feature(j), LEVEL / len(lines)
        effects[i] = max(own.in_bands(x).departure(1, level) for own in tested)
    if n_curved := np.count_nonzero(effects > _CURVE_EFFECT):
        columns = panel.design.columns[lines[np.argsort(-effects)[:n_curved]]]
        yield Doubt(
            "bent_line",
            f"The effect of {_listed(names, columns)} is not a straight line: a curve "
            f"would change it by about {effects.max():.0%}. Set curves='auto', or list "
            "the columns in curves.",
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
    sizes = np.abs(panel.totals) * (panel.weights > 0)
    largest, row = sizes.max(), sizes.argmax()
    share = largest * panel.weights[row] / (panel.weights @ sizes + TINY)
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


def doubts_about_hidden_factors(
    fit: Fit, panel: Panel, settings: Settings
) -> Iterator[Doubt]:
    """Speak up if the rows can't show them, or if a given law does not suit them."""
    is_alone = panel.entities is not None and not panel.repeats
    if is_alone and settings.variances[0] is None and np.isnan(panel.counts).all():
        yield Doubt(
            "one_row_each",
            "Each entity has one row, and one total can't tell the spread of their "
            "rates from larger jumps, so dispersion_ is 0. Pass several periods for "
            "each entity, or n_jumps, or fix dispersion.",
        )
    hidden, statistics = fit.model.hidden, fit.expected.statistics
    if statistics is None or not any(settings.variances):
        return
    growth = np.abs(fit.model.jumps.mean(np.append(0, hidden.log_sizes))) + TINY
    average = growth[1:] / growth[0] @ hidden.masses @ np.exp(hidden.log_rates)
    ratio = average / np.average(statistics.moments[4], weights=panel.weights)
    # Kolmogorov's distance, between the law of the rates and that of the entities seen.
    seen = statistics.occupancy / statistics.occupancy.sum()
    gap = np.abs((seen - hidden.masses).sum(axis=0).cumsum()).max()
    is_unlike = gap > _FAR_APART + 2 / np.sqrt(panel.owners[-1] + 1)
    if is_unlike or not 1 / _FAR_OFF < ratio < _FAR_OFF:
        yield Doubt(
            "dispersion_unsuited",
            "The dispersion or size_dispersion given does not suit the data: new "
            "entities are expected to be spread otherwise than those seen, with "
            f"{ratio:.2g} times their totals. Lower it, or use 'auto'.",
        )


def doubts_about_weights(panel: Panel) -> Iterator[Doubt]:
    """Speak up if an entity's zeros and its other totals have unlike weights."""
    owners, groups = panel.owners, (panel.totals == 0, panel.totals != 0)
    if not (panel.repeats and np.ptp(panel.weights)):
        return
    n_rows = np.array([np.bincount(owners, own) for own in groups])
    sums = np.array(
        [np.bincount(owners, own * np.log(panel.weights)) for own in groups]
    )
    has_both = n_rows.all(axis=0)
    gaps = np.subtract(*sums[:, has_both] / n_rows[:, has_both])
    if len(gaps) > 1 and gaps.mean() > np.log(FAR_OFF) + 3 * stats.sem(gaps):
        yield Doubt(
            "merged_zeros",
            "Within an entity, zeros have more weight than other totals, as if rows "
            "had been merged or left out. A weight is no further look at an entity, so "
            "entities seem more alike than they are. Pass every row, or merge an "
            "entity's zeros by adding up their exposure.",
        )
