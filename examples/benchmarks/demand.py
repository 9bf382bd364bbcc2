"""Quantile forecasts of intermittent demand on real panels, beside three rivals.

Each panel in the folder is a CSV file with an item a row and a period a column. Its
last periods are held out, and items that sold nothing before them are dropped. Each
method returns quantiles of the single periods, of shape (levels, items, periods), and
of their sum, of shape (levels, items).
"""

import argparse
import itertools
from pathlib import Path

import numpy as np
import pandas as pd
from common import show, watched
from scipy import special
from sklearn.ensemble import HistGradientBoostingRegressor

from skdecompound import DecompoundingRegressor

LEVELS = np.array([0.5, 0.8, 0.9, 0.95, 0.99])
LEAD_TIMES = {
    "car_parts": 6,
    "auto_parts": 6,
    "raf_parts": 12,
    "grocery": 4,
    "pasta": 14,
}
N_PATHS = 1000
N_ORIGINS = 12  # that the trees learn from


def simulated(draw_period, lead):
    """Return the quantiles of paths. A draw has the shape (paths, items)."""
    singles, total = [], 0
    for _ in range(lead):
        units = draw_period()
        singles.append(np.quantile(units, LEVELS, axis=0, method="inverted_cdf"))
        total = total + units
    return np.dstack(singles), np.quantile(total, LEVELS, axis=0, method="inverted_cdf")


def bootstrap(history, lead):
    """Draw every period independently from the item's own history."""
    rng = np.random.default_rng(0)
    return simulated(lambda: rng.choice(history.T, N_PATHS), lead)


def smoothing(history, lead):
    """Fit the damped negative binomial model of Snyder, Ord and Beaumont (2012).

    The mean follows m' = (1 - a - f) * mu + f * m + a * y, where mu is the item's own
    mean, and the variance is m * (1 + 1 / b). Each item gets the likeliest a, f and b.
    """
    mu, rng = history.mean(axis=1), np.random.default_rng(0)
    b_by_moments = mu / np.maximum(history.var(axis=1) - mu, 0.02 * mu)

    def step(m, y, a, f):
        return np.maximum((1 - a - f) * mu + f * m + a * y, 1e-3)

    likelihoods, candidates = [], []
    for a, memory in itertools.product([0, 0.05, 0.1, 0.2, 0.4], [0.7, 0.9, 1]):
        m, f = np.tile(mu, (history.shape[1] + 1, 1)), memory - a
        for t, y in enumerate(history.T):
            m[t + 1] = step(m[t], y, a, f)
        for b in (b_by_moments * 2.0**power for power in range(-1, 3)):
            r, y = b * m[:-1], history.T
            logs = special.gammaln(r + y) - special.gammaln(r) + r * np.log(b)
            likelihoods.append((logs - (r + y) * np.log1p(b)).sum(axis=0))
            candidates.append(np.broadcast_arrays(a, f, b, m[-1].copy()))
    chosen = np.argmax(likelihoods, axis=0)
    a, f, b, m = np.array(candidates)[chosen, :, np.arange(len(mu))].T

    def draw_period():
        nonlocal m
        y = rng.poisson(rng.gamma(b * m, 1 / b, (N_PATHS, len(mu))))
        m = step(m, y, a, f)
        return y

    return simulated(draw_period, lead)


def summaries(history):
    """Return features of each item's history, most of them in units of its mean."""
    mean, sold = history.mean(axis=1), history > 0
    shape = history / mean[:, None]
    columns = [shape[:, -n:].mean(axis=1) for n in (1, 2, 4, 8, 16, 32)]
    columns += [shape.std(axis=1), shape.max(axis=1), mean, mean / sold.mean(axis=1)]
    columns += [sold.mean(axis=1), np.argmax(np.fliplr(sold), axis=1)]
    return np.transpose(columns)


def trees(history, lead):
    """Boost one model a level across all items, on what followed recent origins."""
    features, outcomes = [], []
    for origin in np.arange(lead, history.shape[1] - lead + 1)[-N_ORIGINS:]:
        before, after = np.hsplit(history[history[:, :origin].any(axis=1)], [origin])
        features.append(summaries(before))
        outcomes.append(after[:, :lead] / before.mean(axis=1, keepdims=True))
    features, outcomes = np.concatenate(features), np.concatenate(outcomes)
    any_period = np.random.default_rng(0).permuted(outcomes, axis=1)[:, 0]
    latest, found = summaries(history), []
    for target, q in itertools.product([any_period, outcomes.sum(axis=1)], LEVELS):
        model = HistGradientBoostingRegressor("quantile", quantile=q, random_state=0)
        found.append(model.fit(features, target).predict(latest) * history.mean(axis=1))
    single, total = np.split(np.maximum(np.round(found), 0), 2)
    return single[..., None], total


def regressor(history, lead):
    n_items, n_periods = history.shape
    entity, time = np.divmod(np.arange(history.size), n_periods)
    model = DecompoundingRegressor().fit(
        None, history.flat[:], entity=entity, time=time
    )
    entity, ahead = np.divmod(np.arange(n_items * lead), lead)
    single = model.predict_quantile(None, LEVELS, entity=entity, time=n_periods + ahead)
    total = model.predict_quantile(None, LEVELS, entity=entity[::lead], n_periods=lead)
    return single.T.reshape(-1, n_items, lead), total.T


def scaled_pinball(quantiles, actual, expected):
    """Return the mean pinball loss, in units of the demand at the item's past mean."""
    gaps = np.moveaxis((actual - quantiles) / expected, 0, -1)
    return np.mean(gaps * (LEVELS - (gaps < 0)))


def compare(name, units, lead):
    history, held_out = np.hsplit(units[units[:, :-lead].any(axis=1)], [-lead])
    mean, sums, rows = history.mean(axis=1), held_out.sum(axis=1), {}
    for method in bootstrap, smoothing, trees, regressor:
        (single, total), seconds, warned = watched(method, history, lead)
        rows[method.__name__] = (
            scaled_pinball(single, held_out, mean[:, None]),
            scaled_pinball(total, sums, lead * mean),
            np.mean(sums > total[LEVELS == 0.95]),
            seconds,
        )
        for message in warned:
            print(f"{name}, {method.__name__}: {message}")
    table = np.array(list(rows.values()))
    ratios = table[:, :2] / table[:-1, :2].min(axis=0)
    table[:, -1] /= rows["trees"][-1]
    columns = ["method", "period", "sum", "sums above 95%", "time / trees"]
    rows = [(m, *a, *b) for m, a, b in zip(rows, table, ratios, strict=True)]
    show(name, rows, [*columns, "period / best rival", "sum / best rival"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("panels", nargs="*", default=LEAD_TIMES)
    parser.add_argument("--earlier", type=int, default=0, help="lead times to drop")
    arguments = parser.parse_args()
    for name in arguments.panels:
        units = pd.read_csv(arguments.folder / f"{name}.csv", index_col=0).to_numpy()
        end = units.shape[1] - arguments.earlier * LEAD_TIMES[name]
        compare(name, units[:, :end], LEAD_TIMES[name])


if __name__ == "__main__":
    main()
