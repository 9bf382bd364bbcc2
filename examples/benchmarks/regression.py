"""DecompoundingRegressor beside two Tweedie GLMs, on simulations. It needs glum."""

import numpy as np
from common import options, over_seeds, show, tweedie_rivals
from scipy import stats

from skdecompound import DecompoundingRegressor, LikelihoodDecompounder
from skdecompound.datasets import make_compound_poisson

RATE, SIZE = np.array([0.5, -0.3, 0.2, 0, 0]), np.array([0, 0.4, -0.2, 0, 0])
LAWS = {
    "log-normal(1.5)": stats.lognorm(1.5),
    "Pareto(1.5)": stats.pareto(1.5),
    "gamma(2)": stats.gamma(2),
}


def simulate(jumps, rates, seed):
    return make_compound_poisson(len(rates), jumps, exposure=rates, random_state=seed)


def errors(jumps, rate, size, seed):
    """Return mean squared errors, and the shares of intervals that cover."""
    X = np.random.default_rng([seed, 1]).normal(size=(10_000, 5))
    y = simulate(jumps, rate * np.exp(X @ RATE), seed) * np.exp(X @ size)
    table = DecompoundingRegressor().fit(X, y).summary()
    gaps = [table["coef"] - RATE, table["size_coef"] - size]
    gaps += [sum(gaps), *(m.fit(X, y).coef_ - RATE - size for m in tweedie_rivals())]
    return (
        *np.mean(np.square(gaps), axis=1),
        np.mean((table["lower"] <= RATE) & (table["upper"] >= RATE)),
        np.mean((table["size_lower"] <= size) & (size <= table["size_upper"])),
    )


def season(seed):
    angles = 2 * np.pi * np.arange(3650) / 365
    X = np.column_stack([np.sin(angles), np.cos(angles)])
    return rate_ratios(np.exp(1.2 * X[:, 0]), X, None, seed)


def spells(seed):
    switches = np.random.default_rng([seed, 1]).random(3660) < 0.01
    rates = np.where(switches.cumsum() % 2, 0.3, 2.0)
    return rate_ratios(rates, None, np.arange(3660) // 10, seed)


def rate_ratios(rates, X, entity, seed):
    y = simulate(stats.gamma(2), rates, seed)
    models = (
        DecompoundingRegressor().fit(X, y, entity=entity),
        LikelihoodDecompounder().fit(y),
    )
    return [model.rate_ / rates.mean() for model in models]


def main():
    seeds, rows = options(__doc__, seeds=50), []
    for name, jumps in LAWS.items():
        for rate, size in (0.1, 0 * SIZE), (2, 0 * SIZE), (0.5, SIZE):
            found = over_seeds(errors, seeds, jumps, rate, size).mean(axis=0)
            rms = np.sqrt(found[:5])
            rows.append(
                (name, rate, size.any(), *rms[:2], *rms[2] / rms[3:], *found[5:])
            )
    columns = ["jumps", "rate", "sized", "coef", "size", "/ sklearn", "/ glum"]
    show("Rms errors and coverage", rows, [*columns, "covered", "size covered"])
    show(
        "Mean rate over the truth",
        [(c.__name__, *over_seeds(c, seeds).mean(axis=0)) for c in (season, spells)],
        ["case", "regressor", "pooled"],
    )


if __name__ == "__main__":
    main()
