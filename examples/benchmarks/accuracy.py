"""LikelihoodDecompounder with default settings, beside its rivals."""

import numpy as np
from common import EXPONENTIAL, NORMAL, Halves, one_four_six, options, over_seeds, show
from rivals import panjer_inversion, spectral_density
from scipy import stats

from skdecompound import CombinedDecompounder, LevyMeasure, LikelihoodDecompounder
from skdecompound.datasets import make_compound_poisson

SIZES = np.arange(1, 80)
DISCRETE = [
    ("1, 4, 6 at rate 2", one_four_six(2), 250, 1),
    ("geometric totals, p = 1/3", LevyMeasure(SIZES, (2 / 3) ** SIZES / SIZES), 250, 1),
    ("1, 4, 6 at rate 5, over the rate", one_four_six(5), 10_000, 5),
]
CONTINUOUS = [
    ("Exp(1)", EXPONENTIAL),
    ("normal(0.5, sd 0.5)", NORMAL),
    ("gamma(4, scale 0.5)", stats.gamma(4, scale=0.5)),
    ("two normals", Halves(stats.norm(-1, 0.3), stats.norm(2, 0.5))),
    ("log-normal(1)", stats.lognorm(1)),
    ("Pareto(1.5)", stats.pareto(1.5)),
    ("uniform(1, 2)", stats.uniform(1, 1)),
]
X = np.arange(-6, 30, 0.02) + 0.01
BANDWIDTHS = np.geomspace(0.03, 0.6, 9)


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
        *(spectral_density(totals, X, bandwidth) for bandwidth in BANDWIDTHS),
    ]
    return [np.abs(estimate - jumps.pdf(X)).sum() * 0.02 for estimate in estimates]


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
    rows = []
    for name, jumps in CONTINUOUS:
        medians = np.median(over_seeds(density_errors, seeds, jumps), axis=0)
        rows.append((name, *medians[:2], medians[2:].min()))
    show(
        "Median L1 error of the jump density, n = 1000",
        rows,
        ["jumps", "Likelihood", "Combined", "spectral, best bandwidth"],
    )


if __name__ == "__main__":
    main()
