"""Keep a fitted regressor in service: take in new rows, and plan ahead."""

import copy
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats
from sklearn.utils.validation import check_is_fitted

from skdecompound._binning.lattice import off_lattice
from skdecompound._estimators._regression_inputs import Inputs, observed_rows
from skdecompound._estimators._regression_model import RegressionModel, checked_levels
from skdecompound._hidden.occasions import Histories
from skdecompound._inputs import parameters
from skdecompound._inputs.labels import factorize, look_up
from skdecompound._inputs.times import Calendar
from skdecompound._limits import MAX_PERIODS
from skdecompound._prediction.lead_times import running_sums
from skdecompound._prediction.quantiles import row_quantiles
from skdecompound._prediction.rows import NewRows
from skdecompound._progress import ticks
from skdecompound._regression.panel import entity_units
from skdecompound._regression.update import updated
from skdecompound._threads import single_threaded_blas
from skdecompound._typing import Array
from skdecompound._warnings import warn
from skdecompound._workers import workers

Self = TypeVar("Self", bound="RegressionService")

_CHECKED_ROWS = 1000  # a budget of time, for the check of the shared laws
# New totals may pass a quantile three times as often as they should, as real panels do
# at times, before a test at 0.1% says that a refit is due.
_TAIL, _TOLERATED, _LEVEL = 0.05, 3.0, 0.001


