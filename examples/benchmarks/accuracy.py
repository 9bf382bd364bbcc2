"""LikelihoodDecompounder with default settings, beside its rivals."""

import numpy as np
from common import (
    EXPONENTIAL,
    NORMAL,
    Halves,
    cdf_error,
    one_four_six,
    options,
    over_seeds,
    show,
)
from rivals import panjer_inversion, spectral_densities
from scipy import stats

from skdecompound import CombinedDecompounder, LevyMeasure, LikelihoodDecompounder
from skdecompound.datasets import make_compound_poisson

SIZES = np.arange(1, 80)
DISCRETE = [
    ("1, 4, 6 at rate 2", one_four_six(2), 250, 1),
    ("1, 2, 4 at rate 2", LevyMeasure([1, 2, 4], np.full(3, 2 / 3)), 250, 1),
    ("geometric totals, p = 1/3", LevyMeasure(SIZES, (2 / 3) ** SIZES / SIZES), 250, 1),
    ("1, 4, 6 at rate 5, over the rate", one_four_six(5), 10_000, 5),
]
CONTINUOUS = [
    ("Exp(1)", EXPONENTIAL),
    ("normal(0.5, sd 0.5)", NORMAL),
    ("gamma(4, scale 0.5)", stats.gamma(4, scale=0.5)),
    ("gamma(2)", stats.gamma(2)),
    ("Weibull(1.5)", stats.weibull_min(1.5)),
    ("two normals", Halves(stats.norm(-1, 0.3), stats.norm(2, 0.5))),
    ("log-normal(1)", stats.lognorm(1)),
    ("Pareto(1.5)", stats.pareto(1.5)),
    ("uniform(1, 2)", stats.uniform(1, 1)),
]
WIDE = [
    ("gamma(1/4)", lambda rng, n: rng.gamma(1 / 4, 1, n), 3, 10_000),
    ("gamma(1/19)", lambda rng, n: rng.gamma(1 / 19, 1, n), 2, 2000),
    (
        "two scales",
        lambda rng, n: rng.gamma(3, rng.choice([1, 1, 1, 1e3, 1e3], n)),
        3,
        5000,
    ),
    ("log-normal(2.5)", lambda rng, n: rng.lognormal(0, 2.5, n), 1, 100_000),
    (
        "either sign",
        lambda rng, n: rng.lognormal(0, 2.5, n) * rng.choice([-1, 1], n),
        1,
        20_000,
    ),
]
X = np.arange(-6, 30, 0.02) + 0.01
BANDWIDTHS = np.geomspace(0.04, 0.5, 7)


def distances(truth, n, seed):
    totals = make_compound_poisson(n, truth, random_state=seed)
    told = LikelihoodDecompounder(structure="free", grid=truth.atoms)
    models = LikelihoodDecompounder(), CombinedDecompounder(), told
    measures = [model.fit(totals).levy_measure_ for model in models]
    return [truth.total_variation(m) for m in [*measures, panjer_inversion(totals)]]


def density_errors(jumps, seed):
    totals = make_compound_poisson(1000, jumps, random_state=seed)
    combined = CombinedDecompounder().fit(totals)
    estimates = [
        LikelihoodDecompounder().fit(totals).smoothed_density(X),
        combined.smoothed_density(X),
        CombinedDecompounder(structure="smooth").fit(totals).smoothed_density(X),
        *(d for width in BANDWIDTHS for d in spectral_densities(totals, X, width)),
    ]
    return [np.abs(estimate - jumps.pdf(X)).sum() * 0.02 for estimate in estimates]


def wide_errors(draw, rate, n, seed):
    rng = np.random.default_rng(seed)
    counts = rng.poisson(rate, n)
    jumps = draw(rng, counts.sum())
    model = LikelihoodDecompounder().fit(
        np.bincount(np.arange(n).repeat(counts), jumps, n)
    )
    return abs(model.rate_ / counts.mean() - 1), cdf_error(model, jumps)


def main():
    seeds = options(__doc__, seeds=200)
    show(
        "Mean total variation (Bayesian sampler on the first case, not rerun: 0.085)",
        [
            (name, n, *over_seeds(distances, seeds, truth, n).mean(axis=0) / divisor)
            for name, truth, n, divisor in DISCRETE
        ],
        ["jumps", "n", "Likelihood", "Combined", "told the sizes", "Panjer"],
    )
    show(
        "Median errors of LikelihoodDecompounder on jumps of many scales",
        [
            (name, *np.median(over_seeds(wide_errors, seeds[:20], *case), axis=0))
            for name, *case in WIDE
        ],
        ["jumps", "rate", "cdf"],
    )
    rows = []
    for name, jumps in CONTINUOUS:
        medians = np.median(over_seeds(density_errors, seeds, jumps), axis=0)
        rows.append((name, *medians[:3], medians[3:].min()))
    show(
        "Median L1 error of the jump density, n = 1000",
        rows,
        ["jumps", "Likelihood", "Combined", "and smooth", "spectral, at its best"],
    )


if __name__ == "__main__":
    main()
