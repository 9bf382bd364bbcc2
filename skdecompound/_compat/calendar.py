"""Convert the calendars of releases 0.3.0 and 0.4.0, which had no pandas offsets.

They had a step on a scale of numbers, seconds, weekdays or months, and did not record
whether the training dates kept to it. So a converted calendar refuses no date.
"""

from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from skdecompound._regression.inputs.offsets import MONTH
from skdecompound._regression.inputs.times import Calendar


def from_scales(fields: dict[str, Any] | None) -> Calendar | None:
    if not fields:
        return None
    kind, detail, first = fields["kind"], fields["detail"], fields["first"]
    if fields["scale"] == "numbers":
        return Calendar(kind, detail, first, fields["step"])
    first = np.datetime64(first, "us")
    offset = _offset(fields, pd.Timestamp(first))
    return Calendar(kind, detail, first, offset, wall_clock=fields["wall_clock"])


def _offset(fields: dict[str, Any], first: pd.Timestamp) -> pd.DateOffset:
    step, days = fields["step"], sorted(fields.get("days_of_month", ()))
    if fields["scale"] == "seconds":
        return to_offset(pd.Timedelta(round(step * 1e6), "us"))
    if fields["scale"] == "weekdays":
        return to_offset("B")
    if days:
        for name, inner in ("SMS", set(days) - {1}), ("SME", set(days) - {31}):
            if len(inner) == 1 and 1 < min(inner) < 28:
                offset = to_offset(f"{name}-{min(inner)}")
                if offset.is_on_offset(first):
                    return offset
        return to_offset((step * MONTH).round("us"))
    if fields["month_ends"] or first.day == 1:
        return to_offset(f"{step:.0f}{'ME' if fields['month_ends'] else 'MS'}")
    return pd.DateOffset(round(step), months=1, day=first.day)
