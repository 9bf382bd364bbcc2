"""The period factor's step in a fit, and in an update.

Both read each period from the rows (`readings`), given the rest of the model, and then
find the factor under its process (`process`). A fit always learns that process. An
update holds it, until the new periods have surprised it for too long.
"""

from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from skdecompound._regression.fit.model import Settings, Shared
from skdecompound._regression.fit.panel import Panel, lattice_of
from skdecompound._regression.fit.process import learned, settled
from skdecompound._regression.fit.readings import (
    Cells,
    Readings,
    read,
    residuals,
    stretches,
    with_own_levels,
)
from skdecompound._regression.hidden.periods import MOST_VARIANCE, PeriodFactor
from skdecompound._regression.inputs.times import Calendar
from skdecompound._regression.predict.rows import NewRows
from skdecompound._utils import parameters
from skdecompound._utils.typing import TINY, Array

_LARGEST_SHOCK = MOST_VARIANCE**0.5
_CYCLES = 1.75  # a season is looked for if the periods cover it about twice
_LEAST_PERIODS = 3  # for a mean and a variance
_WIDE = 3.0  # the prior deviation of a log effect that is as good as free
_MOST_COLUMNS = 64  # a budget of time; it holds the weeks of a year
_RECENT, _LEVEL = 16, 0.002  # the readings that an update tests, and that test's level


class Freak(NamedTuple):
    """A period whose totals are a freak, at this ratio to what was expected."""

    period: int
    ratio: float


def asked_for(seasons: Any, shock: Any, calendar: Calendar | None) -> Shared:
    """Check the estimator's two parameters."""
    deviation = parameters.non_negative_or_auto("shock", shock)
    if deviation and deviation > _LARGEST_SHOCK:
        wanted = (
            f"at most {_LARGEST_SHOCK:g}: the deviation of a log factor, as 0.2 for 20%"
        )
        parameters.refuse("shock", shock, wanted)
    if parameters.is_auto(seasons):
        return Shared(calendar.seasons() if calendar else (), False, deviation)
    lengths = [] if seasons is None else np.ravel(np.array(seasons, object)).tolist()
    if not all(isinstance(n, Real) and 2 <= float(n) < np.inf for n in lengths):
        wanted = "'auto', None or a list of lengths of at least 2 periods, such as [12]"
        parameters.refuse("seasons", seasons, wanted)
    if lengths and not calendar:
        raise ValueError(
            "seasons are counted in periods, so they need time: pass time=, or name "
            "its column in time_column."
        )
    return Shared(tuple(dict.fromkeys(map(float, lengths))), True, deviation)


def with_factor(
    panel: Panel, coefficients: Array, settings: Settings
) -> tuple[PeriodFactor, Panel]:
    """Return the factor given these effects, and the rows with it in their rates."""
    panel, has_effects = (
        panel._replace(log_factors=None),
        min(own or 0 for own in settings.ridges) < np.inf,
    )
    factor = _fitted(panel, coefficients, settings.shared, has_effects)
    if panel.periods is not None and factor.is_on:
        logs = factor.log_means(np.arange(panel.periods.max() + 1))
        panel = panel._replace(log_factors=logs)
    return factor, panel


def _fitted(
    panel: Panel, coefficients: Array, shared: Shared, has_effects: bool
) -> PeriodFactor:
    alone = PeriodFactor.of_shock(shared.shock or 0.0)
    if panel.periods is None:
        return alone
    if not shared.is_given:
        longest = (np.ptp(panel.periods) + 1) / _CYCLES
        shared = shared._replace(
            seasons=tuple(n for n in shared.seasons if n <= longest)
        )
    cells = _cells(panel, coefficients)
    if is_one_series := len(np.unique(cells.entities)) == 1:
        shared = shared._replace(shock=shared.shock or 0.0)
    if len(np.unique(cells.periods)) < _LEAST_PERIODS or (
        shared.shock == 0 and not shared.seasons
    ):
        return alone
    if is_one_series:  # no crowd outvotes a bulk order, but a season peaks twice
        highest = np.sort(cells.amounts / cells.means)[-2] or np.inf
        cells = cells._replace(amounts=np.minimum(cells.amounts, highest * cells.means))

    readings = read(*with_own_levels(cells), has_own_levels=True)
    factor = PeriodFactor(given_shock=shared.shock, most_events=readings.most_events)
    columns = np.ones((len(readings.periods), 1))
    if has_effects:
        columns = np.hstack([columns, _period_features(panel, readings.periods)])
    own_drift = np.inf if is_one_series or shared.shock == 0 else readings.own_drift
    return learned(
        _joined(factor, readings), shared, _WIDE * columns, own_drift
    ).centred()


def _cells(panel: Panel, coefficients: Array) -> Cells:
    """Return the cells of the entities whose periods can be compared."""
    assert panel.periods is not None
    a, b = panel.predictors(coefficients)
    is_counted = not np.isnan(panel.counts).any()
    amounts, logs = (panel.counts, a) if is_counted else (np.abs(panel.totals), a + b)
    means = np.exp(logs - logs.max()) + TINY**0.25
    if panel.censored.any():  # a law without units reaches a bound half a unit below it
        halves = np.minimum(lattice_of(panel.exact), amounts) / 2
        amounts = amounts - panel.censored * halves
    cells = Cells.of(
        panel.owners, panel.periods, amounts, means, panel.weights, panel.censored
    )
    cells = cells.comparable()
    return cells.where(cells.is_in_crowd(len(np.unique(cells.entities)))).comparable()


