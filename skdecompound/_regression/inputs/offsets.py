"""Dates as the periods of a pandas offset: period k has the date first + k * offset.

All dates here are without a time zone.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from pandas import offsets
from pandas.tseries.frequencies import to_offset

from skdecompound._utils.typing import Array

DAY = pd.Timedelta(days=1)
_SECOND = np.timedelta64(1, "s")
_WEEK = 7 * DAY
_YEAR = 365.2425 * DAY
MONTH = _YEAR / 12
# So many periods are whole weeks, however many of a week's seven days are open.
_WHOLE_WEEKS = 420
_MOST_PARTS = 24  # of a year, in pandas' offsets that keep to the months
_OPEN = 0.25  # of the commonest weekday's dates; a rarer weekday is closed


def dates_of(first: pd.Timestamp, offset: pd.DateOffset, periods: Array) -> pd.Index:
    """Return the date of each period."""
    low = min(int(periods.min()), 0)
    # The last step is forwards, since a business hour that is reached backwards can be
    # the day's close, and not its opening.
    start = first + (low - 1) * offset + offset
    n = int(periods.max()) - low + 2  # pandas 2 fails on a range of one date
    return pd.date_range(start, periods=n, freq=offset, unit="us")[periods - low]


def periods_of(
    first: pd.Timestamp, offset: pd.DateOffset, dates: pd.DatetimeIndex
) -> tuple[Array, Array]:
    """Return each date's period, and its seconds from that period's own date.

    It goes to the period that contains it if the offset tells, or else to the nearest.
    """
    low, high = min(dates.min(), first) - offset, max(dates.max(), first) + 2 * offset
    n_before = len(pd.date_range(first, low, freq=-offset, unit="us"))
    start = dates_of(first, offset, np.array([-n_before]))[0]
    grid = pd.date_range(start, high, freq=offset, unit="us").to_numpy()
    given = dates.to_numpy()
    if edge := edge_of(offset):
        # The first working day of a month stands for the whole month.
        unit = "M8[D]" if type(offset).__name__.startswith("Semi") else "M8[M]"
        edges, own = grid.astype(unit), given.astype(unit)
        begun = edges.searchsorted(own, "right") - 1
        found = begun if edge == "Begin" else edges.searchsorted(own)
    else:
        after = grid.searchsorted(given)
        found = after - (given - grid[after - 1] < grid[after] - given)
    return found - n_before, np.abs(grid[found] - given) / _SECOND


def edge_of(offset: pd.DateOffset) -> str | None:
    """Return "Begin" or "End" if the offset says which its dates are, as "MS" does."""
    name = type(offset).__name__
    return next((edge for edge in ("Begin", "End") if name.endswith(edge)), None)


def counts_days(offset: pd.DateOffset) -> bool:
    """Tell whether the offset moves by whole days, and so ignores the time of day."""
    moved = pd.Timestamp(0, unit="s") + offset
    return bool(moved == moved.normalize())


def mean_length(first: pd.Timestamp, offset: pd.DateOffset) -> pd.Timedelta:
    n = _WHOLE_WEEKS if first + offset - first < _WEEK else _MOST_PARTS
    return (first + n * offset - first) / n


def seasons_of(first: pd.Timestamp, offset: pd.DateOffset) -> tuple[float, ...]:
    """Return the periods in a week and in a year, where those are two or more."""
    length = mean_length(first, offset)
    week, year = _WEEK / length, _YEAR / length
    # Months fill a year exactly; four-week periods slip by two weeks in twelve years.
    if 2 <= (parts := round(year)) <= _MOST_PARTS:
        slip = first + 12 * parts * offset - first - 12 * _YEAR
        year = float(parts) if abs(slip) < _WEEK else year
    # A holiday takes a period out of its week, so that weekdays keep no steady place.
    keeps_weekdays = np.isclose(week, round(week)) and not offset.kwds.get("holidays")
    seasons = (float(round(week)), year) if keeps_weekdays else (year,)
    return tuple(season for season in seasons if season >= 2)


def likely_offsets(
    days: pd.DatetimeIndex, gap: pd.Timedelta
) -> Iterator[pd.DateOffset]:
    """Yield the offsets that might give these sorted days and their usual gap.

    The more common ones come first.
    """
    first, n_months = days[0], round(gap / MONTH)
    weekdays = days.day_name().str[:3].value_counts()
    if n_months:
        yield from _monthly(first, n_months, "")
        yield pd.DateOffset(n_months, months=1, day=first.day)
    if n_weeks := round(gap / _WEEK):
        yield to_offset(f"{n_weeks}W-{weekdays.index[0].upper()}")
    if n_months:
        yield from _monthly(first, n_months, "B")
        yield offsets.LastWeekOfMonth(n_months, weekday=first.weekday())
        week = min((first.day - 1) // 7, 3)
        yield offsets.WeekOfMonth(n_months, week=week, weekday=first.weekday())
    inner = days.day[(days.day > 1) & (days.day < 28)]
    if round(MONTH / gap) == 2 and len(inner):
        day = int(inner.value_counts().index[0])
        yield offsets.SemiMonthBegin(day_of_month=day)
        yield offsets.SemiMonthEnd(day_of_month=day)
    if n_days := round(gap / DAY):
        yield offsets.Day(n_days)
    # A weekday counts as closed once it has been passed over twice.
    open_days = set(weekdays.index[weekdays >= _OPEN * weekdays.iloc[0]])
    if 0 < n_days < 7 and len(open_days) < 7 and days[-1] - first >= 2 * _WEEK:
        week_days = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]
        mask = " ".join(day for day in week_days if day in open_days)
        is_usual = open_days == set(week_days[:5])
        yield offsets.BDay() if is_usual else offsets.CustomBusinessDay(weekmask=mask)


def _monthly(first: pd.Timestamp, n: int, prefix: str) -> Iterator[pd.DateOffset]:
    """Yield the offsets to the starts and ends of n months, by their usual names."""
    for edge, last_month in ("S", n), ("E", 12):
        if n in (3, 12):
            # Quarters are named by their first start in a year, or by their last end.
            month = last_month - (last_month - first.month) % n
            name = pd.Timestamp(2000, month, 1).month_name()[:3].upper()
            yield to_offset(f"{prefix}{'Q' if n == 3 else 'Y'}{edge}-{name}")
        else:
            yield to_offset(f"{n}{prefix}M{edge}")
