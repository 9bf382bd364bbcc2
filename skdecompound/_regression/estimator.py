"""A regression on totals alone, whose jumps have no assumed family."""

import copy
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning

from skdecompound._checks.rows import shares_as_weights
from skdecompound._estimators.base import request_of
from skdecompound._estimators.docs import with_shared_sections
from skdecompound._fitting.likelihood import STRUCTURES
from skdecompound._regression.fit.model import Settings
from skdecompound._regression.fit.panel import Panel
from skdecompound._regression.fit.summary import Summary
from skdecompound._regression.inputs.features import Encoding
from skdecompound._regression.regress import Names, regress
from skdecompound._regression.update import RegressionService
from skdecompound._utils import parameters
from skdecompound._utils.doubts import warn
from skdecompound._utils.parallel import single_threaded_blas, ticks, workers
from skdecompound._utils.typing import Array
from skdecompound.descent._minimize import Descent

_MAX_ROUNDS = 100  # of one loop; real panels have needed up to 40


@with_shared_sections
class DecompoundingRegressor(RegressionService):
    """Regress totals on features, through the rate and the size of their jumps.

    Row i has a Poisson number of jumps with mean ``exposure[i] * Z * exp(intercept_ +
    X[i] @ coef_)``. Each is ``W * exp(X[i] @ size_coef_)`` times a draw from one law.
    Z and W are hidden factors of the row's entity, each of mean 1, and with ``time``, Z
    drifts. No family is assumed for the jumps or for the hidden factors. Jumps of a
    few whole units are rounded up, so there the effect on the mean jump is less than
    ``size_coef_``. If a Tweedie GLM's means fit clearly better, they are taken, with a
    warning. With metadata
    routing on, it asks for exposure, entity, time and n_jumps.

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

    Attributes
    ----------
    coef_, size_coef_ : ndarray of shape (n_coefficients,)
        Effects on the log rate and the log size, in the order of `summary`. Their sum
        is that on the log mean, counted in boxes for an item that sells by the box.
        A category's levels are measured from their average. The bends of any curves
        come last; `curve` reads them.
    intercept_ : float
        The log rate, per unit of time, where all numbers are zero.
    dispersion_, size_dispersion_ : float
        The variances of the hidden rates, and of the hidden factors of the mean jump.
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
    structure_ : str
        The structure used.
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

    _REQUESTS: ClassVar = {"exposure": True, "entity": True, "time": True}
    __metadata_request__fit: ClassVar = _REQUESTS | {"n_jumps": True}
    __metadata_request__score: ClassVar = _REQUESTS
    __metadata_request__predict: ClassVar = _REQUESTS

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

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        entity: Any = None,
        n_jumps: ArrayLike | None = None,
        time: Any = None,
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
        request = request_of(self, nested=True)
        alphas = _penalty("alpha", self.alpha), _penalty("size_alpha", self.size_alpha)
        variances = (
            parameters.non_negative_or_auto("dispersion", self.dispersion),
            parameters.non_negative_or_auto("size_dispersion", self.size_dispersion),
        )
        shows_progress = parameters.flag("progress", self.progress)

        draft = copy.copy(self)
        draft._time_step = parameters.positive_number("time_step", self.time_step)
        given = {"exposure": exposure, "entity": entity, "time": time}
        panel, labels, positions = draft._read_panel(
            X, y, sample_weight, n_jumps, given
        )
        doubts = list(shares_as_weights(panel.weights, len(panel.weights)))
        panel = panel._replace(weights=panel.weights * max(1, 1 / panel.weights.mean()))
        n_rows = float(panel.weights.sum())
        rate_ridge, size_ridge = (alpha and n_rows * alpha for alpha in alphas)

        names = Names(Encoding(**draft._encoding_fields), labels, positions)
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
            )
            found = regress(panel, settings, names)
        draft._adopt(found.summary, panel, labels)
        draft.alpha_, draft.size_alpha_ = (ridge / n_rows for ridge in found.ridges)
        draft.structure_, draft.n_iter_ = found.structure, found.n_rounds
        draft.converged_ = bool(
            found.settled and (not found.descent or found.descent.converged)
        )

        if found.descent:
            descent.warn_if_short(found.descent)
        if not found.settled:
            warn(
                f"The fit did not converge: it still moved after {found.n_rounds} "
                "round(s). Raise max_iter if you lowered it, or use fewer features.",
                ConvergenceWarning,
            )
        for doubt in doubts + found.doubts:
            warn(doubt)
        self._become(draft)
        return self

    def _adopt(self, summary: Summary, panel: Panel, labels: Array) -> None:
        self._keep(summary.law)
        self._keep_effects(summary.effects, panel)
        self.dispersion_, self.size_dispersion_ = summary.dispersions
        self.nil_share_ = summary.jumps.nil_ratio / (1 + summary.jumps.nil_ratio)
        self._jump_fields = summary.jumps.as_fields()
        self._evidence_fields = summary.posterior.as_fields()
        self._state_fields = summary.states.as_fields()
        self._first_state = summary.first
        units = summary.units.multiples[: summary.states.last.shape[0]]
        divisors = np.ones((2, len(units)), int)  # these entities' units are settled
        self._entities = {"labels": labels, "units": units, "divisors": divisors}
        self._unit_lattice = summary.units.lattice
        self._unit_effects = summary.unit_effects
        if panel.periods is not None:
            self._entities["last_periods"] = panel.periods[panel.lasts]


def _penalty(name: str, value: Any) -> float | None:
    if parameters.is_auto(value):
        return None
    if isinstance(value, float | np.floating) and value == np.inf:
        return np.inf
    return parameters.non_negative_number(name, value, ", np.inf or 'auto'")
