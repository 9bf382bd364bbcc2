"""The paper's method of choice: CoF, then ChF from there."""

from functools import partial

from numpy.typing import ArrayLike

from skdecompound._binning.sample import BinnedSample
from skdecompound._estimators._base import BaseDecompounder, Procedure
from skdecompound._estimators._cof import CoFEstimator
from skdecompound._estimators._docs import with_shared_sections
from skdecompound._fitting.estimate import Estimate
from skdecompound._fitting.least_squares import CHF_STRUCTURES, fit_combined
from skdecompound._inputs import parameters
from skdecompound._typing import WeightFunction
from skdecompound.descent._minimize import Descent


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
