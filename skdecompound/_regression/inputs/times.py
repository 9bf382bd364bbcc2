"""Count the whole periods from the first training time to any other.

A time t lies in period floor((x(t) - x(first)) / step + 1/2). The coordinate x counts
on one scale: the numbers themselves, seconds, weekdays, or months of any length. The
step is the usual gap in x between an entity's consecutive times. It can be a part of a
month, as between the 1st and the 15th.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from skdecompound._regression.inputs.time_kinds import (
    Times,
    calendar_code,
    decode,
    read_times,
)
from skdecompound._utils.limits import MAX_PERIODS
from skdecompound._utils.typing import Array

_DAY = 86_400  # seconds
_MONTH = 365.2425 / 12  # days, on average
_COMMON = 0.1  # a share of the gaps; a rarer mode moves about from sample to sample
_JITTER = 0.15  # of a gap: months in years to two decimals are 0.08 or 0.09 apart
_LONG = 15  # weekdays; as many days miss all weekends by chance once in 150 times
_SHORTEST_PART = 5  # days; a month's end moves by three, which would blur a shorter one
_MOST = 0.75  # of dates that keep to the months; 31-day gaps do so in 7 months of 12
_SUMMER_TIME = np.timedelta64(1, "h")


@dataclass
class Calendar:
    """The periods of the training times.

    Attributes
    ----------
    kind : {"numbers", "dates", "periods", "yyyymm", "yyyymmdd"}
        The type of time that fit was given. Pickles store it under this name.
    detail : str or None
        The time zone of dates, or the frequency of periods.
    first : float, int or datetime64
        The first training time: a number, a period's ordinal, or a date.
    scale : {"numbers", "seconds", "weekdays", "months"}
    step : float
        The length of a period on that scale.
    wall_clock : bool
        Whether dates with a zone are read on its clocks, as days must be, or in UTC,
        as hours must be.
    month_ends : bool
        Whether all training times are the last days of their months.
    days_of_month : tuple of int
        If a month has several periods, the usual day of each, from that of ``first``.
        The last day of any month is 31.
    """

    kind: str
    detail: str | None
    first: Any = 0.0
    scale: str = "numbers"
    step: float = 1.0
    wall_clock: bool = True
    month_ends: bool = False
    days_of_month: tuple[int, ...] = ()

    @classmethod
    def learn(cls, time: Any, entities: Array) -> "Calendar":
        """Find the period from the rows' times and their entities' integer codes."""
        times = read_times(time, len(entities))
        code = calendar_code(times.values) if times.type == "numbers" else None
        calendar = cls(code or times.type, times.detail)
        pairs = _consecutive(times, entities)
        calendar._learn_step(times, pairs)
        if calendar._zone and calendar.scale == "seconds" and calendar.step < _DAY:
            calendar.wall_clock = False
            calendar._learn_step(times, pairs)
        calendar._count(calendar._values(times))
        return calendar

    def as_fields(self) -> dict[str, Any]:
        return dict(vars(self))

    def periods(self, time: Any, n_rows: int) -> Array:
        """Return each row's whole periods since the first training time."""
        times = read_times(time, n_rows)
        return self._count(self._values(times))[times.rows]

    def times(self, periods: ArrayLike) -> pd.Index:
        """Return the time of each period, as numbers or dates, which a plot takes."""
        steps = np.atleast_1d(periods) * self.step
        if self.scale == "numbers":
            if self.kind == "numbers":
                return pd.Index(self.first + steps)
            ordinals = self.first + steps.round().astype(int)
            return pd.PeriodIndex.from_ordinals(ordinals, freq=self.detail).start_time
        first, whole = pd.Timestamp(self.first), steps.round().astype(int)
        day = self.first.astype("datetime64[D]")
        if self.scale == "seconds":
            # Microseconds reach over centuries, which nanoseconds do not.
            ticks = (steps * 1e6).round().astype("timedelta64[us]")
            dates = self.first.astype("datetime64[us]") + ticks
        elif self.scale == "weekdays":
            dates = np.busday_offset(day, whole) + (self.first - day)
        else:
            usual = self.days_of_month or (31 if self.month_ends else first.day,)
            own = np.take(usual, np.atleast_1d(periods).astype(int), mode="wrap")
            whole = (steps + (first.day - own) / _MONTH).round().astype(int)
            months = self.first.astype("datetime64[M]") + whole.astype("timedelta64[M]")
            days = months + (own - 1).astype("timedelta64[D]")
            last = months + np.timedelta64(1, "M") - np.timedelta64(1, "D")
            dates = np.minimum(days, last) + (self.first - day)
        index = pd.DatetimeIndex(dates)
        if self._zone and self.wall_clock:
            summer = np.ones(len(index), bool)
            return index.tz_localize(self._zone, summer, "shift_forward")
        return index.tz_localize("UTC").tz_convert(self._zone) if self._zone else index

    def as_given(self, periods: ArrayLike) -> pd.Index:
        """Return those times in the kind that fit was given."""
        times = self.times(periods)
        if self.kind == "periods":
            return times.to_period(self.detail)
        if self.kind.startswith("yyyy"):
            return times.strftime("%Y%m" + "%d" * (self.kind == "yyyymmdd")).astype(int)
        is_whole = self.kind == "numbers" and not (self.first % 1 or self.step % 1)
        return times.astype(int) if is_whole else times

    @property
    def _zone(self) -> str | None:
        return self.detail if self.kind == "dates" else None

    def _values(self, times: Times) -> Array:
        """Return the distinct times in the terms of ``first``, if their type fits."""
        values, given = times.values, (times.type, times.detail)
        if self.kind == "periods" and given in [
            ("dates", None),
            (self.kind, self.detail),
        ]:
            if times.type == "dates":
                periods = pd.DatetimeIndex(values).to_period(self.detail)
                values = periods.astype("int64").to_numpy()
            # As dates, days can be weekdays.
            return values.astype("datetime64[D]") if self.detail == "D" else values
        if self.kind.startswith("yyyy"):
            if given == ("dates", None):
                return values.astype("M8[M]" if self.kind == "yyyymm" else "M8[D]")
            if times.type == "numbers":
                dates = decode(values, self.kind)
                if not np.isnat(dates).any():
                    return dates
        elif self._zone and times.type == "dates" and times.detail:
            return _on_the_clocks(times, self._zone) if self.wall_clock else values
        elif given == (self.kind, self.detail):
            return values
        raise ValueError(
            f"time holds {_described(*given)}, but in fit it held "
            f"{_described(self.kind, self.detail)}. Pass the same type: see "
            "pd.to_datetime, tz_localize, to_period and to_timestamp."
        )

    def _coordinates(self, values: Array) -> Array:
        """Return x(t) - x(first)."""
        if self.scale == "numbers":
            return (values - self.first).astype(float)
        dates = np.concatenate([_split(values), _split(np.array([self.first]))], axis=1)
        days, seconds = dates[0].astype(int), dates[1]
        if self.scale == "seconds":
            x = (days - days[-1]) * _DAY + seconds
        elif self.scale == "weekdays":
            weeks, weekday = np.divmod(days + 3, 7)  # 1970 began on a Thursday
            x = 5 * weeks + weekday - (weekday >= 5)  # Saturday is nearest to Friday
        else:
            months = days.astype("datetime64[D]").astype("datetime64[M]")
            day = days - months.astype("datetime64[D]").astype(int)
            # The 28th to the 31st are one day, since some month ends on each.
            x = months.astype(int) + np.where(day < 27, day, 29) / _MONTH
        return x[:-1] - x[-1]

    def _count(self, values: Array) -> Array:
        # The margin sends all ties one way, whatever their rounding errors.
        periods = np.floor(self._coordinates(values) / self.step + 0.5 + 1e-6)
        if not (span := np.abs(periods).max()) <= MAX_PERIODS:
            unit = "" if self.scale == "numbers" else f" {self.scale}"
            raise ValueError(
                f"time reaches {span:,.0f} periods of {self.step:.6g}{unit} from the "
                f"first time in fit; the limit is {MAX_PERIODS:,}. Look for a stray "
                "time or another unit, or round the times to a longer period."
            )
        return periods.astype(np.int64)

    def _learn_step(self, times: Times, pairs: Array) -> None:
        values = self._values(times)
        self.first, are_dates = values.min(), values.dtype.kind == "M"
        self.scale = "seconds" if are_dates else "numbers"

        def gaps_on(scale: str) -> Array:
            x = replace(self, scale=scale)._coordinates(values)
            return x[pairs[1]] - x[pairs[0]]

        gaps = gaps_on(self.scale)
        # Floats that differ only by their rounding errors are one time.
        noise = 4 * np.spacing(np.abs(values).max()) if self.kind == "numbers" else 0
        if not (gaps > noise).any():
            self.step = _DAY if are_dates else 1.0
            if self.kind == "yyyymm":
                self.scale, self.step = "months", 1.0
            elif self.kind == "periods" and not are_dates:
                self.step = pd.PeriodDtype(self.detail).freq.n
            return
        self.step = _usual(gaps[gaps > noise])
        if not are_dates or self.step < (1 - _JITTER) * _DAY:
            return
        days = values.astype("datetime64[D]")
        if self.step < (1 + _JITTER) * _DAY:
            if np.is_busday(days).all() and len(pd.unique(days.view(int))) >= _LONG:
                self.scale, self.step = "weekdays", 1.0
        elif _are_months(months := gaps_on("months"), gaps / _DAY, self.step / _DAY):
            self.scale, self.step = (
                "months",
                round(_usual(months[months > 0.5].round())),
            )
            self.month_ends = bool(pd.DatetimeIndex(days).is_month_end.all())
        elif usual := _days_of_month(days, self.step / _DAY):
            self.scale, self.step, self.days_of_month = "months", 1 / len(usual), usual


