"""Turn X into a matrix of numbers, with an indicator for each level of a category."""

import decimal
import numbers
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from skdecompound._regression.inputs import new_values
from skdecompound._regression.inputs.curves import Curve
from skdecompound._regression.inputs.directions import read_directions, stand_ins
from skdecompound._regression.inputs.labels import (
    factorize,
    matched,
)
from skdecompound._regression.inputs.spelling import (
    warn_of_dates_as_text,
    warn_of_numbers_as_text,
    warn_of_variants,
)
from skdecompound._regression.inputs.tables import (
    NAMES_SHOWN,
    Roles,
    as_table,
    column_at,
    column_names,
    position_of,
    role_positions,
    value_types,
)
from skdecompound._utils.columns import TIME_TYPES, check_finite, example_of_text
from skdecompound._utils.limits import MAX_COLUMNS
from skdecompound._utils.typing import Array

Mask = Array | bool  # one for each row, or one for all

_NUMBER_TYPES = (numbers.Number, decimal.Decimal, np.bool_)
_SMALL = 2**20  # entries: a dense matrix of 8 MB
_SPARSE_SHARE = 0.2  # of entries non-zero; CSR then takes under a third of the memory


@dataclass
class Encoding:
    """How the columns of X become features, one for each coefficient.

    Attributes
    ----------
    names : list of str
        The coefficients' names, in the order of X's columns: ``age``, ``area[B]``.
    columns : list of str
        The names of all X's columns.
    starts : dict of int to int
        The first coefficient of each column that is a feature, by its position in X.
    levels : dict of int to ndarray
        The levels of each column that is a category; None, for missing, comes last.
    parses_text : bool
        Whether a DataFrame's text such as "1.5" is a number.
    fills : dict of int to float, or None without curves
        What stands for a missing number in each column: the training mean. If fit saw
        any, an indicator of them follows the column's first coefficient.
    curves : dict of int to tuple
        The fields of each column's `Curve`. All bends come last, in this order.
    ranges : dict of int to pair of float
        The lowest and the highest training value of each curve.
    lone_rows : dict of int to pair of int
        How many training rows had a level of their own, and how many there were.
    directions : dict of int to int
        1 or -1, for each column in which the price is monotone.
    stand_ins : dict of int to pair of ndarrays
        For each category among those; see the function of that name.
    """

    names: list[str]
    columns: list[str]
    starts: dict[int, int]
    levels: dict[int, Array]
    parses_text: bool = False
    fills: dict[int, float] | None = None
    curves: dict[int, tuple[Any, ...]] = field(default_factory=dict)
    ranges: dict[int, tuple[float, float]] = field(default_factory=dict)
    lone_rows: dict[int, tuple[int, int]] = field(default_factory=dict)
    directions: dict[int, int] = field(default_factory=dict)
    stand_ins: dict[int, tuple[Array, Array]] = field(default_factory=dict)

    @classmethod
    def learn(
        cls,
        X: Any,
        roles: Roles,
        weights: Array | None = None,
        curves: Any = None,
        monotonic_cst: Any = None,
    ) -> "Encoding":
        """Find the categories' levels and the curves, in the rows that have weight."""
        kept = None if weights is None else weights > 0
        table = None if X is None else as_table(X)
        taken = list(role_positions(table, roles).values())
        if table is None:
            read_directions(monotonic_cst, None, [], {})
            return cls.numeric([])
        check_rows(table, None if kept is None else len(kept))
        _check_width(table.shape[1] - len(taken))
        columns = column_names(table)
        categories = {
            j: column if kept is None else column[kept]
            for j in range(len(columns) if isinstance(table, pd.DataFrame) else 0)
            if j not in taken and _is_category(column := column_at(table, j))
        }
        seen = {j: column.drop_duplicates() for j, column in categories.items()}
        for j, values in seen.items():
            _warn_of_typing(values, f"Column {columns[j]!r} of X")
        widths = {columns[j]: len(values) for j, values in seen.items()}
        extra = sum(len(values) - 1 for values in seen.values())
        _check_width(len(columns) - len(taken) + extra, widths)

        numbers = [j for j in range(len(columns)) if j not in taken and j not in seen]
        curved = _curved(curves, table, numbers)
        encoding = cls([], columns, {}, {}, fills=None if curves is None else {})
        encoding.directions = read_directions(monotonic_cst, table, taken, seen)
        for j, name in enumerate(columns):
            if j not in taken:
                encoding.starts[j] = len(encoding.names)
                if j in seen:
                    encoding.levels[j], texts = _levels_and_texts(seen[j], name)
                    encoding.names += [f"{name}[{text}]" for text in texts]
                    is_lone = ~categories[j].duplicated(keep=False)
                    encoding.lone_rows[j] = int(is_lone.sum()), len(is_lone)
                    if j in encoding.directions and seen[j].notna().any():
                        encoding.stand_ins[j] = stand_ins(seen[j])
                else:
                    encoding.names.append(name)
                    encoding._learn_number(table, j, weights, j in curved)
        for j, (_, _, means, _) in encoding.curves.items():
            encoding.names += [f"{columns[j]}~{k}" for k in range(1, len(means))]
        _check_width(len(encoding.names), widths)
        return encoding

    def _learn_number(
        self, table: Any, j: int, weights: Array | None, bends: bool
    ) -> None:
        """With curves, find what stands for a missing value, and any curve."""
        if self.fills is None:
            return
        parses_text = not isinstance(table, pd.DataFrame)
        values = self._values(column_at(table, j), j, parses_text)
        weights = np.ones(len(values)) if weights is None else weights
        if np.isnan(values[weights > 0]).any():
            self.names.append(f"{self.columns[j]}[nan]")
        given = (weights > 0) & ~np.isnan(values)
        values, weights = values[given], weights[given]
        self.fills[j] = float(values @ weights / (weights.sum() or 1.0))
        if bends and (curve := Curve.learn(values, weights, j in self.directions)):
            self.curves[j] = tuple(curve)
            self.ranges[j] = float(values.min()), float(values.max())

    @classmethod
    def numeric(cls, names: list[str]) -> "Encoding":
        """Return the reading in which every column is a number."""
        names = [str(name) for name in names]
        return cls(names, names.copy(), {j: j for j in range(len(names))}, {}, True)

    def as_fields(self) -> dict[str, Any]:
        return dict(vars(self))

    @property
    def categories(self) -> list[Array]:
        """The indices of each category's coefficients."""
        return [self.starts[j] + np.arange(len(v)) for j, v in self.levels.items()]

    @property
    def bends(self) -> dict[int, Array]:
        """The indices of each curve's bends."""
        counts = {j: len(Curve(*own).means) - 1 for j, own in self.curves.items()}
        found, start = {}, len(self.names) - sum(counts.values())
        for j, count in counts.items():
            found[j], start = start + np.arange(count), start + count
        return found

    @property
    def curve_terms(self) -> dict[int, Array]:
        """The indices of each curve's line and bends."""
        return {j: np.append(self.starts[j], own) for j, own in self.bends.items()}

    def rises(self) -> Array:
        """Return changes of the features that must not lower the price, as rows."""
        found = [np.empty((0, len(self.names)))]
        for j, direction in self.directions.items():
            if j in self.levels:
                n_levels = sum(level is not None for level in self.levels[j])
                own, values = self._coefficients(j)[:n_levels], np.eye(n_levels)
            else:
                at = Curve(*self.curves[j]).knots if j in self.curves else [0.0, 1.0]
                own, values = self.of_column(j, pd.Series(at))
            found.append(np.zeros((len(values[1:]), len(self.names))))
            found[-1][:, own] = direction * np.diff(values, axis=0)
        return np.vstack(found)

    def has_missing(self, j: int) -> bool:
        """Say whether a column of numbers has a level for missing ones."""
        following = self.names[self.starts[j] + 1 :][:1]
        return self.fills is not None and following == [f"{self.columns[j]}[nan]"]

    def _coefficients(self, j: int) -> Array:
        width = len(self.levels[j]) if j in self.levels else 1 + self.has_missing(j)
        straight = self.starts[j] + np.arange(width)
        return np.append(straight, self.bends[j]) if j in self.curves else straight

    def position(self, feature: Any) -> int:
        """Return a feature's column of X, from its name or position."""
        j = self.columns.index(feature) if feature in self.columns else feature
        is_position = isinstance(j, int | np.integer) and not isinstance(j, bool)
        if not (is_position and j in self.starts):
            some = [self.columns[j] for j in self.starts][:NAMES_SHOWN]
            raise ValueError(
                f"feature must be the name or position of one such as {some}, got "
                f"{feature!r}."
            )
        return int(j)

    def of_column(self, j: int, column: pd.Series) -> tuple[Array, Array]:
        """Return a column's coefficients (k,), and its features at values (n, k)."""
        own = self._coefficients(j)
        matrix = np.zeros((len(column), len(own)))
        for rows, places, values in self._column_entries(
            j, column, self.parses_text, False
        ):
            matrix[rows, own.searchsorted(places)] = values
        return own, matrix

    def transform(
        self, X: Any, n_rows: int | None = None, *, is_new: Mask = False
    ) -> Any:
        """Return floats of shape (n, len(names)), dense or CSR; they may be X itself.

        ``n_rows``, if given, is the number of rows that X must have, or that None has.
        Where a row ``is_new``, values for which the fit has no price are warned of.
        """
        if X is None:
            if self.columns:
                raise ValueError(
                    f"X is None, but the model was fitted on {len(self.columns)} "
                    "column(s). Pass them, for predict_ahead as a plan."
                )
            return np.empty((n_rows or 0, 0))
        table = as_table(X)
        check_rows(table, n_rows)
        if table.shape[1] != len(self.columns):
            raise ValueError(
                f"X has {table.shape[1]} features, but the model is expecting "
                f"{len(self.columns)} features as input. Pass the columns used in fit."
            )
        matrix = None if self.levels or self.fills else self._all_at_once(table)
        return self._column_by_column(table, is_new) if matrix is None else matrix

    def _all_at_once(self, table: Any) -> Any:
        """Return the features if they are finite numbers already, or else None."""
        is_frame = isinstance(table, pd.DataFrame)
        if len(self.starts) < len(self.columns):
            table = (table.iloc if is_frame else table)[:, list(self.starts)]
        dtypes = set(table.dtypes) if is_frame else {table.dtype}
        if not all(isinstance(d, np.dtype) and d.kind in "fiub" for d in dtypes):
            return None
        matrix = table.to_numpy(float) if is_frame else table.astype(float, copy=False)
        values = matrix.data if sparse.issparse(matrix) else matrix
        with np.errstate(over="ignore", invalid="ignore"):
            return matrix if np.isfinite(values.sum()) else None

    def _column_by_column(self, table: Any, is_new: Mask) -> Any:
        n, width = shape = table.shape[0], len(self.names)
        per_row = len(self.starts) + sum(map(len, self.bends.values()))
        is_sparse = n * width > _SMALL and per_row <= _SPARSE_SHARE * width
        if is_sparse or sparse.issparse(table):
            rows, places, values = zip(*self._entries(table, is_new), strict=True)
            at = np.concatenate(rows), np.concatenate(places)
            return sparse.csr_array((np.concatenate(values), at), shape=shape)
        matrix = np.zeros(shape, order="F")
        for row, place, value in self._entries(table, is_new):
            matrix[row, place] = value
        return matrix

    def _entries(
        self, table: Any, is_new: Mask
    ) -> Iterator[tuple[Array, Array, Array]]:
        """Yield the rows, coefficients and values of each column's non-zeros."""
        parses_text = self.parses_text or not isinstance(table, pd.DataFrame)
        for j in self.starts:
            yield from self._column_entries(j, column_at(table, j), parses_text, is_new)

    def _column_entries(
        self, j: int, column: pd.Series, parses_text: bool, is_new: Mask
    ) -> Iterator[tuple[Array, Array, Array]]:
        if j in self.levels:
            codes = self._codes(column, j, is_new)
            rows = np.flatnonzero(codes >= 0)
            yield rows, self.starts[j] + codes[rows], np.ones(len(rows))
            return
        values = self._values(column, j, parses_text)
        if j in self.ranges:
            low, high = self.ranges[j]
            new_values.warn_if_far(
                np.where(is_new, values, low), low, high, self._name(j)
            )
        is_missing = np.isnan(values)
        values[is_missing] = (self.fills or {}).get(j, 0.0)
        features = [values]
        if j in self.curves:  # whose columns are zero on average, as a missing value is
            features = list(Curve(*self.curves[j]).columns(values).T * ~is_missing)
        features[1:1] = [1.0 * is_missing] * self.has_missing(j)
        for place, own in zip(self._coefficients(j), features, strict=True):
            rows = np.flatnonzero(own)
            yield rows, np.full(len(rows), place), own[rows]

    def _values(self, column: pd.Series, j: int, parses_text: bool) -> Array:
        return _numbers(column, self._name(j), parses_text, self.fills is not None)

    def _codes(self, column: pd.Series, j: int, is_new: Mask) -> Array:
        """Return each row's level, or -1 if fit did not see it."""
        levels, lone_rows = self.levels[j], self.lone_rows[j]
        labels, places = self.stand_ins.get(j, (levels, np.arange(len(levels))))
        codes, why = matched(labels, column, self._name(j))
        codes = np.append(places, -1)[codes]
        if len(levels) and levels[-1] is None:
            codes[column.isna().to_numpy()] = len(levels) - 1
        unknown = column[codes < 0]
        why += new_values.other_bins(unknown.dropna(), levels, self._name(j))
        if why or new_values.are_too_many((codes < 0) & is_new, *lone_rows):
            new_values.warn_of_levels(unknown, len(column), self._name(j), why)
        return codes

    def _name(self, j: int) -> str:
        return f"Column {self.columns[j]!r} of X"


