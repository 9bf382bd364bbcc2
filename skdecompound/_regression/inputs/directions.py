"""Read ``monotonic_cst``: in which columns the price must rise, or fall."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from skdecompound._regression.inputs.labels import factorize
from skdecompound._regression.inputs.tables import column_names, position_of
from skdecompound._utils import parameters
from skdecompound._utils.typing import Array


def read_directions(
    given: Any, table: Any, taken: list[int], categories: dict[int, pd.Series]
) -> dict[int, int]:
    """Return 1 or -1 by position in X; the ``taken`` columns are no features."""
    if given is None:
        return {}
    if table is None:
        parameters.refuse("monotonic_cst", given, "None, since X is None")
    if not isinstance(given, Mapping | pd.Series):
        if np.ndim(given) != 1 or len(given) != table.shape[1]:
            wanted = f"a dict, or one value for each of X's {table.shape[1]} column(s)"
            parameters.refuse("monotonic_cst", given, wanted)
        given = dict(enumerate(given))
    found: dict[int, int] = {}
    for key, value in given.items():
        j = position_of(table, f"{key!r} in monotonic_cst", key)
        name = f"monotonic_cst for the column {column_names(table)[j]!r}"
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if not (is_number and value in (1, -1, 0)):
            parameters.refuse(name, value, "1, -1 or 0")
        if found.setdefault(j, int(value)) != value:
            raise ValueError(f"{name} is given twice. Keep one of the two.")
        if value and j in taken:
            parameters.refuse(name, value, "0, since that column is no feature")
        if value and j in categories and not _is_ordered(categories[j].dtype):
            raise ValueError(
                f"{name} cannot be met, since it is an unordered category. Give its "
                "levels an order, with pd.Categorical(..., categories, ordered=True)."
            )
    return {j: direction for j, direction in found.items() if direction}


def _is_ordered(dtype: Any) -> bool:
    return isinstance(dtype, pd.IntervalDtype) or getattr(dtype, "ordered", False)


def stand_ins(column: pd.Series) -> tuple[Array, Array]:
    """Return all the declared levels, and the seen level that prices each.

    That is the last one up to it, or else the first. The average might break the order.
    """
    declared = column.astype("category").cat.categories
    codes = (declared.isin(column).cumsum() - 1).clip(0)
    return factorize(np.fromiter(declared, object, len(declared)))[1], codes
