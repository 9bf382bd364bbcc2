"""DecompoundingRegressor beside a Tweedie GLM and a two-part GLM, on simulations."""

import numpy as np
from common import options, over_seeds, show
from glms import tweedie, two_part
from scipy import stats

from skdecompound import DecompoundingRegressor, LikelihoodDecompounder
from skdecompound.datasets import make_compound_poisson

RATE, SIZE = np.array([0.5, -0.3, 0.2, 0, 0]), np.array([0, 0.4, -0.2, 0, 0])
CASES = (0.1, 0 * SIZE), (2, 0 * SIZE), (0.5, SIZE), (2, SIZE)
LAWS = {
    "log-normal(1.5)": stats.lognorm(1.5),
    "Pareto(1.5)": stats.pareto(1.5),
    "gamma(2)": stats.gamma(2),
}


def simulate(jumps, rates, seed):
    return make_compound_poisson(len(rates), jumps, exposure=rates, random_state=seed)


def covered(table, rate, size):
    return (
        (table["lower"] <= rate) & (rate <= table["upper"]),
        (table["size_lower"] <= size) & (size <= table["size_upper"]),
    )


def errors(jumps, rate, size, seed):
    """Return mean squared errors, and the shares of intervals that cover."""
    X = np.random.default_rng([seed, 1]).normal(size=(10_000, 5))
    y = simulate(jumps, rate * np.exp(X @ RATE), seed) * np.exp(X @ size)
    table = DecompoundingRegressor().fit(X, y).summary()
    gaps = [table["coef"] - RATE, table["size_coef"] - size]
    gaps.append(sum(gaps))
    for glm in tweedie, two_part:
        logs = np.log(glm(X, y, np.ones(len(y)))(np.eye(6, 5)))
        gaps.append(logs[:5] - logs[5] - RATE - size)
    return *np.mean(np.square(gaps), axis=1), *np.mean(covered(table, RATE, size), 1)


def among_idle_features(seed):
    """Return whether the intervals hold one effect on the rate, and one on the size."""
    X = np.random.default_rng([seed, 1]).normal(size=(2000, 32))
    y = simulate(stats.lognorm(1), 0.3 * np.exp(0.2 * X[:, 0]), seed)
    table = DecompoundingRegressor().fit(X, y * np.exp(0.2 * X[:, 1])).summary()
    return np.diagonal(covered(table, 0.2, 0.2))


def season(seed):
    angles = 2 * np.pi * np.arange(3650) / 365
    X = np.column_stack([np.sin(angles), np.cos(angles)])
    rates = np.exp(1.2 * X[:, 0])
    y = simulate(stats.gamma(2), rates, seed)
    models = DecompoundingRegressor().fit(X, y), LikelihoodDecompounder().fit(y)
    return [model.rate_ / rates.mean() for model in models]


def main():
    seeds, rows = options(__doc__, seeds=50), []
    for name, jumps in LAWS.items():
        for rate, size in CASES:
            found = over_seeds(errors, seeds, jumps, rate, size).mean(axis=0)
            rms = np.sqrt(found[:5])
            rows.append(
                (name, rate, size.any(), *rms[:2], *rms[2] / rms[3:], *found[5:])
            )
    columns = ["jumps", "rate", "sized", "coef", "size", "/ Tweedie", "/ two-part"]
    show("Rms errors and coverage", rows, [*columns, "covered", "size covered"])
    more = range(seeds.start, seeds.start + 4 * len(seeds))
    shares = over_seeds(among_idle_features, more).mean(axis=0)
    show("Coverage among idle features", [shares], ["rate", "size"])
    ratios = over_seeds(season, seeds[::5]).mean(axis=0)
    show("A season: mean rate over the truth", [ratios], ["regressor", "pooled"])


if __name__ == "__main__":
    main()
