"""Hidden factors on real data whose counts are known, and backtests of a drifting rate.

The folder holds grocery.csv and grocery.counts.csv (an item a row, a week a column),
uk_retail.csv (total, entity, month, home, early_spend), cdnow_panel.csv (entity, total,
units, count) with its .events.csv, and the totals air_deaths.csv and
fr_interruption_5d.csv. Name some cases to run only those.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from common import cdf_error, over_seeds, show, watched
from glms import tweedie
from sklearn.metrics import mean_pinball_loss, mean_tweedie_deviance
from sklearn.preprocessing import StandardScaler

from skdecompound import DecompoundingRegressor, LikelihoodDecompounder
from skdecompound.inference import forecast

LEVELS = np.array([0.9, 0.99, 0.995])
# The rows of a quarter, and the first quarter to forecast.
QUARTERS = {"air_deaths": (13, 20), "fr_interruption_5d": (18, 8)}
REFIT = 4  # quarters between fits


def fitted(name, *arguments, **keywords):
    model, seconds, warned = watched(
        DecompoundingRegressor().fit, *arguments, **keywords
    )
    print(f"{name}: {seconds:.1f} s, {model.n_iter_} rounds", *warned, sep="\n  ")
    return model


def grocery(folder):
    units, counts = (
        pd.read_csv(folder / f"grocery{part}.csv", index_col=0).to_numpy()
        for part in ("", ".counts")
    )
    units, true = units[counts.any(axis=1)], counts[counts.any(axis=1)].mean(axis=1)
    entity, time = np.divmod(np.arange(units.size), units.shape[1])
    found = {}
    for name, weeks in ("with time", time), ("without", None):
        model = fitted(name, None, units.ravel(), entity=entity, time=weeks)
        rates = model.predict_rate(None, entity=entity, time=weeks)
        found[name] = rates.reshape(units.shape).mean(axis=1)
    # Half a week without sales stands in where there is none.
    zeros = np.maximum((units == 0).sum(axis=1), 0.5) / units.shape[1]
    found["zeros alone"] = -np.log(zeros)
    rows = [
        (name, np.sqrt(np.mean(np.log(rates / true) ** 2)), rates.sum() / true.sum())
        for name, rates in found.items()
    ]
    show("grocery: order rates", rows, ["fit", "rms log error", "all over the truth"])


def uk_retail(folder):
    table, features = pd.read_csv(folder / "uk_retail.csv"), ["home", "early_spend"]
    past, future = (table[table["month"].between(*m)] for m in ((3, 8), (9, 11)))
    scaler = StandardScaler().fit(past[features])
    glm = tweedie(scaler.transform(past[features]), past["total"], np.ones(len(past)))
    before, after = (glm(scaler.transform(part[features])) for part in (past, future))
    ratios = (past["total"] / before).groupby(past["entity"]).agg(["sum", "size"])
    own, n_rows = ratios.loc[future["entity"]].to_numpy().T

    def deviance(means):
        return mean_tweedie_deviance(future["total"], means, power=1.5)

    # Buhlmann gives a customer's own n rows the credibility n / (n + k).
    best = min(
        deviance(after * (own + k) / (n_rows + k)) for k in np.geomspace(0.25, 64, 33)
    )
    rows = [("GLM alone", deviance(after) / best)]
    for name, then, now in [
        ("without time", None, None),
        ("with time", past["month"], future["month"]),
    ]:
        model = fitted(
            name, past[features], past["total"], entity=past["entity"], time=then
        )
        means = model.predict(future[features], entity=future["entity"], time=now)
        rows.append((name, deviance(means) / best))
    show("uk_retail", rows, ["fit", "deviance over the GLM's with credibility"])


def cdnow_panel(folder):
    panel, rows = pd.read_csv(folder / "cdnow_panel.csv"), []
    events = pd.read_csv(folder / "cdnow_panel.events.csv")
    for column, sizes in ("units", "units"), ("total", "size"):
        model = fitted(column, None, panel[column], entity=panel["entity"])
        ratio = model.rate_ / panel["count"].mean()
        rows.append((column, ratio, cdf_error(model, events[sizes])))
    show("cdnow_panel", rows, ["totals", "rate / truth", "cdf error"])


def year_ahead(totals, length, first):
    """Return the quantiles of the next quarters: drifting, and steady."""
    past = totals[: first * length]
    model = DecompoundingRegressor().fit(None, past, time=np.arange(len(past)))
    level = forecast(LikelihoodDecompounder(), past, horizon=length, random_state=first)
    laws = [
        model.total_distribution(
            None, time=[q * length], n_periods=length, forecast=True, random_state=q
        )
        for q in range(first, first + REFIT)
    ]
    return [[law.ppf(LEVELS), level.ppf(LEVELS)] for law in laws]


def backtests(folder):
    rows = []
    for name, (length, first) in QUARTERS.items():
        totals = pd.read_csv(folder / f"{name}.csv")["total"].to_numpy()
        last = len(totals) // length
        sums = totals[first * length : last * length].reshape(-1, length).sum(axis=1)
        found = over_seeds(year_ahead, range(first, last, REFIT), totals, length)
        found = np.concatenate(found)[: len(sums)].swapaxes(0, 1)
        losses = [mean_pinball_loss(sums, q[:, 0], alpha=LEVELS[0]) for q in found]
        above = (sums[:, None] > found).sum(axis=1)
        rows.append((name, len(sums), *above, losses[0] / losses[1]))
    columns = ["data", "of", "with time", "steady", "pinball at 90% over steady"]
    show("Quarters above 90%, 99%, 99.5%", rows, columns)


def main():
    cases = {c.__name__: c for c in (grocery, uk_retail, cdnow_panel, backtests)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", default=cases, help=", ".join(cases))
    arguments = parser.parse_args()
    for name in arguments.cases:
        cases[name](arguments.folder)


if __name__ == "__main__":
    main()
