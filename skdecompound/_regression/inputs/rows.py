"""The one reader of a regressor's rows, for `fit` and for every other method.

A method hands over X and its other arguments by name, as ``given``. Those in `ROLES`
may be columns of X instead. `_checked` turns each argument into an array, and the
`Reader` turns X into features and times into periods, as it learned to in `fit`.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.validation import column_or_1d

from skdecompound._regression.checks.censoring import always_censored
from skdecompound._regression.fit.design import Design
from skdecompound._regression.fit.panel import Panel
from skdecompound._regression.inputs.features import Encoding, check_rows
from skdecompound._regression.inputs.labels import (
    as_labels,
    factorize,
    look_up,
    wrap_single_label,
)
from skdecompound._regression.inputs.spelling import warn_of_variants
from skdecompound._regression.inputs.tables import Roles, as_table, role_columns
from skdecompound._regression.inputs.time_kinds import read_times
from skdecompound._regression.inputs.times import Calendar
from skdecompound._utils.columns import as_counts, as_exposure, as_vector, as_weights
from skdecompound._utils.doubts import Doubt
from skdecompound._utils.intervals import as_censored
from skdecompound._utils.typing import Array

ROLES = "exposure", "entity", "time", "censored"  # each may be a column


class Inputs(NamedTuple):
    """Checked rows; the arrays have the shape (n_rows,).

    Attributes
    ----------
    given : frozenset of str
        The roles that were given, as arguments or as columns.
    features : ndarray or csr_array of shape (n_rows, n_coefficients)
    periods, exposures, totals, weights, counts, censored : ndarray
        What was not given is the next period, one time step, zero, one, NaN and False.
    labels : ndarray or None
    """

    given: frozenset[str]
    features: Any
    periods: Array
    exposures: Array
    labels: Array | None
    totals: Array
    weights: Array
    counts: Array
    censored: Array

    def take(self, rows: Array) -> "Inputs":
        columns: list[Any] = [None if own is None else own[rows] for own in self[1:]]
        return Inputs(self.given, *columns)

    def observed(self) -> Array:
        """Mark the rows that tell something.

        The others have no weight, no exposure, or a total of at least zero.
        """
        has_jumps = (self.totals != 0) | (self.counts > 0)
        is_impossible = (self.exposures == 0) & (self.weights > 0) & has_jumps
        if len(rows := np.flatnonzero(is_impossible)):
            raise ValueError(
                f"{len(rows)} row(s) have jumps but zero exposure, such as row "
                f"{rows[0]} (counted from 0) with a total of "
                f"{self.totals[rows[0]]:.6g}. Give each a positive time span, or drop "
                "it."
            )
        is_empty = self.censored & (self.totals == 0)
        return self.is_open & ~is_empty

    @property
    def is_open(self) -> Array:
        """Whether each row has both weight and exposure."""
        return (self.weights > 0) & (self.exposures > 0)


@dataclass(frozen=True, eq=False)
class Reader:
    """What a fit learned of the user's columns, labels and times.

    Attributes
    ----------
    roles : dict
        The column of X that stands for each role, or None.
    labels : ndarray of shape (n_entities,)
        Of the known entities. One series has no label.
    next_period : int
        The one after the last that the model has seen.
    """

    roles: Roles
    encoding: Encoding
    calendar: Calendar | None
    time_step: float
    labels: Array
    next_period: int

    def as_fields(self) -> dict[str, Any]:
        calendar = self.calendar and self.calendar.as_fields()
        return vars(self) | {
            "encoding": self.encoding.as_fields(),
            "calendar": calendar,
        }

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> "Reader":
        calendar = fields["calendar"] and Calendar(**fields["calendar"])
        encoding = Encoding(**fields["encoding"])
        fields = fields | {"encoding": encoding, "calendar": calendar}
        return cls(**fields)

    @property
    def is_one_series(self) -> bool:
        """Whether the fit had times but no labels: all rows are of one entity."""
        return self.calendar is not None and not len(self.labels)

    def read(self, X: Any, **given: Any) -> Inputs:
        """Check further rows. An argument takes the place of its column."""
        given["entity"] = wrap_single_label(given.get("entity"), self.labels)
        totals = _totals(given["y"]) if "y" in given else None
        n_rows, encoding = None if totals is None else len(totals), self.encoding
        if X is not None:
            columns = role_columns(X, self.roles).items()
            given |= {role: own for role, own in columns if given.get(role) is None}
            check_rows(X := as_table(X), n_rows)
            n_rows = X.shape[0]
        elif n_rows is None:
            several = (v for v in given.values() if isinstance(v, list) or np.ndim(v))
            n_rows = next(map(len, several), 1)
        if X is None and not encoding.names:  # arguments can stand for all the columns
            encoding = Encoding.numeric([])
        totals = np.zeros(n_rows) if totals is None else totals
        inputs = _checked(given, totals, self.time_step)
        features = encoding.transform(X, n_rows, is_new=inputs.exposures > 0)
        periods = np.full(n_rows, self.next_period)
        if (time := given.get("time")) is not None and self.calendar:
            periods = self.calendar.periods(time, n_rows)
        elif time is not None:  # a steady model is the same at all times
            read_times(time, n_rows)
        return inputs._replace(features=features, periods=periods)

    def blank(self, features: Any) -> Inputs:
        """Return rows of the next period, of which only the features are given."""
        inputs = _checked({}, np.zeros(features.shape[0]), self.time_step)
        periods = inputs.periods + self.next_period
        return inputs._replace(features=features, periods=periods)

    def entities(self, inputs: Inputs) -> Array:
        """Return each row's position among the known entities, or -1."""
        if inputs.labels is not None and len(self.labels):
            return look_up(self.labels, inputs.labels)
        return np.full(len(inputs.periods), 0 if self.is_one_series else -1)

    def distinct_labels(self, entity: Any) -> Array:
        """Return the labels of an argument, each once and in their order."""
        entity = wrap_single_label(entity, self.labels)
        is_one = np.isscalar(entity) or getattr(entity, "ndim", 1) == 0
        return factorize(as_labels(entity, 1 if is_one else len(entity)))[1]

    def times(self, periods: ArrayLike) -> pd.Index:
        """Return the periods as the user gave times; without any, counted from 1."""
        if self.calendar is None:
            return pd.Index(np.add(periods, 1))
        return self.calendar.as_given(periods)


