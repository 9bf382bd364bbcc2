"""Laws, error measures and printing that the benchmarks share."""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats
from threadpoolctl import threadpool_limits

from skdecompound import (
    ChFEstimator,
    CoFEstimator,
    CombinedDecompounder,
    LevyMeasure,
    LikelihoodDecompounder,
    ReliabilityWarning,
)

PAPER_GRID = {"grid_spacing": 0.25, "support": (-2, 5)}
TRIPLET = {"fit_drift": True, "fit_sigma": True}


class Halves:
    """An even mixture of two scipy distributions."""

    def __init__(self, first, second):
        self.parts = first, second

    def rvs(self, size, random_state):
        draws = [part.rvs(size=size, random_state=random_state) for part in self.parts]
        return np.where(random_state.random(size) < 0.5, *draws)

    def pdf(self, x):
        return sum(part.pdf(x) for part in self.parts) / 2

    def cdf(self, x):
        return sum(part.cdf(x) for part in self.parts) / 2


def one_four_six(rate):
    return LevyMeasure([1, 4, 6], np.full(3, rate / 3))


def on_nearest_atoms(jumps, atoms):
    """Return the measure of rate 1 that counts each jump at its nearest atom."""
    cdf = jumps.cdf((atoms[1:] + atoms[:-1]) / 2)
    return LevyMeasure(atoms, np.diff(cdf, prepend=0, append=1))


def cdf_error(model, jumps):
    """Return the largest gap in the cdf, at the jumps' 2.5% to 97.5% quantiles."""
    points = np.quantile(jumps, np.linspace(0.025, 0.975, 39), method="lower")
    truth = np.sort(jumps).searchsorted(points, "right") / len(jumps)
    return np.abs(model.levy_measure_.cdf(points) - truth).max()


def seconds(work):
    times = []
    for _ in range(3):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return np.median(times)


def watched(function, *arguments, **keywords):
    """Return a call's result, its CPU seconds on one thread, and what it warned of."""
    with warnings.catch_warnings(record=True) as caught, threadpool_limits(1):
        warnings.simplefilter("always")
        start = time.process_time()
        result = function(*arguments, **keywords)
        return result, time.process_time() - start, [str(w.message) for w in caught]


def options(description, seeds, real=False):
    """Return the seeds, and the folder of real data if the script can use one."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--seeds", type=int, default=seeds, help="samples per case")
    parser.add_argument("--first-seed", type=int, default=0)
    if real:
        parser.add_argument("--real", metavar="FOLDER")
    arguments = parser.parse_args()
    chosen = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    return (chosen, arguments.real) if real else chosen


def over_seeds(measure, seeds, *arguments):
    """Call measure(*arguments, seed) for each seed, on all cores."""
    tasks = (delayed(_quietly)(measure, *arguments, seed) for seed in seeds)
    return np.array(Parallel(n_jobs=-1)(tasks))


def _quietly(function, *arguments):
    # Some cases use a poor setting on purpose.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReliabilityWarning)
        return function(*arguments)


def show(title, rows, columns):
    table = pd.DataFrame(rows, columns=columns)
    print(f"\n{title}\n{table.to_string(index=False, float_format='{:.4g}'.format)}")


EXPONENTIAL = stats.expon()
NORMAL = stats.norm(0.5, 0.5)
CALIBRATION_LAWS = {
    "1, 2, 4": LevyMeasure([1, 2, 4], [0.5, 0.3, 0.2]),
    "Exp(1)": EXPONENTIAL,
}
ESTIMATORS = [
    CoFEstimator(),
    ChFEstimator(),
    CombinedDecompounder(),
    LikelihoodDecompounder(),
]
SIGNED = LevyMeasure([-1, 1, 2], [0.2, 0.2, 0.6])
