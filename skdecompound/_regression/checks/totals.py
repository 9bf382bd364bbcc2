"""Hold what `predict` gives against the totals, with the scatter taken from the data.

Row i has the total y and the prediction M. No check here reads the jump law's spread,
and each serves totals of either sign.

**In sum, by entity and by period** (`Sums`). A group of n rows has Y = sum(y) and
E = sum(M). Its totals scatter as if they were a Poisson number of jumps of the size

    phi = (sum((y - Y / n)**2) + (Y / n)**2) / Y.

A few rows may show no large jump, so phi is at least what most groups have, for their
predicted mean jump. Poisson's deviance, 2 * (Y * log(Y / E) - Y + E) / phi, is then
chi-square with one degree. One huge total raises phi with Y, in its own group alone.
Where signs differ, Y is sum(|y|), and E lies as far from it as sum(M) from sum(y). It
is at least c * Y / 2, where c is the share of all |y| that cancels within the groups.
Fleets are named if the other rows miss their sum once all means add up to all totals.

**In bands** of the prediction, the exposure or a feature (`Residuals`). With s the size
factor of its features, a row has the residual u = (y - M) / s and the information
h = |M| / s; both are scaled down in a huge entity, as in `influence`. A band's totals
are off by the share sum(u) / sum(h). The variance of sum(u) is the larger of sum(u**2)
and of sum(h) times all rows' ratio of the two. In that ratio |u| is capped at a high
quantile of the positive u, so that a few huge ones hide nothing in the other bands. The
shares are tested by chi-square against a constant or a line, and must scatter around a
line more than it varies itself. Bands of the known counts are tested likewise, with
M = count * s * the mean jump.

A doubt needs an error that is both significant and large enough to matter.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from scipy import special, stats

from skdecompound._regression.fit.influence import bounds_on
from skdecompound._regression.inputs.labels import listed, named
from skdecompound._regression.inputs.rows import Reader, Training
from skdecompound._regression.predict.rows import NewRows
from skdecompound._sample.table import Table
from skdecompound._utils.doubts import Doubt
from skdecompound._utils.typing import TINY, Array

LEVEL = 0.001  # of each check, over all its groups
MATERIAL = 0.1  # an error of the sum, or of bands in the root mean square
FAR_OFF = 1.5  # as a factor of one entity's or one period's sum
_MOST_GROUPS = 0.8  # a fifth of the groups may be odd, and still not set the least phi
_BANDS = np.array([0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98])  # their edges, as quantiles
_ROWS_FOR_EDGES = 4096  # a budget of time
_UNCAPPED = 0.99  # of the positive residuals
_DIGITS = 9  # of a logarithm; the rest is rounding error, which makes no bands


class Compared(NamedTuple):
    """Rows with what is predicted of them; each array has the shape (n_rows,)."""

    totals: Array
    weights: Array
    means: Array
    counts: Array  # the expected numbers of jumps
    factors: Array  # the size factors, as features and units give them

    @classmethod
    def of(cls, rows: NewRows, totals: Array, weights: Array) -> "Compared":
        counts, means = rows.means()
        return cls(totals, weights, means, counts, rows.units * np.exp(rows.log_sizes))

    def without(self, is_left_out: Array) -> "Compared":
        return self._replace(weights=self.weights * ~is_left_out)


def some_rows(rows: Array, most: int) -> Array:
    """Return at most so many. Even steps could meet every entity in the same period."""
    if len(rows) <= most:
        return rows
    return np.sort(np.random.default_rng(0).choice(rows, most, replace=False))


def log_gaps(rows: Compared, counts: Array) -> Array:
    """Return the log ratios of the counts' and the totals' sums to the predicted ones.

    A gap is zero if it has no logarithm, as when some counts are unknown.
    """
    seen = np.array([counts, rows.totals]) @ rows.weights
    expected = np.array([rows.counts, rows.means]) @ rows.weights
    has_log = np.sign(seen) * np.sign(expected) > 0
    return np.log(np.divide(seen, expected, out=np.ones(2), where=has_log))


class Sums(NamedTuple):
    """Each group's sums of 1, y, |y|, y**2, M and the expected count: (n_groups,)."""

    n_rows: Array
    totals: Array
    magnitudes: Array
    squares: Array
    means: Array
    counts: Array

    @classmethod
    def of(cls, rows: Compared, groups: Array, n_groups: int = 0) -> "Sums":
        y = rows.totals
        values = 1.0, y, np.abs(y), y**2, rows.means, rows.counts
        return cls(*(np.bincount(groups, rows.weights * v, n_groups) for v in values))

    def misses(self, factor: float) -> Array:
        """Return the groups that are off by this factor, the clearest first.

        The test bounds the share of false discoveries. So many groups that are each
        somewhat off are found too.
        """
        seen, gaps = self.magnitudes, self.means - self.totals
        expected = seen + gaps * np.where(self.means < 0, -1, 1)
        # Where signs often cancel, a group may have only one of them by chance.
        cancelled = 1 - np.abs(self.totals).sum() / seen.sum().clip(TINY)
        expected = np.maximum(expected, cancelled * seen / 2 + TINY)
        usual = self.totals / self.n_rows.clip(1)
        own = (self.squares - usual * self.totals + usual**2) / seen.clip(TINY)
        jumps = (np.abs(self.means) / self.counts.clip(TINY)).clip(TINY**0.5)
        ratios = (own / jumps)[seen > 0]
        least = jumps * (np.quantile(ratios, _MOST_GROUPS) if len(ratios) else 1.0)
        deviances = 2 * special.kl_div(seen, expected) / np.maximum(own, least)
        p_values = special.chdtrc(1, np.nan_to_num(deviances).clip(0))
        is_off = (seen > factor * expected) | (expected > factor * seen)
        found = np.flatnonzero(
            is_off & (stats.false_discovery_control(p_values) < LEVEL)
        )
        return found[np.argsort(-deviances[found])]


