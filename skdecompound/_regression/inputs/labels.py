"""Number the labels of entities or the levels of a category, and find them again."""

import contextlib
import datetime
import re
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from skdecompound._inputs.spelling import warn_of_unknown_variants
from skdecompound._inputs.tables import as_series
from skdecompound._typing import Array
from skdecompound._warnings import warn

_INTERVAL = re.compile(r"([(\[])(.+), (.+)([)\]])")


def as_labels(entity: Any, n_rows: int) -> Array | None:
    if entity is None:
        return None
    labels = as_series(entity, "entity", "label", n_rows).to_numpy()
    is_missing = pd.isna(labels)
    if len(labels) and isinstance(labels[0], tuple):
        parts = list(map(_parts, labels))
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


def _parts(label: Any) -> tuple[Any, ...]:
    return label if isinstance(label, tuple) else (label,)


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
    codes, distinct = _distinct(labels, name)
    places = {label: at for at, label in enumerate(_plain_array(known).tolist())}
    found = np.array([*(places.get(label, -1) for label in distinct.tolist()), -1])
    if unknown := distinct[found[:-1] < 0].tolist():
        _warn_of_near_misses(list(places), unknown, name)
    return found[codes]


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


def _warn_of_near_misses(known: list[Any], unknown: list[Any], name: str) -> None:
    """Warn of unknown labels that were probably meant for known ones."""
    if twins := _of_other_types(known, unknown):
        label, meant = next(iter(twins.items()))
        warn(
            f"{name} has {len(twins)} label(s) that differ only in type from those "
            f"seen in fit, such as {label!r} for {meant!r}. They count as unknown, and "
            "get the average. Convert them to the type used in fit, with astype."
        )
    others = [label for label in unknown if label not in twins]
    warn_of_unknown_variants(known, others, name)
    lengths = {len(_parts(label)) for label in known if label is not None}
    odd = [label for label in others if len(_parts(label)) not in lengths]
    if odd and lengths:
        warn(
            f"{name} has {len(odd)} label(s) with another number of parts than those "
            f"seen in fit, such as {odd[0]!r} beside {known[0]!r}. They count as "
            "unknown, and get the average. A label of several parts is one tuple."
        )


def _of_other_types(known: list[Any], unknown: list[Any]) -> dict[Any, Any]:
    """Return the known label for each unknown one that differs from it only in type."""
    types = {*map(type, known), *map(type, unknown)}
    if len(types) == 1 and tuple not in types:
        return {}
    meanings = {_parsed(label): label for label in known}
    return {
        label: meanings[meaning]
        for label in unknown
        if (meaning := _parsed(label)) in meanings
        and _types(label) != _types(meanings[meaning])
    }


def _types(label: Any) -> list[type]:
    return [type(part) for part in _parts(label)]


def _parsed(label: Any) -> Any:
    """Return the number, date, boolean or interval that a text spells, if any."""
    if isinstance(label, tuple):
        return tuple(map(_parsed, label))
    if isinstance(label, bytes):
        label = label.decode(errors="replace")
    if not isinstance(label, str):
        return label
    if interval := _INTERVAL.fullmatch(label):
        return _parsed(interval.groups())
    for parse in (int, float, datetime.datetime.fromisoformat):
        with contextlib.suppress(ValueError):
            return parse(label)
    return {"true": True, "false": False}.get(label.lower(), label)


def named(labels: Array | None, position: int | np.integer) -> str:
    """Return the words for one entity in a message; one series has no labels."""
    if labels is None or not len(labels):
        return "the series"
    return f"entity {labels[[int(position)]].tolist()[0]!r}"
