"""Times become whole periods."""

import datetime
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from pandas.tseries.offsets import CustomBusinessDay, FY5253Quarter

from skdecompound._regression.inputs.times import Calendar

N = 120
STEPS = np.arange(N)
MONTHS = pd.date_range("2019-11-01", periods=N, freq="MS")
OPEN_DAYS = ["Mon Tue Wed Thu Fri Sat", "Sun Mon Tue Wed Thu", "Tue Fri", "Mon Wed Fri"]
FISCAL_MONTHS = pd.Timestamp("2019-02-02") + pd.to_timedelta(
    np.resize([28, 28, 35], N).cumsum(), "D"
)


def dates(freq, start="2019-11-01", **options):
    return pd.date_range(start, periods=N, freq=freq, **options)


def learn(time, entities=None, freq=None):
    entities = np.zeros(len(time), int) if entities is None else np.array(entities)
    stored = pickle.dumps(Calendar.learn(time, entities, freq)[0].as_fields())
    assert b"skdecompound" not in stored
    return Calendar(**pickle.loads(stored))


def periods(time, entities=None):
    return learn(time, entities).periods(time, len(time)).tolist()


def on_day(day):
    start = pd.Timestamp(2020, 1, day)
    return pd.DatetimeIndex([start + pd.DateOffset(months=k) for k in range(N)])


def on_days(*days):
    return pd.DatetimeIndex(np.sort(np.concatenate([on_day(d) for d in days]))[:N])


def with_offsets(time):
    return np.array([datetime.datetime.fromisoformat(str(t)) for t in time])


EXACT = {
    **{f: dates(f) for f in ["ms", "15min", "h", "D", "B", "W", "4W", "52W", "30D"]},
    **{f: dates(f) for f in ["31D", "MS", "ME", "2MS", "QS", "QE", "YS", "YE"]},
    **{f"{f} in Paris": dates(f, tz="Europe/Paris") for f in ["6h", "D", "B", "ME"]},
    **{f"day {day}": on_day(day) for day in [15, 28, 29, 30]},
    **{
        f"{f} in dateutil's {zone}": dates(f, tz=f"dateutil/{zone}")
        for f in ["6h", "B", "ME", "SMS"]
        for zone in ["Europe/London", "Australia/Sydney"]
    },
    **{f: dates(f) for f in ["SMS", "SME", "SMS-16", "2W", "15D", "10D", "5D"]},
    **{f: dates(f) for f in ["BME", "BQS", "WOM-1MON", "36h"]},
    "last Fridays": dates(pd.offsets.LastWeekOfMonth(weekday=4)),
    **{days: dates(CustomBusinessDay(weekmask=days)) for days in OPEN_DAYS},
    "Tokyo's weekdays in UTC": dates("B", tz="Asia/Tokyo").tz_convert("UTC"),
    "hours as the clocks go back": dates("h", "2023-10-27", tz="Europe/Paris"),
    "centuries": dates("20YS", "1000-01-01", unit="s"),
    "integers": pd.Index(1990 + 5 * STEPS),
}
OTHERS = {
    "the 5th and the 20th": on_days(5, 20),
    "thirds of a month": on_days(1, 11, 21),
    "quarters of a month": on_days(1, 8, 15, 22),
    "4-4-5 weeks": FISCAL_MONTHS,
    "London's weekdays in UTC": dates("B", "2020-02-03", tz="Europe/London").tz_convert(
        "UTC"
    ),
    **{
        f"periods {f}": pd.period_range("2019-11-01", periods=N, freq=f)
        for f in ["h", "D", "W", "M", "2M", "Q", "Y"]
    },
    "periods on weekdays": dates("B").to_period("D"),
    "twelfths": 2020 + STEPS / 12,
    "single precision": (2020 + STEPS / 12).astype("float32"),
    "three decimals": (2020 + STEPS / 12).round(3),
    "nanoseconds since 1970": dates("D", unit="ns").astype("int64"),
    "date objects": MONTHS.date,
    "numpy months": np.datetime64("1500-01") + STEPS.astype("timedelta64[M]"),
    "categorical": pd.Categorical(MONTHS),
    "nullable": pd.array(STEPS, "Int64"),
    "own zone": dates("MS", tz=datetime.timezone(datetime.timedelta(hours=2), "Works")),
    **{
        f"offsets, {f} from {start}": with_offsets(dates(f, start, tz="Europe/London"))
        for f in ["W", "B", "MS"]
        for start in ["2019-08-01", "2019-11-01", "2020-02-01"]
    },
    "paydays": dates("SME").map(pd.offsets.BDay().rollback),
    "timestamps as objects": MONTHS.astype(object),
    "datetime objects": MONTHS.to_pydatetime(),
    "periods as objects": MONTHS.to_period().astype(object),
    "yyyymm": MONTHS.year * 100 + MONTHS.month,
    "yyyymmdd": dates("D").strftime("%Y%m%d").astype(int),
    "yyyymmdd of months": dates("ME").strftime("%Y%m%d").astype(int),
    "jitter": dates("D")
    + pd.to_timedelta(np.random.default_rng(0).integers(0, 3600, N), "s"),
}