class RegressionService(RegressionModel):
    """Adds `update` and `predict_ahead`.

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
            If the new totals suit the shared laws so badly that a refit is due.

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
        inputs, totals = inputs.take(kept), totals[kept]
        before, draft = self._rows(inputs), copy.copy(self)
        before.check_counts()
        positions = draft._admit(inputs, before.entities)
        order = np.lexsort((inputs.periods, positions))
        positions, periods = positions[order], inputs.periods[order]
        entities, codes = np.unique(positions, return_inverse=True)
        units = draft._count_in_units(totals[order], entities, codes)
        rows = Histories(
            totals[order] / units,
            counts[kept][order],
            weights[kept][order],
            codes,
            periods * before.states.drifts,
            np.array([np.log(before.counts[order]), before.log_sizes[order]]),
        )
        shows_progress = parameters.flag("progress", self.progress)
        with single_threaded_blas(), ticks(shows_progress, " chunks filtered") as tick:
            lasts = order[np.diff(codes, append=-1) != 0]
            self._check_shared_laws(before, totals, lasts)
            states, draft._first_state = updated(
                before.states,
                self._first_state,
                before.jumps,
                rows,
                entities,
                workers(self.n_jobs, tick),
            )
        draft._state_fields = states.as_fields()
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
                    f"such as that of {_named(inputs.labels, row)} at {given}; the "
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
        if lattice and len(
            odd := np.flatnonzero((own > 1) & off_lattice(totals / own / lattice))
        ):
            row, labels = odd[0], self._entities["labels"]
            name = _named(labels if len(labels) else None, entities[codes[row]])
            warn(
                f"The totals of {name} "
                f"were all multiples of {own[row] * lattice:.6g}, but a new one is "
                f"{totals[row]:.6g}. It is still counted in that unit, as are any "
                "others like it, so a refit is due."
            )
        return own

    def _check_shared_laws(self, before: NewRows, totals: Array, rows: Array) -> None:
        """Compare one new total of each entity with its predicted quantiles."""
        rows = rows[:: -(-len(rows) // _CHECKED_ROWS)]
        low, high = row_quantiles(
            before.take(rows), np.array([_TAIL, 1 - _TAIL]), workers(1)
        ).T
        for side, n_beyond in (
            ("below", np.sum(totals[rows] < low)),
            ("above", np.sum(totals[rows] > high)),
        ):
            if stats.binom.sf(n_beyond - 1, len(rows), _TOLERATED * _TAIL) < _LEVEL:
                warn(
                    f"A refit is due: {n_beyond / len(rows):.0%} of the entities' "
                    f"newest totals lie {side} the bound that the model expected "
                    f"{_TAIL:.0%} to pass. Check the new rows' units and exposure; if "
                    "they are right, the shared laws no longer hold."
                )

    def predict_ahead(
        self,
        n_periods: int,
        X: Any = None,
        *,
        entity: Any = None,
        quantiles: ArrayLike = (),
        cumulative: bool = False,
    ) -> pd.DataFrame:
        """Return a table of each entity's coming periods.

        Parameters
        ----------
        n_periods : int
            How many, from the one after the last that the model has seen.
        X : DataFrame or array-like, default=None
            The plan: a row for each entity and period, with the columns of `fit`, of
            which ``entity_column`` and ``time_column`` say whose it is and when.
            Features and exposure may differ by period. Later periods are ignored.
        entity : array-like, default=None
            The labels to cover; by default those of the plan, or else all known ones.
        quantiles : array-like, default=()
            Levels strictly between 0 and 1.
        cumulative : bool, default=False
            Whether a row is the sum from the first period to its own, as over a lead
            time, and not its own period's total.

        Returns
        -------
        DataFrame
            Indexed by entity and time, with the column ``mean`` and one named by each
            level. Without ``time`` in `fit`, the periods are numbered from 1.

        Examples
        --------
        >>> import numpy as np
        >>> from skdecompound import DecompoundingRegressor
        >>> item, week = np.indices((50, 20)).reshape(2, -1)
        >>> sold = np.random.default_rng(0).poisson(0.5 + item / 10)
        >>> model = DecompoundingRegressor().fit(None, sold, entity=item, time=week)
        >>> plan = model.predict_ahead(3, quantiles=[0.95], cumulative=True)
        >>> plan.shape, plan.loc[7].index.tolist()
        ((150, 2), [20, 21, 22])
        """
        check_is_fitted(self)
        n_periods, levels = self._checked_periods(n_periods), np.ravel(quantiles)
        levels = checked_levels("quantiles", levels) if len(levels) else levels
        cumulative = parameters.flag("cumulative", cumulative)
        inputs, labels = self._read_plan(X, entity, n_periods)
        self._warn_if_no_exposure(inputs)
        rows = self._rows(inputs)
        means = rows.means()[1].reshape(-1, n_periods)
        table = {"mean": (means.cumsum(axis=1) if cumulative else means).ravel()}
        if len(levels):
            rows = running_sums(rows, means) if cumulative else rows
            table |= dict(
                zip(levels.tolist(), self._quantiles(rows, levels).T, strict=True)
            )
        names = [
            own if isinstance(own := self._roles.get(role), str) else role
            for role in ("entity", "time")
        ]
        times = self._times(self._next_period + np.arange(n_periods))
        index = pd.MultiIndex.from_product(
            [pd.Index(labels, tupleize_cols=False), times], names=names
        )
        return pd.DataFrame(table, index)

    def _read_plan(self, X: Any, entity: Any, n_periods: int) -> tuple[Inputs, Array]:
        """Return the rows by entity and then by period, and the entities' labels."""
        known, wanted = self._entities["labels"], self._read_labels(entity)
        if X is None:
            labels = known if wanted is None else wanted
            inputs = self._read_inputs(
                None, None, labels if len(labels) else None, None
            )
            n_entities = len(inputs.periods)
            periods = np.tile(self._next_period + np.arange(n_periods), n_entities)
            inputs = inputs.take(np.arange(n_entities).repeat(n_periods))
            return inputs._replace(periods=periods), labels if len(
                labels
            ) else np.zeros(1, int)

        plan = self._read_inputs(X, None, None, None)
        if not plan.has_times or (plan.labels is None and len(known)):
            raise ValueError(
                "A plan must say whose each row is, and when. Fit with entity_column "
                "and time_column, and give X those columns."
            )
        codes, labels = np.zeros(len(plan.periods), int), np.zeros(1, int)
        if plan.labels is not None:
            labels = factorize(plan.labels)[1] if wanted is None else wanted
            codes = look_up(labels, plan.labels)
        steps = plan.periods - self._next_period
        used = np.flatnonzero((codes >= 0) & (steps < n_periods))
        if (steps[used] < 0).any():
            row = used[steps[used].argmin()]
            given, first = self._times([plan.periods[row], self._next_period])
            raise ValueError(
                f"The plan has a row for {_named(plan.labels, row)} at {given}, but "
                f"the first period to come is {first}. Drop the past, or use predict "
                "for it."
            )
        cells = codes[used] * n_periods + steps[used]
        n_rows = np.bincount(cells, minlength=len(labels) * n_periods)
        if len(wrong := np.flatnonzero(n_rows != 1)):
            code, step = divmod(wrong[0], n_periods)
            raise ValueError(
                f"The plan has {n_rows[wrong[0]] or 'no'} rows for "
                f"{_named(None if plan.labels is None else labels, code)} at "
                f"{self._times([self._next_period + step])[0]}. Give each entity "
                f"exactly one row for each of the {n_periods} period(s)."
            )
        return plan.take(used[np.argsort(cells)]), labels

    def _times(self, periods: ArrayLike) -> pd.Index:
        if not self._calendar_fields:
            return pd.Index(np.add(periods, 1))
        return Calendar(**self._calendar_fields).as_given(periods)


def _named(labels: Array | None, position: int) -> str:
    return (
        "the series" if labels is None else f"entity {labels[[position]].tolist()[0]!r}"
    )
