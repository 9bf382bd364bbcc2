"""How a regressor reads its rows, in `fit` and in every other method."""

from typing import Any, NamedTuple

import numpy as np
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data

from skdecompound._estimators.model import JumpModel
from skdecompound._regression.fit.design import Design
from skdecompound._regression.fit.panel import Panel
from skdecompound._regression.inputs.features import Encoding, role_columns
from skdecompound._regression.inputs.labels import (
    as_labels,
    factorize,
    warn_of_variants,
    wrap_single_label,
)
from skdecompound._regression.inputs.time_kinds import read_times
from skdecompound._regression.inputs.times import Calendar
from skdecompound._utils.columns import as_counts, as_exposure, as_vector, as_weights
from skdecompound._utils.typing import Array

ROLES = "exposure", "entity", "time"


class Inputs(NamedTuple):
    """The checked rows of a prediction; ``exposures`` is None if none was given."""

    features: Any
    exposures: Array | None
    labels: Array | None
    periods: Array
    has_times: bool = True

    def take(self, rows: Array) -> "Inputs":
        return Inputs(
            self.features[rows],
            None if self.exposures is None else self.exposures[rows],
            None if self.labels is None else self.labels[rows],
            self.periods[rows],
            self.has_times,
        )


class Training(NamedTuple):
    """The rows that count; their entities' labels, and the order they came in."""

    panel: Panel
    labels: Array
    positions: Array


class RegressionInputs(JumpModel):
    """Stores what `fit` learned of the columns and the times, as plain dicts."""

    _roles: dict[str, Any]
    _encoding_fields: dict[str, Any]
    _calendar_fields: dict[str, Any] | None
    _next_period: int
    _entities: dict[str, Array]
    curves: Any

    def _read_totals(self, y: Any) -> Array:
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is "
                "None. Pass the totals as y, and the features or None as X."
            )
        totals = as_vector(y, "y")
        if np.ndim(np.asarray(y)) == 2:
            column_or_1d(totals[:, None], warn=True)
        if not len(totals):
            raise ValueError("y has no rows (0 samples). Pass one total for each row.")
        return totals

    def _read_panel(
        self, X: Any, y: Any, sample_weight: Any, n_jumps: Any, given: dict[str, Any]
    ) -> Training:
        """Learn the columns and the times; sort the rows by entity and period."""
        totals = self._read_totals(y)
        n_rows = len(totals)
        self._roles = {role: getattr(self, f"{role}_column") for role in ROLES}
        for role, column in role_columns(X, self._roles).items():
            if given[role] is not None:
                raise ValueError(
                    f"Both {role} and {role}_column were given. Pass only one."
                )
            given[role] = column
        validate_data(self, np.empty((1, 0)) if X is None else X, skip_check_array=True)

        exposures = as_exposure(given["exposure"], n_rows, allow_zero=True)
        self._needs_exposure = exposures is not None
        exposures = np.full(n_rows, self._time_step) if exposures is None else exposures
        kept, weights, counts = observed_rows(totals, sample_weight, exposures, n_jumps)
        own = slice(None) if kept.all() else kept

        encoding = Encoding.learn(X, self._roles, weights * kept, self.curves)
        self._encoding_fields = encoding.as_fields()
        entities, labels = None, np.empty(0)
        if (names := as_labels(given["entity"], n_rows)) is not None:
            entities, labels = _in_order(*factorize(names[own]))
            warn_of_variants(labels.tolist(), "entity")
        periods, self._calendar_fields, self._next_period = None, None, 0
        if given["time"] is not None:
            entities = np.zeros(kept.sum(), dtype=int) if entities is None else entities
            # A row that does not count is an entity of its own, and so shows no gap.
            everyone = entities.max() + 1 + np.arange(n_rows)
            everyone[own] = entities
            calendar = Calendar.learn(given["time"], everyone)
            periods = calendar.periods(given["time"], n_rows)[own]
            self._calendar_fields, self._next_period = (
                calendar.as_fields(),
                int(periods.max()) + 1,
            )
        positions = np.arange(kept.sum())
        if entities is not None:
            order = _in_order_of_time(entities, periods)
            entities = entities[order]
            periods = None if periods is None else periods[order]
            own, positions = np.flatnonzero(kept)[order], order
        features = encoding.transform(X, n_rows)[own]
        design = Design(
            features, weights[own], encoding.categories, encoding.bends.values()
        )
        rows = totals[own], weights[own], exposures[own], counts[own]
        return Training(Panel(design, *rows, entities, periods), labels, positions)

    def _read_labels(self, entity: Any) -> Array | None:
        """Return the distinct labels of an argument, in their order."""
        if entity is None:
            return None
        entity = wrap_single_label(entity, self._entities["labels"])
        is_one = np.isscalar(entity) or getattr(entity, "ndim", 1) == 0
        return factorize(as_labels(entity, 1 if is_one else len(entity)))[1]

    def _spans(self, inputs: Inputs) -> Array:
        """Return the rows' exposures; without any, each is one time step."""
        spans = np.full(len(inputs.periods), self._time_step)
        return spans if inputs.exposures is None else inputs.exposures

    def _read_inputs(
        self, X: Any, exposure: Any, entity: Any, time: Any, n_rows: int | None = None
    ) -> Inputs:
        """Check the rows of a prediction. An argument takes the place of its column."""
        check_is_fitted(self)
        entity = wrap_single_label(entity, self._entities["labels"])
        given = dict(zip(ROLES, (exposure, entity, time), strict=True))
        if X is not None:
            columns = role_columns(X, self._roles)
            validate_data(self, X, reset=False, skip_check_array=True)
            given |= {role: own for role, own in columns.items() if given[role] is None}
        elif n_rows is None:
            n_rows = next((len(v) for v in given.values() if np.ndim(v)), 1)
        encoding = Encoding(**self._encoding_fields)
        # Without features, the arguments can stand for all the columns.
        encoding = (
            Encoding.numeric([]) if X is None and not encoding.names else encoding
        )
        features = encoding.transform(X, n_rows)
        periods = np.full(n_rows := features.shape[0], self._next_period)
        if given["time"] is not None and self._calendar_fields:
            periods = Calendar(**self._calendar_fields).periods(given["time"], n_rows)
        elif given["time"] is not None:  # a steady model is the same at all times
            read_times(given["time"], n_rows)
        exposures = as_exposure(given["exposure"], n_rows, allow_zero=True)
        labels = as_labels(given["entity"], n_rows)
        return Inputs(features, exposures, labels, periods, given["time"] is not None)