@pytest.mark.parametrize("name", [*EXACT, *OTHERS])
def test_shuffled_times_with_gaps_count_exactly_before_and_after_the_fit(name):
    time, rng = (EXACT | OTHERS)[name], np.random.default_rng(1)
    rows = np.append(rng.choice(np.arange(13, 80), 120), 12)
    calendar = learn(time[rows], rng.integers(2, size=len(rows)))
    found = calendar.periods(time, N)
    assert found.dtype == np.int64
    np.testing.assert_array_equal(found, STEPS - 12)
    np.testing.assert_array_equal(calendar.periods(calendar.times(found), N), found)
    assert calendar.periods(time[20], 2).tolist() == [8, 8]
    if name in EXACT:
        assert (calendar.times(found) == time).all()


@pytest.mark.parametrize("freq", ["MS", "ME", "QS", "QE", "YE"])
def test_any_two_months_show_the_calendar(freq):
    time = dates(freq)
    for start in range(12):
        found = learn(time[start : start + 2]).periods(time, N)
        np.testing.assert_array_equal(found, STEPS - start)


@pytest.mark.parametrize("freq", ["W", "2W", "15D", "10D", "SMS", "SME"])
@pytest.mark.parametrize("length", [7, 12, N])
def test_parts_of_a_month_are_told_from_equal_steps(freq, length):
    for start in pd.date_range("2023-01-01", periods=30, freq="11D"):
        time = dates(freq, start)
        np.testing.assert_array_equal(learn(time[:length]).periods(time, N), STEPS)


def test_each_entity_may_have_its_own_day_of_the_month():
    time = np.concatenate([on_day(day) for day in range(1, 32)])
    found = np.reshape(periods(time, np.repeat(range(31), N)), (31, N))
    assert (np.diff(found) == 1).all()


@pytest.mark.parametrize(
    ("time", "entities", "expected"),
    [
        ([0, 10, 20, 1, 11, 21], [0, 0, 0, 1, 1, 1], [0, 1, 2, 0, 1, 2]),
        ([0, 10, 20, 50], [0, 1, 2, 3], [0, 1, 2, 5]),
        ([0, 0, 0, 7, 7, 14], None, [0, 0, 0, 1, 1, 2]),
        ([0, 10, 20, 24, 36], None, [0, 1, 2, 2, 4]),
        ([0, 4, 14, 44], None, [0, 0, 1, 4]),
        ([0.1 + 0.2, 0.3, 0.4], None, [0, 0, 1]),
        ([5, 15, 25, 0, 10, 20], [0, 0, 0, 1, 1, 1], [1, 2, 3, 0, 1, 2]),
    ],
)
def test_a_period_is_the_usual_gap_within_an_entity(time, entities, expected):
    assert periods(time, entities) == expected


