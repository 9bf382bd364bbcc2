"""What GridSearchCV picks with the default score, at n = 1000 and rate 1."""

from collections import Counter

from common import EXPONENTIAL, options, over_seeds, show
from sklearn.model_selection import GridSearchCV

from skdecompound import CoFEstimator, CombinedDecompounder, LevyMeasure
from skdecompound.datasets import make_compound_poisson

HALVES = LevyMeasure([0.5, 1, 1.5], [0.4, 0.35, 0.25])
SPACINGS = [1 / 16, 1 / 8, 1 / 4, 1 / 2, 1, 2]
SEARCHES = [
    (
        "0.5, 1, 1.5",
        HALVES,
        CoFEstimator(),
        {"grid_spacing": SPACINGS[2:], "k": [1, 2, 3, 5]},
    ),
    ("Exp(1)", EXPONENTIAL, CoFEstimator(), {"grid_spacing": SPACINGS}),
    ("Exp(1)", EXPONENTIAL, CombinedDecompounder(), {"grid_spacing": SPACINGS}),
]


def pick(jumps, estimator, candidates, seed):
    totals = make_compound_poisson(1000, jumps, random_state=seed)
    return GridSearchCV(estimator, candidates).fit(totals).best_params_


def main():
    seeds = options(__doc__, seeds=50)
    rows = []
    for name, jumps, estimator, candidates in SEARCHES:
        picks = over_seeds(pick, seeds, jumps, estimator, candidates)
        for parameter in candidates:
            counts = Counter(best[parameter] for best in picks)
            rows.append((name, estimator, parameter, dict(sorted(counts.items()))))
    show(
        "Times each value was picked",
        rows,
        ["jumps", "estimator", "parameter", "picks"],
    )


if __name__ == "__main__":
    main()