def _curved(curves: Any, table: Any, numbers: list[int]) -> list[int]:
    """Return the positions of the columns that ``curves`` asks for."""
    if curves is None or (isinstance(curves, str) and curves == "auto"):
        return [] if curves is None else numbers
    if isinstance(curves, str) or not np.iterable(curves):
        raise ValueError(
            f"curves must be None, 'auto' or a list of columns, got {curves!r}."
        )
    found = []
    for key in curves:
        found.append(position_of(table, f"{key!r} in curves", key))
        if found[-1] not in numbers:
            raise ValueError(
                f"{key!r} in curves is a category, or stands for exposure, entity or "
                "time. Only a feature that holds numbers can have a curve."
            )
    return found


def check_rows(table: Any, n_rows: int | None) -> None:
    if n_rows not in (None, table.shape[0]):
        raise ValueError(
            f"X and y have inconsistent numbers of samples: {table.shape[0]} and "
            f"{n_rows}. Pass one total for each row."
        )


def _check_width(count: int, widths: dict[str, int] | None = None) -> None:
    if count <= MAX_COLUMNS:
        return
    widest = ""
    if widths:
        name = max(widths, key=widths.__getitem__)
        widest = f" Its widest column is {name!r}, with {widths[name]:,} levels."
    raise ValueError(
        f"X needs {count:,} coefficients; the limit is {MAX_COLUMNS:,}.{widest} Merge "
        "rare levels, encode a wide category with TargetEncoder, or, if it is an id, "
        "pass it as entity or name it in entity_column. A curve takes up to 15."
    )


