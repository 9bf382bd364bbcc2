"""Take further rows into a fitted regression, without a refit.

New entities are admitted and given their units, the hidden factors are filtered on
(`fit.update`), and the new rows are checked against the shared laws, which stay.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from skdecompound._regression.checks.entities import doubts_about_entities
from skdecompound._regression.checks.refit import reason_to_refit
from skdecompound._regression.fit.means import FittedMeans
from skdecompound._regression.fit.panel import common_divisors, entity_units
from skdecompound._regression.fit.update import Updated, updated
from skdecompound._regression.fitted import FittedRegression
from skdecompound._regression.hidden.chain import Histories
from skdecompound._regression.inputs.labels import factorize, named
from skdecompound._regression.inputs.rows import Inputs, Reader
from skdecompound._regression.predict.rows import NewRows
from skdecompound._sample.table import off_lattice
from skdecompound._utils.groups import run_starts
from skdecompound._utils.limits import MAX_PERIODS
from skdecompound._utils.typing import TINY, Array, Mapper

_LONGEST_GAP = 12  # periods; a mistyped year leaves more, in months or anything shorter
_UNDO = "correct it and update the model as it was stored before."


def with_rows(
    old: FittedRegression, inputs: Inputs, mapper: Mapper
) -> tuple[FittedRegression, list[str]]:
    """Return the regression after these rows, and the doubts they raise."""
    new, doubts = old, list[str]()
    if (is_observed := inputs.observed()).any():
        new, doubts = _with_observed(old, inputs.take(is_observed), mapper)
    if not old.reader.calendar:
        return new, doubts
    periods = inputs.periods[inputs.weights > 0]
    next_period = max(old.reader.next_period, int(periods.max()) + 1)
    new = replace(new, reader=replace(new.reader, next_period=next_period))
    return new, [*doubts, *_doubts_about_gap(old, periods)]


def _with_observed(
    old: FittedRegression, inputs: Inputs, mapper: Mapper
) -> tuple[FittedRegression, list[str]]:
    assert old.first is not None
    before = old.rows(inputs)
    before.check_counts()
    new, positions = _admitted(old, inputs, before.entities)
    order = np.lexsort((inputs.periods, positions))
    before, totals = before.at(order), inputs.totals[order]
    entities, codes = np.unique(positions[order], return_inverse=True)
    new = _with_units(new, totals, entities, codes, before.units)
    rows = Histories(
        totals / new.units[entities][codes],
        inputs.counts[order],
        inputs.weights[order],
        codes,
        before.periods * before.states.drifts,
        np.array([np.log(before.counts + TINY), before.log_sizes]),
    )
    found = updated(old.states, old.first, old.jumps, rows, entities, mapper)
    new = replace(new, states=found.states, first=found.first)
    return new, list(_doubts(new, before, rows, entities, found))


def require_as_in_fit(reader: Reader, inputs: Inputs) -> None:
    if reader.is_one_series and inputs.labels is not None:
        raise ValueError(
            "This model was fitted to one series, so update takes no entity. Leave "
            "it out, or refit with entities."
        )
    if inputs.labels is None and not reader.is_one_series:
        raise ValueError(
            "update moves entities on, so it needs each row's entity: pass "
            "entity=. To change the effects or the jump law, refit."
        )
    if reader.calendar and "time" not in inputs.given:
        raise ValueError("This model was fitted with time, so update needs time= too.")


def _admitted(
    fitted: FittedRegression, inputs: Inputs, known: Array
) -> tuple[FittedRegression, Array]:
    """Add the new labels and the last periods; also return each row's entity."""
    reader, lasts = fitted.reader, fitted.last_periods
    positions, is_new = known.copy(), known < 0
    if inputs.labels is not None and is_new.any():
        codes, labels = factorize(inputs.labels[is_new])
        positions[is_new], old = len(fitted.units) + codes, reader.labels
        is_alike = not len(old) or old.dtype.kind == labels.dtype.kind
        labels = np.concatenate(
            [old, labels][not len(old) :], dtype=None if is_alike else object
        )
        reader = replace(reader, labels=labels)
    if lasts is not None:
        n_new = max(positions.max() + 1 - len(lasts), 0)
        lasts = np.append(lasts, np.full(n_new, -MAX_PERIODS - 1))
        if len(stale := np.flatnonzero(inputs.periods <= lasts[positions])):
            row = stale[0]
            given, last = reader.times([inputs.periods[row], lasts[positions[row]]])
            raise ValueError(
                f"{len(stale)} row(s) are not after their entity's last period, such "
                f"as that of {named(inputs.labels, row)} at {given}; the model has it "
                f"up to {last}. Pass each period once. To correct the past, refit."
            )
        np.maximum.at(lasts, positions, inputs.periods)
    return replace(fitted, reader=reader, last_periods=lasts), positions


