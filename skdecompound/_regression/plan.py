"""A table of each entity's coming periods, under a plan."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from skdecompound._regression.fitted import RegressionModel, checked_levels
from skdecompound._regression.inputs.labels import as_given, factorize, look_up, named
from skdecompound._regression.inputs.rows import Inputs
from skdecompound._regression.inputs.times import Calendar
from skdecompound._regression.predict.rows import running_sums
from skdecompound._utils import parameters
from skdecompound._utils.doubts import warn
from skdecompound._utils.typing import Array


class RegressionPlan(RegressionModel):
    """Adds `predict_ahead`."""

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
        if inputs.exposures is None and self._needs_exposure:
            warn(
                "This model was fitted with exposure, but none is planned, so each "
                "period is taken to cover one time step. Fit with exposure_column, and "
                "pass a plan with that column as X."
            )
        rows = self._rows(inputs)
        means = rows.means()[1].reshape(-1, n_periods)
        table = {"mean": (means.cumsum(axis=1) if cumulative else means).ravel()}
        if len(levels):
            rows = running_sums(rows, means) if cumulative else rows
            found = self._quantiles(rows, levels)
            table |= dict(zip(levels.tolist(), found.T, strict=True))
        names = [
            own if isinstance(own := self._roles.get(role), str) else role
            for role in ("entity", "time")
        ]
        times = self._times(self._next_period + np.arange(n_periods))
        entities = pd.Index(as_given(labels), tupleize_cols=False)
        index = pd.MultiIndex.from_product([entities, times], names=names)
        return pd.DataFrame(table, index)

    def _read_plan(self, X: Any, entity: Any, n_periods: int) -> tuple[Inputs, Array]:
        """Return the rows by entity and then by period, and the entities' labels."""
        known, wanted = self._entities["labels"], self._read_labels(entity)
        if wanted is not None and not len(wanted):
            raise ValueError("entity is empty. Pass some labels, or None for all.")
        if X is None:
            labels = known if wanted is None else wanted
            each = self._read_inputs(None, None, labels if len(labels) else None, None)
            rows, steps = np.indices((len(each.periods), n_periods)).reshape(2, -1)
            inputs = each.take(rows)._replace(periods=self._next_period + steps)
            return inputs, labels if len(labels) else np.zeros(1, int)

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
                f"{self._times([self._next_period + step])[0]}. Give each entity "
                f"exactly one row for each of the {n_periods} period(s)."
            )
        return plan.take(used[np.argsort(cells)]), labels

    def _times(self, periods: ArrayLike) -> pd.Index:
        if not self._calendar_fields:
            return pd.Index(np.add(periods, 1))
        return Calendar(**self._calendar_fields).as_given(periods)
