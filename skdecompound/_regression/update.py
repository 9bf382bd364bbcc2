"""Take further rows into a fitted regression, without a refit.

New entities are admitted and given their units, each new period's factor is read
(`fit.periods`), the hidden factors are filtered on under it (`fit.filtering`), and the
new rows are checked against the shared laws, which stay.

The filter reads a censored total as a bound; the factor and the checks take it at its
predicted mean beyond that. Unlike a fit, an update does not look for launch fills.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from skdecompound._regression.checks import totals as checks
from skdecompound._regression.checks.censoring import always_censored
from skdecompound._regression.checks.refit import REFIT, doubt_about_laws
from skdecompound._regression.fit.filtering import updated
from skdecompound._regression.fit.panel import common_divisors, entity_units
from skdecompound._regression.fit.periods import Freak, updated_factor
from skdecompound._regression.fit.readings import CROWD
from skdecompound._regression.fitted import FittedRegression
from skdecompound._regression.hidden.chain import Histories
from skdecompound._regression.inputs.labels import factorize, named
from skdecompound._regression.inputs.rows import Inputs, Reader
from skdecompound._regression.jumps.base import PseudoRows
from skdecompound._regression.jumps.censored import expected_totals
from skdecompound._regression.predict.rows import NewRows
from skdecompound._sample.table import off_lattice
from skdecompound._utils.doubts import Doubt
from skdecompound._utils.groups import run_starts
from skdecompound._utils.limits import MAX_PERIODS
from skdecompound._utils.typing import TINY, Array, Mapper

_LONGEST_GAP = 12  # periods; a mistyped year leaves more, in months or anything shorter
# As a factor of an entity's sum. After a leap, a filter is behind for half of the rows.
_NOT_FOLLOWED = 2 * checks.FAR_OFF
_WILD_RATIO = 4.0  # a week taken for a month, or another unit, is at least so far off
_CENSORED_STEPS = 4  # of EM for a factor; each leaves the censored share of its error
_LADDER = 256  # size factors at which the mean jump is inverted: a budget of time
_UNDO = "correct it and update the model as it was stored before."


def with_rows(
    old: FittedRegression, inputs: Inputs, mapper: Mapper
) -> tuple[FittedRegression, list[Doubt]]:
    """Return the regression after these rows, and the doubts they raise."""
    new, doubts = old, list[Doubt]()
    if (is_observed := inputs.observed()).any():
        new, doubts = _with_observed(old, inputs.take(is_observed), mapper)
    is_new = inputs.is_open & (old.reader.entities(inputs) < 0)
    doubts += always_censored(inputs.labels, inputs.censored, is_new)
    if not old.reader.calendar:
        return new, doubts
    periods = inputs.periods[inputs.weights > 0]
    next_period = max(old.reader.next_period, int(periods.max()) + 1)
    new = replace(new, reader=replace(new.reader, next_period=next_period))
    return new, [*doubts, *_doubts_about_gap(old, periods)]


def _with_observed(
    old: FittedRegression, inputs: Inputs, mapper: Mapper
) -> tuple[FittedRegression, list[Doubt]]:
    assert old.first is not None
    before = old.rows(inputs)
    before.check_counts()
    new, positions = _admitted(old, inputs, before.entities)
    order = np.lexsort((inputs.periods, positions))
    inputs, predicted = inputs.take(order), before.at(order)
    before, totals, weights = predicted, inputs.totals, inputs.weights
    for _ in range(_CENSORED_STEPS if inputs.censored.any() else 1):
        demand = _demand(before, inputs)
        factor, freak = updated_factor(old.factor, predicted, demand, weights)
        before = replace(old, factor=factor).rows(inputs)
    new = replace(new, factor=factor)
    entities, codes = np.unique(positions[order], return_inverse=True)
    new = _with_units(new, totals * ~inputs.censored, entities, codes, before.units)
    rows = Histories(
        totals / new.units[entities][codes],
        inputs.counts,
        weights,
        codes,
        before.periods * before.states.drifts,
        np.array([np.log(before.counts + TINY), before.log_sizes]),
        inputs.censored,
    )
    found = updated(old.states, old.first, old.jumps, rows, entities, mapper)
    owners = entities[codes]
    after = before._replace(
        states=found.states, entities=owners, units=new.units[owners]
    )
    compared = checks.Compared.of(after, _demand(after, inputs), rows.weights)
    sums = np.array(checks.Sums.of(compared, owners, len(new.units)))
    if old.sums is not None:
        sums[:, : len(old.units)] += _restated(old.sums, before, after, compared)
    new = replace(new, states=found.states, first=found.first, sums=sums)
    return new, [
        *_doubts_about_freak(old.reader, freak),
        *_doubts(new, before, after, compared, inputs.censored),
    ]


def _restated(
    sums: Array, before: NewRows, after: NewRows, rows: checks.Compared
) -> Array:
    """Return the sums of earlier updates, as the new states predict those rows.

    A steady entity's state must explain all its rows. Otherwise one that leapt to and
    fro, after each large total and each zero, would seem to follow them.
    """
    if before.states.drifts:
        return sums
    earlier, n_known = checks.Sums(*sums), sums.shape[1]
    counts, means = (
        (np.bincount(after.entities, new, n_known)[:n_known] + TINY)
        / (np.bincount(after.entities, old, n_known)[:n_known] + TINY)
        for new, old in zip((rows.counts, rows.means), before.means(), strict=True)
    )
    return np.array(
        earlier._replace(means=means * earlier.means, counts=counts * earlier.counts)
    )


def _demand(rows: NewRows, inputs: Inputs) -> Array:
    """Return the totals, with each censored one at its mean under this prediction."""
    if not inputs.censored.any():
        return inputs.totals
    counts, means = rows.means()
    # The size factor that gives each row's mean jump stands for its hidden one.
    ends = rows.log_sizes[:, None] + rows.states.log_sizes[[0, -1]]
    ladder = np.linspace(ends.min(), ends.max(), _LADDER)
    log_sizes = np.interp(
        means / (counts * rows.units + TINY), rows.jumps.mean(ladder), ladder
    )
    predictors = np.array([np.log(counts + TINY), log_sizes])
    in_units = PseudoRows(
        inputs.totals / rows.units,
        inputs.counts,
        predictors,
        inputs.weights,
        inputs.censored,
    )
    return np.where(
        inputs.censored,
        rows.units * expected_totals(rows.jumps, in_units),
        inputs.totals,
    )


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


def _doubts_about_freak(reader: Reader, freak: Freak | None) -> Iterator[Doubt]:
    if freak and not 1 / _WILD_RATIO < freak.ratio < _WILD_RATIO:
        time = reader.times([freak.period])[0]
        yield Doubt(
            "wild_period",
            f"The totals at {time} are {freak.ratio:,.2f} times what was expected of "
            "them all, far beyond the usual shocks. They were taken for one. Check the "
            "new rows' units and exposure. A refit is due if the change lasts.",
            {"time": time, "ratio": freak.ratio},
        )


def _doubts_about_gap(old: FittedRegression, periods: Array) -> list[Doubt]:
    """Speak up if a few rows lie far beyond all others, and so move every plan."""
    reader = old.reader
    seen = np.union1d(periods[periods >= reader.next_period], reader.next_period - 1)
    if not len(gaps := np.flatnonzero(np.diff(seen) > _LONGEST_GAP)):
        return []
    n_late = np.count_nonzero(periods > seen[gaps[-1]])
    if 2 * n_late >= len(old.units):
        return []
    last, late = reader.times(seen[gaps[-1] :][:2])
    message = (
        f"{n_late} row(s) are from {late} on, but no entity has a row between "
        f"{last} and then. Every plan now starts after them. If such a time is "
        f"wrong, {_UNDO}"
    )
    return [Doubt("stray_time", message)]


def _doubts(
    new: FittedRegression,
    before: NewRows,
    after: NewRows,
    rows: checks.Compared,
    censored: Array,
) -> Iterator[Doubt]:
    """Check the shared laws, and that each entity was followed over all updates.

    The sorted rows come as the model predicted them before the update, and after it.
    """
    assert new.sums is not None and new.first is not None
    totals, lattice, labels = rows.totals, new.unit_lattice, new.reader.labels
    sums = checks.Sums(*new.sums)
    missed = sums.misses(_NOT_FOLLOWED)
    missed = missed[np.isin(missed, after.entities)]
    if doubt := doubt_about_laws(before, after, totals):
        yield doubt
    else:
        # A sum that is off in a period with a shock is that shock.
        factor = new.factor
        shaken = factor.periods[factor.process.shock + factor.excesses > 0]
        is_shaken = np.isin(after.periods, shaken) & (before.entities >= 0)
        # Nor do a few entities that leapt, and whose filters lag, speak for the rest.
        lagging = sums.misses(checks.FAR_OFF)
        apart = lagging if len(lagging) < CROWD else missed
        others = rows.without(np.isin(after.entities, apart) | is_shaken)
        yield from checks.doubts_about_sum(others, checks.FAR_OFF, REFIT)
    has_other_sign = before.jumps.law.sign_of_totals * totals < 0
    is_split = (
        off_lattice(totals * ~censored / after.units / lattice) if lattice else False
    )
    if len(odd := np.flatnonzero(has_other_sign | is_split)):
        row = odd[0]
        name = named(labels, after.entities[row])
        rule = f"in multiples of {after.units[row] * lattice:.6g}"
        rule = "of one sign" if has_other_sign[row] else rule
        yield Doubt(
            "impossible_total",
            f"{len(odd)} new total(s) cannot occur in the model, such as "
            f"{totals[row]:.6g} for {name}, where it has only totals {rule}. "
            f"If such a total is right, a refit is due. If not, {_UNDO}",
        )
    # Without hidden sizes, a box that the model does not know of passes for orders.
    boxes = entity_units(*new.divisors[:, after.entities])
    if len(new.first) == 1 and len(late := np.flatnonzero(boxes > after.units)):
        yield Doubt(
            "late_box",
            f"A refit is due: the totals of {named(labels, after.entities[late[0]])} "
            f"have turned out to be multiples of {boxes[late[0]] * lattice:.6g}, which "
            "its first rows did not show. Its quantiles are too narrow.",
        )
    yield from checks.doubts_about_entities(sums, missed, labels)