def _with_units(
    fitted: FittedRegression,
    totals: Array,
    entities: Array,
    codes: Array,
    predicted: Array,
) -> FittedRegression:
    """Give new entities their units, from their sorted rows.

    A new entity gets the unit that its totals show. Failing that, it gets the one
    ``predicted`` for its first row, if its totals allow it and some entity has it.
    """
    units, lattice = fitted.units, fitted.unit_lattice
    is_new, found = entities >= len(units), np.ones(len(entities))
    record = np.pad(fitted.divisors, ((0, 0), (0, is_new.sum())))
    if lattice:
        seen = common_divisors(totals, codes, lattice)
        record[0, entities] = np.gcd(record[0, entities], seen[0])
        record[1, entities] += seen[1]
        found = entity_units(*seen)
        predicted = predicted[run_starts(codes)]
        is_likely = (seen[0] % predicted == 0) & np.isin(predicted, units)
        found = np.where(is_likely & (found == 1), predicted, found)
    return replace(fitted, units=np.append(units, found[is_new]), divisors=record)


def _doubts_about_gap(old: FittedRegression, periods: Array) -> list[str]:
    """Speak up if a few rows lie far beyond all others, and so move every plan."""
    if not (reader := old.reader).calendar:
        return []
    seen = np.union1d(periods[periods >= reader.next_period], reader.next_period - 1)
    if not len(gaps := np.flatnonzero(np.diff(seen) > _LONGEST_GAP)):
        return []
    n_late = np.count_nonzero(periods > seen[gaps[-1]])
    if 2 * n_late >= len(old.units):
        return []
    last, late = reader.times(seen[gaps[-1] :][:2])
    return [
        f"{n_late} row(s) are from {late} on, but no entity has a row between "
        f"{last} and then. Every plan now starts after them. If such a time is "
        f"wrong, {_UNDO}"
    ]


def _doubts(
    new: FittedRegression,
    before: NewRows,
    rows: Histories,
    entities: Array,
    found: Updated,
) -> Iterator[str]:
    """Check the shared laws, and that each entity was followed.

    ``before`` has the sorted rows, as the model predicted them before the update.
    """
    units, labels = new.units[entities], new.reader.labels
    labels = labels[entities] if len(labels) else labels
    after = before._replace(
        states=found.states,
        entities=entities[rows.entities],
        units=units[rows.entities],
    )
    totals, lattice = rows.totals * after.units, new.unit_lattice
    if reason := reason_to_refit(before, after, totals):
        yield (
            f"A refit is due: {reason}. Check the new rows' units and exposure; if "
            "they are right, the shared laws no longer hold."
        )
    has_other_sign = before.jumps.law.sign_of_totals * totals < 0
    is_split = off_lattice(rows.totals / lattice) if lattice else False
    if len(odd := np.flatnonzero(has_other_sign | is_split)):
        row = odd[0]
        name = named(labels, rows.entities[row])
        rule = f"multiples of {after.units[row] * lattice:.6g}"
        rule = "of one sign" if has_other_sign[row] else rule
        yield (
            f"{len(odd)} new total(s) cannot occur in the model, such as "
            f"{totals[row]:.6g} for {name}, whose totals were all {rule}. If "
            f"such a total is right, a refit is due. If not, {_UNDO}"
        )
    # Without hidden sizes, a box that the model does not know of passes for orders.
    boxes = entity_units(*new.divisors[:, entities])
    if len(found.first) == 1 and len(late := np.flatnonzero(boxes > units)):
        yield (
            f"A refit is due: the totals of {named(labels, late[0])} have turned "
            f"out to be multiples of {boxes[late[0]] * lattice:.6g}, which its "
            "first rows did not show. Its quantiles are too narrow."
        )
    means = FittedMeans.given(before.jumps, rows.predictors, found.moments)
    yield from doubts_about_entities(
        before.jumps, rows.entities, rows.totals, means, units, labels
    )
