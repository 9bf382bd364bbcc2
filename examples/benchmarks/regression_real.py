"""DecompoundingRegressor on real books, and how its time grows. It needs glum.

Each book in the folder is a CSV file of total, the true count, features and perhaps
exposure. The regressor gets the features as they are; the GLMs get them one-hot encoded
and standardised. Name some books, or "growth", to run only those.
"""

import argparse
import tracemalloc
from pathlib import Path

import glum
import numpy as np
import pandas as pd
from common import show, watched
from glms import tweedie
from regression import LAWS, RATE, SIZE, simulate
from scipy import optimize, special, stats
from sklearn import metrics
from sklearn.linear_model import PoissonRegressor
from sklearn.model_selection import KFold
from sklearn.preprocessing import scale

from skdecompound import DecompoundingRegressor

# The categories that each book codes as integers.
BOOKS = {
    "aus_auto": [],
    "us_autoclaim": [],
    "se_cells": [],
    "be_motor": ["coverage"],
    "se_motorcycle": ["area", "risk_class", "bonus"],
}
LEVELS = 0.95, 0.99
RIDGES = np.logspace(0, 5, 11)  # the GLM gets the best of these in hindsight


def tweedie_law(means, spans, dispersion):
    """Return the mean count and the mean jump; at power 1.5, jumps are exponential."""
    counts = 2 * spans * np.sqrt(means) / dispersion
    return counts, means * spans / counts


def tweedie_dispersions(y, means, spans):
    """Return the maximum likelihood and the Pearson estimate."""

    def loss(log_dispersion):
        counts, jumps = tweedie_law(means, spans, np.exp(log_dispersion))
        paid, ratios = y > 0, (y / jumps)[y > 0]
        z = 2 * np.sqrt(counts[paid] * ratios)
        logs = np.log(special.i1e(z) * z) + z - ratios
        return counts.sum() - logs.sum()

    pearson = np.mean(spans * (y / spans - means) ** 2 / means**1.5)
    bounds = np.log(pearson) + np.array([-5, 5])
    return np.exp(optimize.minimize_scalar(loss, bounds=bounds).x), pearson


def tweedie_quantiles(counts, jumps, level):
    """Twice a sum of standard exponentials is chi-square of 0 degrees, non-central."""
    quantiles, some = np.zeros(len(counts)), -np.expm1(-counts) > 1 - level
    quantiles[some] = stats.ncx2.ppf(level, 1e-9, 2 * counts[some]) * jumps[some] / 2
    return quantiles


def held_out(frame, X, y, spans, counts):
    """Return each model's predictions from five folds."""
    parts = []
    for train, test in KFold(5, shuffle=True, random_state=0).split(X):
        model, weights, new = DecompoundingRegressor(), spans[train], frame.iloc[test]
        watched(model.fit, frame.iloc[train], y[train], exposure=weights)
        seer = PoissonRegressor(alpha=1e-6, solver="newton-cholesky")
        seer.fit(X[train], counts[train] / weights, weights)
        part = {
            "ours": model.predict(new, 1),
            "rate": model.predict_rate(new),
            "seen": seer.predict(X[test]),
            "flat": counts[train].sum() / weights.sum(),
        }
        quantiles = model.predict_quantile(new, LEVELS, spans[test])
        part |= {(q, "ours"): own for q, own in zip(LEVELS, quantiles.T, strict=True)}
        for ridge in RIDGES:
            means = tweedie(X[train], y[train], weights, ridge)(X)
            part[ridge] = means[test]
            fitted = tweedie_dispersions(y[train], means[train], weights)
            part |= {(ridge, kind): value for kind, value in enumerate(fitted)}
        parts.append(pd.DataFrame(part, test))
    return pd.concat(parts).sort_index()


def book(name, table):
    y, counts = (table.pop(column).to_numpy(float) for column in ("total", "count"))
    spans = table.pop("exposure").to_numpy() if "exposure" in table else np.ones(len(y))
    frame = table.astype(dict.fromkeys(BOOKS[name], "category"))
    X = scale(pd.get_dummies(frame, drop_first=True, dtype=float))
    found = held_out(frame, X, y, spans, counts)

    def deviance(observed, column, power):
        return metrics.mean_tweedie_deviance(
            observed / spans, found[column], sample_weight=spans, power=power
        )

    def pinball_ratio(level):
        laws = (tweedie_law(found[best], spans, found[best, kind]) for kind in (0, 1))
        ours, *theirs = (
            metrics.mean_pinball_loss(y, quantiles, alpha=level)
            for quantiles in [found[level, "ours"]]
            + [tweedie_quantiles(*law, level) for law in laws]
        )
        return ours / min(theirs)

    best = min(RIDGES, key=lambda ridge: deviance(y, ridge, 1.5))
    ours, seen, flat = (deviance(counts, key, 1) for key in ("rate", "seen", "flat"))
    model, own, warned = watched(DecompoundingRegressor().fit, frame, y, exposure=spans)
    print(f"{name}: {own:.1f} s; the GLM's ridge is {best:g}", *warned, sep="\n  ")
    rival = glum.GeneralizedLinearRegressor(
        family=glum.TweedieDistribution(1.5), link="log", alpha=1e-6
    )
    times = [watched(rival.fit, X, y / spans, sample_weight=spans)[1] for _ in range(3)]
    return (
        deviance(y, "ours", 1.5) / deviance(y, best, 1.5),
        model.predict(frame, spans).sum() / y.sum(),
        (flat - ours) / (flat - seen),
        *map(pinball_ratio, LEVELS),
        own / np.median(times),
    )


def growth(n_rows, by_entity):
    """Return the seconds of a fit, and its peak memory over that of X."""
    rng = np.random.default_rng(0)
    X, entity = rng.normal(size=(n_rows, 5)), np.arange(n_rows) // 5
    hidden = rng.gamma(2, 0.5, n_rows)[entity] if by_entity else 1
    y = simulate(LAWS["gamma(2)"], 0.2 * hidden * np.exp(X @ RATE), 0)
    y, entity = y * np.exp(X @ SIZE), entity if by_entity else None
    seconds = watched(DecompoundingRegressor().fit, X, y, entity=entity)[1]
    tracemalloc.start()
    watched(DecompoundingRegressor().fit, X, y, entity=entity)
    memory = tracemalloc.get_traced_memory()[1] / X.nbytes
    tracemalloc.stop()
    return seconds, memory


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", default=[*BOOKS, "growth"])
    arguments = parser.parse_args()
    rows = [
        (name, *book(name, pd.read_csv(arguments.folder / f"{name}.csv")))
        for name in arguments.cases
        if name != "growth"
    ]
    columns = ["data", "deviance / GLM", "balance", "count gain", "pinball 95%", "99%"]
    show("Held out, but for the balance and the time", rows, [*columns, "time / glum"])
    if "growth" in arguments.cases:
        rows = []
        for by_entity in False, True:
            small, large = (growth(n, by_entity) for n in (20_000, 200_000))
            rows.append((by_entity, large[0] / small[0], large[1]))
        show("From 20,000 to 200,000 rows", rows, ["entities", "time", "memory / X"])


if __name__ == "__main__":
    main()
