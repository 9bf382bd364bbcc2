"""Errors from 2000 totals with known counts, and how often intervals then cover."""

import numpy as np
from common import Halves, cdf_error, options, over_seeds, show
from scipy import stats

from skdecompound import DecompoundingRegressor, LikelihoodDecompounder

N_ROWS, EFFECT = 2000, 0.4
LOG_NORMAL, TWO_HUMPS = stats.lognorm(1), Halves(stats.norm(2, 0.3), stats.norm(8, 1))
# The jumps, the mean count, the variance of its gamma factor, and the nil share.
CASES = {
    "log-normal, Poisson(1)": (LOG_NORMAL, 1, 0, 0),
    "log-normal, Poisson(8)": (LOG_NORMAL, 8, 0, 0),
    "log-normal, negative binomial": (LOG_NORMAL, 3, 1, 0),
    "log-normal, Poisson(2), 30% nil": (LOG_NORMAL, 2, 0, 0.3),
    "two humps, Poisson(8)": (TWO_HUMPS, 8, 0, 0),
}


def draw(law, means, dispersion, nil_share, rng):
    """Return the totals, the counts and the real jumps."""
    if dispersion:
        means = means * rng.gamma(1 / dispersion, dispersion, N_ROWS)
    counts = rng.poisson(means, N_ROWS)
    jumps = law.rvs(size=counts.sum(), random_state=rng)
    jumps *= rng.random(len(jumps)) >= nil_share
    totals = np.bincount(np.arange(N_ROWS).repeat(counts), jumps, N_ROWS)
    return totals, counts, jumps[jumps != 0]


def errors(case, seed):
    rng = np.random.default_rng(seed)
    totals, counts, jumps = draw(*case, rng)
    half = np.where(rng.random(N_ROWS) < 0.5, counts, np.nan)
    return [
        cdf_error(LikelihoodDecompounder().fit(totals, n_jumps=known), jumps)
        for known in (counts, half)
    ]


def covers(dispersion, seed):
    """Check the intervals of a real and an idle effect on the rate."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(N_ROWS, 2))
    means = 2 * np.exp(EFFECT * X[:, 0])
    totals, counts, _ = draw(LOG_NORMAL, means, dispersion, 0, rng)
    table = DecompoundingRegressor().fit(X, totals, n_jumps=counts).summary()
    return (table["lower"] <= [EFFECT, 0]) & (table["upper"] >= [EFFECT, 0])


def main():
    seeds = options(__doc__, seeds=5)
    rows = [
        (name, *np.median(over_seeds(errors, seeds, case), axis=0))
        for name, case in CASES.items()
    ]
    show("Median cdf error", rows, ["case", "all known", "half known"])
    many = range(seeds.start, seeds.start + 10 * len(seeds))
    rows = [(1.0, *over_seeds(covers, many, 1.0).mean(axis=0))]
    show("Share covered at 95%", rows, ["dispersion", "real effect", "idle effect"])


if __name__ == "__main__":
    main()
