"""Read a column of numbers, dates or periods, or say what is wrong with it."""

import datetime
import decimal
import numbers
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skdecompound._regression.inputs.tables import as_series, value_types
from skdecompound._utils.columns import check_finite
from skdecompound._utils.doubts import Doubt
from skdecompound._utils.typing import Array

# The first that fits a value names its type. A bool and a timedelta64 are also Real.
_TYPES: dict[str, Any] = {
    "text": (str, bytes),
    "durations": (datetime.timedelta, np.timedelta64),
    "booleans": (bool, np.bool_),
    "numbers": (numbers.Real, decimal.Decimal),
    "dates": (datetime.date, np.datetime64),
    "periods": pd.Period,
}
_REMEDIES = {
    "text": "Convert it with pd.to_datetime, or pd.to_numeric.",
    "durations": "Divide them by a unit, such as pd.Timedelta(days=1).",
}
_DATEUTIL_ZONE = re.compile(r"tzfile\('(.*zoneinfo/)?(?P<name>.+)'\)")
_YEARS = 1800, 2200  # in which an integer is taken for a code of the calendar
_SERIALS = range(
    18_264, 73_051
)  # a spreadsheet's numbers of the days from 1950 to 2099
_SUMMER_TIME = np.timedelta64(1, "h")


class Times(NamedTuple):
    """A column of times, as its distinct values and each row's place among them.

    Attributes
    ----------
    rows : ndarray of shape (n_rows,)
    values : ndarray of shape (n_distinct,)
        Numbers, the ordinals of periods, or datetime64, in UTC if they have a zone.
    type : {"numbers", "dates", "periods"}
    detail : str or None
        The time zone of dates, or the frequency of periods. A zone without a name is
        given by its first offset, as in "UTC+01:00".
    clocks : ndarray of shape (n_distinct,) or None
        What the clocks showed, for dates with a zone.
    """

    rows: Array
    values: Array
    type: str
    detail: str | None = None
    clocks: Array | None = None


def read_times(time: Any, n_rows: int) -> Times:
    series = as_series(time, "time", "time", n_rows)
    if missing := np.count_nonzero(series.isna()):
        raise ValueError(
            f"time has {missing} missing value(s). Fill them, or drop those rows."
        )
    # From a Series of objects, pandas 2 would infer a type and warn that it did.
    rows, distinct = pd.factorize(
        series.to_numpy() if series.dtype == object else series
    )
    distinct = pd.Index(distinct, dtype=distinct.dtype, tupleize_cols=False)
    if distinct.dtype.type is pd.CategoricalDtype.type:
        distinct = distinct.astype(object)
    names = sorted(set(map(_type_name, value_types(distinct))))
    if len(names) > 1:
        raise ValueError(
            f"time mixes {' and '.join(names)}. Convert all to one type, with "
            "pd.to_datetime or pd.to_numeric."
        )
    if names == ["numbers"]:
        values = distinct.to_numpy(float)
        check_finite(values, "time")
        return Times(rows, values, "numbers")
    if names == ["dates"]:
        return _dates(rows, distinct)
    if names == ["periods"]:
        if distinct.dtype == object and len({p.freqstr for p in distinct}) > 1:
            raise ValueError(
                "time mixes periods of several frequencies. Convert all to one, with "
                "asfreq."
            )
        periods = pd.PeriodIndex(distinct)
        return Times(
            rows, periods.astype("int64").to_numpy(), "periods", periods.freqstr
        )
    name = names[0] if names else "nothing"
    remedy = _REMEDIES.get(name, "Pass numbers, dates or pandas Periods.")
    raise ValueError(f"time holds {name}. {remedy}")


def _type_name(cls: type) -> str:
    fitting = (name for name, types in _TYPES.items() if issubclass(cls, types))
    return next(fitting, f"values of type {cls.__name__}")


def _dates(rows: Array, distinct: pd.Index) -> Times:
    first = pd.Timestamp(distinct[0])
    if distinct.dtype == object:
        if len({getattr(date, "tzinfo", None) is None for date in distinct}) > 1:
            raise ValueError(
                "time mixes dates with and without a time zone. Give all a zone with "
                "tz_localize, or none with tz_localize(None)."
            )
        if first.tz is None:  # pandas 2 would keep to the years 1677-2262
            return Times(rows, distinct.to_numpy().astype("datetime64[us]"), "dates")
        dates = pd.to_datetime(distinct, utc=True)
        clocks = pd.DatetimeIndex([date.replace(tzinfo=None) for date in distinct])
    else:
        dates = pd.DatetimeIndex(distinct)
        if first.tz is None:
            return Times(rows, dates.to_numpy(), "dates")
        clocks = dates.tz_localize(None)
    instants = dates.tz_convert(None).to_numpy()
    zone = _zone_name(str(first.tz), dates[0], clocks[0] - instants[0])
    return Times(rows, instants, "dates", zone, clocks.to_numpy())