@pytest.mark.parametrize(
    ("only", "later"),
    [
        (7, 10),
        (datetime.date(2024, 1, 30), np.datetime64("2024-02-02")),
        (pd.Period("2023Q4"), pd.Period("2024Q3")),
        (pd.Period("2023-12", "M"), pd.Timestamp("2024-03-31")),
        (202312, 202403),
    ],
)
def test_one_time_has_its_natural_period(only, later):
    assert learn([only, only]).periods(later, 1).tolist() == [3]


def test_weekends_are_skipped_only_by_a_long_series():
    friday_to_monday = pd.date_range("2019-11-01", periods=4)
    assert learn(dates("B")).periods(friday_to_monday[::3], 2).tolist() == [0, 1]
    assert learn(dates("B")[:5]).periods(friday_to_monday, 4).tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("freq", "later", "period"),
    [
        ("MS", "2019-12-31", 1),
        ("ME", "2020-01-01", 2),
        ("BMS", "2019-12-01", 1),
        ("QS", "2020-06-30", 1),
        ("YE", "2020-01-01", 1),
        ("SMS", "2019-11-30", 1),
        ("D", "2019-11-02 23:00", 1),
    ],
)
def test_a_later_date_goes_to_the_period_that_contains_it(freq, later, period):
    assert learn(dates(freq)).periods(pd.Timestamp(later), 1).tolist() == [period]


@pytest.mark.parametrize(
    ("freq", "later"),
    [("W-SUN", "2019-11-04"), ("B", "2019-11-02"), ("WOM-1MON", "2019-11-20")],
)
def test_a_later_date_whose_period_is_ambiguous_is_refused(freq, later):
    with pytest.raises(ValueError, match=f"{later}.*freq"):
        learn(dates(freq)).periods(pd.Timestamp(later), 1)


@pytest.mark.parametrize(
    ("freq", "seasons"),
    [
        ("h", (168, 8765.82)),
        ("D", (7, 365.2425)),
        ("B", (5, 260.8875)),
        (CustomBusinessDay(weekmask="Tue Fri"), (2, 104.355)),
        (CustomBusinessDay(weekmask="Sat Sun"), (2, 104.355)),
        ("W-SUN", (52.1775,)),
        ("4W-FRI", (13.044375,)),
        ("SMS", (24,)),
        ("MS", (12,)),
        ("BME", (12,)),
        ("QS", (4,)),
        ("QE", (4,)),
        ("YE", ()),
    ],
)
def test_the_offset_and_its_seasons_are_found(freq, seasons):
    calendar, doubts = Calendar.learn(dates(freq), np.zeros(N, int))
    assert (calendar.freq, doubts) == (freq, [])
    assert calendar.seasons() == pytest.approx(seasons, rel=1e-9)


def test_pandas_periods_have_their_own_offset():
    assert learn(MONTHS.to_period()).freq == "ME"
    assert learn(MONTHS.to_period()).seasons() == (12,)
    assert (learn(STEPS).freq, learn(STEPS).seasons()) == (None, ())


@pytest.mark.parametrize(
    "freq",
    [
        "BME",
        "bh",
        FY5253Quarter(weekday=5, startingMonth=1, variation="nearest"),
        CustomBusinessDay(holidays=["2019-12-25", "2020-01-01", "2020-04-10"]),
    ],
    ids=str,
)
def test_a_given_offset_is_obeyed(freq):
    time = dates(freq)
    calendar = learn(time[5:60:2], freq=freq)
    assert calendar.freq == freq
    assert (calendar.as_given(STEPS - 5) == time).all()
    sunday = pd.Timestamp("2020-03-15")
    with pytest.raises(ValueError, match="2020-03-15"):
        calendar.periods(sunday, 1)
    with pytest.raises(ValueError, match="2020-03-15"):
        learn(time.insert(3, sunday), freq=freq)