def _is_categorical(column: pd.Series) -> bool:
    return column.dtype.type is pd.CategoricalDtype.type  # pyarrow's dictionaries too


def _is_category(column: pd.Series) -> bool:
    types = value_types(column)
    if any(issubclass(cls, TIME_TYPES) for cls in types):
        return False  # to be refused, as what is neither
    return not (types and all(issubclass(cls, _NUMBER_TYPES) for cls in types))


def _warn_of_typing(distinct: pd.Series, name: str) -> None:
    levels = distinct.dropna().tolist()
    warn_of_variants(levels, name)
    if not _is_categorical(distinct):
        warn_of_numbers_as_text(levels, name)
        warn_of_dates_as_text(levels, name)


def _levels_and_texts(distinct: pd.Series, name: str) -> tuple[Array, list[str]]:
    """Return the levels in their order, with None last if any value is missing."""
    given = distinct.dropna()
    if isinstance(given.dtype, pd.CategoricalDtype):
        ordered = list(given.sort_values())
    else:
        try:
            ordered = sorted(given)
        except TypeError:
            ordered = sorted(given, key=str)
    values = np.fromiter(ordered, object, len(ordered))
    codes, levels = factorize(values, f"Column {name!r} of X")
    texts = [str(ordered[i]) for i in np.unique(codes, return_index=True)[1]]
    if len(given) < len(distinct):
        return np.append(levels, np.array([None])), [*texts, "nan"]
    return levels, texts


