"""A table of each entity's coming periods, under a plan."""

from typing import Any

import numpy as np
import pandas as pd

from skdecompound._regression.inputs.labels import as_given, factorize, look_up, named
from skdecompound._regression.inputs.rows import Inputs, Reader
from skdecompound._regression.predict.row_totals import row_quantiles
from skdecompound._regression.predict.rows import NewRows, running_sums
from skdecompound._utils.typing import Array, Mapper


def planned_rows(
    reader: Reader, plan: Inputs | None, entity: Any, n_periods: int
) -> tuple[Inputs, pd.MultiIndex]:
    """Return a row for each entity and coming period, and the index of those."""
    labels = None if entity is None else reader.distinct_labels(entity)
    if labels is not None and not len(labels):
        raise ValueError("entity is empty. Pass some labels, or None for all.")
    if plan is None:
        labels = reader.labels if labels is None else labels
        each = reader.read(None, entity=labels if len(labels) else None)
        rows, steps = np.indices((len(each.periods), n_periods)).reshape(2, -1)
        inputs = each.take(rows)._replace(periods=reader.next_period + steps)
    else:
        inputs, labels = _rows_of_plan(reader, plan, labels, n_periods)
    names = [
        own if isinstance(own := reader.roles.get(role), str) else role
        for role in ("entity", "time")
    ]
    entities = pd.Index(as_given(labels) if len(labels) else [0], tupleize_cols=False)
    times = reader.times(reader.next_period + np.arange(n_periods))
    return inputs, pd.MultiIndex.from_product([entities, times], names=names)


def _rows_of_plan(
    reader: Reader, plan: Inputs, wanted: Array | None, n_periods: int
) -> tuple[Inputs, Array]:
    """Return the rows by entity and then by period, and the entities' labels."""
    if "time" not in plan.given or (plan.labels is None and len(reader.labels)):
        raise ValueError(
            "A plan must say whose each row is, and when. Fit with entity_column "
            "and time_column, and give X those columns."
        )
    codes, labels = np.zeros(len(plan.periods), int), np.zeros(1, int)
    if plan.labels is not None:
        labels = factorize(plan.labels)[1] if wanted is None else wanted
        codes = look_up(labels, plan.labels)
    steps = plan.periods - reader.next_period
    used = np.flatnonzero((codes >= 0) & (steps < n_periods))
    if (steps[used] < 0).any():
        row = used[steps[used].argmin()]
        given, first = reader.times([plan.periods[row], reader.next_period])
        raise ValueError(
            f"The plan has a row for {named(plan.labels, row)} at {given}, but "
            f"the first period to come is {first}. Drop the past, or use predict "
            "for it."
        )
    cells = codes[used] * n_periods + steps[used]
    n_rows = np.bincount(cells, minlength=len(labels) * n_periods)
    if len(wrong := np.flatnonzero(n_rows != 1)):
        code, step = divmod(wrong[0], n_periods)
        raise ValueError(
            f"The plan has {n_rows[wrong[0]] or 'no'} rows for "
            f"{named(None if plan.labels is None else labels, code)} at "
            f"{reader.times([reader.next_period + step])[0]}. Give each entity "
            f"exactly one row for each of the {n_periods} period(s)."
        )
    return plan.take(used[np.argsort(cells)]), labels


def plan_columns(
    rows: NewRows, n_periods: int, levels: Array, cumulative: bool, mapper: Mapper
) -> dict[Any, Array]:
    """Return the means and the quantiles, of each period or of the sums up to it."""
    means = rows.means()[1].reshape(-1, n_periods)
    table = {"mean": (means.cumsum(axis=1) if cumulative else means).ravel()}
    if len(levels):
        rows = running_sums(rows, means) if cumulative else rows
        rows.check_counts()
        found = row_quantiles(rows, levels, mapper)
        table |= dict(zip(levels.tolist(), found.T, strict=True))
    return table
