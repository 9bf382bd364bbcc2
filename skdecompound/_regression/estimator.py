"""The regressor that users hold: its parameters, and its public methods.

Each method checks its arguments, has the `Reader` read the rows, and hands them to the
`FittedRegression`, which `fit` makes and `update` replaces.
"""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted, validate_data

from skdecompound._checks.rows import shares_as_weights
from skdecompound._compat.regressor import CANNOT_UPDATE
from skdecompound._estimators.base import request_of
from skdecompound._estimators.docs import with_shared_sections
from skdecompound._estimators.model import JumpModel
from skdecompound._fitting.likelihood import STRUCTURES
from skdecompound._law.forecast import Cover
from skdecompound._law.increment import IncrementDistribution
from skdecompound._regression.effects import factor_table, summary_table
from skdecompound._regression.fit.model import Settings
from skdecompound._regression.fit.periods import asked_for
from skdecompound._regression.fitted import FittedRegression
from skdecompound._regression.inputs.rows import ROLES, Inputs, read_training
from skdecompound._regression.inputs.tables import as_table, role_columns
from skdecompound._regression.plan import plan_columns, planned_rows
from skdecompound._regression.predict.book import Book
from skdecompound._regression.predict.row_totals import row_quantiles, row_scores
from skdecompound._regression.predict.rows import warn_if_beyond
from skdecompound._regression.regress import Regressed, regress
from skdecompound._regression.update import require_as_in_fit, with_rows
from skdecompound._utils import parameters
from skdecompound._utils.doubts import Doubt, recorded, warn
from skdecompound._utils.limits import MAX_PERIODS
from skdecompound._utils.parallel import single_threaded_blas, ticks, workers
from skdecompound._utils.typing import Array, Seed
from skdecompound.descent._minimize import Descent

_MAX_ROUNDS = 100  # of one loop; real panels have needed up to 40