def doubts_about_entities(sums: Sums, missed: Array, labels: Array) -> Iterator[Doubt]:
    """Name the ``missed`` entities, whose own mean is clearly the better one."""
    if not len(missed):
        return
    name, worst = named(labels, missed[0]), missed[0]
    own, ours = np.array([sums.totals[worst], sums.means[worst]]) / sums.n_rows[worst]
    others = listed(named(labels, entity) for entity in missed[1:])
    others = others and f" So do {len(missed) - 1} other(s): {others}."
    yield Doubt(
        "entities_missed",
        f"{name[0].upper()}{name[1:]} has a mean total of {own:.4g}, but a predicted "
        f"one of {ours:.4g}: they differ by far more than chance allows.{others} Trust "
        "such an entity's own mean instead. Check its totals and exposure, leave "
        "dispersion, size_dispersion and the grid at 'auto', or fit it apart.",
        {"entities": missed},
    )


def doubts_about_sum(rows: Compared, factor: float, remedy: str) -> Iterator[Doubt]:
    """Speak up if the predictions miss the sum of the totals by this factor."""
    sums = Sums.of(rows, np.zeros(len(rows.totals), int))
    if len(sums.misses(factor)):
        yield Doubt(
            "sum_missed",
            f"The predictions add up to {sums.means[0]:.4g}, but the totals to "
            f"{sums.totals[0]:.4g}. {remedy}",
        )


def doubts_about_fleets(
    rows: Compared, is_fleet: Array, training: Training
) -> Iterator[Doubt]:
    """Speak up if the other rows would clearly pay for some huge ones, or gain by them.

    They would if all means were scaled to add up to all totals.
    """
    if not is_fleet.any():
        return
    scaled = rows._replace(means=rows.means * np.exp(log_gaps(rows, rows.counts)[1]))
    others, fleets = (
        Sums.of(scaled.without(own), np.zeros(len(own), int))
        for own in (is_fleet, ~is_fleet)
    )
    if not len(others.misses(1 + MATERIAL)):
        return
    owners, labels = training.panel.owners, training.reader.labels
    largest = np.argmax(is_fleet * np.abs(rows.means))
    name = f"rows, such as row {training.positions[largest]} (counted from 0)"
    if len(labels):
        name = f"entities, such as {named(labels, owners[largest])}"
    ratio = (fleets.totals / fleets.means / (others.totals / others.means))[0]
    yield Doubt(
        "fleets",
        f"{len(np.unique(owners[is_fleet]))} huge {name}, cost {ratio:.2g} times what "
        "the others do for the same features. The prices follow the others, and so do "
        "not add up to all the totals. Price the huge ones apart.",
    )


def doubts_about_periods(
    rows: Compared, periods: Array, reader: Reader
) -> Iterator[Doubt]:
    """Name the periods whose totals, over all entities, are far from the predicted."""
    distinct, codes = np.unique(periods, return_inverse=True)
    sums = Sums.of(rows, codes)
    if len(missed := sums.misses(FAR_OFF)):
        times = listed(reader.times(distinct[missed]))
        yield Doubt(
            "periods_missed",
            f"The predictions miss the totals of {len(missed)} period(s): "
            f"{times}. The first adds up to {sums.totals[missed[0]]:.4g}, and its "
            f"predictions to {sums.means[missed[0]]:.4g}. Give closed periods an "
            "exposure of zero, and add any event as a feature.",
            {"periods": distinct[missed]},
        )