def observed_rows(
    totals: Array, sample_weight: Any, exposures: Array, n_jumps: Any
) -> tuple[Array, Array, Array]:
    """Mark the rows that count, and return all rows' weights and counts."""
    weights, counts = as_weights(sample_weight, len(totals)), as_counts(n_jumps, totals)
    weights = np.ones(len(totals)) if weights is None else weights
    counts = np.full(len(totals), np.nan) if counts is None else counts
    is_impossible = (exposures == 0) & (weights > 0) & ((totals != 0) | (counts > 0))
    if len(rows := np.flatnonzero(is_impossible)):
        raise ValueError(
            f"{len(rows)} row(s) have jumps but zero exposure, such as row {rows[0]} "
            f"(counted from 0) with a total of {totals[rows[0]]:.6g}. Give each a "
            "positive time span, or drop it."
        )
    kept = (weights > 0) & (exposures > 0)
    if not kept.any():
        raise ValueError(
            "exposure is zero in every row that has weight. Pass rows with a positive "
            "time span."
        )
    return kept, weights, counts


def _in_order_of_time(entities: Array, periods: Array | None) -> Array:
    """Return the order of the rows by entity and period.

    A fit reads the scatter of an entity's totals from neighbouring rows. So rows that
    time does not order are shuffled, in case they came sorted by their totals.
    """
    keys = entities if periods is None else entities * (np.ptp(periods) + 1) + periods
    order = np.argsort(keys, kind="stable")
    if np.diff(keys[order]).all():
        return order
    order = np.random.default_rng(0).permutation(order)
    return order[np.argsort(keys[order], kind="stable")]


def _in_order(codes: Array, labels: Array) -> tuple[Array, Array]:
    """Number the labels in a way that does not depend on the order of the rows."""
    order = np.argsort(labels if labels.dtype != object else [str(v) for v in labels])
    return np.argsort(order)[codes], labels[order]
