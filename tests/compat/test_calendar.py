"""Calendars that were stored as a step on a scale count the same periods."""

import numpy as np
import pandas as pd
import pytest

from skdecompound._compat.calendar import from_scales

STEPS = np.arange(100)


@pytest.mark.parametrize(
    ("freq", "scale", "step", "more"),
    [
        ("h", "seconds", 3600.0, {}),
        ("D", "seconds", 86_400.0, {}),
        ("2W", "seconds", 14 * 86_400.0, {}),
        ("B", "weekdays", 1.0, {}),
        ("MS", "months", 1, {}),
        ("QE", "months", 3, {"month_ends": True}),
        (pd.DateOffset(months=1), "months", 1, {}),
        ("SMS", "months", 0.5, {"days_of_month": (15, 1)}),
        ("SME", "months", 0.5, {"days_of_month": (15, 31)}),
    ],
)
def test_stored_calendars_give_their_dates(freq, scale, step, more):
    time = pd.date_range("2020-01-10", periods=len(STEPS), freq=freq)
    fields = {"kind": "dates", "detail": None, "first": time.to_numpy()[0]}
    fields |= {"scale": scale, "step": step, "wall_clock": True, "month_ends": False}
    calendar = from_scales(fields | more)
    np.testing.assert_array_equal(calendar.periods(time, len(time)), STEPS)
    assert (calendar.as_given(STEPS) == time).all()
