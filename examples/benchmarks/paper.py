"""The paper's simulations as medians over seeds, beside its single draws."""

import numpy as np
from common import (
    EXPONENTIAL,
    NORMAL,
    PAPER_GRID,
    SIGNED,
    TRIPLET,
    on_nearest_atoms,
    options,
    over_seeds,
    show,
)
from scipy import stats

from skdecompound import (
    ChFEstimator,
    CoFEstimator,
    CombinedDecompounder,
    LevyMeasure,
    LikelihoodDecompounder,
)
from skdecompound.datasets import load_horse_kicks, make_compound_poisson

CASES = [
    ("all of size 1", LevyMeasure([1], [1]), "0.435, 0.053, 0.043"),
    ("-1, 1, 2", SIGNED, "0.367, 0.156, 0.0975"),
    ("1 + Poisson(1)", stats.poisson(1, loc=1), "0.326, 0.115, 0.0386"),
    ("Exp(1)", EXPONENTIAL, "-, 0.0985, -"),
    ("normal(0.5, sd 0.5)", NORMAL, "-"),
]


def distances(jumps, seed):
    totals = make_compound_poisson(1000, jumps, random_state=seed)
    models = [
        CoFEstimator(k=1, **PAPER_GRID),
        CoFEstimator(k=3, **PAPER_GRID),
        CombinedDecompounder(**PAPER_GRID),
        LikelihoodDecompounder(**PAPER_GRID),
    ]
    measures = [model.fit(totals).levy_measure_ for model in models]
    truth = on_nearest_atoms(jumps, measures[0].atoms)
    return [measure.total_variation(truth) for measure in measures]


def triplet_errors(estimator, seed):
    totals = make_compound_poisson(
        5000, stats.norm(1.5, 0.3), rate=0.5, drift=0.1, sigma=0.3, random_state=seed
    )
    model = estimator(min_jump=0.6, **TRIPLET).fit(totals)
    return np.abs([model.drift_ - 0.1, model.sigma_ - 0.3, model.rate_ - 0.5])


def main():
    seeds = options(__doc__, seeds=100)
    show(
        "Median total variation, n = 1000, on the paper's grid",
        [
            (name, *np.median(over_seeds(distances, seeds, jumps), axis=0), paper)
            for name, jumps, paper in CASES
        ],
        ["jumps", "CoF k=1", "CoF k=3", "Combined", "Likelihood", "paper's three"],
    )
    rows = []
    large = make_compound_poisson(10**6, EXPONENTIAL, random_state=0)
    for model in CoFEstimator(), CombinedDecompounder(), LikelihoodDecompounder():
        kicks = model.fit(load_horse_kicks()).levy_measure_
        rows.append(
            (
                model,
                f"{kicks.total_mass:.4f}",
                kicks.cdf(1),
                f"{model.fit(large).rate_:.4f}",
            )
        )
    show(
        "Horse kicks (the paper: 0.6098), and 1e6 totals of Exp(1) jumps at rate 1",
        rows,
        ["estimator", "kicks: rate", "kicks: share of size 1", "Exp(1): rate"],
    )
    show(
        "Triplet, n = 5000: median absolute errors",
        [
            (cls.__name__, *np.median(over_seeds(triplet_errors, seeds, cls), axis=0))
            for cls in (ChFEstimator, CombinedDecompounder, LikelihoodDecompounder)
        ],
        ["estimator", "drift", "sigma", "rate"],
    )


if __name__ == "__main__":
    main()