class Training(NamedTuple):
    """The rows that count, sorted by entity and period, in two forms.

    ``inputs`` has them as a prediction takes them, and ``panel`` as a fit does.
    ``positions`` gives the place of each among all the rows that were given.
    """

    reader: Reader
    inputs: Inputs
    panel: Panel
    positions: Array
    doubts: list[Doubt]


def read_training(
    X: Any,
    roles: Roles,
    time_step: float,
    curves: Any,
    monotonic_cst: Any,
    freq: Any,
    **given: Any,
) -> Training:
    """Learn the columns, the labels and the times from the rows that count."""
    totals = _totals(given["y"])
    for role, column in role_columns(X, roles).items():
        if given[role] is not None:
            raise ValueError(
                f"Both {role} and {role}_column were given. Pass only one."
            )
        given[role] = column
    inputs, n_rows = _checked(given, totals, time_step), len(totals)
    kept = np.flatnonzero(is_kept := inputs.observed())
    if inputs.censored.any() and not inputs.totals[is_kept & ~inputs.censored].any():
        raise ValueError(
            "Every row with a jump is censored, so nothing shows how large a jump is. "
            "Some positive totals must be exact; check that censored is not inverted."
        )
    if not len(kept):
        raise ValueError(
            "exposure is zero in every row that has weight. Pass rows with a positive "
            "time span."
        )
    encoding = Encoding.learn(X, roles, inputs.weights * is_kept, curves, monotonic_cst)

    entities, labels, calendar = None, np.empty(0), None
    doubts = [*always_censored(inputs.labels, inputs.censored, inputs.is_open)]
    if inputs.labels is not None:
        entities, labels = _in_order(*factorize(inputs.labels[kept]))
        warn_of_variants(labels.tolist(), "entity")
    if given["time"] is not None:
        entities = np.zeros(len(kept), dtype=int) if entities is None else entities
        # A row that does not count is an entity of its own, and so shows no gap.
        everyone = entities.max() + 1 + np.arange(n_rows)
        everyone[kept] = entities
        calendar, of_times = Calendar.learn(given["time"], everyone, freq)
        doubts += of_times
        inputs = inputs._replace(periods=calendar.periods(given["time"], n_rows))
    elif freq is not None:
        raise ValueError(
            "freq says what the periods of time are, but no time was given. Pass time= "
            "or time_column, or leave freq out."
        )
    order = np.arange(len(kept))
    if entities is not None:
        order = _in_order_of_time(entities, inputs.periods[kept])
        entities = entities[order]
    inputs = inputs._replace(features=encoding.transform(X, n_rows))
    if entities is not None or len(kept) < n_rows:  # or X need not be copied
        inputs = inputs.take(kept[order])

    # If totals are mostly negative, a price rises where its logarithm falls.
    rises = encoding.rises() * np.sign(inputs.weights @ inputs.totals)
    design = Design(
        inputs.features,
        inputs.weights,
        encoding.categories,
        encoding.bends.values(),
        rises,
    )
    rows = (
        inputs.totals,
        inputs.weights,
        inputs.exposures,
        inputs.counts,
        inputs.censored,
    )
    panel = Panel(design, *rows, entities, inputs.periods if calendar else None)
    next_period = int(inputs.periods.max()) + 1 if calendar else 0
    reader = Reader(roles, encoding, calendar, time_step, labels, next_period)
    return Training(reader, inputs, panel, kept[order], doubts)


