"""Reasons not to trust a regression, beyond those that any fit has."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from skdecompound._diagnostics.order import SIZES, pattern_in_order
from skdecompound._diagnostics.rows import Rows, in_given_order
from skdecompound._regression.design import Design
from skdecompound._regression.fit import Regression
from skdecompound._regression.means import FittedMeans
from skdecompound._regression.panel import Panel
from skdecompound._regression.tweedie import Tweedie, effect_of_exposure
from skdecompound._typing import TINY, Array

_LEVELS_LEVEL, _LEVEL = 0.01, 0.001  # of the tests of levels and of exposure
_MOST_NAMES = 5
_FAR = 12.0  # standard deviations; no normal or exponential sample has such a value
_FAR_OFF = 2.0  # as a factor of every new entity's mean
_APART = 5.0  # a code lies so many ranges of the real values beyond them
_DOMINANT_SHARE, _DOMINANT_RATIO = 0.15, 10.0  # of all totals; over the second largest
_LARGE_EFFECT = 2.0  # on a log mean; the last piece of a spline stays below it
_EXPOSURE_EFFECT = 0.1  # on the log mean, over one deviation of log exposure


def _listed(names: list[str], columns: Array) -> str:
    shown = ", ".join(names[j] for j in columns[:_MOST_NAMES])
    return shown + " and others" * (len(columns) > _MOST_NAMES)


def doubts_about_order(fit: Regression, means: FittedMeans) -> Iterator[str]:
    """Look at what the features and the hidden factors leave unexplained."""
    panel = fit.panel
    sizes = panel.totals * np.exp(-means.log_sizes * (panel.totals != 0))
    given = Rows(sizes, panel.weights, counts := means.counts.clip(TINY))
    if panel.periods is not None and panel.entities is not None:
        # Within a period the entities are shuffled, or their turns would be a cycle.
        order = np.lexsort((panel.periods, panel.entities))
        order = np.random.default_rng(0).permutation(order)
        order = order[np.argsort(panel.periods[order], kind="stable")]
        given = Rows(sizes[order], panel.weights[order], counts[order])
    if (rows := in_given_order(given)) is None or rows.spans is None:
        return
    spans = rows.spans if np.ptp(rows.spans) > 1e-9 * rows.spans.max() else None
    if not (pattern := pattern_in_order(rows.x, spans, 0.0, fit.jumps.law.zero_below)):
        return
    opening = (
        f"The rows are not alike, even given their features: in their order, {pattern}."
    )
    if pattern.startswith(SIZES):
        yield (
            f"{opening} The jump law then mixes small and large jumps, and suits no "
            "period. Deflate the totals, or add the time or the season as a feature."
        )
    elif panel.periods is None:
        yield (
            f"{opening} Busy rows may then be taken for large jumps, and the rate be "
            "too low. Add features for the season or the trend, or pass each row's "
            "time as time=, so that the rate may drift."
        )


def doubts_about_levels(panel: Panel, names: list[str]) -> Iterator[str]:
    """Find two-valued features with a value at which no row, or every row, jumped."""
    design, shown = panel.design, panel.totals != 0
    kinds = np.array([shown, ~shown | ~np.isnan(panel.counts)]) * panel.weights
    overall, n_rows = kinds.sum(axis=1, keepdims=True), panel.weights.sum()
    if not (overall.all() and design.is_indicator.any()):
        return
    # A standardised indicator is a linear function of being at its higher value.
    shares = (design.means - design.lows) / (design.highs - design.lows)
    sums = (kinds @ design.matrix - overall * (design.shares @ design.matrix))[:, 1:]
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
            yield (
                f"A level of {_listed(names, design.columns[own])} {text}. Merge it "
                "with a similar level."
            )


def doubts_about_features(
    design: Design, coefficients: Array, change: Array | None, names: list[str]
) -> Iterator[str]:
    """Name features with far values that matter, and say if the GLM's means were taken.

    ``coefficients`` are the likelihood's, and ``change`` is what the GLM added to them.
    """
    farthest, distances = design.farthest, design.distances
    effects = distances * np.abs(coefficients[:, 1:]).max(axis=0)
    if change is not None:
        effects = np.maximum(effects, distances * np.abs(change[1:]))
    is_far = (distances > _FAR) & (effects > _LARGE_EFFECT) & ~design.is_indicator
    # A common code shows no effect, since it hides that of the real values.
    far = np.flatnonzero(is_far | (design.gaps() > _APART))
    taken = (
        "The likelihood's means fitted the totals worse than a Tweedie GLM's, so the "
        "GLM's were taken."
    )
    if len(far):
        far = far[np.argsort(-effects[far])]
        yield (
            f"Some values of {_listed(names, design.columns[far])} lie far out, such "
            f"as {farthest[far[0]]:.6g}, at {distances[far[0]]:.0f} deviations. "
            "They can hide its effect, or make predictions wildly wrong. Take the "
            "logarithm of a skewed amount, replace a code for a missing value, or cut "
            f"the feature into bands.{'' if change is None else ' ' + taken}"
        )
    elif change is not None:
        largest = np.abs(change[1:]).argmax()
        remedy = "Try its logarithm, bands or splines, or fit each kind of jump apart."
        if design.is_indicator[largest]:
            remedy = "Fit each kind of jump, or each level, apart."
        yield (
            f"{taken} They differ most in {names[design.columns[largest]]}. It may not "
            "scale all jumps alike, as under a limit or with fixed fees, or its effect "
            "may be curved. Means are as safe as the GLM's, but quantiles and the "
            f"split into rate and size are not. {remedy}"
        )


def doubts_about_largest_total(panel: Panel) -> list[str]:
    """Speak up if one total stands alone, and moves every mean."""
    sizes = np.abs(panel.totals)
    largest, row = sizes.max(), sizes.argmax()
    share = largest * panel.weights[row] / (panel.weights @ sizes)
    second = sizes.max(initial=0, where=sizes < largest)
    if not (share > _DOMINANT_SHARE and largest > _DOMINANT_RATIO * second > 0):
        return []
    return [
        f"One total, {panel.totals[row]:.6g}, is {share:.0%} of all and over "
        f"{_DOMINANT_RATIO:.0f} times any other. It counts as a jump that any row may "
        "have, so it raises every predicted mean. If it is an error or a code, remove "
        "it; if it is real, cap the totals and price large losses apart."
    ]


def doubts_about_given_variances(fit: Regression, means: FittedMeans) -> Iterator[str]:
    """Speak up if a gamma law puts the average entity far from those that were seen."""
    if means.posterior is None or not any(fit.settings.variances):
        return
    panel, hidden = fit.panel, fit.hidden
    average = np.exp(hidden.log_sizes) @ hidden.masses @ np.exp(hidden.log_rates)
    seen = np.average(
        means.posterior.moments[4, fit.occasions.of_rows], weights=panel.weights
    )
    if not 1 / _FAR_OFF < average / seen < _FAR_OFF:
        yield (
            "The dispersion or size_dispersion given does not suit the data: a new "
            f"entity is expected to have {average / seen:.2g} times the totals of "
            "those seen. Lower it, or use 'auto'."
        )


def doubts_about_exposure(tweedie: Tweedie, coefficients: Array) -> Iterator[str]:
    """Test that totals grow in proportion to exposure."""
    panel = tweedie.panel
    logs = np.log(panel.exposures)
    spread = np.sqrt(panel.design.shares @ (logs - panel.design.shares @ logs) ** 2)
    if spread < _EXPOSURE_EFFECT:
        return
    slope, error = effect_of_exposure(tweedie, coefficients)
    if abs(slope) > max(-special.ndtri(_LEVEL / 2) * error, _EXPOSURE_EFFECT / spread):
        yield (
            "The totals are not in proportion to exposure: rows of short exposure cost "
            f"{'more' if slope < 0 else 'less'} for each unit of it than long ones, so "
            f"they are charged too {'little' if slope < 0 else 'much'}. Add the log of "
            "exposure as a feature, and keep passing exposure."
        )
