"""How often a forecast's quantiles are exceeded, and how large they are.

Samples have 1825 rows at rate 0.5, and the horizon is 365 of them. Mixtures have a
rate of 0.3 or 1, and a new law for each of half as many seeds. With --real, also
backtest on a folder's danish_fire.csv (daily) and air_deaths.csv (weekly).
"""

import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import options, over_seeds, show
from mixtures import MIXTURES
from scipy import stats

from skdecompound import LikelihoodDecompounder
from skdecompound.datasets import make_compound_poisson
from skdecompound.inference import forecast

LEVELS = np.array([0.9, 0.99, 0.995])
LAWS = {
    "Pareto(1.5)": stats.pareto(1.5),
    "Pareto(2.5)": stats.pareto(2.5),
    "log-normal(1.5)": stats.lognorm(1.5),
    "gamma(2)": stats.gamma(2),
    "uniform(1, 2)": stats.uniform(1, 1),
    "Student(2.5), signed": stats.t(2.5),
    "Weibull(0.5)": stats.weibull_min(0.5),
    "Lomax(2)": stats.lomax(2),
}
QUARTERS = {
    "danish_fire": (91, 8),
    "air_deaths": (13, 20),
}  # rows, and how many to skip


def quantiles(jumps, seed):
    totals = make_compound_poisson(1825, jumps, rate=0.5, random_state=seed)
    start = time.process_time()
    model = LikelihoodDecompounder().fit(totals)
    middle = time.process_time()
    year = forecast(model, totals, horizon=365, random_state=seed)
    cost = (time.process_time() - middle) / (middle - start)
    return *year.ppf(LEVELS), model.increment_distribution(365).ppf(0.995), cost


def true_years(jumps, seed):
    return make_compound_poisson(10_000, jumps, rate=182.5, random_state=10**6 + seed)


def on_a_mixture(mixture, seed):
    """Return the per cent of years above the 99.5% quantile, and it over the truth."""
    rng = np.random.default_rng(seed)
    draw, rate = mixture(rng), rng.choice([0.3, 1])

    def totals(mean, n):
        counts = rng.poisson(mean, n)
        return np.bincount(np.arange(n).repeat(counts), draw(rng, counts.sum()), n)

    law = forecast(
        LikelihoodDecompounder(), totals(rate, 1825), horizon=365, random_state=seed
    )
    level, years = law.ppf(0.995), totals(365 * rate, 10_000)
    return 100 * np.mean(years > level), level / np.quantile(years, 0.995)


def exceeded(totals, length, quarter):
    past, following = totals[: quarter * length], totals[quarter * length :][:length]
    model = LikelihoodDecompounder().fit(past)
    laws = (
        forecast(model, past, horizon=length, random_state=quarter),
        model.increment_distribution(length),
    )
    return [following.sum() > law.ppf(LEVELS) for law in laws]


def main():
    seeds, folder = options(__doc__, seeds=100, real=True)
    rows = []
    for name, jumps in LAWS.items():
        years = np.sort(over_seeds(true_years, range(30), jumps), axis=None)
        found = over_seeds(quantiles, seeds, jumps)
        shares = 100 * (1 - years.searchsorted(found[:, :4]) / len(years)).mean(axis=0)
        ratios = np.median(found[:, 2:4], axis=0) / np.quantile(years, 0.995)
        rows.append(
            (name, *shares[:3], ratios[0], shares[3], ratios[1], np.median(found[:, 4]))
        )
    columns = ["jumps", "90%", "99%", "99.5%", "ratio", "plug-in", "its ratio", "fits"]
    show(
        "Per cent of years above each quantile; the 99.5% one over the truth",
        rows,
        columns,
    )
    rows = []
    for mixture in MIXTURES:
        shares, ratios = over_seeds(on_a_mixture, seeds[::2], mixture).T
        wild = 100 * np.mean(ratios > 3)
        rows.append((mixture.__name__, shares.mean(), np.median(ratios), wild))
    show(
        "Per cent of years above the 99.5% quantile; it over the truth",
        rows,
        ["jumps", "99.5%", "ratio", "% over 3"],
    )
    if folder:
        rows = []
        for name, (length, first) in QUARTERS.items():
            totals = pd.read_csv(Path(folder, f"{name}.csv"))["total"].to_numpy()
            quarters = range(first, len(totals) // length)
            counts = over_seeds(exceeded, quarters, totals, length).sum(axis=0)
            rows.append((name, len(quarters), *counts))
        show(
            "Quarters above 90%, 99%, 99.5%",
            rows,
            ["data", "of", "forecast", "plug-in"],
        )


if __name__ == "__main__":
    main()