def _on_the_clocks(times: Times, zone: str) -> Array:
    """Return dates that have a zone as the clocks of this zone show them."""
    local = pd.DatetimeIndex(times.values, tz="UTC").tz_convert(zone)
    clocks = local.tz_localize(None).to_numpy()
    if zone.startswith("UTC") and str(times.detail).startswith("UTC"):
        # An offset does not say when summer time begins, but the dates' own do.
        is_same_zone = np.abs(times.clocks - clocks) <= _SUMMER_TIME
        return np.where(is_same_zone, np.asarray(times.clocks), clocks)
    return clocks


def _days_of_month(days: Array, usual_gap: float) -> tuple[int, ...]:
    """Return the days that divide each month into periods, or none if none do.

    The dates must come round with the months more exactly than with their usual gap.
    """
    days, n_parts = np.unique(days), round(_MONTH / usual_gap)
    if n_parts < 2 or usual_gap < _SHORTEST_PART or len(days) <= 2 * n_parts:
        return ()
    parts = n_parts * Calendar("dates", None, days[0], "months")._coordinates(days)
    # The length of a mean of phases is 1 if all are alike, and near 0 if they turn.
    with_months, with_gap = (
        abs(np.exp(2j * np.pi * cycles).mean())
        for cycles in (parts, days.astype(int) / usual_gap)
    )
    if with_months <= max(_MOST, with_gap):
        return ()
    dates = pd.DatetimeIndex(days)
    numbers = pd.Series(np.where(dates.is_month_end, 31, dates.day))
    usual = numbers.groupby(parts.round() % n_parts).agg(lambda part: part.mode()[0])
    return tuple(usual.tolist()) if len(usual) == n_parts else ()


