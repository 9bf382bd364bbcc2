"""Number the labels of entities or the levels of a category, and find them again."""

import datetime
from collections.abc import Iterable
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from skdecompound._regression.inputs.spelling import near_misses, parts_of
from skdecompound._regression.inputs.tables import as_series
from skdecompound._utils.doubts import Doubt, warn
from skdecompound._utils.typing import Array

_MOST_NAMES = 5  # in a message


def as_labels(entity: Any, n_rows: int) -> Array | None:
    if entity is None:
        return None
    labels = as_series(entity, "entity", "label", n_rows).to_numpy()
    is_missing = pd.isna(labels)
    if len(labels) and isinstance(labels[0], tuple):
        parts = list(map(parts_of, labels))
        owners = np.arange(len(parts)).repeat(list(map(len, parts)))
        is_missing[owners[pd.isna(np.fromiter(chain(*parts), object))]] = True
    if missing := np.count_nonzero(is_missing):
        raise ValueError(
            f"entity has {missing} missing label(s). Give each such row a label of its "
            "own, or drop it."
        )
    return labels


def wrap_single_label(entity: Any, known: Array) -> Any:
    """Return a tuple that is built like the known labels as one label, not several."""
    if not (isinstance(entity, tuple) and _depth(entity) in map(_depth, known)):
        return entity
    return np.fromiter([entity], object, 1).reshape(())


def _depth(label: Any) -> int:
    return 1 + max(map(_depth, label), default=0) if isinstance(label, tuple) else 0


def factorize(labels: Any, name: str = "entity") -> tuple[Array, Array]:
    """Return each row's code, -1 if missing, and the labels in order of appearance.

    These hold only Python's and numpy's types, so they can be stored.
    """
    codes, distinct = _distinct(labels, name)
    if distinct.dtype != object:
        return codes, distinct
    # Labels that pandas tells apart, as a date and its midnight, may now be equal.
    places: dict[Any, int] = {}
    merged = [places.setdefault(label, len(places)) for label in distinct]
    return np.array([*merged, -1])[codes], np.fromiter(places, object, len(places))


def look_up(known: Array, labels: Any, name: str = "entity") -> Array:
    """Return each label's position in ``known``, or -1 if it is not there."""
    positions, messages = matched(known, labels, name)
    for message in messages:
        warn(Doubt("near_miss", message))
    return positions


def matched(known: Array, labels: Any, name: str) -> tuple[Array, list[str]]:
    """Return the positions, and a message for each kind of near miss."""
    codes, distinct = _distinct(labels, name)
    places = {label: at for at, label in enumerate(_plain_array(known).tolist())}
    found = np.array([*(places.get(label, -1) for label in distinct.tolist()), -1])
    unknown = distinct[found[:-1] < 0].tolist()
    return found[codes], list(
        near_misses(list(places), unknown, name) if unknown else ()
    )


def as_given(labels: Array) -> Array:
    """Return stored labels with their intervals as pandas has them."""

    def restored(label: Any) -> Any:
        if not (
            isinstance(label, tuple) and len(label) == 4 and label[0] in ("(", "[")
        ):
            return label
        sides = {"[]": "both", "[)": "left", "(]": "right", "()": "neither"}
        return pd.Interval(label[1], label[2], sides[label[0] + label[3]])

    return (
        np.fromiter(map(restored, labels), object, len(labels))
        if labels.dtype == object
        else labels
    )


def _distinct(labels: Any, name: str) -> tuple[Array, Array]:
    try:
        codes, distinct = pd.factorize(labels)
    except (TypeError, NotImplementedError) as error:
        raise TypeError(
            f"{name} holds values that can't serve as labels ({error}). Use text, "
            "numbers or tuples of them."
        ) from error
    return codes, _plain_array(np.asarray(distinct))


def _plain_array(labels: Array) -> Array:
    if labels.dtype.kind in "fiubU":
        return labels
    return np.fromiter(map(_plain, labels), object, len(labels))


def _plain(label: Any) -> Any:
    """Return the label in Python's own types, alike from whatever container."""
    if type(label) in (str, int):
        return label
    if isinstance(label, tuple):
        return tuple(map(_plain, label))
    if isinstance(label, pd.Interval):
        opening, closing = "(["[label.closed_left], ")]"[label.closed_right]
        return opening, _plain(label.left), _plain(label.right), closing
    if isinstance(label, pd.Period):
        return str(label)
    if isinstance(label, datetime.date | np.datetime64):
        date = pd.Timestamp(label)
        date = date.tz_convert(datetime.timezone.utc) if date.tz else date
        return date.to_pydatetime(warn=False)
    if isinstance(label, datetime.timedelta | np.timedelta64):
        return pd.Timedelta(label).to_pytimedelta()
    return label.item() if isinstance(label, np.generic) else label


def named(labels: Array | None, position: int | np.integer) -> str:
    """Return the words for one entity in a message; one series has no labels."""
    if labels is None or not len(labels):
        return "the series"
    return f"entity {labels[[int(position)]].tolist()[0]!r}"


def listed(names: Iterable[Any]) -> str:
    """Return the first few names for a message, and how many more there are."""
    names = list(names)
    shown, n_more = ", ".join(map(str, names[:_MOST_NAMES])), len(names) - _MOST_NAMES
    return f"{shown} and {n_more} more" if n_more > 0 else shown
