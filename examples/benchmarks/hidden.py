"""Hidden rates, size factors and drift, on simulations; and how a fit's cost grows."""

import tracemalloc

import numpy as np
from common import options, over_seeds, show, watched
from scipy import signal, stats

from skdecompound import DecompoundingRegressor, LikelihoodDecompounder
from skdecompound.datasets import make_compound_poisson

LAWS = {"gamma(2)": stats.gamma(2), "1 + Poisson(1)": stats.poisson(1, loc=1)}
SIZES = stats.lognorm(0.8, scale=np.exp(-(0.8**2) / 2))  # of mean 1


def totals(jumps, rates, seed):
    return make_compound_poisson(len(rates), jumps, exposure=rates, random_state=seed)


def one_busy_customer(jumps, seed):
    """Return that one's rate and the others' over the truth, and whether it warns."""
    rates = np.append(np.random.default_rng([seed, 1]).uniform(0.4, 0.6, 1000), 200)
    labels = np.arange(len(rates))
    y, model = totals(jumps, rates.repeat(6), seed), DecompoundingRegressor()
    warned = watched(model.fit, None, y, entity=labels.repeat(6))[2]
    found = model.predict_rate(None, entity=labels)
    return found[-1] / 200, found[:-1].mean() / rates[:-1].mean(), bool(warned)


def size_factors(seed):
    """Return the rate and the factors' variance over the truth, and if it warns."""
    factors = SIZES.rvs(1000, random_state=np.random.default_rng([seed, 1]))
    entity, model = np.arange(1000).repeat(12), DecompoundingRegressor()
    y = totals(LAWS["gamma(2)"], np.full(len(entity), 0.5), seed) * factors[entity]
    warned = watched(model.fit, None, y, entity=entity)[2]
    variance = np.var(factors / factors.mean())
    return model.rate_ / 0.5, model.size_dispersion_ / variance, bool(warned)


def spells(rng, n):
    return np.where((rng.random(n) < 0.01).cumsum() % 2, 0.3, 2.0)


def wandering(rng, n):
    """The log rate is an autoregression of 0.99, with a deviation of 0.7."""
    shocks = rng.normal(0, 0.7, n) * np.append(1, np.full(n - 1, np.sqrt(1 - 0.99**2)))
    return 0.8 * np.exp(signal.lfilter([1], [1, -0.99], shocks))


def steady(rng, n):
    return np.ones(n)


def one_series(path, jumps, seed):
    """Return the mean rate over the truth, the same without time, and if it warns."""
    rates = path(np.random.default_rng([seed, 1]), 3650)
    y, model = totals(jumps, rates, seed), DecompoundingRegressor()
    warned = watched(model.fit, None, y, time=np.arange(len(y)))[2]
    pooled = LikelihoodDecompounder().fit(y)
    return model.rate_ / rates.mean(), pooled.rate_ / rates.mean(), bool(warned)


def cost(n_items, n_periods):
    """Return the seconds, rounds and peak bytes of a fit to drifting items."""
    rng = np.random.default_rng(0)
    rates = np.concatenate([wandering(rng, n_periods) for _ in range(n_items)])
    y = totals(LAWS["1 + Poisson(1)"], rates, 0)
    entity, time = np.divmod(np.arange(len(y)), n_periods)
    model = DecompoundingRegressor()
    seconds = watched(model.fit, None, y, entity=entity, time=time)[1]
    tracemalloc.start()
    watched(model.fit, None, y, entity=entity, time=time)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, model.n_iter_, peak


def summarised(name, jumps, found):
    """Return a row with the mean, least and greatest of the first two columns."""
    spans = [f(found[:, j]) for j in (0, 1) for f in (np.mean, np.min, np.max)]
    return name, jumps, *spans, int(found[:, 2].sum())


def main():
    seeds = options(__doc__, seeds=5)
    rows = [summarised("rate; variance", "gamma(2)", over_seeds(size_factors, seeds))]
    for name, jumps in LAWS.items():
        found = over_seeds(one_busy_customer, seeds, jumps)
        rows.append(summarised("the busy one; the others", name, found))
        for path in spells, wandering, steady:
            found = over_seeds(one_series, seeds, path, jumps)
            rows.append(summarised(f"{path.__name__}; pooled", name, found))
    columns = ["case", "jumps", "first", "least", "most", "second", "least", "most"]
    show("Estimates over the truth", rows, [*columns, "warned"])

    base, rows = cost(500, 30), []
    for shape in (5000, 30), (500, 300):
        seconds, rounds, peak = cost(*shape)
        rows.append((*shape, seconds / base[0], peak / base[2], peak / 1e6, rounds))
    columns = ["items", "periods", "time", "memory", "MB", "rounds"]
    show(f"Over 500 items of 30 periods, which take {base[1]} rounds", rows, columns)


if __name__ == "__main__":
    main()
