"""How well curves recover a known effect, and what a wide category costs.

Each book has 10,000 rows, an age that acts on the rate, a skewed sum insured that acts
on the size as a power, and an idle feature. Bands are checked at every row's value.
"""

import numpy as np
import pandas as pd
from common import options, over_seeds, show, watched
from scipy import stats

from skdecompound import DecompoundingRegressor
from skdecompound.datasets import make_compound_poisson

EFFECTS = {
    "young and old drivers": lambda age: (
        np.exp((18 - age) / 6) + ((age - 45) / 60) ** 2
    ),
    "a wave": lambda age: 0.3 * np.sin(age / 6),
    "a step": lambda age: 0.5 * (age < 30),
    "a slight bend": lambda age: ((age - 50) / 80) ** 2,
    "a line": lambda age: -0.01 * age,
}
JUMPS = stats.lognorm(1)


def simulate(rates, seed):
    return make_compound_poisson(len(rates), JUMPS, exposure=rates, random_state=seed)


def recovery(name, rate, seed):
    """Return the age's error and freedom, and the shares that the bands cover."""
    rng, n = np.random.default_rng([seed, 1]), 10_000
    X = pd.DataFrame({"age": rng.uniform(18, 80, n), "sum": rng.lognormal(0, 1, n)})
    X["idle"] = rng.normal(size=n)
    effects = pd.DataFrame(
        {"age": EFFECTS[name](X["age"]), "sum": np.log(X["sum"]) / 2}
    )
    effects = (effects - effects.mean()).assign(idle=0.0)
    y = simulate(rate * np.exp(effects["age"]), seed) * np.exp(effects["sum"])
    model = DecompoundingRegressor(curves="auto").fit(X, y)

    def covered(feature, part):
        table, true = model.curve(feature, X[feature]), np.exp(effects[feature].values)
        return np.mean(
            (table[f"{part}_lower"] <= true) & (true <= table[f"{part}_upper"])
        )

    gaps = np.log(model.curve("age", X["age"])["rate"].values) - effects["age"]
    freedoms = model.summary()["df"]
    shares = covered("age", "rate"), covered("sum", "size"), covered("idle", "rate")
    return np.sqrt(np.mean(gaps**2)), freedoms["age"], freedoms["idle"], *shares


def seconds_with(n_levels, n=50_000):
    rng = np.random.default_rng(0)
    codes, X = rng.integers(n_levels, size=n), pd.DataFrame({"x": rng.normal(size=n)})
    rate, size = rng.normal(0, 0.3, (2, n_levels))[:, codes]
    y = simulate(0.3 * np.exp(rate + 0.3 * X["x"]), 0) * np.exp(size)
    X["postcode"] = pd.Categorical(codes)
    return watched(DecompoundingRegressor().fit, X, y)[1]


def main():
    seeds = options(__doc__, seeds=20)
    rows = [
        (name, rate, *over_seeds(recovery, seeds, name, rate).mean(axis=0))
        for name in EFFECTS
        for rate in (0.05, 0.5)
    ]
    columns = ["effect of age", "rate", "error", "df", "idle df"]
    show("Means", rows, [*columns, "age covered", "sum covered", "idle covered"])
    few, many = seconds_with(200), seconds_with(2000)
    show("Seconds", [(few, many, many / few)], ["200 levels", "2000", "ratio"])


if __name__ == "__main__":
    main()
