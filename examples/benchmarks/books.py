"""Forecasts of a book: how often they hold, and what pooling small entities costs.

Run with the names of some cases, "moments" or "pooling"; by default it runs all.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from scipy import stats

from skdecompound import DecompoundingRegressor
from skdecompound._regression.predict.fit_error import common_factor, studentised

N_YEARS, N_NEW, NEW_ROWS = 2000, 300, 12
# Entities, rows of each, the law of Z, the deviation of log W, and the slope.
CASES = {
    "gamma": (30, 100, "gamma", 0.0, 0.0),
    "lognormal": (30, 100, "lognormal", 0.0, 0.0),
    "sizes": (30, 100, "gamma", 0.6, 0.0),
    "many": (1000, 6, "gamma", 0.0, 0.0),
    "features": (30, 100, "gamma", 0.0, 0.4),
}
N_FITS = {
    "new": {"gamma": 12, "lognormal": 36, "sizes": 10, "many": 4, "features": 10},
    "known": {"gamma": 40, "lognormal": 11, "sizes": 11, "many": 11, "features": 6},
}
FIRST_SEED = {"new": 100, "known": 0}


def hidden(rng, shape, law, spread):
    rates = (
        rng.gamma(2, 0.5, shape) if law == "gamma" else rng.lognormal(-0.5, 1, shape)
    )
    return rates, rng.lognormal(0, spread, shape)


def totals(rng, means, sizes):
    """Draw totals of gamma(2) jumps."""
    return sizes * rng.gamma(2 * rng.poisson(means))


def backtest(case, book, seed):
    n_entities, n_rows, law, spread, slope = CASES[case]
    rng, entity = np.random.default_rng(seed), np.arange(n_entities).repeat(n_rows)
    rates, sizes = hidden(rng, n_entities, law, spread)
    x, new_x = rng.normal(size=n_entities), rng.normal(0.5, size=N_NEW)
    rates = rates * np.exp(slope * x) / 2
    X, new_X = (x[:, None], new_x[:, None]) if slope else (None, None)
    model = DecompoundingRegressor().fit(
        X[entity] if slope else None,
        totals(rng, rates[entity], sizes[entity]),
        entity=entity,
    )
    new_rates, new_sizes = hidden(rng, (N_YEARS, N_NEW), law, spread)
    new_means = NEW_ROWS * new_rates * np.exp(slope * new_x) / 2
    books = {
        "new": (
            (new_X, np.full(N_NEW, NEW_ROWS), n_entities + np.arange(N_NEW)),
            totals(rng, new_means, new_sizes),
        ),
        "known": (
            (X, np.full(n_entities, n_rows), np.arange(n_entities)),
            totals(rng, np.tile(n_rows * rates, (N_YEARS, 1)), sizes),
        ),
    }
    rows, years = books[book]
    years = years.sum(axis=1)
    for forecast in False, True:
        found = model.total_distribution(*rows, forecast=forecast, random_state=0)
        low, high, top = found.ppf([0.025, 0.975, 0.995])
        yield {
            "case": case,
            "book": book,
            "forecast": forecast,
            "covered": np.mean((low <= years) & (years <= high)),
            "exceeded": np.mean(years > top),
        }


def moments(n_samples=2000):
    """Test the error of the hidden law alone: a sample's moments stand in for a fit."""
    rng = np.random.default_rng(100)
    for case in "gamma", "lognormal", "sizes":
        n_entities, _, law, spread, _ = CASES[case]
        samples, years = (
            np.prod(hidden(rng, (n_samples, n), law, spread), axis=0)
            for n in (n_entities, N_NEW)
        )
        levels = np.empty(n_samples)
        for i, sample in enumerate(samples):
            v = sample.var() / sample.mean() ** 2
            factors, chances = common_factor(studentised(v, n_entities))
            own = stats.gamma.cdf(
                years[i].mean(), N_NEW / v, scale=factors * sample.mean() * v / N_NEW
            )
            levels[i] = chances @ own
        covered, exceeded = np.mean(abs(levels - 0.5) < 0.475), np.mean(levels > 0.995)
        print(f"{case}: {covered:.1%} covered, {exceeded:.1%} exceeded")


def pooling(n_years=200_000):
    """Compare new entities of unequal exposure with a simulation of the same model."""
    rng, levels = np.random.default_rng(0), [0.005, 0.1, 0.5, 0.9, 0.995]
    entity = np.arange(1000).repeat(6)
    for name, spread, giant in ("rates", 0, 1), ("sizes", 0.8, 1), ("a giant", 0, 200):
        rates, sizes = hidden(rng, 1000, "gamma", spread)
        rates[0] = giant
        y = totals(rng, rates[entity] / 2, sizes[entity])
        model = DecompoundingRegressor().fit(None, y, entity=entity)
        spans = rng.lognormal(0, 1, 200)
        # A single entity is never pooled, so the sum of their draws is exact.
        years = sum(
            model.total_distribution(None, [s]).rvs(n_years, rng) for s in spans
        )
        pooled = model.total_distribution(None, spans).ppf(levels)
        start = time.process_time()
        model.total_distribution(None, rng.lognormal(0, 1, 100_000))
        errors = (100 * (pooled / np.quantile(years, levels) - 1)).round(2)
        seconds = time.process_time() - start
        print(f"{name}: errors of {errors} %; 100,000 entities take {seconds:.1f} s")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    others = {"moments": moments, "pooling": pooling}
    for name in sys.argv[1:] or [*CASES, *others]:
        if name in others:
            others[name]()
            continue
        found = pd.DataFrame(
            row
            for book, first in FIRST_SEED.items()
            for seed in range(first, first + N_FITS[book][name])
            for row in backtest(name, book, seed)
        )
        print((100 * found.groupby(["case", "book", "forecast"]).mean()).round(1))
