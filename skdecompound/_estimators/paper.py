"""The paper's three estimators: CoF, ChF, and ChF started from CoF.

Each checks its own parameters, and hands them to its procedure in `_paper`.
"""

from functools import partial

from numpy.typing import ArrayLike

from skdecompound._estimators.base import BaseDecompounder, Procedure
from skdecompound._estimators.docs import with_shared_sections
from skdecompound._fitting.estimate import Estimate
from skdecompound._law.measure import LevyMeasure
from skdecompound._paper.chf import CHF_STRUCTURES, fit_chf_from
from skdecompound._paper.cof import fit_cof, truncation_bound
from skdecompound._paper.combined import fit_combined
from skdecompound._sample.sample import BinnedSample
from skdecompound._utils import parameters
from skdecompound._utils.typing import WeightFunction
from skdecompound.descent._minimize import Descent


@with_shared_sections
class CoFEstimator(BaseDecompounder):
    """Decompound by convolution fitting (CoF).

    The law of two steps' total is a power series in the Levy measure. CoF finds the
    measure for which the first k terms best match the sums of pairs in the sample.

    Parameters
    ----------
    k : int or None, default=3
        The number of terms; None takes the whole series. Every k costs about the same.
    weight : callable, default=None
        A non-negative weight for each sum of two totals, as a function of an array.
    $grid
    $solver

    Attributes
    ----------
    truncation_bound_ : float
        The most that the omitted terms can add to the distribution function, at the
        fitted rate. It is a worst case, far above the usual error.
    $attributes

    Examples
    --------
    >>> from skdecompound import CoFEstimator
    >>> from skdecompound.datasets import load_horse_kicks
    >>> model = CoFEstimator(k=3).fit(load_horse_kicks())
    >>> round(model.rate_, 2), round(model.truncation_bound_, 2)
    (0.61, 0.06)
    """

    def __init__(
        self,
        *,
        k: int | None = 3,
        weight: WeightFunction | None = None,
        time_step: float = 1.0,
        grid_spacing: float | str = "auto",
        support: tuple[float, float] | str = "auto",
        grid: ArrayLike | None = None,
        solver: str = "newton",
        tol: float = 1e-7,
        max_iter: int = 100_000,
        verbose: int = 0,
    ) -> None:
        self.k = k
        self.weight = weight
        self.time_step = time_step
        self.grid_spacing = grid_spacing
        self.support = support
        self.grid = grid
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.verbose = verbose

    def _series_length(self) -> int | None:
        return parameters.whole_or_none("k", self.k)

    def _procedure(self, descent: Descent) -> Procedure:
        weight = parameters.weight_function("weight", self.weight)
        return partial(fit_cof, descent=descent, k=self._series_length(), weight=weight)

    def _adopt(self, sample: BinnedSample, estimate: Estimate) -> None:
        super()._adopt(sample, estimate)
        self.truncation_bound_ = truncation_bound(self.rate_ * self._time_step, self.k)


@with_shared_sections
class ChFEstimator(BaseDecompounder):
    """Decompound by characteristic function fitting (ChF).

    ChF finds the measure, and optionally the drift and Brownian part, whose
    characteristic function is nearest to the sample's.

    Parameters
    ----------
    init : "empirical" or LevyMeasure, default="empirical"
        Where the descent starts: the sample's own measure, or a given one moved to the
        nearest atoms.
    $frequencies
    weight : callable, default=None
        A non-negative factor for each frequency, as a function of an array.
    $grid
    $triplet
    $solver
    $structure
    $known

    Attributes
    ----------
    structure_ : str
        The structure used: "free" or "smooth".
    $attributes

    Examples
    --------
    >>> from skdecompound import ChFEstimator
    >>> from skdecompound.datasets import make_compound_poisson
    >>> totals = make_compound_poisson(5000, drift=2.5, random_state=0)
    >>> model = ChFEstimator(fit_drift=True).fit(totals)
    >>> model.drift_, round(model.rate_, 1)
    (2.5, 1.0)
    """

    _structures = CHF_STRUCTURES

    def __init__(
        self,
        *,
        init: str | LevyMeasure = "empirical",
        frequency_range: tuple[float, float] | str = "auto",
        weight: WeightFunction | None = None,
        time_step: float = 1.0,
        grid_spacing: float | str = "auto",
        support: tuple[float, float] | str = "auto",
        grid: ArrayLike | None = None,
        fit_drift: bool = False,
        fit_sigma: bool = False,
        min_jump: float | str = "auto",
        solver: str = "newton",
        tol: float = 1e-7,
        max_iter: int = 100_000,
        verbose: int = 0,
        structure: str = "auto",
        drift: float | None = None,
        sigma: float | None = None,
    ) -> None:
        self.init = init
        self.frequency_range = frequency_range
        self.weight = weight
        self.time_step = time_step
        self.grid_spacing = grid_spacing
        self.support = support
        self.grid = grid
        self.fit_drift = fit_drift
        self.fit_sigma = fit_sigma
        self.min_jump = min_jump
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.verbose = verbose
        self.structure = structure
        self.drift = drift
        self.sigma = sigma

    def _procedure(self, descent: Descent) -> Procedure:
        measure = self.init if isinstance(self.init, LevyMeasure) else None
        if measure is None and not (
            isinstance(self.init, str) and self.init == "empirical"
        ):
            parameters.refuse("init", self.init, "'empirical' or a LevyMeasure")
        return partial(
            fit_chf_from,
            descent=descent,
            structure=parameters.option("structure", self.structure, CHF_STRUCTURES),
            measure=measure,
            frequency_range=parameters.interval_or_auto(
                "frequency_range", self.frequency_range
            ),
            weight=parameters.weight_function("weight", self.weight),
        )


