"""A picture of one entity: its totals, the path of its rate, and its forecast."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from skdecompound._regression.estimator import DecompoundingRegressor, checked_periods
from skdecompound._regression.inputs.labels import factorize, look_up
from skdecompound._regression.inputs.rows import Inputs, Reader
from skdecompound._regression.inputs.times import Calendar
from skdecompound._regression.predict.row_totals import row_quantiles
from skdecompound._regression.predict.rows import NewRows
from skdecompound._utils import parameters
from skdecompound._utils.columns import as_numbers, as_vector
from skdecompound._utils.parallel import single_threaded_blas, workers
from skdecompound._utils.typing import Array
from skdecompound.plotting import _style


class EntityDisplay:
    """One entity's totals and the fan of its forecast, above the path of its rate.

    Build it with `from_estimator`. The fan holds each period's own total, not a sum
    over periods. The band around the rate shows what is unknown of the entity's hidden
    rate; like the fan, it takes the effects and the law of the jumps as exact.

    Parameters
    ----------
    totals : Series
        The observed totals, indexed by time.
    path : DataFrame
        A row for each period, indexed by time. ``mean`` is the expected total, and
        ``rate`` the jumps per unit of exposure, with its ``lower`` and ``upper`` ends.
    fan : DataFrame
        Quantiles of the totals in the last periods of ``path``. Its columns are their
        levels, in rising order, and pair up from the outside in.
    title : str, default=""
        Shown above the totals.

    Attributes
    ----------
    axes_, figure_ : two matplotlib Axes, and their Figure
        Set by `plot`.

    Examples
    --------
    >>> import numpy as np
    >>> from skdecompound import DecompoundingRegressor
    >>> from skdecompound.plotting import EntityDisplay
    >>> week = np.arange(300)
    >>> units = np.random.default_rng(0).poisson(np.where(week // 50 % 2, 3, 0.3))
    >>> model = DecompoundingRegressor().fit(None, units, time=week)
    >>> display = EntityDisplay.from_estimator(model, None, units, time=week)
    >>> (display.path["rate"][[25, 75]] > 1).tolist(), display.fan.shape
    ([False, True], (6, 6))
    """

    def __init__(
        self,
        totals: pd.Series,
        path: pd.DataFrame,
        fan: pd.DataFrame,
        *,
        title: str = "",
    ) -> None:
        self.totals = totals
        self.path = path
        self.fan = fan
        self.title = title

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: ArrayLike,
        *,
        label: Any = None,
        exposure: ArrayLike | None = None,
        entity: Any = None,
        time: Any = None,
        n_periods: int = 6,
        confidence_level: ArrayLike = (0.5, 0.8, 0.95),
        axes: Any = None,
    ) -> "EntityDisplay":
        """Draw one entity of a regressor that was fitted with times.

        Each period takes the features and the exposure of its row, or of its last if
        it has several. A period without a row is like the latest row with any
        exposure. So the forecast repeats the entity's last row, unless you add rows
        for the periods to come, such as a planned promotion, with totals of NaN.

        Parameters
        ----------
        estimator : DecompoundingRegressor
            Fitted with ``time`` or ``time_column``.
        X, y, exposure, entity, time
            As for its ``fit``: all the rows, or just this entity's. The totals are
            only drawn. Later ones than it has seen appear on top of the fan.
        label : object, default=None
            The entity to draw, if the rows are of several. If they have no
            ``entity``, they are all taken as this one's.
        n_periods : int, default=6
            How many periods to forecast, from the one after the last in ``fit``.
        confidence_level : float or array-like, default=(0.5, 0.8, 0.95)
            Of the fan's central intervals. The rate's band has the highest.
        axes : two matplotlib Axes, default=None
            For the totals and for the rate; by default, new ones.

        Returns
        -------
        EntityDisplay
            The display, already drawn.
        """
        _style.law_of(estimator, DecompoundingRegressor)
        n_periods = checked_periods(n_periods)
        levels = _levels(confidence_level)
        fitted = estimator._fitted()
        calendar = _calendar(fitted.reader, X, time)
        totals = _totals(y)
        given = {"exposure": exposure, "entity": entity, "time": time}
        inputs = estimator._read(X, y=np.nan_to_num(totals), **given)
        own, labels = _rows_of(label, inputs, fitted.reader.labels)
        own = own[np.argsort(inputs.periods[own], kind="stable")]

        first = fitted.reader.next_period
        start = min(inputs.periods[own[0]], first - 1)
        periods = np.arange(start, max(first + n_periods, inputs.periods[own[-1]] + 1))
        like = own[_standing_for(periods, inputs.periods[own], inputs.exposures[own])]
        each = inputs.take(like)._replace(
            labels=None if labels is None else labels.repeat(len(periods)),
            periods=periods,
        )
        rows = fitted.rows(each)
        per_unit = fitted.rows(each._replace(exposures=np.ones(len(periods))))
        rates = per_unit.means()[0]
        lower, upper = rates * _relative_band(per_unit, levels[[0, -1]]).T
        path = pd.DataFrame(
            {"mean": rows.means()[1], "rate": rates, "lower": lower, "upper": upper},
            calendar.times(periods),
        )

        ahead = slice(first - start, first - start + n_periods)
        (coming := rows.take(ahead)).check_counts()
        with single_threaded_blas():
            quantiles = row_quantiles(coming, levels, workers(estimator.n_jobs))
        fan = pd.DataFrame(quantiles, path.index[ahead], levels)
        seen = pd.Series(totals[own], calendar.times(inputs.periods[own])).dropna()
        title = "" if labels is None else str(labels[0])
        if rows.entities[0] < 0 and len(fitted.reader.labels):
            title += " (not seen in fit: an average entity)"
        return cls(seen, path, fan, title=title).plot(axes)

    def plot(self, axes: Any = None) -> "EntityDisplay":
        """Draw on the two given axes, or on new ones, and return the display."""
        top, bottom = _style.new_stacked_axes() if axes is None else axes
        path, levels = self.path, self.fan.columns
        coverages = levels[::-1] - levels
        shading = {"color": _style.ESTIMATE, "lw": 0}

        dot = 4 if len(self.totals) <= 200 else 2
        top.plot(self.totals, "o", ms=dot, color=_style.REFERENCE, label="Observed")
        top.plot(path["mean"], color=_style.ESTIMATE, label="Expected")
        edges, n_bands = _edges(path.index, self.fan.index), len(levels) // 2
        steps = np.vstack([self.fan, self.fan.iloc[-1]])
        for strip in range(len(levels) - 1):
            band = min(strip, len(levels) - 2 - strip)  # counted from the outside
            top.fill_between(
                edges,
                steps[:, strip],
                steps[:, strip + 1],
                step="post",
                alpha=0.15 + 0.45 * band / n_bands,
                label=f"{100 * coverages[band]:g}% forecast" if band == strip else "",
                **shading,
            )

        bottom.plot(path["rate"], color=_style.ESTIMATE, label="Rate")
        if (path["lower"] < path["upper"]).any():
            bottom.fill_between(
                path.index,
                path["lower"],
                path["upper"],
                alpha=0.25,
                label=f"{100 * coverages[0]:g}% interval",
                **shading,
            )
        bottom.set_ylim(0, 1.05 * bottom.get_ylim()[1])
        for ax in top, bottom:
            ax.axvline(edges[0], color="0.6", lw=0.8)
            if isinstance(path.index, pd.DatetimeIndex):
                _style.short_dates(ax, path.index.tz)
            else:
                _style.whole_ticks_if_whole(ax, path.index.to_numpy())
        top.set_title(self.title, **_style.AS_TEXT)
        _style.finish(top, "", "Total", legend_beside=True)
        _style.finish(bottom, "Time", "Jumps per unit of time", legend_beside=True)
        self.axes_, self.figure_ = (top, bottom), top.figure
        return self


def _levels(confidence_level: ArrayLike) -> Array:
    """Return the levels of the ends of these central intervals, in rising order."""
    given = np.unique(as_numbers(confidence_level, "confidence_level"))
    if not (len(given) and np.all((given > 0) & (given < 1))):
        wanted = "one or more levels between 0 and 1, such as 0.95"
        parameters.refuse("confidence_level", confidence_level, wanted)
    return ((1 + np.append(-given[::-1], given)) / 2).round(12)


def _calendar(reader: Reader, X: Any, time: Any) -> Calendar:
    if reader.calendar is None:
        raise ValueError(
            "This model was fitted without times, so its rates have no path. Fit it "
            "with time=... or time_column."
        )
    if time is None and (X is None or reader.roles["time"] is None):
        raise ValueError("The rows have no times. Pass time=..., as in fit.")
    return reader.calendar


def _totals(y: ArrayLike) -> Array:
    """Return the totals, with NaN for those that are yet to come."""
    totals = as_numbers(y, "y")
    is_missing = np.isnan(totals)
    checked = as_vector(np.where(is_missing, 0, totals), "y")
    if not len(checked):
        raise ValueError("y has no rows. Pass the totals of the entity to draw.")
    return np.where(is_missing.ravel(), np.nan, checked)


def _rows_of(label: Any, inputs: Inputs, known: Array) -> tuple[Array, Array | None]:
    """Return the rows of the entity to draw, and its label in an array of one."""
    everything = np.arange(len(inputs.periods))
    wanted = None if label is None else np.fromiter([label], object, 1)
    if inputs.labels is None:
        if wanted is None and len(known):
            raise ValueError(
                "This model was fitted with entities. Pass entity=..., as in fit, or "
                "label=... if all these rows are of one."
            )
        return everything, wanted
    codes, distinct = factorize(inputs.labels)
    if wanted is None and len(distinct) > 1:
        raise ValueError(
            f"The rows are of {len(distinct):,} entities. Choose one, as in "
            f"label={distinct.tolist()[0]!r}."
        )
    code = 0 if wanted is None else look_up(distinct, wanted, "label")[0]
    if code < 0:
        example = f"the entity of some row, such as {distinct.tolist()[0]!r}"
        parameters.refuse("label", label, example)
    own = everything[codes == code]
    return own, inputs.labels[own[:1]]


def _standing_for(periods: Array, seen: Array, exposures: Array) -> Array:
    """Return the row that each period is like, given the rows' sorted periods."""
    latest = (seen.searchsorted(periods, "right") - 1).clip(0)
    # A shop that was shut in its last period is not shut for ever.
    last_open = np.maximum.accumulate(np.arange(len(seen)) * (exposures > 0))
    return np.where(seen[latest] == periods, latest, last_open[latest])


def _relative_band(rows: NewRows, levels: Array) -> Array:
    """Return quantiles of each row's hidden rate over its mean, (n_rows, n_levels)."""
    laws = rows.states.at(rows.entities, rows.periods)
    rates, shares = rows.states.rates, laws.shares.sum(axis=1)
    # A node stands for the rates nearest to it, so that the band moves smoothly.
    edges = np.concatenate([rates[:1], np.sqrt(rates[1:] * rates[:-1]), rates[-1:]])
    below = np.pad(shares.cumsum(axis=1), ((0, 0), (1, 0)))
    ends = np.array([np.interp(levels, cdf, edges) for cdf in below])
    return (ends / (shares @ rates)[:, None])[laws.groups]


def _edges(times: pd.Index, forecast: pd.Index) -> pd.Index:
    """Return the ends of the forecast's periods, halfway between their times."""
    first = times.get_loc(forecast[0])
    times = times[first - 1 : first + len(forecast)]
    halves = (times[1:] - times[:-1]) / 2
    return (times[:-1] + halves).append(times[-1:] + halves[-1:])
