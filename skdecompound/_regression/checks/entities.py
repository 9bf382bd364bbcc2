"""Reasons not to trust what a regression says of its entities."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse, special, stats

from skdecompound._regression.fit.em import Fit
from skdecompound._regression.fit.means import FittedMeans
from skdecompound._regression.fit.model import Settings
from skdecompound._regression.fit.panel import Panel
from skdecompound._regression.inputs.labels import named
from skdecompound._regression.jumps.base import JumpLaw
from skdecompound._regression.jumps.row_likelihood import bounded_exp
from skdecompound._utils.doubts import Doubt
from skdecompound._utils.groups import run_starts
from skdecompound._utils.typing import TINY, Array

_DEVIATIONS = 6.0  # which chance gives to one normal entity in a billion
_MATERIAL = 1.5  # as a factor of an entity's mean
_FAR_OFF = 2.0  # as a factor of every new entity's mean
_GIANT_SHARE, _GIANT_RATIO = 0.02, 20.0  # of all expected jumps; over the median's
_DECISIVE_SHARE = 0.2  # of the jumps, that such entities hold together
_LEVEL, _MATERIAL_CHANGE = 0.02, 0.05  # of the others' test; of their log means
_FAR_APART = 0.25  # as a share of the entities, beyond chance


def doubts_about_entities(
    jumps: JumpLaw,
    owners: Array,
    totals: Array,
    means: FittedMeans,
    units: Array,
    labels: Array,
) -> Iterator[Any]:
    """Compare the sum of each entity's fitted means, M, with that of its totals, Y.

    With phi a jump's mean square over its mean, 2 * (sqrt(Y) - sqrt(M)) / sqrt(phi) is
    about standard normal. One total is no evidence of a mean that is too low, since it
    may be one large jump, so the largest is left out of that comparison. Totals of both
    signs are not compared.
    """
    if not (owners[-1] + 1 < len(owners) and jumps.law.sign_of_totals):
        return
    firsts, sizes = run_starts(owners), np.abs(totals)
    n_rows = np.bincount(owners)
    seen, fitted, log_sizes = (
        np.bincount(owners, values)
        for values in (sizes, np.exp(means.log_totals), means.log_sizes)
    )
    rest = (seen - np.maximum.reduceat(sizes, firsts)).clip(0)
    nearest = np.clip(fitted, rest, seen)
    ratios = jumps.mean(log_sizes / n_rows, 2) / np.abs(jumps.mean(log_sizes / n_rows))
    scores = 2 * np.abs(np.sqrt(nearest) - np.sqrt(fitted)) / np.sqrt(ratios)
    scores *= np.abs(np.log((nearest + TINY) / (fitted + TINY))) > np.log(_MATERIAL)
    if not (n_off := np.count_nonzero(scores > _DEVIATIONS)):
        return
    worst = scores.argmax()
    name = named(labels, worst)
    name = name[0].upper() + name[1:]
    own, ours = np.array([seen[worst], fitted[worst]]) * units[worst] / n_rows[worst]
    others = f" So do {n_off - 1} other(s)." if n_off > 1 else ""
    yield Doubt(
        "entity_missed",
        f"{name} has a mean total of {own:.4g}, but a fitted one of {ours:.4g}: they "
        f"differ by far more than chance allows.{others} Do not trust such an entity's "
        "predictions. Leave dispersion, size_dispersion and the grid at 'auto', check "
        "its totals and exposure, or fit it apart.",
    )


def doubts_about_giants(
    panel: Panel, means: FittedMeans, labels: Array, positions: Array
) -> Iterator[Doubt]:
    """Speak up if a few huge entities, or rows, decide effects that the rest reject.

    With n a row's mean count and M its mean total, the other rows' quasi-score for the
    coefficient of column x is ``sum(n * (total / M - 1) * x)``. Its error comes from
    the scatter between entities. Over ``sum(n * x**2)``, it is a change of log means.
    """
    owners, counts = panel.owners, panel.weights * means.counts
    sums = np.bincount(owners, counts)
    is_giant = sums > max(_GIANT_SHARE * sums.sum(), _GIANT_RATIO * np.median(sums))
    if (share := sums[is_giant].sum() / sums.sum()) < _DECISIVE_SHARE:
        return
    counts, matrix = counts * ~is_giant[owners], panel.design.matrix
    residuals = counts * (np.abs(panel.totals) * bounded_exp(-means.log_totals) - 1)
    by_entity = sparse.csr_array((residuals, (owners, np.arange(len(owners))))) @ matrix
    scores, errors = np.abs(by_entity.sum(axis=0)), np.sqrt((by_entity**2).sum(axis=0))
    changes = scores / (counts @ matrix**2 + TINY)
    changes *= scores > -special.ndtri(_LEVEL / 2 / len(scores)) * errors
    if changes.max() < _MATERIAL_CHANGE:
        return
    largest = sums.argmax()
    if len(labels):
        giants = f"entities, such as {named(labels, largest)}"
    else:
        giants = f"rows, such as row {positions[largest]} (counted from 0)"
    yield Doubt(
        "huge_rows",
        f"{is_giant.sum()} huge {giants}, hold {share:.0%} of the jumps, and so decide "
        "the effects for all. The other rows disagree: their means are off by "
        f"{changes.max():.0%} or more. Fit the huge ones apart.",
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
    if len(gaps) > 1 and gaps.mean() > np.log(_MATERIAL) + 3 * stats.sem(gaps):
        yield Doubt(
            "merged_zeros",
            "Within an entity, zeros have more weight than other totals, as if rows "
            "had been merged or left out. A weight is no further look at an entity, so "
            "entities seem more alike than they are. Pass every row, or merge an "
            "entity's zeros by adding up their exposure.",
        )