def _zone_name(name: str, date: pd.Timestamp, offset: pd.Timedelta) -> str:
    """Return a name that pandas knows for the zone, or else that of its offset."""
    if from_file := _DATEUTIL_ZONE.fullmatch(name):
        name = from_file["name"]
    try:
        if date.tz_convert(name).utcoffset() == offset:
            return name
    except (KeyError, ValueError):
        pass
    return str(datetime.timezone(offset))


def on_the_clocks(times: Times, zone: str) -> Array:
    """Return dates that have a zone as the clocks of this zone show them."""
    local = pd.DatetimeIndex(times.values, tz="UTC").tz_convert(zone)
    clocks = local.tz_localize(None).to_numpy()
    if zone.startswith("UTC") and str(times.detail).startswith("UTC"):
        # An offset does not say when summer time begins, but the dates' own do.
        is_same_zone = np.abs(times.clocks - clocks) <= _SUMMER_TIME
        return np.where(is_same_zone, np.asarray(times.clocks), clocks)
    return clocks


def doubts_about_serial_numbers(times: Times) -> list[Doubt]:
    """Tell of numbers that a spreadsheet would show as the starts or ends of months."""
    values = np.sort(times.values)
    if (
        times.type != "numbers"
        or len(values) < 3
        or not np.isin(values, _SERIALS).all()
    ):
        return []
    dates = pd.to_datetime(values, unit="D", origin="1899-12-30")
    if dates.day.nunique() > 1 and not dates.is_month_end.all():
        return []
    message = (
        f"time looks like a spreadsheet's serial numbers of months: {values[0]:.0f} is "
        f"{dates[0].date()}. As numbers they are taken to be evenly spaced, and slide "
        'off the months. Convert them with pd.to_datetime(time, unit="D", '
        'origin="1899-12-30").'
    )
    return [Doubt("serial_numbers", message)]


def calendar_code(values: Array) -> str | None:
    """Return "yyyymm" or "yyyymmdd" if the distinct numbers are plainly such codes."""
    remedy = "Convert them to dates or Periods, or number the periods 0, 1, 2, ..."
    one, two = _after_year(values, 10), _after_year(values, 100)
    are_quarters = len(values) > 4 and {1, 2, 3, 4} in (one, two)
    if two and two <= set(range(1, 13)) and not are_quarters:
        return "yyyymm"
    # Weeks and quarters are numbered in several ways, so they are not guessed at.
    if are_quarters or (two and two <= set(range(1, 54))):
        raise ValueError(
            "time looks like codes of a year and a week or quarter, such as "
            f"{values.max():.0f}, which leap at each new year. {remedy}"
        )
    is_valid = ~np.isnat(decode(values, "yyyymmdd"))
    if is_valid.all():
        return "yyyymmdd"
    if is_valid.mean() > 0.5:  # under a third of running numbers spell a date
        raise ValueError(
            f"time looks like yyyymmdd codes, but {values[~is_valid][0]:.10g} is no "
            f"date. {remedy}"
        )
    return None


def decode(values: Array, code: str) -> Array:
    """Return the days that these codes stand for, NaT for those that are not valid."""
    full = values * 100 + 1 if code == "yyyymm" else values
    is_code = _start_with_year(full, 10_000) & (values % 1 == 0)
    year, rest = np.divmod(np.where(is_code, full, 0).astype(np.int64), 10_000)
    month, day = np.divmod(rest, 100)
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    dates = months + (day - 1).astype("timedelta64[D]")
    is_valid = (month >= 1) & (month <= 12) & (dates.astype(months.dtype) == months)
    return np.where(is_valid, dates, np.datetime64("NaT", "D"))


def _start_with_year(values: Array, base: int) -> Array:
    return (values >= _YEARS[0] * base) & (values < _YEARS[1] * base)


def _after_year(values: Array, base: int) -> set[float]:
    """Return the last digits that occur, if all numbers start with a year."""
    return set(values % base) if _start_with_year(values, base).all() else set()