@pytest.mark.parametrize(
    ("time", "freq", "cause"),
    [
        (STEPS, "D", "is for dates, but time holds numbers"),
        (MONTHS, "monthly", "pandas offset"),
        (MONTHS, "-1D", "forwards"),
        (MONTHS, "ME", "2019-11-01"),
    ],
)
def test_a_bad_offset_is_refused(time, freq, cause):
    with pytest.raises(ValueError, match=cause):
        learn(time, freq=freq)


@pytest.mark.parametrize(
    ("time", "words"),
    [
        (FISCAL_MONTHS, "freq"),
        (dates("B").insert(0, pd.Timestamp("2019-11-16")), "2019-11-16.*freq"),
        (dates("W").insert(0, pd.Timestamp("2019-10-28")), "2019-10-28.*freq"),
        ((MONTHS - pd.Timestamp("1899-12-30")).days, "43770 is 2019-11-01.*Convert"),
    ],
)
def test_times_that_fit_no_offset_are_doubted(time, words):
    calendar, (doubt,) = Calendar.learn(time, np.zeros(len(time), int))
    assert re.search(words, doubt.message)
    assert calendar.freq is None
    assert calendar.periods(time, len(time)).min() == 0


def test_another_zone_names_the_same_instants():
    time = dates("D", tz="America/New_York")
    found = learn(time).periods(time.tz_convert("Asia/Tokyo"), N)
    np.testing.assert_array_equal(found, STEPS)


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_columns_of_other_libraries(library):
    pa, module = pytest.importorskip("pyarrow"), pytest.importorskip(library)
    for time in [dates("ME", tz="Asia/Tokyo"), MONTHS.date, STEPS]:
        array = pa.array(time)
        column = module.Series(array) if library == "polars" else array
        assert periods(column) == STEPS.tolist()
        assert periods(pd.arrays.ArrowExtensionArray(array)) == STEPS.tolist()


@pytest.mark.parametrize(
    ("time", "cause"),
    [
        ([1, None], "1 missing"),
        ([MONTHS[0], pd.NaT], "1 missing"),
        ([1, np.inf], "infinite"),
        (["2024-01", "2024-02"], "text.*pd.to_datetime"),
        ([True, False], "booleans"),
        (pd.to_timedelta([1, 2], "D"), "durations.*Divide"),
        ([1, MONTHS[0]], "mixes dates and numbers"),
        ([MONTHS[0], MONTHS[1].tz_localize("UTC")], "with and without a time zone"),
        ([pd.Period("2024-01"), pd.Period("2024Q1")], "several frequencies"),
        ([0, 1, 2, 100_001], "limit is 100,000"),
        ([202351, 202352, 202401], "week or quarter"),
        ([20231, 20232, 20233, 20234, 20241], "week or quarter"),
        ([202301, 202302, 202303, 202304, 202401], "week or quarter"),
        ([20230227, 20230228, 20230229, 20230301], "20230229 is no date"),
    ],
)
def test_bad_times_are_refused(time, cause):
    with pytest.raises(ValueError, match=cause):
        learn(time)


@pytest.mark.parametrize(
    ("in_fit", "later", "cause"),
    [
        (MONTHS, 3, "holds numbers, but in fit it held dates"),
        (STEPS, MONTHS[0], "holds dates .* held numbers"),
        (MONTHS, pd.Period("2024-01"), "holds periods"),
        (MONTHS.to_period(), pd.Period("2024Q1"), "frequency 'Q-DEC'"),
        (MONTHS, MONTHS[0].tz_localize("UTC"), "with a time zone, .* without"),
        (MONTHS.tz_localize("UTC"), MONTHS[0], "without a time zone, .* with"),
        ([202311, 202312], 202313, "valid yyyymm codes"),
        (STEPS, [1, 2], "one time for each row"),
        (STEPS, -1e30, "limit is 100,000"),
        (dates("D"), datetime.date(9999, 12, 31), "limit is 100,000"),
    ],
)
def test_later_times_must_suit_the_fit(in_fit, later, cause):
    with pytest.raises(ValueError, match=cause):
        learn(in_fit).periods(later, 1)
