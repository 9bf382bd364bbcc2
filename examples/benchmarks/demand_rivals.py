"""Three rivals in forecasting demand.

Each takes a `panels.Case`. It returns quantiles of the single periods, of shape
(levels, items, periods), and of their sum, of shape (levels, items).
"""

import itertools

import numpy as np
from scipy import special
from sklearn.ensemble import HistGradientBoostingRegressor

LEVELS = np.array([0.5, 0.8, 0.9, 0.95, 0.99])
N_PATHS = 1000
N_EXAMPLES, LEAST_ORIGINS = 80_000, 12  # that the trees learn from
RECENT = 56  # periods; the trees work in units of an item's mean over them


def simulated(draw_period, lead):
    """Return the quantiles of paths. A draw has the shape (paths, items)."""
    singles, total = [], 0
    for _ in range(lead):
        units = draw_period()
        singles.append(np.quantile(units, LEVELS, axis=0, method="inverted_cdf"))
        total = total + units
    return np.dstack(singles), np.quantile(total, LEVELS, axis=0, method="inverted_cdf")


def bootstrap(case):
    """Draw every period independently from the item's own history."""
    rng = np.random.default_rng(0)
    return simulated(lambda: rng.choice(case.history.T, N_PATHS), case.lead)


def smoothing(case):
    """Fit the damped negative binomial model of Snyder, Ord and Beaumont (2012).

    The mean follows m' = (1 - a - f) * mu + f * m + a * y, where mu is the item's own
    mean, and the variance is m * (1 + 1 / b). Each item gets the likeliest a, f and b.
    """
    history, rng = case.history, np.random.default_rng(0)
    mu = history.mean(axis=1)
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

    return simulated(draw_period, case.lead)


def summaries(case, items, origin, steps):
    """Describe some items' histories, and steps after the origin; also return units."""
    history, plan = case.history[items, :origin], case.features[items]
    recent, mean = history[:, -RECENT:], history.mean(axis=1)
    unit, sold = np.maximum(recent.mean(axis=1), mean / 10), recent > 0
    spans = (case.season if case.season > 1 else 4) * 2 ** np.arange(4)
    levels = [history[:, -n:].mean(axis=1) for n in (1, 2, *spans, origin)]
    levels += [recent.std(axis=1), recent.max(axis=1)]
    columns = [*levels / unit, unit, unit / sold.mean(axis=1).clip(1 / RECENT)]
    columns += [sold.mean(axis=1), np.argmax(np.fliplr(history > 0), axis=1)]
    if case.season > 1:
        phase = (origin + steps[0]) % case.season
        same = history[:, phase :: case.season][:, -8:].mean(axis=1)
        columns += [same / unit, np.full(len(unit), phase)]
    planned = plan[:, origin + steps].mean(axis=1)
    change = planned - plan[:, :origin][:, -12:].mean(axis=1)
    columns += [np.full(len(unit), steps[0]), *planned.T, *change.T]
    return np.transpose(columns), unit


def trees(case):
    """Boost one model a level across all items, on what followed recent origins.

    They see the season and the planned features.
    """
    (n_items, now), rng = case.history.shape, np.random.default_rng(0)
    origins = np.arange(max(case.lead, case.season), now - case.lead + 1)
    origins = origins[-max(N_EXAMPLES // n_items, LEAST_ORIGINS) :]

    def forecasts(spans):
        examples, outcomes = [], []
        for origin in origins:
            started = np.flatnonzero(case.history[:, :origin].any(axis=1))
            parts = np.array_split(rng.permutation(started), len(spans))
            for items, steps in zip(parts, spans, strict=True):
                features, unit = summaries(case, items, origin, steps)
                examples.append(features)
                outcomes.append(case.history[items][:, origin + steps].sum(1) / unit)
        examples, outcomes = np.concatenate(examples), np.concatenate(outcomes)
        latest = [summaries(case, slice(None), now, steps) for steps in spans]
        for q in LEVELS:
            model = HistGradientBoostingRegressor(
                "quantile", quantile=q, random_state=0
            )
            model.fit(examples, outcomes)
            found = [model.predict(features) * unit for features, unit in latest]
            yield np.round(found).clip(0).T

    steps = np.arange(case.lead)
    return np.array([*forecasts(steps[:, None])]), np.array([*forecasts([steps])])[
        ..., 0
    ]
