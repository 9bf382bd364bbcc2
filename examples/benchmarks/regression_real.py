"""DecompoundingRegressor on real books, and how its time grows. It needs glum.

The folder holds be_motor.csv and se_motorcycle.csv (total, exposure, the true count and
features), and cdnow_panel.csv (entity, total, units, count) with its .events.csv.
"""

import argparse
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import cdf_error, seconds, show, tweedie_rivals
from regression import LAWS, RATE, SIZE, simulate
from scipy import optimize, special, stats
from sklearn import metrics
from sklearn.linear_model import PoissonRegressor
from sklearn.model_selection import KFold
from sklearn.preprocessing import scale

from skdecompound import (
    DecompoundingRegressor,
    LikelihoodDecompounder,
    ReliabilityWarning,
)

CATEGORIES = {
    "be_motor": ["coverage"],
    "se_motorcycle": ["area", "risk_class", "bonus"],
}
LEVELS = 0.95, 0.99
ALPHAS = 1e-6, 0.01, 0.1, 1.0, 10.0  # glum gets the best of these in hindsight
COUNTS = np.arange(1, 13)[:, None]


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
    quantiles, some = np.zeros(len(counts)), -np.expm1(-counts) > 1 - level
    chances = stats.poisson.pmf(COUNTS, counts[some])
    low, high = np.zeros((2, some.sum())) + np.array([[0], [30]])
    for _ in range(16):
        middle = (low + high) / 2
        short = (chances * special.gammaincc(COUNTS, middle)).sum(axis=0) > 1 - level
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    quantiles[some] = high * jumps[some]
    return quantiles


def held_out(X, y, spans, counts):
    """Return each model's predictions from five folds."""
    parts = []
    for train, test in KFold(5, shuffle=True, random_state=0).split(X):
        weights = spans[train]
        model = DecompoundingRegressor().fit(X[train], y[train], exposure=weights)
        rivals = [
            m.fit(X[train], y[train] / weights, sample_weight=weights)
            for m in tweedie_rivals()
        ]
        seer = PoissonRegressor(alpha=1e-6).fit(
            X[train], counts[train] / weights, weights
        )
        part = {
            "ours": model.predict(X[test]),
            "sklearn": rivals[0].predict(X[test]),
            "rate": model.predict_rate(X[test]),
            "seen": seer.predict(X[test]),
            "flat": counts[train].sum() / weights.sum(),
        }
        for alpha in ALPHAS:
            tuned = rivals[1].set_params(alpha=alpha)
            tuned.fit(X[train], y[train] / weights, sample_weight=weights)
            part[alpha] = tuned.predict(X[test])
        fitted = tweedie_dispersions(y[train], rivals[0].predict(X[train]), weights)
        for level in LEVELS:
            part[level, "ours"] = model.predict_quantile(X[test], level, spans[test])
            for kind, dispersion in enumerate(fitted):
                law = tweedie_law(part["sklearn"], spans[test], dispersion)
                part[level, kind] = tweedie_quantiles(*law, level)
        parts.append(pd.DataFrame(part, test))
    return pd.concat(parts).sort_index()


def book(table, categories):
    y, spans, counts = (
        table.pop(c).to_numpy(float) for c in ("total", "exposure", "count")
    )
    X = scale(pd.get_dummies(table, columns=categories, drop_first=True, dtype=float))
    found = held_out(X, y, spans, counts)

    def deviance(observed, name, power):
        return metrics.mean_tweedie_deviance(
            observed / spans, found[name], sample_weight=spans, power=power
        )

    def pinball(level, name):
        return metrics.mean_pinball_loss(y, found[level, name], alpha=level)

    ours, seen, flat = (deviance(counts, name, 1) for name in ("rate", "seen", "flat"))
    times = [
        seconds(lambda m=m: m.fit(X, y / spans, sample_weight=spans))
        for m in tweedie_rivals()
    ]
    own = seconds(lambda: DecompoundingRegressor().fit(X, y, exposure=spans))
    pooled = seconds(lambda: LikelihoodDecompounder().fit(y, exposure=spans))
    return (
        deviance(y, "ours", 1.5) / deviance(y, "sklearn", 1.5),
        deviance(y, "ours", 1.5) / min(deviance(y, alpha, 1.5) for alpha in ALPHAS),
        (flat - ours) / (flat - seen),
        *(pinball(q, "ours") / min(pinball(q, 0), pinball(q, 1)) for q in LEVELS),
        *(own / np.array(times)),
        pooled / times[0],
    )


def growth(n_rows, by_entity):
    rng = np.random.default_rng(0)
    X, entity = rng.normal(size=(n_rows, 5)), np.arange(n_rows) // 5
    hidden = rng.gamma(2, 0.5, n_rows)[entity] if by_entity else 1
    y = simulate(LAWS["gamma(2)"], 0.2 * hidden * np.exp(X @ RATE), 0) * np.exp(
        X @ SIZE
    )

    def fit():
        DecompoundingRegressor().fit(X, y, entity=entity if by_entity else None)

    tracemalloc.start()
    fit()
    memory = tracemalloc.get_traced_memory()[1] / X.nbytes
    tracemalloc.stop()
    return seconds(fit), memory


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    warnings.simplefilter("ignore", ReliabilityWarning)
    rows = [
        (n, *book(pd.read_csv(folder / f"{n}.csv"), c)) for n, c in CATEGORIES.items()
    ]
    columns = [
        "data",
        "deviance / sklearn",
        "/ tuned glum",
        "count gain",
        "pinball 95%",
        "99%",
    ]
    show("Held out", rows, [*columns, "time / sklearn", "/ glum", "pooled / sklearn"])

    panel, rows = pd.read_csv(folder / "cdnow_panel.csv"), []
    events = pd.read_csv(folder / "cdnow_panel.events.csv")
    for column, sizes in ("units", "units"), ("total", "size"):
        model = DecompoundingRegressor().fit(
            None, panel[column], entity=panel["entity"]
        )
        ratio = model.rate_ / panel["count"].mean()
        rows.append((column, ratio, cdf_error(model, events[sizes]), model.dispersion_))
    show("cdnow_panel", rows, ["totals", "rate / truth", "cdf error", "dispersion"])

    rows = []
    for by_entity in False, True:
        small, large = (growth(n, by_entity) for n in (50_000, 500_000))
        rows.append((by_entity, large[0] / small[0], large[1]))
    show("From 50,000 to 500,000 rows", rows, ["entities", "time", "memory / X"])


if __name__ == "__main__":
    main()
