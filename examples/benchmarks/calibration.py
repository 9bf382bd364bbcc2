"""Coverage of the bootstrap's intervals, and size and power of the test of fit."""

import numpy as np
from common import EXPONENTIAL, options, over_seeds, show

from skdecompound import (
    ChFEstimator,
    CoFEstimator,
    CombinedDecompounder,
    LevyMeasure,
    LikelihoodDecompounder,
)
from skdecompound.datasets import make_compound_poisson
from skdecompound.inference import bootstrap, goodness_of_fit

LAWS = {"1, 2, 4": LevyMeasure([1, 2, 4], [0.5, 0.3, 0.2]), "Exp(1)": EXPONENTIAL}
ESTIMATORS = [
    CoFEstimator(),
    ChFEstimator(),
    CombinedDecompounder(),
    LikelihoodDecompounder(),
]
RESAMPLES = 79


def covers_and_rejects(estimator, jumps, seed):
    totals = make_compound_poisson(500, jumps, random_state=seed)
    result = bootstrap(estimator, totals, n_resamples=RESAMPLES, random_state=seed)
    rate = result.parameters.loc["rate"]
    empty = result.masses["lower"].get(3.0, np.nan)
    test = goodness_of_fit(estimator, totals, n_resamples=39, random_state=seed)
    return rate["lower"] <= 1 <= rate["upper"], empty == 0, test.pvalue <= 0.05


def rejects_binomial(estimator, seed):
    totals = np.random.default_rng(seed).binomial(4, 0.5, 500)
    return (
        goodness_of_fit(estimator, totals, n_resamples=39, random_state=seed).pvalue
        <= 0.05
    )


def main():
    seeds = options(__doc__, seeds=200)
    rows = []
    for estimator in ESTIMATORS:
        discrete, continuous = (
            over_seeds(covers_and_rejects, seeds, estimator, jumps).mean(axis=0)
            for jumps in LAWS.values()
        )
        power = over_seeds(rejects_binomial, seeds, estimator).mean()
        rows.append(
            (
                estimator,
                discrete[0],
                continuous[0],
                discrete[1],
                discrete[2],
                continuous[2],
                power,
            )
        )
    show(
        "Shares of samples of n = 500: 95% intervals, and tests at the 5% level",
        rows,
        [
            "estimator",
            *(f"covers rate ({name})" for name in LAWS),
            "reaches 0 at size 3",
            *(f"rejects {name}" for name in LAWS),
            "rejects binomial",
        ],
    )


if __name__ == "__main__":
    main()
