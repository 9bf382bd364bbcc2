"""Speed and memory, each as a ratio of medians timed side by side."""

import time
import tracemalloc
import warnings
from functools import partial

import numpy as np
from common import EXPONENTIAL, PAPER_GRID, SIGNED, show
from joblib import Parallel, delayed, parallel_config
from scipy import optimize
from sklearn.mixture import GaussianMixture
from threadpoolctl import threadpool_limits

from skdecompound import CoFEstimator, CombinedDecompounder, LikelihoodDecompounder
from skdecompound._paper.chf import ChFLoss
from skdecompound._paper.cof import CoFLoss
from skdecompound._sample.grid import Request
from skdecompound._sample.sample import binned_sample
from skdecompound._sample.table import summarise
from skdecompound.datasets import make_compound_poisson
from skdecompound.descent import minimize

LAWS = {"integer": SIGNED, "continuous": EXPONENTIAL}


def ratio(work, yardstick, repeats=21):
    """Return the work's milliseconds, and their ratio to the yardstick's."""
    times = np.empty((repeats + 1, 2))
    for row in times:
        for column, function in enumerate((work, yardstick)):
            start = time.perf_counter()
            function()
            row[column] = time.perf_counter() - start
    ours, theirs = np.median(times[1:], axis=0)
    return 1e3 * ours, ours / theirs


def fitting(estimator, totals, **parameters):
    return partial(estimator(**parameters).fit, totals)


def small_problems(kind, totals):
    newton = fitting(CombinedDecompounder, totals, **PAPER_GRID)
    steepest = fitting(CombinedDecompounder, totals, solver="steepest", **PAPER_GRID)
    assert newton().levy_measure_.total_variation(steepest().levy_measure_) < 1e-3
    mixture = fitting(GaussianMixture, totals[:, None], n_components=3, random_state=0)
    yield f"Combined / steepest descent, {kind}", *ratio(newton, steepest, 5), 0.1
    yield f"Combined / GaussianMixture(3), {kind}", *ratio(newton, mixture, 51), 1
    long, short = (fitting(CoFEstimator, totals, k=k, **PAPER_GRID) for k in (10, 3))
    yield f"CoF k=10 / k=3, {kind}", *ratio(long, short), 2
    if kind == "continuous":
        likelihood = fitting(LikelihoodDecompounder, totals)
        yield (
            "Likelihood() / Combined on the paper's grid",
            *ratio(likelihood, newton),
            50,
        )


def against_lbfgsb(totals):
    for n_atoms in 30, 1000:
        request = Request(spacing=8 / n_atoms, support=(0, 8))
        sample = binned_sample(summarise(totals, None, None, 1.0, False), request)
        for name, loss in ("CoF", CoFLoss(sample, 3)), ("ChF", ChFLoss(sample)):
            ours = partial(minimize, loss, sample.empirical_masses())
            theirs = partial(_lbfgsb, loss, sample.empirical_masses())
            assert ours().loss <= theirs().fun + 1e-10
            yield (
                f"Newton / L-BFGS-B, {name}, {n_atoms} atoms",
                *ratio(ours, theirs, 3),
                1,
            )


def _lbfgsb(loss, start):
    with threadpool_limits(1):
        return optimize.minimize(
            lambda point: (loss.value(point), loss.gradient(point)),
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(0, np.inf),
            options={"ftol": 0, "gtol": 1e-7},
        )


def many_atoms():
    for n in 1000, 100_000:
        totals = make_compound_poisson(n, EXPONENTIAL, random_state=0)
        fine, coarse = (
            fitting(CombinedDecompounder, totals, grid_spacing=10 / m, support=(0, 10))
            for m in (2000, 200)
        )
        yield f"2000 / 200 atoms, n = {n}", *ratio(fine, coarse, 7), 30


def many_rows(kind, totals):
    fit, tenth = (fitting(CombinedDecompounder, x) for x in (totals, totals[: 10**6]))
    histogram = partial(np.histogram, totals, 256)
    yield f"Combined(), 1e7 rows / np.histogram, {kind}", *ratio(fit, histogram, 7), 2
    yield f"1e7 / 1e6 rows, {kind}", *ratio(fit, tenth, 7), 11
    tracemalloc.start()
    model = fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    yield f"extra memory / size of x, {kind}", np.nan, peak / totals.nbytes, 1
    rows = totals[: 10**6]
    for method in model.score_samples, model.predict:
        timed = ratio(partial(method, rows), partial(np.histogram, rows, 256), 11)
        yield f"{method.__name__}, 1e6 rows / np.histogram, {kind}", *timed, 5


def _fit_often(totals):
    for _ in range(20):
        CombinedDecompounder().fit(totals)


def blas_threads(totals):
    def alone(threads):
        with threadpool_limits(threads):
            _fit_often(totals)

    def on_two_workers(threads):
        with parallel_config("loky", inner_max_num_threads=threads):
            Parallel(2)(delayed(_fit_often)(totals) for _ in range(2))
            start = time.perf_counter()
            Parallel(2)(delayed(_fit_often)(totals) for _ in range(16))
            return time.perf_counter() - start

    timed = ratio(partial(alone, 2), partial(alone, 1), 11)
    yield "2 BLAS threads / 1, alone", *timed, np.nan
    two, one = np.median(
        [[on_two_workers(t) for t in (2, 1)] for _ in range(3)], axis=0
    )
    yield "2 BLAS threads / 1, n_jobs=2", 1e3 * two, two / one, np.nan


def main():
    warnings.simplefilter("error")
    rows = [*small_problems("size 1", make_compound_poisson(1000, random_state=0))]
    for kind, jumps in LAWS.items():
        totals = make_compound_poisson(10**7, jumps, random_state=0)
        rows += [*small_problems(kind, totals[:1000]), *many_rows(kind, totals)]
    rows += [
        *against_lbfgsb(totals[:1000]),
        *many_atoms(),
        *blas_threads(totals[:1000]),
    ]
    show("Speed", rows, ["work", "ms", "ratio", "at most"])


if __name__ == "__main__":
    main()
