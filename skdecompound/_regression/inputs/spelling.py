"""Warn of text that was probably meant otherwise than it was typed.

Nothing is corrected, since "a" and "A" can be two levels, and "12" a code.
"""

import contextlib
import datetime
import re
import unicodedata
from collections.abc import Iterator
from typing import Any

from skdecompound._utils.doubts import Doubt, warn

_INTERVAL = re.compile(r"([(\[])(.+), (.+)([)\]])")
_INVISIBLE = re.compile("[\\s\x00-\x1f\u00ad\u200b-\u200f\u2060\ufeff]")
_NUMBER = re.compile(r"[-+\u2212$€£¥\s]*[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?[$€£¥%]?\s*")
_CODE = re.compile(r"0\d+")
_DATE = re.compile(r"(\d{4}([-/.]\d\d?){2}|(\d\d?[-/.]){2}\d{4})([ T].*)?")
_FEW_LEVELS = 10  # so few numbers lose little as a category, and often are one
_SHOWN = 3  # examples in a message
_REMEDY = "as with .str.normalize('NFKC').str.strip().str.casefold()"


def warn_of_variants(labels: list[Any], name: str) -> None:
    """Warn if some of these distinct labels are spellings of one."""
    if not any(isinstance(label, str | tuple) for label in labels):
        return
    spellings: dict[Any, list[Any]] = {}
    for label in labels:
        spellings.setdefault(_folded(label), []).append(label)
    if groups := [group for group in spellings.values() if len(group) > 1]:
        examples = "; ".join(map(_listed, groups[:_SHOWN]))
        message = (
            f"{name} has {len(groups)} set(s) of labels that differ only in case, "
            f"spaces, Unicode form or type, such as {examples}. Each is fitted apart. "
            f"If they are the same, spell them alike, {_REMEDY}."
        )
        warn(Doubt("variants_of_labels", message))


def _unknown_variants(known: list[Any], unknown: list[Any], name: str) -> Iterator[str]:
    """Speak up if some unknown labels are other spellings of known ones."""
    if not any(isinstance(label, str | tuple) for label in unknown):
        return
    spelling = {_folded(label): label for label in known}
    if pairs := [
        [label, spelling[folded]]
        for label in unknown
        if (folded := _folded(label)) in spelling
    ]:
        examples = "; ".join(_listed(pair, " for ") for pair in pairs[:_SHOWN])
        yield (
            f"{name} has {len(pairs)} label(s) that differ only in case, spaces or "
            f"Unicode form from those seen in fit, such as {examples}. They count as "
            "unknown, and get the average. Spell them as in fit."
        )


def warn_of_numbers_as_text(levels: list[Any], name: str) -> None:
    """Warn if the distinct values of a column of text are mostly numbers.

    Whole numbers alone are taken for codes, and so are any with a leading zero.
    """
    texts = [str(level) for level in levels]
    strays = [t for t in texts if not _NUMBER.fullmatch(t) or _DATE.fullmatch(t)]
    n_numbers = len(texts) - len(strays)
    if n_numbers <= max(_FEW_LEVELS, len(strays)) or any(map(_CODE.fullmatch, texts)):
        return
    if strays:
        cause = f"holds numbers, but also the text {_listed(strays[:_SHOWN])}"
        remedy = (
            "Correct those cells, or make them missing with "
            "pd.to_numeric(..., errors='coerce')"
        )
    elif written := [text for text in texts if not text.strip().isdigit()]:
        cause = f"holds numbers written as text, such as {written[0]!r}"
        remedy = (
            "Convert it with pd.to_numeric, after removing any units, or read the file "
            "with the right decimal= and thousands="
        )
    else:
        return
    message = (
        f"{name} {cause}, so it is fitted as a category of {len(texts):,} levels. "
        f"{remedy}. If it is a category, say so with astype('category')."
    )
    warn(Doubt("numbers_as_text", message))


def warn_of_dates_as_text(levels: list[Any], name: str) -> None:
    """Warn if the distinct values of a column of text are mostly dates."""
    dates = [level for level in levels if _DATE.fullmatch(str(level))]
    if len(dates) > max(_FEW_LEVELS, len(levels) - len(dates)):
        message = (
            f"{name} holds dates written as text, such as {dates[0]!r}, so it is "
            f"fitted as a category of {len(levels):,} levels. Convert it with "
            "pd.to_datetime, and name it in time_column or derive features from it. If "
            "it is a category, say so with astype('category')."
        )
        warn(Doubt("dates_as_text", message))


def _folded(label: Any) -> Any:
    """Return what is left of a label without its case, spaces, form and type."""
    if isinstance(label, tuple):
        return tuple(map(_folded, label))
    return _INVISIBLE.sub("", unicodedata.normalize("NFKC", str(label)).casefold())


def _listed(labels: list[Any], separator: str = ", ") -> str:
    """Quote the labels, with escapes if two of them would look the same."""
    quoted = list(map(repr, labels))
    if len({unicodedata.normalize("NFKC", text) for text in quoted}) < len(quoted):
        quoted = list(map(ascii, labels))
    return separator.join(quoted)


def near_misses(known: list[Any], unknown: list[Any], name: str) -> Iterator[str]:
    """Name the unknown labels that were probably meant for known ones."""
    if twins := _of_other_types(known, unknown):
        label, meant = next(iter(twins.items()))
        yield (
            f"{name} has {len(twins)} label(s) that differ only in type from those "
            f"seen in fit, such as {label!r} for {meant!r}. They count as unknown, and "
            "get the average. Convert them to the type used in fit, with astype."
        )
    others = [label for label in unknown if label not in twins]
    yield from _unknown_variants(known, others, name)
    lengths = {len(parts_of(label)) for label in known if label is not None}
    odd = [label for label in others if len(parts_of(label)) not in lengths]
    if odd and lengths:
        yield (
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
    return [type(part) for part in parts_of(label)]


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


def parts_of(label: Any) -> tuple[Any, ...]:
    return label if isinstance(label, tuple) else (label,)