def _period_features(panel: Panel, periods: Array) -> Array:
    """Return the means by period of the features that vary mostly between periods."""
    assert panel.periods is not None
    matrix, shares = panel.design.matrix, panel.design.shares
    used, places = np.unique(panel.periods, return_inverse=True)
    totals, rows = np.bincount(places, shares), np.arange(len(places))
    means = sparse.csr_array((shares / totals[places], (places, rows))) @ matrix
    means = (means.toarray() if sparse.issparse(means) else means) - shares @ matrix
    # The design's features have a variance of one.
    means = means[used.searchsorted(periods)][:, totals @ means**2 > 1 / 2]
    if means.shape[1] <= _MOST_COLUMNS:
        return means
    directions, lengths, _ = np.linalg.svd(means, full_matrices=False)
    return (directions * lengths)[:, :_MOST_COLUMNS]


def updated_factor(
    factor: PeriodFactor, rows: NewRows, totals: Array, weights: Array
) -> tuple[PeriodFactor, Freak | None]:
    """Take in sorted rows, as the model predicted them; also return the worst freak."""
    if factor.given_shock == 0 or not len(factor.periods):
        return factor, None
    if (readings := _new_readings(factor, rows, totals, weights)) is None:
        return factor, None
    centres, doubts = factor.log_moments(readings.periods)
    events = readings.expected * np.exp(centres + factor.centre)
    errors = residuals(readings.observed, events) / np.sqrt(1 + events * doubts)
    worst = np.abs(errors).argmax()
    freak = Freak(readings.periods[worst], readings.observed[worst] / events[worst])

    # Without a shock or a level, the entities follow all but a freak themselves.
    is_freak = stretches(errors) > 1
    errors *= is_freak | bool(factor.process.shock or factor.process.level)
    recent = np.append(factor.surprises, errors)[-_RECENT:]
    factor = replace(_joined(factor, readings), surprises=recent)
    if _are_too_large(recent):
        shared = Shared(factor.process.seasons, True, factor.given_shock)
        factor = learned(factor, shared, np.empty((len(factor.periods), 0)), 0.0)
        factor = replace(factor, surprises=recent[:0])
    else:
        factor = settled(factor)
    return factor, freak if is_freak[worst] else None


def _new_readings(
    factor: PeriodFactor, rows: NewRows, totals: Array, weights: Array
) -> Readings | None:
    """Read the known entities; a new one's totals tell only of its own level."""
    (counts, means), jumps = rows.means(), rows.jumps
    if not (own := (rows.entities >= 0) & (means != 0)).any():
        return None
    rows, amounts, means = (
        rows.at(own),
        (totals * np.sign(means))[own],
        np.abs(means[own]),
    )
    # A total's variance is its count times the mean square of a jump.
    squares = jumps.mean(rows.log_sizes, 2) / jumps.mean(rows.log_sizes) ** 2
    plain = means / np.exp(factor.log_means(rows.periods) + factor.centre)
    cells, noise = (
        Cells.of(rows.entities, rows.periods, *pair, weights[own])
        for pair in ((amounts, plain), (means**2 / counts[own] * squares, means))
    )
    sizes = np.maximum(noise.amounts / noise.means, noise.means / factor.most_events)
    is_read = cells.is_in_crowd(rows.states.last.shape[0])
    return read(cells.where(is_read), sizes[is_read], False) if is_read.any() else None


def _are_too_large(surprises: Array) -> bool:
    """Test the sum and the squares of each run of last ones. No one alone decides."""
    bound, n = np.sqrt(special.chdtri(1, _LEVEL)), np.arange(2, len(surprises) + 1)
    errors = surprises[::-1].clip(-bound, bound)
    sums, squares = np.cumsum([errors, errors**2], axis=1)[:, 1:]
    return bool(
        np.any((sums**2 > n * bound**2) | (squares > special.chdtri(n, _LEVEL)))
    )


def _joined(factor: PeriodFactor, readings: Readings) -> PeriodFactor:
    """Add readings. The mode of each period that has one starts at its own ratio."""
    periods = np.union1d(factor.periods, readings.periods)
    old, new = (
        periods.searchsorted(factor.periods),
        periods.searchsorted(readings.periods),
    )
    observed, expected, modes, excesses = np.zeros((4, len(periods)))
    observed[old], expected[old] = factor.observed, factor.expected
    modes[old], excesses[old] = factor.modes, factor.excesses
    observed[new] += readings.observed
    expected[new] += readings.expected
    modes[new], excesses[new] = np.log((observed + 1) / (expected + 1))[new], 0.0
    return replace(
        factor,
        periods=periods,
        observed=observed,
        expected=expected,
        modes=modes,
        excesses=excesses,
    )
