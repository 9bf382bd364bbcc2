"""Convolution fitting as an estimator."""

from functools import partial

from numpy.typing import ArrayLike

from skdecompound._binning.sample import BinnedSample
from skdecompound._estimators._base import BaseDecompounder, Procedure
from skdecompound._estimators._docs import with_shared_sections
from skdecompound._fitting.estimate import Estimate
from skdecompound._fitting.least_squares import fit_cof
from skdecompound._inputs import parameters
from skdecompound._losses._cof import truncation_bound
from skdecompound._typing import WeightFunction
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
