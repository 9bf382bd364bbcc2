"""Fit once, refit many samples on the same grid, and give percentile intervals.

`goodness_of_fit` and `forecast` use the first fit and the `Resampler` too.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from skdecompound._estimators.base import BaseDecompounder, FitRecord
from skdecompound._estimators.likelihood import LikelihoodDecompounder
from skdecompound._fitting.estimate import Estimate
from skdecompound._fitting.summary import fitted_law
from skdecompound._law.density import levy_density
from skdecompound._law.fitted import FittedLaw
from skdecompound._law.measure import LevyMeasure
from skdecompound._sample.sample import bin_totals
from skdecompound._utils import parameters
from skdecompound._utils.columns import as_numbers
from skdecompound._utils.doubts import warn
from skdecompound._utils.parallel import ticks, tqdm, workers
from skdecompound._utils.typing import Array, Seed

Outcome = TypeVar("Outcome")
_MOST_SHORT = 0.05  # of the refits may fall short: about what an interval leaves out


@dataclass(frozen=True, eq=False, repr=False)
class BootstrapResult:
    """What `bootstrap` returns.

    Each table has the columns ``estimate``, ``lower``, ``upper`` and ``std_error``.
    The intervals hold size by size, not for a whole curve at once.

    Attributes
    ----------
    estimator : estimator
        The fit to the sample itself.
    confidence_level : float
        The level of the intervals.
    parameters : DataFrame
        The rows ``rate``, ``drift`` and ``sigma``, then those of a ``family`` that is
        not frozen, under scipy's names.
    masses, cdf, density : DataFrame
        Each atom's mass, and one jump's distribution function and smoothed density,
        indexed by jump size.
    replicates : DataFrame
        The same parameters as columns, with a row for each refit.
    measures : list of LevyMeasure
        Each refit's measure, for intervals on anything else.

    Examples
    --------
    >>> from skdecompound import CombinedDecompounder
    >>> from skdecompound.datasets import load_horse_kicks
    >>> from skdecompound.inference import bootstrap
    >>> result = bootstrap(CombinedDecompounder(), load_horse_kicks(), n_resamples=39)
    >>> list(result.masses.columns), len(result.measures)
    (['estimate', 'lower', 'upper', 'std_error'], 39)
    """

    estimator: Any
    confidence_level: float
    parameters: pd.DataFrame
    masses: pd.DataFrame
    cdf: pd.DataFrame
    density: pd.DataFrame
    replicates: pd.DataFrame
    measures: list[LevyMeasure]

    def rate_beyond(self, x: ArrayLike) -> pd.DataFrame:
        """Return intervals for `LevyMeasure.rate_beyond`.

        Parameters
        ----------
        x : float or array-like of shape (n,)
            Jump sizes: the rate is of jumps above each, or below it if it is negative.

        Returns
        -------
        DataFrame
            A table like the others, indexed by these sizes. Resamples have no jumps
            beyond the largest total, so ``upper`` is at least the Poisson limit for a
            count of zero: 3.7 jumps in the sample's whole time, at the level 0.95.

        Examples
        --------
        >>> from skdecompound import CombinedDecompounder
        >>> from skdecompound.datasets import load_horse_kicks
        >>> from skdecompound.inference import bootstrap
        >>> kicks = load_horse_kicks()
        >>> result = bootstrap(CombinedDecompounder(), kicks, random_state=0)
        >>> result.rate_beyond(0.5)[["lower", "upper"]].round(1).to_numpy()
        array([[0.5, 0.7]])
        """
        sizes = pd.Index(as_numbers(x, "x").ravel(), name="size")
        measures = self.estimator.levy_measure_, *self.measures
        rates = np.array([measure.rate_beyond(sizes) for measure in measures])
        table = _intervals(rates, sizes, self.confidence_level)
        law = self.estimator._law()
        unseen = -np.log((1 - self.confidence_level) / 2) / (law.n_rows * law.mean_span)
        return table.assign(upper=table["upper"].clip(lower=unseen))

    def __repr__(self) -> str:
        return (
            f"BootstrapResult, {100 * self.confidence_level:g}% intervals from "
            f"{len(self.measures)} resamples:\n{self.parameters}"
        )


def bootstrap(
    estimator: Any,
    X: ArrayLike,
    *,
    sample_weight: ArrayLike | None = None,
    exposure: ArrayLike | None = None,
    n_resamples: int = 199,
    confidence_level: float = 0.95,
    random_state: Seed = None,
    n_jobs: int | None = None,
    progress: bool = False,
    n_jumps: ArrayLike | None = None,
    censored: ArrayLike | None = None,
) -> BootstrapResult:
    """Put percentile intervals on a fit, by refitting rows drawn with replacement.

    The grid, the structure and ``min_jump_`` stay as the whole sample chose them.
    `CoFEstimator` is refitted with the whole series, so that its bias does not shift
    the intervals. An interval that would miss the estimate is stretched to it.

    A mass cannot be negative, so where the true mass is zero the interval is not of
    the stated level: it mostly reaches zero, and its upper end is only a rough bound.

    Parameters
    ----------
    estimator : estimator
        Any of the four, fitted or not. A clone of it is fitted to X.
    X, sample_weight, exposure : array-like
        As for the estimator's ``fit``.
    n_resamples : int, default=199
        The number of refits.
    confidence_level : float, default=0.95
        The level of the intervals.
    random_state : int, SeedSequence, Generator or RandomState, default=None
        The seed. The result does not depend on ``n_jobs``.
    n_jobs : int, default=None
        The number of joblib workers; -1 for all cores.
    progress : bool, default=False
        Whether to show a progress bar, which needs tqdm.
    n_jumps : array-like of shape (n,), default=None
        As for `LikelihoodDecompounder.fit`. A row is drawn with its count, so the
        intervals hold for overdispersed counts too.
    censored : array-like of bool, of shape (n,), default=None
        As for `LikelihoodDecompounder.fit`.

    Returns
    -------
    BootstrapResult
        Tables of intervals.

    Warns
    -----
    ReliabilityWarning
        As a fit does, and if there are too few resamples for the level.

    Examples
    --------
    >>> from skdecompound import CombinedDecompounder
    >>> from skdecompound.datasets import load_horse_kicks
    >>> from skdecompound.inference import bootstrap
    >>> result = bootstrap(CombinedDecompounder(), load_horse_kicks(), random_state=0)
    >>> result.parameters.loc["rate", ["lower", "upper"]].round(1).tolist()
    [0.5, 0.7]
    """
    level = parameters.probability("confidence_level", confidence_level)
    resampler = Resampler(n_resamples, random_state, n_jobs, progress)
    model, record = fit_clone(estimator, X, sample_weight, exposure, n_jumps, censored)
    if n_resamples < (needed := int(np.ceil(2 / (1 - level) - 1 - 1e-6))):
        warn(
            f"n_resamples={n_resamples} can't support confidence_level={level:g}: the "
            "intervals span all the refits, and hold at most "
            f"{(n_resamples - 1) / (n_resamples + 1):.1%}. Use n_resamples={needed} "
            "or more."
        )
    first = model._law(), _family_parameters(record.estimate)
    refits = resampler.refit(partial(_refit_resample, record))
    laws, of_family = zip(first, *refits, strict=True)

    measures = [law.measure() for law in laws]
    atoms = pd.Index(model.grid_, name="size")
    sizes = model.smoothed_density().index
    scalars = pd.DataFrame(
        [
            (m.total_mass, law.drift, law.sigma)
            for m, law in zip(measures, laws, strict=True)
        ],
        columns=["rate", "drift", "sigma"],
    ).join(pd.DataFrame(of_family))
    densities = [
        levy_density(law, sizes.to_numpy(), None)[1] / (law.rate or 1) for law in laws
    ]
    # An atom stands for sizes on both sides of it, and the bands are for the true cdf.
    cdfs = [measures[0].cdf(model.grid_), *(law.cdf(model.grid_) for law in laws[1:])]
    return BootstrapResult(
        estimator=model,
        confidence_level=level,
        parameters=_intervals(scalars.to_numpy(), scalars.columns, level),
        masses=_intervals(np.array([m.masses for m in measures]), atoms, level),
        cdf=_intervals(np.array(cdfs), atoms, level),
        density=_intervals(np.array(densities), sizes, level),
        replicates=scalars[1:].reset_index(drop=True),
        measures=measures[1:],
    )


def _refit_resample(
    record: FitRecord, rng: np.random.Generator
) -> tuple[tuple[FittedLaw, dict[str, float]], bool]:
    totals = record.totals
    counts = rng.multinomial(round(totals.n), totals.weights / totals.n)
    sample = bin_totals(
        totals._replace(weights=counts.astype(float)), record.sample.layout
    )
    estimate = record.procedure(sample)._replace(min_jump=record.estimate.min_jump)
    refit = fitted_law(sample, estimate), _family_parameters(estimate)
    return refit, estimate.result.converged


def _family_parameters(estimate: Estimate) -> dict[str, float]:
    if (fit := estimate.family) is None:
        return {}
    found = fit.family.arguments(fit.free)
    return {name: float(found[name]) for name in fit.family.names}


def _intervals(values: Array, index: pd.Index, level: float) -> pd.DataFrame:
    """Summarise rows of which the first is the estimate and the rest are refits."""
    ends = [(1 - level) / 2, (1 + level) / 2]
    # Weibull's positions keep the level even with few resamples.
    lower, upper = np.quantile(values[1:], ends, axis=0, method="weibull")
    lower, upper = np.minimum(lower, values[0]), np.maximum(upper, values[0])
    spread = values[1:].std(axis=0, ddof=1)
    return pd.DataFrame(
        {"estimate": values[0], "lower": lower, "upper": upper, "std_error": spread},
        index,
    )


def check_estimator(estimator: Any, exposure: Any, censored: Any) -> None:
    if not isinstance(estimator, BaseDecompounder):
        raise TypeError(
            f"estimator must be one of the four estimators of totals, got "
            f"{estimator!r}. From a search, pass best_estimator_; from a pipeline, "
            "pass its last step and the transformed totals."
        )
    if exposure is None and getattr(estimator, "_needs_exposure", False):
        raise ValueError("This model was fitted with exposure: pass exposure here too.")
    if censored is None and getattr(estimator, "_was_censored", False):
        raise ValueError(
            "This model was fitted with censored totals: pass censored here too, or "
            "censored=False if these totals are exact."
        )


def fit_clone(
    estimator: Any,
    X: Any,
    sample_weight: Any,
    exposure: Any,
    n_jumps: Any,
    censored: Any,
) -> tuple[BaseDecompounder, FitRecord]:
    check_estimator(estimator, exposure, censored)
    columns = {"exposure": exposure, "n_jumps": n_jumps, "censored": censored}
    for name, given in columns.items():
        if given is not None and not isinstance(estimator, LikelihoodDecompounder):
            raise ValueError(
                f"Only LikelihoodDecompounder takes {name}: use it instead."
            )
    model = clone(estimator)
    record = model._fit(X, None, sample_weight, exposure, n_jumps, censored)
    if structure := record.estimate.structure:
        record = record._replace(
            procedure=partial(record.procedure, structure=structure)
        )
    if model._series_length() is not None:
        # No resampling shows the bias of a truncated series, so take the whole one.
        whole = partial(record.procedure, k=None)
        record = record._replace(procedure=whole, estimate=whole(record.sample))
    return model, record


class Resampler:
    """Checks the settings at once, and runs replicates later."""

    def __init__(
        self, n_resamples: int, random_state: Seed, n_jobs: int | None, progress: bool
    ) -> None:
        count = parameters.whole_number("n_resamples", n_resamples, 2)
        # A seed for each replicate makes the result the same on any number of workers.
        rng = parameters.random_generator(random_state)
        self.seeds = rng.integers(2**63, size=count)
        self.n_jobs, self.progress = n_jobs, parameters.flag("progress", progress)
        # Both raise now rather than after the first fit.
        workers(n_jobs)
        if self.progress:
            tqdm()

    def run(self, replicate: Callable[[np.random.Generator], Outcome]) -> list[Outcome]:
        tasks = ((replicate, seed) for seed in self.seeds)
        with ticks(self.progress, "fit", len(self.seeds)) as tick:
            return list(workers(self.n_jobs, tick)(_seeded, tasks))

    def refit(
        self, replicate: Callable[[np.random.Generator], tuple[Outcome, bool]]
    ) -> list[Outcome]:
        """Run replicates that also say whether their fit converged."""
        outcomes, converged = zip(*self.run(replicate), strict=True)
        if (short := converged.count(False)) > _MOST_SHORT * len(converged):
            warn(
                f"{short} of {len(converged)} refits did not converge. Raise the "
                "estimator's max_iter or tol.",
                ConvergenceWarning,
            )
        return list(outcomes)


def _seeded(replicate: Callable[[np.random.Generator], Outcome], seed: int) -> Outcome:
    # Sent to a worker, a generator of numpy 1 would lose the seed that it spawns from.
    return replicate(np.random.default_rng(seed))
