"""Rates of large jumps, from increments that are never zero, against counting them.

Each process is drawn with random parameters. Its rate beyond x is estimated on each
side where that is truly 0.1, 0.03 and 0.01 a step, if x is at least 1.5 robust
deviations of an increment. The error is the root mean square of log(estimate / truth).
"""

import numpy as np
import pandas as pd
from common import TRIPLET, options, over_seeds, show, watched
from scipy import special, stats

from skdecompound import CombinedDecompounder, LikelihoodDecompounder
from skdecompound.inference import bootstrap

ESTIMATORS = [LikelihoodDecompounder, CombinedDecompounder]
RATES = np.array([0.1, 0.03, 0.01])
EDGES = np.geomspace(1e-5, 1e5, 10_001)
X = np.sqrt(EDGES[1:] * EDGES[:-1])
MOST_JUMPS = 50  # a step on each side; smaller ones are drawn as one gamma variable
WORST_RATIO = 20  # an estimate of zero must not make the error infinite


# A process is its Levy density at X, that at -X, and its sigma.
def gamma(u):
    return u(0.3, 3) * np.exp(-X) / X, 0, 0


def variance_gamma(u):
    return np.exp(-X) / X, np.exp(-u(0.5, 1) * X) / X, 0


def cauchy(u):
    return X**-2 / np.pi, X**-2 / np.pi, u(0, 0.5)


def merton(u):
    law, rate = stats.norm(u(-1.5, 0), u(2, 4)), u(0.1, 0.8)
    return rate * law.pdf(X), rate * law.pdf(-X), 1


def normal_inverse_gaussian(u):
    density, skew = u(0.15, 0.5) * special.k1e(X) / X, u(-0.4, 0.1)
    return density * np.exp(-(1 - skew) * X), density * np.exp(-(1 + skew) * X), 0


def busy_log_normal(u):
    return u(8, 20) * stats.lognorm(u(1, 1.4)).pdf(X), 0, 0


def crashes(u):
    density = np.exp(-X) / X
    return density, density + u(0.02, 0.08) * stats.norm(u(7, 12)).pdf(X), 0


def uniform_in_noise(u):
    return u(0.2, 0.6) * stats.uniform(2, u(3, 8)).pdf(X), 0, 1


def two_scales(u):
    small, large = stats.gamma(3).pdf(X), stats.gamma(5, scale=u(5, 20)).pdf(X)
    return u(0.3, 1) * small + 0.05 * large, 0.2 * small, 1


def capped_stable(u):
    density = u(0.3, 0.6) * X**-1.7 * (u(4, 8) > X)
    return density, density, 0


FAVOURED = [gamma, variance_gamma, cauchy, merton]  # the penalty leaves these free
OTHERS = [
    normal_inverse_gaussian,
    busy_log_normal,
    crashes,
    uniform_in_noise,
    two_scales,
    capped_stable,
]


def draw(process, n, seed):
    """Return the increments, some signed sizes, and the true rates beyond these."""
    rng = np.random.default_rng(seed)
    *densities, sigma = process(rng.uniform)
    totals, sizes = rng.normal(0, sigma, n), []
    for sign, density in zip((1, -1), densities, strict=True):
        masses = density * np.diff(EDGES)
        beyond = np.cumsum(masses[::-1])[::-1]
        if not beyond[0]:
            continue
        listed = masses * (beyond <= MOST_JUMPS)
        counts = rng.poisson(listed.sum(), n)
        jumps = rng.choice(X, counts.sum(), p=listed / listed.sum())
        jumps *= rng.uniform(EDGES[0] / X[0], EDGES[1] / X[0], len(jumps))
        totals += sign * np.bincount(np.arange(n).repeat(counts), jumps, n)
        mean, variance = (masses - listed) @ X, (masses - listed) @ X**2
        if variance:
            totals += sign * rng.gamma(mean**2 / variance, variance / mean, n)
        sizes.append(sign * np.interp(-RATES, -beyond, EDGES[:-1]))
    rates, sizes = np.tile(RATES, len(sizes)), np.concatenate(sizes)
    large = np.abs(sizes) >= 1.5 * stats.median_abs_deviation(totals, scale="normal")
    return totals, sizes[large], rates[large]


def counted(totals, sizes):
    """Take each increment beyond a size, from the median, for one jump."""
    moves = totals - np.median(totals)
    return np.array([np.mean(moves / size > 1) for size in sizes])


def errors(process, seed):
    """Return counting's error, then each estimator's error, seconds and warnings."""
    totals, sizes, rates = draw(process, (3000, 10_000, 30_000)[seed % 3], seed)

    def error(estimates):
        ratios = np.clip(estimates / rates, 1 / WORST_RATIO, WORST_RATIO)
        return np.sqrt(np.mean(np.log(ratios) ** 2))

    results = [error(counted(totals, sizes))]
    for estimator in ESTIMATORS:
        model, seconds, warned = watched(estimator(**TRIPLET).fit, totals)
        results += [error(model.levy_measure_.rate_beyond(sizes)), seconds, any(warned)]
    return results


def coverage(process, estimator, seed):
    totals, sizes, rates = draw(process, 3000, seed)
    result = bootstrap(estimator(**TRIPLET), totals, n_resamples=39, random_state=seed)
    table = result.rate_beyond(sizes)
    return np.mean((table["lower"] <= rates) & (rates <= table["upper"]))


def main():
    seeds, rows = options(__doc__, seeds=15), []
    for process in FAVOURED + OTHERS:
        results = pd.DataFrame(over_seeds(errors, seeds, process))
        medians, warned = results.median(), results[[3, 6]].sum()
        rows.append((process.__name__, *medians[[1, 4, 0, 2, 5]], *warned))
    names = ["Likelihood", "Combined"]
    show(
        "Median error, median seconds, and the fits that warn",
        rows,
        ["process", *names, "counting", *names, *names],
    )
    rows = [
        (
            process.__name__,
            *(over_seeds(coverage, seeds[:3], process, e).mean() for e in ESTIMATORS),
        )
        for process in FAVOURED + OTHERS
    ]
    show("The share of 95% intervals that cover, n = 3000", rows, ["process", *names])


if __name__ == "__main__":
    main()
