"""Fit once, then refit many samples on the same grid."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.parallel import Parallel, delayed

from skdecompound._estimators.base import BaseDecompounder, FitRecord
from skdecompound._estimators.likelihood import LikelihoodDecompounder
from skdecompound._utils import parameters
from skdecompound._utils.doubts import warn
from skdecompound._utils.parallel import single_threaded_blas, tqdm
from skdecompound._utils.typing import Seed

Outcome = TypeVar("Outcome")
Replicate = Callable[[np.random.Generator], tuple[Outcome, bool]]


def check_estimator(estimator: Any, exposure: Any) -> None:
    if not isinstance(estimator, BaseDecompounder):
        raise TypeError(
            f"estimator must be one of the four estimators of totals, got "
            f"{estimator!r}. From a search, pass best_estimator_; from a pipeline, "
            "pass its last step and the transformed totals."
        )
    if exposure is None and getattr(estimator, "_needs_exposure", False):
        raise ValueError("This model was fitted with exposure: pass exposure here too.")


def fit_clone(
    estimator: Any, X: Any, sample_weight: Any, exposure: Any, n_jumps: Any = None
) -> tuple[BaseDecompounder, FitRecord]:
    check_estimator(estimator, exposure)
    for name, given in ("exposure", exposure), ("n_jumps", n_jumps):
        if given is not None and not isinstance(estimator, LikelihoodDecompounder):
            raise ValueError(
                f"Only LikelihoodDecompounder takes {name}: use it instead."
            )
    model = clone(estimator)
    record = model._fit(X, None, sample_weight, exposure, n_jumps)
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
        self.seeds = parameters.random_generator(random_state).integers(
            2**63, size=count
        )
        if n_jobs is not None and not (isinstance(n_jobs, int | np.integer) and n_jobs):
            parameters.refuse("n_jobs", n_jobs, "None or a non-zero integer")
        self.n_jobs = n_jobs
        self.track = (
            _progress_bar(count) if parameters.flag("progress", progress) else iter
        )

    def run(self, replicate: Replicate[Outcome]) -> list[Outcome]:
        # Not every backend can stream its results, and only a progress bar needs it.
        streams = self.track is not iter
        parallel = Parallel(self.n_jobs, return_as="generator" if streams else "list")
        tasks = (delayed(_run_one)(replicate, seed) for seed in self.seeds)
        outcomes, converged = zip(*self.track(parallel(tasks)), strict=True)
        if (short := converged.count(False)) > 0.05 * len(converged):
            warn(
                f"{short} of {len(converged)} refits did not converge. Raise the "
                "estimator's max_iter or tol.",
                ConvergenceWarning,
            )
        return list(outcomes)


def _run_one(replicate: Replicate[Outcome], seed: int) -> tuple[Outcome, bool]:
    with single_threaded_blas():
        return replicate(np.random.default_rng(seed))


def _progress_bar(total: int) -> Callable[[Any], Any]:
    return partial(tqdm(), total=total, unit="fit")
