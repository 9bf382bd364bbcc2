"""How often the bootstrap's 95% intervals cover the truth, at n = 500."""

import numpy as np
from common import CALIBRATION_LAWS, ESTIMATORS, options, over_seeds, show

from skdecompound.datasets import make_compound_poisson
from skdecompound.inference import bootstrap


def covers(estimator, jumps, seed):
    totals = make_compound_poisson(500, jumps, random_state=seed)
    result = bootstrap(estimator, totals, n_resamples=79, random_state=seed)
    rate = result.parameters.loc["rate"]
    return rate["lower"] <= 1 <= rate["upper"], result.masses["lower"].get(
        3.0, np.nan
    ) == 0


def main():
    seeds = options(__doc__, seeds=200)
    rows = []
    for estimator in ESTIMATORS:
        discrete, continuous = (
            over_seeds(covers, seeds, estimator, jumps).mean(axis=0)
            for jumps in CALIBRATION_LAWS.values()
        )
        rows.append((estimator, discrete[0], continuous[0], discrete[1]))
    rates = [f"rate ({name})" for name in CALIBRATION_LAWS]
    show("Share covered", rows, ["estimator", *rates, "zero mass at size 3"])


if __name__ == "__main__":
    main()
