"""Keep a fitted regressor in service: take in new rows, without a refit."""

import copy
from collections.abc import Iterator
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from skdecompound._regression.checks.entities import doubts_about_entities
from skdecompound._regression.checks.refit import reason_to_refit
from skdecompound._regression.fit.means import FittedMeans
from skdecompound._regression.fit.panel import common_divisors, entity_units
from skdecompound._regression.fit.update import Updated, updated
from skdecompound._regression.hidden.chain import Histories
from skdecompound._regression.inputs.labels import factorize, named
from skdecompound._regression.inputs.rows import Inputs, observed_rows
from skdecompound._regression.plan import RegressionPlan
from skdecompound._regression.predict.rows import NewRows
from skdecompound._sample.unit import off_lattice
from skdecompound._utils import parameters
from skdecompound._utils.doubts import warn
from skdecompound._utils.limits import MAX_PERIODS
from skdecompound._utils.parallel import single_threaded_blas, ticks, workers
from skdecompound._utils.typing import TINY, Array

_LONGEST_GAP = 12  # periods; a mistyped year leaves more, in months or anything shorter
_UNDO = "correct it and update the model as it was stored before."

Self = TypeVar("Self", bound="RegressionService")


class RegressionService(RegressionPlan):
    """Adds `update`.

    Attributes
    ----------
    _first_state : ndarray of shape (n_sizes, n_rates), or None
        The law of a new entity's first state; None if an earlier release fitted it.
    _unit_lattice : float
        The unit that a new entity's own is a multiple of; zero if it gets none.
    """

    _first_state: Array | None
    _unit_lattice: float
    progress: bool
    rate_: float

    def update(
        self: Self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        entity: Any = None,
        n_jumps: ArrayLike | None = None,
        time: Any = None,
    ) -> Self:
        """Take in further rows, without a refit.

        Known entities' hidden factors move on, and new entities join with their
        history. The effects, the jump law and the laws of the hidden factors stay.

        Parameters
        ----------
        X, y, sample_weight, exposure, entity, n_jumps, time
            As for `fit`. Exposure, entity and time are required if `fit` had them. Each
            row must be later than its entity's last period.

        Returns
        -------
        self
            The model. An error leaves it as it was.

        Warns
        -----
        ReliabilityWarning
            If the new totals suit the shared laws so badly that a refit is due, or if
            the model cannot follow some entity.

        Examples
        --------
        >>> import numpy as np
        >>> from skdecompound import DecompoundingRegressor
        >>> item, week = np.indices((50, 20)).reshape(2, -1)
        >>> sold = np.random.default_rng(0).poisson(0.5 + item / 10)
        >>> model = DecompoundingRegressor().fit(None, sold, entity=item, time=week)
        >>> model = model.update(None, [4, 5, 4, 6], entity=99, time=[17, 18, 19, 20])
        >>> model.predict(None, entity=[99]).round()
        array([4.])
        """
        check_is_fitted(self)
        if self._first_state is None:
            raise ValueError(
                "This model was fitted by a release before 0.4.0, which did not keep "
                "all that update needs. Refit it once, on all its rows."
            )
        if not self.rate_:
            raise ValueError(
                "This model was fitted to totals without any jump, so it has no laws "
                "to hold. Refit it, on all its rows."
            )
        totals = self._read_totals(y)
        inputs = self._read_inputs(X, exposure, entity, time, len(totals))
        self._require_as_in_fit(inputs)
        kept, weights, counts = observed_rows(
            totals, sample_weight, self._spans(inputs), n_jumps
        )
        shows_progress = parameters.flag("progress", self.progress)
        inputs, draft = inputs.take(kept), copy.copy(self)
        before = self._rows(inputs)
        before.check_counts()
        positions = draft._admit(inputs, before.entities)
        order = np.lexsort((inputs.periods, positions))
        before, own = before.at(order), np.flatnonzero(kept)[order]
        entities, codes = np.unique(positions[order], return_inverse=True)
        units = draft._count_in_units(totals[own], entities, codes, before.units)
        rows = Histories(
            totals[own] / units,
            counts[own],
            weights[own],
            codes,
            before.periods * before.states.drifts,
            np.array([np.log(before.counts + TINY), before.log_sizes]),
        )
        with single_threaded_blas(), ticks(shows_progress, " chunks filtered") as tick:
            mapper, first = workers(self.n_jobs, tick), self._first_state
            found = updated(before.states, first, before.jumps, rows, entities, mapper)
            doubts = list(draft._doubts(before, rows, entities, found))
        for doubt in doubts + self._doubts_about_gap(inputs.periods):
            warn(doubt)
        draft._state_fields, draft._first_state = found.states.as_fields(), found.first
        self.__dict__.update(vars(draft))
        return self

    def _require_as_in_fit(self, inputs: Inputs) -> None:
        self._require_exposure(inputs.exposures)
        is_one_series = self._is_one_series()
        if is_one_series and inputs.labels is not None:
            raise ValueError(
                "This model was fitted to one series, so update takes no entity. Leave "
                "it out, or refit with entities."
            )
        if inputs.labels is None and not is_one_series:
            raise ValueError(
                "update moves entities on, so it needs each row's entity: pass "
                "entity=. To change the effects or the jump law, refit."
            )
        if self._calendar_fields and not inputs.has_times:
            raise ValueError(
                "This model was fitted with time, so update needs time= too."
            )

    def _admit(self, inputs: Inputs, known: Array) -> Array:
        """Add the new labels and the last periods; return each row's entity."""
        entities, positions, is_new = dict(self._entities), known.copy(), known < 0
        if inputs.labels is not None and is_new.any():
            codes, labels = factorize(inputs.labels[is_new])
            positions[is_new], old = len(entities["units"]) + codes, entities["labels"]
            is_alike = not len(old) or old.dtype.kind == labels.dtype.kind
            entities["labels"] = np.concatenate(
                [old, labels][not len(old) :], dtype=None if is_alike else object
            )
        if self._calendar_fields:
            lasts = np.full(
                max(positions.max() + 1, len(entities["units"])), -MAX_PERIODS - 1
            )
            lasts[: len(entities["units"])] = entities["last_periods"]
            if len(stale := np.flatnonzero(inputs.periods <= lasts[positions])):
                row = stale[0]
                given, last = self._times([inputs.periods[row], lasts[positions[row]]])
                raise ValueError(
                    f"{len(stale)} row(s) are not after their entity's last period, "
                    f"such as that of {named(inputs.labels, row)} at {given}; the "
                    f"model has it up to {last}. Pass each period once. To correct the "
                    "past, refit."
                )
            np.maximum.at(lasts, positions, inputs.periods)
            entities["last_periods"], self._next_period = lasts, int(lasts.max()) + 1
        self._entities = entities
        return positions

    def _count_in_units(
        self, totals: Array, entities: Array, codes: Array, predicted: Array
    ) -> Array:
        """Give new entities their units; return each sorted row's.

        A new entity gets the unit that its totals show. Failing that, it gets the one
        ``predicted`` for its first row, if its totals allow it and some entity has it.
        """
        units, lattice = self._entities["units"], self._unit_lattice
        is_new, found = entities >= len(units), np.ones(len(entities))
        record = np.pad(self._entities["divisors"], ((0, 0), (0, is_new.sum())))
        if lattice:
            seen = common_divisors(totals, codes, lattice)
            record[0, entities] = np.gcd(record[0, entities], seen[0])
            record[1, entities] += seen[1]
            found = entity_units(*seen)
            predicted = predicted[np.diff(codes, prepend=-1) > 0]
            is_likely = (seen[0] % predicted == 0) & np.isin(predicted, units)
            found = np.where(is_likely & (found == 1), predicted, found)
        units = np.append(units, found[is_new])
        self._entities = self._entities | {"units": units, "divisors": record}
        return units[entities][codes]

    def _doubts_about_gap(self, periods: Array) -> list[str]:
        """Speak up if a few rows lie far beyond all others, and so move every plan."""
        if not self._calendar_fields:
            return []
        seen = np.union1d(periods[periods >= self._next_period], self._next_period - 1)
        if not len(gaps := np.flatnonzero(np.diff(seen) > _LONGEST_GAP)):
            return []
        n_late = np.count_nonzero(periods > seen[gaps[-1]])
        if 2 * n_late >= len(self._entities["units"]):
            return []
        last, late = self._times(seen[gaps[-1] :][:2])
        return [
            f"{n_late} row(s) are from {late} on, but no entity has a row between "
            f"{last} and then. Every plan now starts after them. If such a time is "
            f"wrong, {_UNDO}"
        ]

    def _doubts(
        self, before: NewRows, rows: Histories, entities: Array, found: Updated
    ) -> Iterator[str]:
        """Check the shared laws, and that each entity was followed.

        ``before`` has the sorted rows, as the model predicted them before the update.
        """
        units, labels = self._entities["units"][entities], self._entities["labels"]
        labels = labels[entities] if len(labels) else labels
        after = before._replace(
            states=found.states,
            entities=entities[rows.entities],
            units=units[rows.entities],
        )
        totals, lattice = rows.totals * after.units, self._unit_lattice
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
        boxes = entity_units(*self._entities["divisors"][:, entities])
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