@with_shared_sections
class DecompoundingRegressor(RegressorMixin, JumpModel):
    """Regress totals on features, through the rate and the size of their jumps.

    Row i has a Poisson number of jumps with mean ``exposure[i] * Z * exp(intercept_ +
    X[i] @ coef_)``. Each is ``W * exp(X[i] @ size_coef_)`` times a draw from one law.
    Z and W are hidden factors of the row's entity, each of mean 1, and with ``time``, Z
    drifts. No family is assumed for the jumps or for the hidden factors. Jumps of a
    few whole units are rounded up, so there the effect on the mean jump is less than
    ``size_coef_``. If a Tweedie GLM's means fit clearly better, they are taken, with a
    warning. With metadata
    routing on, it asks for exposure, entity, time, n_jumps and censored.

    Parameters
    ----------
    alpha, size_alpha : float or "auto", default="auto"
        A number is a ridge penalty: half of it, times the squared coefficients of
        standardised features, is added to the mean negative log-likelihood. Auto learns
        a penalty for each term, which shrinks idle ones and spares clear effects.
        ``np.inf`` turns the effects off, as auto does for sizes if none shows.
    dispersion, size_dispersion : float or "auto", default="auto"
        The variances of Z and W. Auto estimates their joint law if entities are seen
        more than once, and leaves a factor out unless it shows. Known counts reveal Z
        from one row. A number means a gamma law, and zero turns the factor off. Without
        ``entity`` or ``time``, each row is its own entity.
    structure : {"auto", "free", "sparse", "smooth"}, default="auto"
        As for `LikelihoodDecompounder`.
    $grid
    tol : float, default=1e-7
        The largest optimality gap of the jump law that counts as converged.
    max_iter : int, default=100_000
        The most iterations of each descent, and the most rounds of each loop, which
        ends at 100.
    verbose : int, default=0
        If positive, print each iteration of the jump law's descents.
    exposure_column, entity_column, time_column : str or int, default=None
        The column of X, by name or position, that stands for that argument in every
        method, and is no feature. Scorers and ``cross_val_predict`` then need no
        routing. In a prediction, the argument overrides its column.
    progress : bool, default=False
        Whether to show bars for the rounds of a fit and for the filtering of entities,
        which needs tqdm.
    n_jobs : int, default=None
        How many of joblib's workers share the entities, in `fit`, `update` and
        quantiles. It pays from some 100,000 rows. Results do not depend on it.
    curves : "auto" or list of str or int, default=None
        The columns whose effects may bend; auto is every column of numbers. A curve
        that the data do not show shrinks to a line, and beyond the data it is flat.
        Unless this is None, a missing number is a level of its own.
    seasons : "auto", list of float or None, default="auto"
        The lengths, in periods, of the seasons in the factor that all rates share; see
        `period_factors`. Auto takes the week and the year, where ``time`` holds dates
        that cover them about twice, and the data show them.
    shock : float or "auto", default="auto"
        The deviation of the part of that factor's log that is new in each period. Auto
        estimates it, if several entities have ``time``. A number also serves a book
        without ``time``, whose rows are then one period. With zero, entities share
        neither shocks nor a wandering level.
    freq : str or DateOffset, default=None
        What the periods of ``time`` are, as a pandas offset or its name, such as "BME".
        A date that is off it is an error. By default it is found from the dates.
    monotonic_cst : dict or array-like of shape (n_features,), default=None
        For a column of X, by name or position, 1 if the price must never fall in it, -1
        if it must never rise, and 0 if it is free. The price is the rate times the
        size. The column may be a line, a curve or an ordered category.
    censored_column : str or int, default=None
        The column of X that stands for ``censored``. A prediction ignores it, and a
        pandas DataFrame may then leave it out.

    Attributes
    ----------
    coef_, size_coef_ : ndarray of shape (n_coefficients,)
        Effects on the log rate and the log size, in the order of `summary`. Their sum
        is that on the log mean, counted in boxes for an item that sells by the box.
        A category's levels are measured from their average. The bends of any curves
        come last; `curve` reads them.
    intercept_ : float
        The log rate, per unit of time, where all numbers are zero.
    base_size_ : float
        The mean jump at a size factor of one, for an entity without a past.
    dispersion_, size_dispersion_ : float
        The variances of the hidden rates, and of the hidden factors of the mean jump.
    seasons_ : list of float
        The lengths of the seasons that were kept.
    shock_ : float
        The deviation of the shocks; zero if none show.
    alpha_, size_alpha_ : float
        The penalties used; under auto, the ridge of the prior's scale.
    rate_ : float
        The mean rate per unit of exposure, over the training rows.
    levy_measure_ : LevyMeasure
        The jumps of all entities together, at that rate and at the training rows' mean
        log size factor.
    grid_ : ndarray of shape (n_atoms,)
        Its atoms.
    nil_share_ : float
        The share of the known counts that are jumps of size zero, which no rate counts.
    freq_ : DateOffset or None
        The offset used; None if times are numbers, or if no offset fits the dates.
    structure_ : str
        The structure used.
    doubts_ : list of str
        The messages of the warnings that the last fit and later updates raised. A model
        stored before this attribute existed has none, which proves nothing.
    converged_ : bool
        Whether the jump law converged, and the last round changed little.
    n_iter_ : int
        The number of rounds of EM, over all the models that were compared.
    n_features_in_ : int
        The number of columns of X; 0 if it was None.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Their names, if X had any.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import stats
    >>> from skdecompound import DecompoundingRegressor
    >>> from skdecompound.datasets import make_compound_poisson
    >>> X = np.random.default_rng(0).normal(size=(20_000, 2))
    >>> rates, law = 0.5 * np.exp(0.6 * X[:, 0]), stats.lognorm(1)
    >>> paid = make_compound_poisson(20_000, law, exposure=rates, random_state=0)
    >>> model = DecompoundingRegressor().fit(X, paid * np.exp(0.3 * X[:, 1]))
    >>> model.summary()[["coef", "size_coef"]].abs().round(1).to_numpy()
    array([[0.6, 0. ],
           [0. , 0.3]])
    >>> model.predict_rate([[0, 0]]).round(1), model.predict_quantile(X, 0.99).shape
    (array([0.5]), (20000,))
    """

    doubts_: list[str]

    _REQUESTS: ClassVar = {"exposure": True, "entity": True, "time": True}
    __metadata_request__fit: ClassVar = _REQUESTS | {"n_jumps": True, "censored": True}
    __metadata_request__score: ClassVar = _REQUESTS | {"censored": True}
    __metadata_request__predict: ClassVar = _REQUESTS

    _regression_fields: dict[str, Any]

    def __init__(
        self,
        *,
        alpha: float | str = "auto",
        size_alpha: float | str = "auto",
        dispersion: float | str = "auto",
        structure: str = "auto",
        time_step: float = 1.0,
        grid_spacing: float | str = "auto",
        support: tuple[float, float] | str = "auto",
        grid: ArrayLike | None = None,
        tol: float = 1e-7,
        max_iter: int = 100_000,
        verbose: int = 0,
        size_dispersion: float | str = "auto",
        exposure_column: str | int | None = None,
        entity_column: str | int | None = None,
        time_column: str | int | None = None,
        progress: bool = False,
        n_jobs: int | None = None,
        curves: str | list[str | int] | None = None,
        freq: str | pd.DateOffset | None = None,
        seasons: str | list[float] | None = "auto",
        shock: float | str = "auto",
        monotonic_cst: Mapping[Any, int] | ArrayLike | None = None,
        censored_column: str | int | None = None,
    ) -> None:
        self.alpha = alpha
        self.size_alpha = size_alpha
        self.dispersion = dispersion
        self.structure = structure
        self.time_step = time_step
        self.grid_spacing = grid_spacing
        self.support = support
        self.grid = grid
        self.tol = tol
        self.max_iter = max_iter
        self.verbose = verbose
        self.size_dispersion = size_dispersion
        self.exposure_column = exposure_column
        self.entity_column = entity_column
        self.time_column = time_column
        self.progress = progress
        self.n_jobs = n_jobs
        self.curves = curves
        self.freq = freq
        self.seasons = seasons
        self.shock = shock
        self.monotonic_cst = monotonic_cst
        self.censored_column = censored_column

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        entity: Any = None,
        n_jumps: ArrayLike | None = None,
        time: Any = None,
        censored: ArrayLike | None = None,
    ) -> "DecompoundingRegressor":
        """Estimate the effects, the hidden factors and the jump law.

        Parameters
        ----------
        X : DataFrame, array-like or sparse matrix of shape (n, n_features), or None
            Features, in any units. A DataFrame's text, categorical and interval columns
            are categories. There may be 3000 coefficients in all.
        y : array-like of shape (n,)
            Totals, not divided by exposure. A row without jumps is a zero.
        sample_weight : array-like of shape (n,), default=None
            How many times each row occurred. An entity counts as often as its heaviest
            row, since a repeated row is no second look at it. Weights whose mean is
            below one are scaled up to that.
        exposure : array-like of shape (n,), default=None
            Each row's time span, in place of ``time_step``. Rows of zero are ignored.
        entity : array-like of shape (n,), default=None
            Labels of any kind, in any order. Rows of one label share hidden factors.
        n_jumps : array-like of shape (n,), default=None
            Each row's number of jumps, nil ones included; NaN where it is unknown.
        time : array-like of shape (n,), default=None
            Each row's time, as numbers, dates or periods, in any order. A period is the
            usual gap between an entity's rows, and rows in one period share their rate.
            Without ``entity``, all rows are one series.
        censored : array-like of bool of shape (n,), default=None
            True where the total is only a lower bound, as when the item sold out.
            Predictions are then of demand, and not of sales.

        Returns
        -------
        self
            The fitted estimator.

        Warns
        -----
        ReliabilityWarning
            If the data or the settings make the result hard to trust.
        ConvergenceWarning
            If the fit falls short.
        """
        descent = Descent("newton", self.tol, self.max_iter, self.verbose)
        structure = parameters.option("structure", self.structure, STRUCTURES)
        request = request_of(self)
        alphas = _penalty("alpha", self.alpha), _penalty("size_alpha", self.size_alpha)
        variances = (
            parameters.non_negative_or_auto("dispersion", self.dispersion),
            parameters.non_negative_or_auto("size_dispersion", self.size_dispersion),
        )
        shows_progress = parameters.flag("progress", self.progress)

        time_step = parameters.positive_number("time_step", self.time_step)

        X = None if X is None else as_table(X)
        roles = {role: getattr(self, f"{role}_column") for role in ROLES}
        with recorded() as of_inputs:
            training = read_training(
                X,
                roles,
                time_step,
                self.curves,
                self.monotonic_cst,
                self.freq,
                y=y,
                sample_weight=sample_weight,
                exposure=exposure,
                entity=entity,
                n_jumps=n_jumps,
                time=time,
                censored=censored,
            )
        draft, panel = copy.copy(self), training.panel
        columns = np.empty((1, 0)) if X is None else X
        validate_data(draft, columns, skip_check_array=True)
        doubts = [
            *training.doubts,
            *shares_as_weights(panel.weights, len(panel.weights)),
        ]
        panel = panel._replace(weights=panel.weights * max(1, 1 / panel.weights.mean()))
        n_rows = float(panel.weights.sum())
        rate_ridge, size_ridge = (alpha and n_rows * alpha for alpha in alphas)

        with (
            single_threaded_blas(),
            ticks(shows_progress, " rounds") as on_round,
            ticks(shows_progress, " chunks filtered") as on_chunk,
        ):
            settings = Settings(
                (rate_ridge, size_ridge),
                variances,
                request,
                structure,
                descent,
                min(self.max_iter, _MAX_ROUNDS),
                on_round or (lambda: None),
                workers(self.n_jobs, on_chunk),
                asked_for(self.seasons, self.shock, training.reader.calendar),
            )
            found = regress(training._replace(panel=panel), settings)
        draft._adopt(found, n_rows)
        draft._needs_exposure = "exposure" in training.inputs.given

        with recorded() as of_fit:
            if found.descent:
                descent.warn_if_short(found.descent)
            if not found.settled:
                message = (
                    f"The fit did not converge: it still moved after {found.n_rounds} "
                    "round(s). Raise max_iter if you lowered it, or use fewer features."
                )
                warn(Doubt("not_converged", message), ConvergenceWarning)
            for doubt in doubts + found.doubts:
                warn(doubt)
        draft.doubts_ = of_inputs + of_fit
        self._become(draft)
        return self

    def update(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        entity: Any = None,
        n_jumps: ArrayLike | None = None,
        time: Any = None,
        censored: ArrayLike | None = None,
    ) -> "DecompoundingRegressor":
        """Take in further rows, without a refit.

        Known entities' hidden factors move on, and new entities join with their
        history. The effects, the jump law and the laws of the hidden factors stay.
        Each period's factor is read first, from however much of the range is given.

        Parameters
        ----------
        X, y, sample_weight, exposure, entity, n_jumps, time, censored
            As for `fit`. Exposure, entity and time are required if `fit` had them. Each
            row must be later than its entity's last period. Rows of zero exposure, as
            of a shop that was shut, only move time on. Weights are never scaled up.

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
        fitted = self._fitted()
        if fitted.first is None:
            raise ValueError(CANNOT_UPDATE)
        if not self.rate_:
            raise ValueError(
                "This model was fitted to totals without any jump, so it has no laws "
                "to hold. Refit it, on all its rows."
            )
        with recorded() as of_inputs:
            inputs = self._read(
                X,
                y=y,
                sample_weight=sample_weight,
                exposure=exposure,
                entity=entity,
                n_jumps=n_jumps,
                time=time,
                censored=censored,
            )
        require_as_in_fit(fitted.reader, inputs)
        shows_progress = parameters.flag("progress", self.progress)
        with single_threaded_blas(), ticks(shows_progress, " chunks filtered") as tick:
            fitted, doubts = with_rows(fitted, inputs, workers(self.n_jobs, tick))
        for doubt in doubts:
            warn(doubt)
        self._store(fitted)
        messages = [*self.doubts_, *of_inputs, *map(str, doubts)]
        self.doubts_ = list(dict.fromkeys(messages))
        return self

    def predict(
        self,
        X: Any,
        exposure: ArrayLike | None = None,
        entity: Any = None,
        time: Any = None,
        n_periods: int = 1,
    ) -> Array:
        """Return each row's expected total.

        Parameters
        ----------
        X : DataFrame, array-like or sparse matrix of shape (n, n_features), or None
            Features. With None, there is a row for each exposure, entity or time.
        exposure : array-like of shape (n,), default=None
            Each row's time span; by default its column, or else one time step, with a
            warning if `fit` had exposure.
        entity : array-like of shape (n,), default=None
            Labels. One seen in `fit` gets its own hidden factors, by credibility; any
            other gets the average.
        time : array-like of shape (n,), default=None
            Each row's time, past or future; by default the period after the last.
        n_periods : int, default=1
            Sum over so many consecutive periods from ``time``, each like this row.

        Returns
        -------
        ndarray of shape (n,)
            Expected totals.
        """
        inputs = self._read(X, exposure=exposure, entity=entity, time=time)
        self._warn_if_no_exposure(inputs)
        return self._fitted().rows(inputs, checked_periods(n_periods)).means()[1]

    def predict_rate(self, X: Any, entity: Any = None, time: Any = None) -> Array:
        """Return each row's jumps per unit of time; the parameters are `predict`'s."""
        inputs = self._read(X, exposure=1.0, entity=entity, time=time)
        return self._fitted().rows(inputs).means()[0]

    def predict_quantile(
        self,
        X: Any,
        q: ArrayLike,
        exposure: ArrayLike | None = None,
        entity: Any = None,
        time: Any = None,
        n_periods: int = 1,
    ) -> Array:
        """Return quantiles of each row's total, under the fitted jumps, to within 1%.

        Parameters
        ----------
        X, exposure, entity, time, n_periods
            As for `predict`. What is unknown of the hidden factors widens the law, and
            so does their drift.
        q : float or array-like of shape (n_levels,)
            Levels strictly between 0 and 1.

        Returns
        -------
        ndarray of shape (n,) or (n, n_levels)
            Quantiles. They are whole units if the training totals were.
        """
        levels = _checked_levels("q", q)
        inputs = self._read(X, exposure=exposure, entity=entity, time=time)
        self._warn_if_no_exposure(inputs)
        rows = self._fitted().rows(inputs, checked_periods(n_periods))
        rows.check_counts()
        with single_threaded_blas():
            found = row_quantiles(rows, levels.ravel(), workers(self.n_jobs))
        return found.reshape(-1, *levels.shape)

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
        fitted = self._fitted()
        n_periods, levels = checked_periods(n_periods), np.ravel(quantiles)
        levels = _checked_levels("quantiles", levels) if len(levels) else levels
        cumulative = parameters.flag("cumulative", cumulative)
        plan = None if X is None else self._read(X)
        inputs, index = planned_rows(fitted.reader, plan, entity, n_periods)
        if "exposure" not in inputs.given and self._needs_exposure:
            message = (
                "This model was fitted with exposure, but none is planned, so each "
                "period is taken to cover one time step. Fit with exposure_column, and "
                "pass a plan with that column as X."
            )
            warn(Doubt("no_exposure", message))
        rows, mapper = fitted.rows(inputs), workers(self.n_jobs)
        with single_threaded_blas():
            columns = plan_columns(rows, n_periods, levels, cumulative, mapper)
        return pd.DataFrame(columns, index)

    def total_distribution(
        self,
        X: Any,
        exposure: ArrayLike | None = None,
        entity: Any = None,
        time: Any = None,
        n_periods: int = 1,
        *,
        forecast: bool = False,
        max_jump: float | None = None,
        random_state: Seed = None,
        layer: tuple[float, float] | None = None,
    ) -> IncrementDistribution:
        """Return the law of the sum of these rows' totals.

        Parameters
        ----------
        X, exposure, entity, time, n_periods
            As for `predict`. Rows of one entity share its hidden factors.
        forecast : bool, default=False
            Whether to add the error of the fit and a tail beyond the data, as
            `inference.forecast` does. Use it for capital.
        max_jump : float, default=None
            A limit, as of a policy: a larger jump of either sign counts as this size.
            If the training totals show a cap at this amount, it is not applied twice.
        random_state : int, Generator, SeedSequence or RandomState, default=None
            The seed of a forecast.
        layer : (float, float), default=None
            An attachment and a limit. The sum is then of what each jump puts into that
            layer, ``min(max(jump - attachment, 0), limit)``, after ``max_jump``.

        Returns
        -------
        IncrementDistribution
            The law; a `Forecast` if one was asked for.
        """
        fitted = self._fitted()
        inputs = self._read(X, exposure=exposure, entity=entity, time=time)
        self._warn_if_no_exposure(inputs)
        rows = fitted.rows(inputs, checked_periods(n_periods))
        cover = Cover.of(max_jump, layer)
        rows.check_counts()
        owners = rows.entities if fitted.reader.is_one_series else inputs.labels
        book = Book(rows, owners, cover, fitted.caps)
        with single_threaded_blas():
            if not parameters.flag("forecast", forecast):
                return book.law()
            return book.forecast(
                fitted.posterior,
                fitted.effects.relative_variance(inputs.features, book.row_volumes),
                parameters.random_generator(random_state),
            )

    def score_samples(
        self,
        X: Any,
        y: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        entity: Any = None,
        time: Any = None,
        censored: ArrayLike | None = None,
    ) -> Array:
        """Return the log-likelihood of each total, as the other estimators define it.

        ``exposure`` is required if the model was fitted with it. Each row is scored
        on its own, given what `fit` learned of its entity. A censored row scores the
        probability of its total or more. Without y, as scikit-learn calls it,
        it warns and scores totals of zero.
        """
        fitted, totals = (
            self._fitted(),
            {} if y is None else {"y": y, "censored": censored},
        )
        inputs = self._read(X, exposure=exposure, entity=entity, time=time, **totals)
        if y is None:
            self._require_exposure("exposure" in inputs.given or None)
            message = "No y was given, so totals of zero were scored. Pass them as y."
            warn(Doubt("no_totals", message))
        return _scores(fitted, inputs)

    def score(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        entity: Any = None,
        time: Any = None,
        censored: ArrayLike | None = None,
    ) -> float:
        """Return the weighted mean of `score_samples`: higher is better."""
        inputs = self._read(
            X, y=y, exposure=exposure, entity=entity, time=time, censored=censored
        )
        return self._mean(_scores(self._fitted(), inputs), sample_weight)

    def period_factors(
        self, n_periods: int = 0, *, confidence_level: float = 0.95
    ) -> pd.DataFrame:
        """Return the factor that all entities' rates share in each period.

        It is made of seasons, a level that wanders, and a shock that is new in each
        period. Its mean over the periods of `fit` is one. What a feature explains, such
        as a holiday or the month, is left to that feature.

        Parameters
        ----------
        n_periods : int, default=0
            How many periods to add after the last that the model has seen.
        confidence_level : float, default=0.95
            The level of the band.

        Returns
        -------
        DataFrame
            Indexed by time, with the mean ``factor`` and its ``lower`` and ``upper``
            ends. All are one where the data show no such factor.

        Examples
        --------
        >>> import numpy as np
        >>> from skdecompound import DecompoundingRegressor
        >>> item, month = np.indices((50, 36)).reshape(2, -1)
        >>> sold = np.random.default_rng(0).poisson(np.where(month % 12 == 11, 13, 1))
        >>> model = DecompoundingRegressor(seasons=[12])
        >>> model = model.fit(None, sold, entity=item, time=month)
        >>> int(model.period_factors(12)["factor"].tail(12).idxmax())  # a December
        47
        """
        fitted, level = (
            self._fitted(),
            parameters.probability("confidence_level", confidence_level),
        )
        if not (reader := fitted.reader).calendar:
            raise ValueError(
                "This model was fitted without time, so it has no periods. Fit it with "
                "time= or time_column."
            )
        periods = np.arange(reader.next_period + checked_periods(n_periods, least=0))
        name = own if isinstance(own := reader.roles.get("time"), str) else "time"
        return pd.DataFrame(
            fitted.factor.band(periods, level), reader.times(periods).rename(name)
        )

    def summary(self, confidence_level: float = 0.95) -> pd.DataFrame:
        """Return the coefficients with their standard errors and intervals.

        Parameters
        ----------
        confidence_level : float, default=0.95
            The level of the intervals.

        Returns
        -------
        DataFrame
            A row for each number, and for each level of a category, as in ``area[B]``.
            The columns ``coef``, ``std_error``, ``lower`` and ``upper`` are for the log
            rate, and the same after ``size_`` for the log size. An interval is that of
            the effect without its penalty, widened if need be to hold the coefficient.
            An effect that cannot vary has an error of zero.

            With ``curves``, the columns ``df`` and ``size_df`` give the degrees of
            freedom: 0 for no effect, 1 for a line, and more for a curve. A curve's
            ``coef`` is only its straight part, so read its effect from `curve`.
        """
        fitted = self._fitted()
        return summary_table(fitted.effects, fitted.reader.encoding, confidence_level)

    def curve(
        self, feature: str | int, at: Any = None, *, confidence_level: float = 0.95
    ) -> pd.DataFrame:
        """Return one feature's factors on the rate and on the size, as for a tariff.

        ``exp(intercept_)`` times each feature's ``rate`` is what `predict_rate` gives
        an entity without a past. That times ``base_size_`` and each ``size`` is its
        price, unless jumps are a few whole units.

        Parameters
        ----------
        feature : str or int
            A column of X, by name or position: a curve, a line or a category.
        at : array-like of shape (n,), default=None
            Its values. By default they are a category's levels, or cover the training
            range. NaN stands for a missing value.
        confidence_level : float, default=0.95
            The level of the intervals.

        Returns
        -------
        DataFrame
            Indexed by value, with the columns ``rate``, ``rate_lower``, ``rate_upper``,
            ``size``, ``size_lower`` and ``size_upper``. A curve or a category is
            measured from its average over the training rows, and a line from zero. An
            interval holds the factor's error against that average. That of an unknown
            level spans those of all known ones.

        Examples
        --------
        >>> import numpy as np
        >>> import pandas as pd
        >>> from skdecompound import DecompoundingRegressor
        >>> rng = np.random.default_rng(0)
        >>> X = pd.DataFrame({"age": rng.integers(18, 80, 5000)})
        >>> claims = rng.poisson(np.where(X["age"] < 30, 2.0, 0.5))
        >>> model = DecompoundingRegressor(curves="auto").fit(X, claims)
        >>> rates = model.curve("age", at=[22, 50])["rate"]
        >>> round(rates[22] / rates[50])
        4
        """
        fitted = self._fitted()
        encoding = fitted.reader.encoding
        j = encoding.position(feature)
        return factor_table(fitted.effects, encoding, j, at, confidence_level)

    @property
    def base_size_(self) -> float:
        """The mean jump at a size factor of one, for an entity without a past."""
        return self._fitted().base_size()

    def _adopt(self, found: Regressed, n_rows: float) -> None:
        """Store a fit as plain dicts, and set the public attributes."""
        fitted = found.summary.fitted
        self._keep(found.summary.law)
        self._store(fitted)
        self.intercept_ = float(fitted.effects.coefficients[0, 0])
        self.coef_, self.size_coef_ = fitted.effects.slopes.copy()
        self.dispersion_, self.size_dispersion_ = found.summary.dispersions
        self.nil_share_ = fitted.jumps.nil_ratio / (1 + fitted.jumps.nil_ratio)
        self.alpha_, self.size_alpha_ = (ridge / n_rows for ridge in found.ridges)
        self.freq_ = fitted.reader.calendar and fitted.reader.calendar.freq
        self.structure_, self.n_iter_ = found.structure, found.n_rounds
        self.converged_ = bool(
            found.settled and (not found.descent or found.descent.converged)
        )

    def _store(self, fitted: FittedRegression) -> None:
        self._regression_fields, process = fitted.as_fields(), fitted.factor.process
        self.seasons_, self.shock_ = (
            list(process.seasons),
            float(np.sqrt(process.shock)),
        )

    def _fitted(self) -> FittedRegression:
        """Return the stored fit. As in scikit-learn, a user may have set ``coef_``."""
        check_is_fitted(self)
        fitted = FittedRegression.from_fields(self._regression_fields)
        coefficients = np.array(fitted.effects.coefficients)
        coefficients[0, 0] = self.intercept_
        coefficients[:, 1:] = self.coef_, self.size_coef_
        effects = fitted.effects._replace(coefficients=coefficients)
        return replace(fitted, effects=effects)

    def _read(self, X: Any, **given: Any) -> Inputs:
        """Read rows after the fit. Those with totals need exposure, if it had any."""
        fitted = self._fitted()
        if X is not None:
            X = as_table(X)
            if "y" not in given:
                X = _with_column(X, fitted.reader.roles.get("censored"), self)
            role_columns(X, fitted.reader.roles)  # its errors say more than the next's
            validate_data(self, X, reset=False, skip_check_array=True)
        inputs = fitted.reader.read(X, **given)
        if "y" in given:
            self._require_exposure("exposure" in inputs.given or None)
        if seen := fitted.effects.seen:
            slopes = fitted.effects.slopes.sum(axis=0)
            warn_if_beyond(seen, inputs.features, slopes, fitted.reader.encoding.names)
        return inputs

    def _warn_if_no_exposure(self, inputs: Inputs) -> None:
        if "exposure" not in inputs.given and self._needs_exposure:
            message = (
                "This model was fitted with exposure, but none was given, so each row "
                "is taken to cover one time step. Pass exposure=, which may be 1; or "
                "name its column in exposure_column, so that cross_val_predict and "
                "scorers pass it on."
            )
            warn(Doubt("no_exposure", message))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.categorical = tags.input_tags.string = True
        tags.input_tags.allow_nan = self.curves is not None
        tags.regressor_tags.poor_score = True  # the score is not R squared
        return tags


def _with_column(X: Any, name: Any, model: DecompoundingRegressor) -> Any:
    """Put back the column of sell-outs, which is not known of the future."""
    names = list(getattr(model, "feature_names_in_", []))
    if not isinstance(X, pd.DataFrame) or name not in names or name in X.columns:
        return X
    X = X.copy(deep=False)
    X.insert(min(names.index(name), X.shape[1]), name, False)
    return X


def _scores(fitted: FittedRegression, inputs: Inputs) -> Array:
    rows = fitted.rows(inputs)
    rows.check_counts()
    differ = rows.states.population.size > 1 and len(fitted.reader.labels)
    if differ and inputs.labels is None:
        message = (
            "This model was fitted with entities, but none were given, so each row "
            "is scored as a new entity's. Pass entity=, or name its column in "
            "entity_column, so that searches and cross-validation pass it on."
        )
        warn(Doubt("no_entities", message))
    with single_threaded_blas():
        return row_scores(rows, inputs.totals, inputs.censored)


def checked_periods(n_periods: Any, least: int = 1) -> int:
    if (
        n_periods := parameters.whole_number("n_periods", n_periods, least)
    ) > MAX_PERIODS:
        parameters.refuse("n_periods", n_periods, f"at most {MAX_PERIODS:,}")
    return n_periods


def _checked_levels(name: str, value: Any) -> Array:
    levels = parameters.levels(name, value)
    if not np.all((levels > 0) & (levels < 1)):
        parameters.refuse(name, value, "strictly between 0 and 1, such as 0.995")
    return levels


def _penalty(name: str, value: Any) -> float | None:
    if parameters.is_auto(value):
        return None
    if isinstance(value, float | np.floating) and value == np.inf:
        return np.inf
    return parameters.non_negative_number(name, value, ", np.inf or 'auto'")