def _totals(y: Any) -> Array:
    if y is None:
        raise ValueError(
            "DecompoundingRegressor requires y to be passed, but the target y is None. "
            "Pass the totals as y, and the features or None as X."
        )
    totals = as_vector(y, "y")
    if np.ndim(np.asarray(y)) == 2:
        column_or_1d(totals[:, None], warn=True)
    if not len(totals):
        raise ValueError("y has no rows (0 samples). Pass one total for each row.")
    return totals


def _checked(given: dict[str, Any], totals: Array, time_step: float) -> Inputs:
    """Return the rows, still without their features and periods."""
    n_rows = len(totals)
    exposures = as_exposure(given.get("exposure"), n_rows, allow_zero=True)
    weights = as_weights(given.get("sample_weight"), n_rows)
    counts = as_counts(given.get("n_jumps"), totals)
    censored = as_censored(given.get("censored") if "y" in given else None, n_rows)
    censored = np.zeros(n_rows, bool) if censored is None else censored
    if len(rows := np.flatnonzero(censored & (totals < 0))):
        raise ValueError(
            f"{len(rows)} censored row(s) have a negative total, such as row {rows[0]} "
            "(counted from 0). Give the amount that was sold, or drop the row."
        )
    return Inputs(
        frozenset(role for role in ROLES if given.get(role) is not None),
        None,
        np.zeros(n_rows, dtype=int),
        np.full(n_rows, time_step) if exposures is None else exposures,
        as_labels(given.get("entity"), n_rows),
        totals,
        np.ones(n_rows) if weights is None else weights,
        # The jumps that were counted in a censored row are not all of them.
        np.where(censored, np.nan, np.nan if counts is None else counts),
        censored,
    )


def _in_order_of_time(entities: Array, periods: Array) -> Array:
    """Return the order of the rows by entity and period.

    A fit reads the scatter of an entity's totals from neighbouring rows. So rows that
    time does not order are shuffled, in case they came sorted by their totals.
    """
    keys = entities * (np.ptp(periods) + 1) + periods
    order = np.argsort(keys, kind="stable")
    if np.diff(keys[order]).all():
        return order
    order = np.random.default_rng(0).permutation(order)
    return order[np.argsort(keys[order], kind="stable")]


def _in_order(codes: Array, labels: Array) -> tuple[Array, Array]:
    """Number the labels in a way that does not depend on the order of the rows."""
    order = np.argsort(labels if labels.dtype != object else [str(v) for v in labels])
    return np.argsort(order)[codes], labels[order]
