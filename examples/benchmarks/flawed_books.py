"""DecompoundingRegressor beside two GLMs, on books with one ordinary flaw each.

A fit's error is the weighted root mean square of log(predicted / true) expected totals,
about its mean. A fit misses if that is over 1.3 times the Tweedie GLM's plus 0.02, or
if its predictions add up to more than 10% above or below the training totals.
"""

import numpy as np
import pandas as pd
from common import options, over_seeds, watched
from glms import tweedie, two_part
from scipy import stats
from sklearn.preprocessing import scale

from skdecompound import DecompoundingRegressor

FLAWS = [
    "none",
    "customers differ",
    "single rows differ",
    "30 idle features",
    "100 idle levels",
    "raw sum insured",
    "ages coded 999",
    "claims rounded up",
    "policy limit",
]
LAWS = [stats.gamma(2), stats.lognorm(1), stats.lognorm(1.5), stats.lomax(2.5)]
N_NODES = 2000  # quantiles that stand for a law when its recorded mean is needed


def make_book(flaw, rng):
    """Return X, the totals, the exposure, the entities, and the true mean totals."""
    n, law = rng.choice([4000, 20_000]), LAWS[rng.integers(len(LAWS))]
    X = np.column_stack([rng.normal(size=(n, 4)), rng.random((n, 2)) < [0.4, 0.1]])
    rates = rng.choice([0.1, 0.5, 2]) * np.exp(X @ rng.normal(0, 0.25, 6))
    sizes = np.exp(X @ rng.normal(0, 0.2, 6) * rng.integers(2)) * 1000 / law.mean()
    exposure = np.minimum(rng.uniform(0.05, 2, n), 1)
    entity, hidden, unit, limit = None, 1, None, np.inf
    match flaw:
        case "customers differ":
            entity = np.arange(n) // 8
            hidden = rng.lognormal(-0.32, 0.8, n)[entity]
        case "single rows differ":
            hidden = rng.lognormal(-0.32, 0.8, n)
        case "30 idle features":
            X = np.hstack([X, rng.normal(size=(n, 30))])
        case "100 idle levels":
            X = np.hstack([X, np.eye(100)[(100 * rng.random(n) ** 2).astype(int)]])
        case "raw sum insured":
            X = np.column_stack([X, rng.lognormal(12, 1.2, n)])
            sizes *= (X[:, -1] / np.exp(12)) ** 0.6
        case "ages coded 999":
            ages = rng.integers(18, 85, n)
            sizes *= 1.015 ** (ages - 50)
            X = np.column_stack([X, np.where(np.arange(n) % 2000, ages, 999)])
        case "claims rounded up":
            sizes, unit = sizes * np.exp(0.3 * X[:, 0]), rng.choice([10, 100])
        case "policy limit":
            sizes, limit = sizes * np.exp(0.3 * X[:, 0]), 2000

    def recorded(claims):
        return np.minimum(unit * np.ceil(claims / unit) if unit else claims, limit)

    owners = np.arange(n).repeat(rng.poisson(rates * hidden * exposure))
    claims = recorded(sizes[owners] * law.rvs(len(owners), random_state=rng))
    nodes = law.ppf((np.arange(N_NODES) + 0.5) / N_NODES)
    steps = np.quantile(sizes, np.linspace(0, 1, 200))
    kept = [recorded(size * nodes).mean() / (size * nodes.mean()) for size in steps]
    means = rates * sizes * law.mean() * np.interp(sizes, steps, kept)
    return X, np.bincount(owners, claims, n), exposure, entity, means


def measure(curves, seed):
    book = make_book(FLAWS[seed % len(FLAWS)], np.random.default_rng(seed))
    X, y, exposure, entity, means = book

    def error(predicted):
        return np.sqrt(
            np.cov(np.log(predicted / means), aweights=exposure * means**0.5)
        )

    fit, standard = DecompoundingRegressor(curves=curves).fit, scale(X)
    model, seconds, warned = watched(fit, X, y, exposure=exposure, entity=entity)
    glms = [watched(glm, standard, y, exposure) for glm in (tweedie, two_part)]
    ours, theirs = error(model.predict(X, 1)), [error(glm[0](standard)) for glm in glms]
    balance = model.predict(X, exposure, entity).sum() / y.sum()
    missed = not (ours <= 1.3 * theirs[0] + 0.02 and abs(balance - 1) <= 0.1)
    silent = missed and not warned
    return *ours / theirs, missed, silent, bool(warned), seconds / glms[0][1]


def report(seeds, curves):
    columns = ["/ Tweedie", "/ two-part", "missed", "silently", "warned", "time"]
    table = pd.DataFrame(over_seeds(measure, seeds, curves), seeds, columns)
    summary = dict.fromkeys(columns, "median") | dict.fromkeys(columns[2:5], "sum")
    by_flaw = table.groupby(lambda seed: FLAWS[seed % len(FLAWS)], sort=False)
    by_flaw = by_flaw.agg(summary)
    by_flaw.loc["all"] = table.agg(summary)
    print(
        f"curves={curves}: median errors, counts of books, median time over Tweedie's"
    )
    print(by_flaw.round(2), "The misses", table[table["missed"] > 0].round(2), sep="\n")


if __name__ == "__main__":
    for curves in None, "auto":
        report(options(__doc__, seeds=90), curves)
