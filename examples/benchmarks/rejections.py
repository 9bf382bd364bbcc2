"""How often goodness_of_fit rejects at the 5% level, at n = 500."""

import numpy as np
from common import CALIBRATION_LAWS, ESTIMATORS, options, over_seeds, show

from skdecompound.datasets import make_compound_poisson
from skdecompound.inference import goodness_of_fit


def rejects(estimator, jumps, seed):
    if jumps is None:
        totals = np.random.default_rng(seed).binomial(4, 0.5, 500)
    else:
        totals = make_compound_poisson(500, jumps, random_state=seed)
    return (
        goodness_of_fit(estimator, totals, n_resamples=39, random_state=seed).pvalue
        <= 0.05
    )


def main():
    seeds = options(__doc__, seeds=300)
    cases = [(jumps, seeds) for jumps in CALIBRATION_LAWS.values()] + [
        (None, seeds[::6])
    ]
    rows = [
        (
            model,
            *(over_seeds(rejects, some, model, jumps).mean() for jumps, some in cases),
        )
        for model in ESTIMATORS
    ]
    show("Share rejected", rows, ["estimator", *CALIBRATION_LAWS, "binomial(4, 0.5)"])


if __name__ == "__main__":
    main()
