"""Characteristic function fitting as an estimator."""

from functools import partial

from numpy.typing import ArrayLike

from skdecompound._estimators._base import BaseDecompounder, Procedure
from skdecompound._estimators._docs import with_shared_sections
from skdecompound._fitting.least_squares import CHF_STRUCTURES, fit_chf_from
from skdecompound._inputs import parameters
from skdecompound._measure import LevyMeasure
from skdecompound._typing import WeightFunction
from skdecompound.descent._minimize import Descent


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