class Bands(NamedTuple):
    """Each band's mean x, the share by which it is off, and that share's variance."""

    middles: Array
    effects: Array
    variances: Array

    def trend(self, degree: int) -> Array:
        """Return the best constant or line through the effects."""
        weights = self.variances**-0.5
        best = Polynomial.fit(self.middles, self.effects, degree, w=weights)
        return best(self.middles)

    def departure(self, degree: int, level: float = LEVEL) -> float:
        """Return the root mean square beyond that trend and noise; zero if in doubt."""
        if (freedom := len(self.effects) - degree - 1) < 1:
            return 0.0
        trend, weights = self.trend(degree), 1 / self.variances
        chi_square = weights @ (self.effects - trend) ** 2
        mean_square = (chi_square - freedom) / weights.sum()
        # A line that a penalty has held back is still in the residuals, and bends them.
        is_clear = mean_square > np.cov(trend, aweights=weights, ddof=0)
        is_clear &= special.chdtrc(freedom, chi_square) < level
        return float(np.sqrt(mean_square)) if is_clear else 0.0


class Residuals(NamedTuple):
    """Each row's u, h and weight. A likelihood's score and curvature serve too."""

    values: Array
    information: Array
    weights: Array

    @classmethod
    def of(cls, rows: Compared, owners: Array) -> "Residuals":
        """Return those of the predictions; no huge entity speaks for a whole band."""
        seen, means = rows.totals / rows.factors, rows.means / rows.factors
        scale = np.abs(seen).max() or 1.0
        values = (seen - means) / scale * np.where(rows.weights @ means < 0, -1, 1)
        seen, means = np.abs(seen) / scale, np.abs(means) / scale
        # An entity is huge only if its totals and its predictions both say so.
        sums = np.minimum(np.bincount(owners, seen), np.bincount(owners, means))
        volumes = np.maximum(sums / np.bincount(owners), np.median(means))[owners]
        bounds = bounds_on(volumes, owners, rows.weights + TINY)
        return cls(values * bounds, means * bounds, rows.weights)

    def in_bands(self, x: Array) -> Bands:
        u, h, weights = self
        some = some_rows(np.arange(len(x)), _ROWS_FOR_EDGES)
        edges = Table.of(x[some], weights[some] + TINY).quantile(_BANDS)
        bands = np.unique(edges).searchsorted(x)
        sums = [np.bincount(bands, weights * own) for own in (h, h * x, u, u**2)]
        information, moments, scores, squares = np.array(sums)[:, sums[0] > TINY**0.25]
        excess = u[(u > 0) & (weights > 0)]
        cap = np.quantile(excess, _UNCAPPED, method="lower") if len(excess) else np.inf
        pooled = weights @ np.minimum(u**2, cap**2) / information.sum().clip(TINY)
        variances = np.maximum(squares / information, pooled) / information + TINY**0.25
        return Bands(moments / information, scores / information, variances)


def doubts_about_prices(
    residuals: Residuals, prices: Array, is_penalised: bool
) -> Iterator[Doubt]:
    """Test bands of the log ``prices``: the means for a unit of exposure, by features.

    A penalty that the user gave is meant to flatten them, so only a bend then counts.
    """
    bands = residuals.in_bands(prices.round(_DIGITS))
    if bands.departure(int(is_penalised)) > MATERIAL:
        worst = np.argmax(bands.effects**2 / bands.variances)
        rank = np.mean(prices < bands.middles[worst])
        yield Doubt(
            "band_missed",
            "The predictions do not follow the totals. With the rows sorted by what "
            f"their features predict, those about {rank:.0%} of the way up have "
            f"{1 + bands.effects[worst]:.2f} times their predicted totals. Features "
            "may interact, or a few huge entities differ from the rest. Add a category "
            "of both features, or fit the huge entities apart.",
        )


def doubts_about_exposure(residuals: Residuals, exposures: Array) -> Iterator[Doubt]:
    """Test that totals grow in proportion to exposure."""
    bands = residuals.in_bands(np.log(exposures).round(_DIGITS))
    if bands.departure(0) > MATERIAL:
        first, *_, last = bands.trend(1)
        cost, charge = ("more", "little") if last < first else ("less", "much")
        yield Doubt(
            "exposure",
            "The totals are not in proportion to exposure: rows of short exposure cost "
            f"{cost} for each unit of it than long ones, so they are charged too "
            f"{charge}. Add the log of exposure as a feature, and keep passing "
            "exposure.",
        )


def doubts_about_counts(counts: Array, sizes: Array, weights: Array) -> Iterator[Doubt]:
    """Test that the mean jump is the same at all known counts.

    ``sizes`` are the totals over their size factors.
    """
    counts, sizes, weights = (own[counts > 0] for own in (counts, sizes, weights))
    if not (total := weights @ sizes):
        return
    values = sizes * (weights @ counts) / total - counts
    bands = Residuals(values, counts, weights).in_bands(np.log(counts))
    if bands.departure(0) > MATERIAL:
        yield Doubt(
            "sizes_follow_counts",
            "The sizes of the jumps depend on their number: rows with about "
            f"{np.exp(bands.middles[-1]):.0f} have jumps {1 + bands.effects[-1]:.2g} "
            "times as large as the average. So the prices were taken from the totals "
            "alone, and only the rates from n_jumps. The quantiles are in doubt: for "
            "them, leave n_jumps out, or fit such rows apart.",
        )