def _split(dates: Array) -> Array:
    """Return the days since 1970 and the seconds since midnight, in two rows."""
    days = dates.astype("datetime64[D]")
    return np.stack([days.astype(int), (dates - days) / np.timedelta64(1, "s")])


def _consecutive(times: Times, entities: Array) -> Array:
    """Return each entity's successive distinct times, as indices of shape (2, n)."""
    order, n = np.argsort(times.values), len(times.values)
    ranks = np.empty(n, np.int64)
    ranks[order] = np.arange(n)
    keys = np.sort(np.asarray(entities, np.int64) * n + ranks[times.rows])
    entity, rank = np.divmod(keys, n)
    at = np.flatnonzero((np.diff(entity) == 0) & (np.diff(rank) > 0))
    if not len(at):
        return np.stack([order[:-1], order[1:]])
    return np.stack([order[rank[at]], order[rank[at + 1]]])


def _usual(gaps: Array) -> float:
    """Return the mode of the gaps, or their median if none is common."""
    median = np.quantile(gaps, 0.5, method="lower")
    rounded = (gaps / median).round(6)
    values, counts = np.unique(rounded, return_counts=True)
    is_common = counts.max() > max(1, _COMMON * len(gaps))
    gap = gaps[(rounded == values[counts.argmax()]).argmax()] if is_common else median
    if is_common and gap % 1 == 0:
        return float(gap)
    # One gap's error would add up over the periods; in the mean, such errors cancel.
    return float(gaps[np.abs(gaps - gap) <= _JITTER * gap].mean())


def _are_months(months: Array, days: Array, usual: float) -> bool:
    """Tell whether gaps, given in both units, follow the months of the calendar."""
    keep_their_day = (months > 0.5) & np.isclose(months, months.round(), 0, 1e-6)
    if keep_their_day.mean() > _MOST:
        return True
    # Last working days and first Mondays keep to a month's length only on average.
    length = round(usual / _MONTH) * _MONTH
    near = days[np.abs(days - length) < 7]
    if not length or abs(usual - length) >= 7 or not len(near):
        return False
    return bool(abs(near.mean() - length) < abs(near.mean() - usual))


def _described(name: str, detail: str | None) -> str:
    if name == "dates":
        return "dates with a time zone" if detail else "dates without a time zone"
    if name == "periods":
        return f"periods of frequency {detail!r}"
    return name if name == "numbers" else f"valid {name} codes"