@with_shared_sections
class CombinedDecompounder(BaseDecompounder):
    """Decompound by a quick CoF fit, refined by ChF.

    This is the paper's method of choice. On totals with zeros it takes milliseconds.

    Parameters
    ----------
    k : int or None, default=1
        Terms of the series in the first stage; None takes all.
    cof_weight : callable, default=None
        The first stage's weight: see `CoFEstimator`.
    chf_weight : callable, default=None
        The second stage's weight: see `ChFEstimator`.
    $frequencies
    $grid
    $triplet
    $solver
    $structure
    $known

    Attributes
    ----------
    cof_ : CoFEstimator
        The fitted first stage.
    structure_ : str
        The structure used: "free" or "smooth".
    $attributes

    Examples
    --------
    >>> from skdecompound import CombinedDecompounder
    >>> from skdecompound.datasets import load_horse_kicks
    >>> kicks = load_horse_kicks()
    >>> model = CombinedDecompounder().fit(kicks)
    >>> round(model.rate_, 2), round(model.score(kicks), 2)
    (0.61, -1.03)
    >>> model.predict([0, 1, 2]), model.predict_proba([1])[:, :3].round(2)
    (array([0, 1, 2]), array([[0., 1., 0.]]))
    >>> float(model.increment_distribution(horizon=20).ppf(0.995))
    22.0
    >>> model.sample(5, random_state=0).shape, model.smoothed_density().index.name
    ((5, 1), 'size')
    """

    _structures = CHF_STRUCTURES

    def __init__(
        self,
        *,
        k: int | None = 1,
        cof_weight: WeightFunction | None = None,
        chf_weight: WeightFunction | None = None,
        frequency_range: tuple[float, float] | str = "auto",
        time_step: float = 1.0,
        grid_spacing: float | str = "auto",
        support: tuple[float, float] | str = "auto",
        grid: ArrayLike | None = None,
        fit_drift: bool = False,
        fit_sigma: bool = False,
        min_jump: float | str = "auto",
        solver: str = "newton",
        tol: float = 1e-7,
        max_iter: int = 100_000,
        verbose: int = 0,
        structure: str = "auto",
        drift: float | None = None,
        sigma: float | None = None,
    ) -> None:
        self.k = k
        self.cof_weight = cof_weight
        self.chf_weight = chf_weight
        self.frequency_range = frequency_range
        self.time_step = time_step
        self.grid_spacing = grid_spacing
        self.support = support
        self.grid = grid
        self.fit_drift = fit_drift
        self.fit_sigma = fit_sigma
        self.min_jump = min_jump
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.verbose = verbose
        self.structure = structure
        self.drift = drift
        self.sigma = sigma

    def _procedure(self, descent: Descent) -> Procedure:
        return partial(
            fit_combined,
            descent=descent,
            structure=parameters.option("structure", self.structure, CHF_STRUCTURES),
            k=parameters.whole_or_none("k", self.k),
            cof_weight=parameters.weight_function("cof_weight", self.cof_weight),
            frequency_range=parameters.interval_or_auto(
                "frequency_range", self.frequency_range
            ),
            chf_weight=parameters.weight_function("chf_weight", self.chf_weight),
        )

    def _adopt(self, sample: BinnedSample, estimate: Estimate) -> None:
        super()._adopt(sample, estimate)
        assert estimate.first_stage is not None
        first = CoFEstimator(weight=self.cof_weight)
        for name in [
            *vars(first),
            "n_features_in_",
            "feature_names_in_",
            "_needs_exposure",
        ]:
            if hasattr(self, name):
                setattr(first, name, getattr(self, name))
        first._adopt(sample, estimate.first_stage)
        self.cof_ = first