def _numbers(
    column: pd.Series, name: str, parses_text: bool, allows_missing: bool
) -> Array:
    column = column.astype(object) if _is_categorical(column) else column
    types = value_types(column) if column.notna().any() else set()
    if any(issubclass(cls, TIME_TYPES) for cls in types):
        raise ValueError(
            f"{name} holds dates, periods or durations, which are not features. Derive "
            "numbers or categories, such as .dt.year, .dt.month_name() or .dt.days, or "
            "name the column in time_column if it is the rows' time."
        )
    if any(issubclass(cls, complex | np.complexfloating) for cls in types):
        raise ValueError(f"Complex data not supported: {name} must hold real numbers.")
    if not parses_text and any(issubclass(cls, str | bytes) for cls in types):
        raise ValueError(
            f"{name} holds text, but held numbers in fit. Correct cells such as "
            f"{example_of_text(column)!r}, and convert it with pd.to_numeric."
        )
    values, is_given = np.full(len(column), np.nan), column.notna().to_numpy()
    try:
        values[is_given] = column[is_given].to_numpy().astype(float)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"{name} must hold numbers, but {error}. Encode categories first, with "
            "OneHotEncoder in a ColumnTransformer, or fit on a DataFrame, whose text "
            "columns are read as categories."
        ) from error
    remedy = (
        " Drop those rows, fill them with SimpleImputer, make it a category, or set "
        "curves."
    )
    check_finite(np.where(np.isnan(values) & allows_missing, 0, values), name, remedy)
    return values
