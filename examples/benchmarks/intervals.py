"""How often the bootstrap's 95% intervals cover the truth, at n = 1000."""

import numpy as np
from common import CALIBRATION_LAWS, ESTIMATORS, options, over_seeds, show
from scipy import stats

from skdecompound.datasets import make_compound_poisson
from skdecompound.inference import bootstrap

LAWS = CALIBRATION_LAWS | {"gamma(2)": stats.gamma(2), "log-normal": stats.lognorm(1.5)}


def covers(estimator, jumps, seed):
    """Check the rate, the cdf from its 5% to its 95% point, and the mass at size 3."""
    totals = make_compound_poisson(1000, jumps, random_state=seed)
    result = bootstrap(estimator, totals, n_resamples=39, random_state=seed)
    rate, truth = result.parameters.loc["rate"], jumps.cdf(result.cdf.index)
    inside = (result.cdf["lower"] <= truth) & (truth <= result.cdf["upper"])
    return (
        rate["lower"] <= 1 <= rate["upper"],
        inside[(truth > 0.05) & (truth < 0.95)].mean(),
        result.masses["lower"].get(3.0, np.nan) == 0,
    )


def main():
    seeds = options(__doc__, seeds=100)
    rows = [
        (estimator, name, *over_seeds(covers, seeds, estimator, jumps).mean(axis=0))
        for estimator in ESTIMATORS
        if "ChF" not in repr(estimator)  # it ends where the combined fit does
        for name, jumps in LAWS.items()
    ]
    show("Share covered", rows, ["estimator", "jumps", "rate", "cdf", "zero mass at 3"])


if __name__ == "__main__":
    main()
