"""Count the whole periods from the first training time to any other.

A number t lies in period floor((t - first) / step + 1/2), where the step is the usual
gap between an entity's consecutive times. Dates are counted by a pandas offset: the
user's ``freq``, or else the best of `likely_offsets` and of even steps.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.tseries.frequencies import to_offset

from skdecompound._regression.inputs import offsets
from skdecompound._regression.inputs.offsets import DAY
from skdecompound._regression.inputs.time_kinds import (
    Times,
    calendar_code,
    decode,
    doubts_about_serial_numbers,
    on_the_clocks,
    read_times,
)
from skdecompound._utils.doubts import Doubt
from skdecompound._utils.limits import MAX_PERIODS
from skdecompound._utils.typing import Array

_COMMON = 0.1  # a share of the gaps; a rarer mode moves about from sample to sample
_JITTER = 0.15  # of a gap: months in years to two decimals are 0.08 or 0.09 apart


@dataclass(frozen=True)
class Calendar:
    """The periods of the training times.

    Attributes
    ----------
    kind : {"numbers", "dates", "periods", "yyyymm", "yyyymmdd"}
        The type of time that fit was given.
    detail : str or None
        The time zone of dates, or the frequency of periods.
    first : float, int or datetime64
        The time of period 0: a number, a period's ordinal, or a date.
    step : float or DateOffset
        From one period to the next.
    source : {"given", "found", "nearest"}
        Whether the user gave the step, or all training dates are on it, or neither.
        A time that is off it is refused, is refused if its period is ambiguous, or
        goes to the period that contains it or else is nearest.
    wall_clock : bool
        Whether dates with a zone are read on its clocks, or in UTC.
    rounds_to_midnight : bool
        Whether a time's day is that of the nearest midnight, since the training times
        lie on both sides of it. London's midnights do, in UTC.
    """

    kind: str
    detail: str | None
    first: Any = 0.0
    step: Any = 1.0
    source: str = "nearest"
    wall_clock: bool = True
    rounds_to_midnight: bool = False

    @classmethod
    def learn(
        cls, time: Any, entities: Array, freq: Any = None
    ) -> tuple["Calendar", list[Doubt]]:
        """Find the periods from the rows' times and their entities' integer codes."""
        times = read_times(time, len(entities))
        code = calendar_code(times.values) if times.type == "numbers" else None
        draft, pairs = (
            cls(code or times.type, times.detail),
            _consecutive(times, entities),
        )
        offset = None if freq is None else _as_offset(freq)
        if draft._values(times).dtype.kind == "M":
            return draft._of_dates(times, pairs, offset)
        calendar = draft._of_numbers(times.values, pairs)
        if offset is not None and offset != calendar.freq:
            raise ValueError(
                f"freq={freq!r} is for dates, but time holds "
                f"{_described(draft.kind, draft.detail)}. Leave freq out, or convert "
                "the times with pd.to_datetime or to_timestamp."
            )
        calendar._locate(times)
        return calendar, doubts_about_serial_numbers(times)

    def as_fields(self) -> dict[str, Any]:
        return dict(vars(self))

    @property
    def freq(self) -> pd.DateOffset | None:
        """The offset, unless times are numbers or it only comes near the dates."""
        if self._has_dates:
            return None if self.source == "nearest" else self.step
        if self.kind != "periods":
            return None
        return pd.PeriodDtype(self.detail).freq.base * round(self.step)

    def seasons(self) -> tuple[float, ...]:
        """Return the lengths of the week and the year in periods, if there are such."""
        if (offset := self.step if self._has_dates else self.freq) is None:
            return ()
        first = self.first if self._has_dates else self.times(0)[0]
        return offsets.seasons_of(offset.rollforward(pd.Timestamp(first)), offset)

    def periods(self, time: Any, n_rows: int) -> Array:
        """Return each row's whole periods since the first training time."""
        return self._periods(read_times(time, n_rows))

    def _periods(self, times: Times) -> Array:
        periods, misses = self._locate(times)
        is_off = misses > 0
        is_contained = self.source == "found" and offsets.edge_of(self.step)
        if is_off.any() and self.source != "nearest" and not is_contained:
            remedy = (
                "Correct or drop such rows, or pass another freq."
                if self.source == "given"
                else "Its period would be a guess: give each row the date of its "
                "period, as in fit, or fit with another freq."
            )
            raise ValueError(f"{self._off_dates(times, is_off)}. {remedy}")
        return periods[times.rows]

    def times(self, periods: ArrayLike) -> pd.Index:
        """Return the time of each period, as numbers or dates, which a plot takes."""
        periods = np.atleast_1d(periods)
        if self.kind == "numbers":
            return pd.Index(self.first + periods * self.step)
        if not self._has_dates:
            ordinals = self.first + (periods * self.step).round().astype(int)
            return pd.PeriodIndex.from_ordinals(ordinals, freq=self.detail).start_time
        first = pd.Timestamp(self.first)
        start = self._dates(np.array([self.first]))[0]
        moves = offsets.dates_of(start, self.step, periods.astype(int)) - start
        is_mean_gap = self.source == "nearest" and first + self.step - first > DAY
        dates = first + (moves.round("D") if is_mean_gap else moves)
        if self._zone and self.wall_clock:
            summer = np.ones(len(dates), bool)
            return dates.tz_localize(self._zone, summer, "shift_forward")
        return dates.tz_localize("UTC").tz_convert(self._zone) if self._zone else dates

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
    def _has_dates(self) -> bool:
        return isinstance(self.first, np.datetime64)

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
            return on_the_clocks(times, self._zone) if self.wall_clock else values
        elif given == (self.kind, self.detail):
            return values
        raise ValueError(
            f"time holds {_described(*given)}, but in fit it held "
            f"{_described(self.kind, self.detail)}. Pass the same type: see "
            "pd.to_datetime, tz_localize, to_period and to_timestamp."
        )

    def _dates(self, values: Array) -> pd.DatetimeIndex:
        """Return the dates, or only their days if the step counts days."""
        dates = pd.DatetimeIndex(values.astype("datetime64[us]"))
        if not offsets.counts_days(self.step):
            return dates
        return dates.round("D") if self.rounds_to_midnight else dates.normalize()

    def _locate(self, times: Times) -> tuple[Array, Array]:
        """Return the period of each distinct time, and by how much a date misses it."""
        values = self._values(times)
        if not self._has_dates:
            # The margin sends all ties one way, whatever their rounding errors.
            periods = np.floor((values - self.first) / self.step + 0.5 + 1e-6)
            _check_span(periods, f"{self.step:.6g}")
            return periods.astype(np.int64), np.zeros(len(values))
        dates, first = self._dates(values), self._dates(np.array([self.first]))[0]
        length = offsets.mean_length(first, self.step)
        _check_span(np.asarray((dates - first) / length), self.step.freqstr)
        return offsets.periods_of(first, self.step, dates)

    def _off_dates(self, times: Times, is_off: Array) -> str:
        date = pd.Timestamp(self._values(times)[is_off].min())
        return (
            f"time has {is_off.sum()} date(s), such as "
            f"{date.date() if date == date.normalize() else date}, that are not on the "
            f"calendar {self.step!r}"
        )

    def _of_numbers(self, values: Array, pairs: Array) -> "Calendar":
        gaps = (values[pairs[1]] - values[pairs[0]]).astype(float)
        # Floats that differ only by their rounding errors are one time.
        noise = 4 * np.spacing(np.abs(values).max()) if self.kind == "numbers" else 0
        alone = pd.PeriodDtype(self.detail).freq.n if self.detail else 1.0
        step = _usual(gaps[gaps > noise]) if (gaps > noise).any() else alone
        return replace(self, first=values.min(), step=step)

    def _of_dates(
        self, times: Times, pairs: Array, given: pd.DateOffset | None
    ) -> tuple["Calendar", list[Doubt]]:
        candidates = self._candidates(times, pairs, given)
        best = min(candidates, key=lambda calendar: calendar._misfit(times, pairs))
        is_off = best._locate(times)[1] > 0
        if given is not None:
            best = replace(best, source="given")
            periods = best._periods(times)
            step = np.diff(np.unique(periods)).min(initial=MAX_PERIODS)
            message = (
                f"No two dates are fewer than {step} periods of freq={given.freqstr!r} "
                "apart. Each total is taken for that of one such period, and so is "
                "each forecast. If a total covers all the time between two dates, "
                "leave freq out."
            )
            return best, [Doubt("short_freq", message)] * (1 < int(step) < MAX_PERIODS)
        if not is_off.any():
            return replace(best, source="found"), []
        message = (
            f"The dates fit no regular calendar: {best._off_dates(times, is_off)}, "
            "which comes nearest. Their periods, and the dates of coming ones, are "
            "guesses. Correct any stray dates, pass freq, or number the periods 0, 1, "
            "2, ..."
        )
        return best, [Doubt("no_calendar", message)]

    def _misfit(self, times: Times, pairs: Array) -> tuple[float, int, float]:
        """Return the key by which calendars are ranked, the best first.

        If most dates are on the calendar, it is the share of those that are not, plus
        the share of consecutive dates that are not one period apart. Other calendars
        come last: by the gaps that they miscount, and then by how far they miss.
        """
        periods, misses = self._locate(times)
        gaps, off = periods[pairs[1]] - periods[pairs[0]], np.mean(misses > 0)
        uneven = np.count_nonzero(gaps != 1) / max(1, len(gaps))
        dates = self._dates(self._values(times))
        length = offsets.mean_length(dates.min(), self.step)
        miscounted = np.sum(
            gaps != np.rint((dates[pairs[1]] - dates[pairs[0]]) / length)
        )
        return off + uneven if off < 0.5 else np.inf, miscounted, misses.sum()

    def _candidates(
        self, times: Times, pairs: Array, given: pd.DateOffset | None
    ) -> list["Calendar"]:
        """Return a calendar for the given offset, or else for each likely one."""
        dates = pd.DatetimeIndex(self._values(times).astype("datetime64[us]"))
        past, nearest = dates - dates.normalize(), dates - dates.round("D")
        rounds = bool(nearest.max() - nearest.min() < past.max() - past.min())
        draft = replace(self, step=pd.offsets.Day(), rounds_to_midnight=rounds)
        gaps = np.asarray((dates[pairs[1]] - dates[pairs[0]]) / pd.Timedelta(1, "us"))
        if given is not None:
            steps = [given]
        elif not (gaps := gaps[gaps > 0]).size:
            steps = [to_offset("MS" if self.kind == "yyyymm" else "D")]
        else:
            usual = _usual(gaps)
            # Long gaps fix the mean, once the short ones have told how to count them.
            short = gaps[np.rint(gaps / usual) == 1].mean()
            mean = gaps.sum() / np.rint(gaps / short).clip(1).sum()
            even = [pd.Timedelta(round(gap), "us") for gap in (usual, mean)]
            days = draft._dates(dates.to_numpy()).unique().sort_values()
            steps = [*offsets.likely_offsets(days, even[0]), *map(to_offset, even)]
        return [draft._by(step, times) for step in steps]

    def _by(self, step: pd.DateOffset, times: Times) -> "Calendar":
        """Return the calendar of this step whose period 0 has the earliest date."""
        # Hours go on evenly when the clocks change; days and opening hours follow them.
        wall_clock = offsets.counts_days(step) or not isinstance(step, pd.offsets.Tick)
        draft = replace(self, step=step, wall_clock=wall_clock)
        earliest = draft._values(times).min(keepdims=True).astype("datetime64[us]")
        day = draft._dates(earliest)
        near = step.rollforward(day[0])
        start = offsets.dates_of(near, step, offsets.periods_of(near, step, day)[0])
        return replace(draft, first=(earliest + (start - day).to_numpy())[0])


def _as_offset(freq: Any) -> pd.DateOffset:
    try:
        offset = to_offset(freq)
    except (TypeError, ValueError):
        offset = None
    if offset is None or offset.n < 1:
        raise ValueError(
            "freq must be a pandas offset that moves forwards, or its name, such as "
            f"'D', 'B', 'W-SUN', 'MS' or 'ME'; got {freq!r}."
        )
    return offset


def _check_span(periods: Array, step: str) -> None:
    if not (span := np.abs(periods).max()) <= MAX_PERIODS:
        raise ValueError(
            f"time reaches {span:,.0f} periods of {step} from the first time in fit; "
            f"the limit is {MAX_PERIODS:,}. Look for a stray time or another unit, or "
            "round the times to a longer period."
        )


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


def _described(name: str, detail: str | None) -> str:
    if name == "dates":
        return "dates with a time zone" if detail else "dates without a time zone"
    if name == "periods":
        return f"periods of frequency {detail!r}"
    return name if name == "numbers" else f"valid {name} codes"
