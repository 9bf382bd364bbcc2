"""Keep a fitted regressor in service: take in new rows, and say when to refit."""

import copy
from collections.abc import Iterator
from itertools import starmap
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse, special, stats
from sklearn.utils.validation import check_is_fitted

from skdecompound._binning.lattice import off_lattice
from skdecompound._estimators._regression_inputs import Inputs, observed_rows
from skdecompound._estimators._regression_plan import RegressionPlan, named
from skdecompound._hidden.entities import LEAST_SHARE, EntityStates
from skdecompound._hidden.occasions import Histories
from skdecompound._inputs import parameters
from skdecompound._inputs.labels import factorize
from skdecompound._limits import MAX_PERIODS
from skdecompound._prediction.quantiles import row_quantiles
from skdecompound._prediction.rows import NewRows
from skdecompound._progress import ticks
from skdecompound._regression.entity_doubts import doubts_about_entities
from skdecompound._regression.means import FittedMeans
from skdecompound._regression.panel import entity_units
from skdecompound._regression.update import Updated, updated
from skdecompound._threads import single_threaded_blas
from skdecompound._typing import TINY, Array
from skdecompound._warnings import warn
from skdecompound._workers import workers

Self = TypeVar("Self", bound="RegressionService")

_CHECKED_ROWS = 1000  # a budget of time, for each check of the shared laws
# A refit is due if a test at 0.1% shows that new totals pass these quantiles more often
# than normal errors half again as wide as predicted would. Seasons alone do less.
_TAILS, _TOLERATED_WIDTH, _LEVEL = np.array([0.05, 0.005]), 1.5, 0.001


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
        rows = Histories(
            totals[own] / draft._count_in_units(totals[own], entities, codes),
            counts[own],
            weights[own],
            codes,
            before.periods * before.states.drifts,
            np.array([np.log(before.counts + TINY), before.log_sizes]),
        )
        with single_threaded_blas(), ticks(shows_progress, " chunks filtered") as tick:
            mapper, first = workers(self.n_jobs, tick), self._first_state
            found = updated(before.states, first, before.jumps, rows, entities, mapper)
            for doubt in draft._doubts(before, rows, entities, found):
                warn(doubt)
        draft._state_fields, draft._first_state = found.states.as_fields(), found.first
        self.__dict__.update(vars(draft))
        return self

    def _require_as_in_fit(self, inputs: Inputs) -> None:
        self._require_exposure(inputs.exposures)
        is_one_series = self._calendar_fields and not len(self._entities["labels"])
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

    def _count_in_units(self, totals: Array, entities: Array, codes: Array) -> Array:
        """Give new entities their units; return each sorted row's."""
        units, lattice = self._entities["units"], self._unit_lattice
        found = (
            entity_units(totals, codes, lattice) if lattice else np.ones(len(entities))
        )
        units = np.append(units, found[entities >= len(units)])
        self._entities = self._entities | {"units": units}
        own = units[entities][codes]
        odd = np.flatnonzero((own > 1) & off_lattice(totals / own / (lattice or 1)))
        if len(odd):
            row, labels = odd[0], self._entities["labels"]
            name = named(labels if len(labels) else None, entities[codes[row]])
            warn(
                f"The totals of {name} were all multiples of {own[row] * lattice:.6g}, "
                f"but a new one is {totals[row]:.6g}. It is still counted in that "
                "unit, as are any others like it, so a refit is due."
            )
        return own

    def _doubts(
        self, before: NewRows, rows: Histories, entities: Array, found: Updated
    ) -> Iterator[str]:
        """Check the shared laws, and that each entity was followed.

        ``before`` has the sorted rows, as the model predicted them before the update.
        """
        units, labels = self._entities["units"][entities], self._entities["labels"]
        totals = rows.totals * units[rows.entities]
        is_first = np.diff(rows.entities, prepend=-1) > 0
        own = _evenly(np.flatnonzero(is_first))
        doubts = [*_doubts_about_shared_laws(before.take(own), totals[own])]
        if not (doubts or is_first.all()):
            own = _evenly(np.flatnonzero(~is_first))
            after = before._replace(
                states=found.states,
                entities=entities[rows.entities],
                units=units[rows.entities],
            )
            after = _given_earlier_rows(after.take(own))
            doubts += _doubts_about_shared_laws(after, totals[own])
        yield from doubts
        means = FittedMeans.given(before.jumps, rows.predictors, found.moments)
        labels = labels[entities] if len(labels) else labels
        yield from doubts_about_entities(
            before.jumps, rows.entities, rows.totals, means, units, labels
        )


def _given_earlier_rows(rows: NewRows) -> NewRows:
    """Give each row the state that the updated model had a period earlier, moved on."""
    states = rows.states
    if states.transition is None:
        return rows
    laws = states.at(rows.entities, rows.periods - 1)
    shares = (laws.shares @ states.transition).reshape(len(laws.shares), -1)
    last = sparse.csr_array(shares * (shares > LEAST_SHARE))
    states = EntityStates(states.rates, states.log_sizes, states.population, last)
    return rows._replace(states=states, entities=laws.groups)


def _doubts_about_shared_laws(rows: NewRows, totals: Array) -> Iterator[str]:
    """Count the totals beyond their predicted quantiles, and test each count."""
    tolerated = special.ndtr(special.ndtri(_TAILS) / _TOLERATED_WIDTH)
    if tolerated.min() ** len(totals) > _LEVEL:  # too few for any count to tell
        return
    bounds = row_quantiles(rows, np.append(_TAILS, 1 - _TAILS), starmap)
    lows, highs = np.split(bounds.T, 2)
    n_beyond = np.count_nonzero([totals < lows, totals > highs], axis=2)
    chances = stats.binom.sf(n_beyond - 1, len(totals), tolerated)
    if chances.min() < _LEVEL:
        side, tail = np.unravel_index(chances.argmin(), chances.shape)
        yield (
            f"A refit is due: {n_beyond[side, tail] / len(totals):.0%} of the new "
            f"totals lie {('below', 'above')[side]} the bound that the model expected "
            f"{_TAILS[tail]:.1%} to pass. Check the new rows' units and exposure; if "
            "they are right, the shared laws no longer hold."
        )


def _evenly(rows: Array) -> Array:
    return rows[:: -(-len(rows) // _CHECKED_ROWS)]
