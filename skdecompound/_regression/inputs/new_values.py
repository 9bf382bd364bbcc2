"""Warn of values in new rows for which a fit has no price of their own.

A wide category always brings a few new levels. Good and Turing estimate their share by
that of the n training rows whose level is in no other row. If there were s such rows,
and k of m new ones have an unknown level, then by chance

    k ~ Binomial(k + s, m / (m + n)).

A larger k says that levels were respelled, or that these rows are of another book.
"""

from collections import Counter

import numpy as np
import pandas as pd
from scipy import special

from skdecompound._regression.inputs.labels import factorize
from skdecompound._utils.doubts import Doubt, warn
from skdecompound._utils.typing import Array

_LEVEL = 0.01  # how often rows like those of the fit are warned of
_SHOWN = 5  # levels in a message


def are_too_many(is_unknown: Array, n_lone: int, n_rows: int) -> bool:
    k, m = int(is_unknown.sum()), len(is_unknown)
    return bool(k and special.bdtrc(k - 1, k + n_lone, m / (m + n_rows)) < _LEVEL)


def warn_of_levels(unknown: pd.Series, n_rows: int, name: str, why: list[str]) -> None:
    """Name the commonest unknown levels; ``why`` has what is known of the cause."""
    counts = Counter(unknown.astype(object).where(unknown.notna(), None))
    shown = [level for level, _ in counts.most_common(_SHOWN)]
    remedy = "Spell them as in fit, or refit with rows that have them."
    message = (
        f"{name} has {len(counts):,} level(s) that fit did not see, such as "
        f"{shown}, in {len(unknown):,} of {n_rows:,} row(s) "
        f"({100 * len(unknown) / n_rows:.3g}%). Those are priced as average. "
        + " ".join(why or [remedy])
    )
    warn(Doubt("unknown_levels", message))


def other_bins(unknown: pd.Series, levels: Array, name: str) -> list[str]:
    """Speak up if unknown intervals overlap the known ones."""
    if not len(unknown) or not isinstance(first := unknown.iloc[0], pd.Interval):
        return []
    _, bins = factorize(unknown)
    old = [level[1:3] for level in levels if isinstance(level, tuple)]
    if not any(new[1] < right and left < new[2] for new in bins for left, right in old):
        return []
    return [
        f"{name} is cut at other edges than in fit, as in {first}. Pass pd.cut the "
        "same list of edges both times."
    ]


def warn_if_far(values: Array, low: float, high: float, name: str) -> None:
    """Warn of values further from a curve's training range than that range is long."""
    excess = np.nan_to_num(np.maximum(low - values, values - high))
    if n_far := np.count_nonzero(excess > high - low):
        message = (
            f"{name} has {n_far:,} value(s) far beyond its range in fit, from "
            f"{low:.6g} to {high:.6g}, such as {values[excess.argmax()]:.6g}. Its "
            "curve is flat there, so they get the price at the nearest end. Check the "
            "units and codes; if the trend should go on, leave the column out of "
            "curves."
        )
        warn(Doubt("beyond_curve", message))
