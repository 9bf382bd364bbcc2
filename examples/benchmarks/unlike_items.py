"""Ranges with a few wildly unlike items in them, and the time that real panels take.

Each simulated range has 60 or 300 items and 24 months. The loss is the pinball loss of
the next three months' sum, at five levels and over 500 true futures, in units of each
item's true mean. The rival resamples each item's own months. With --real, the panels in
a folder are timed too; they have the format of demand.py.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from common import options, over_seeds, show, watched

from skdecompound import DecompoundingRegressor

LEVELS = np.array([0.5, 0.8, 0.9, 0.95, 0.99])
MONTHS, LEAD, N_FUTURES = 24, 3, 500
# How many items are unlike the rest; their orders a month; the units in their box.
CASES = {
    "none": (0, 1, 1),
    "one of 300 orders a month": (1, 300, 1),
    "three of 3000": (3, 3000, 1),
    "three in boxes of 100": (3, 1, 100),
    "15 of 50 orders, in twelves": (15, 50, 12),
}


def compared(case, seed):
    """Return the loss over the rival's and the means over the truth: usual, unlike."""
    (n_unlike, orders, box), rng = CASES[case], np.random.default_rng(seed)
    n = [60, 300][seed % 2]
    is_unlike, extra = np.arange(n) < n_unlike, rng.uniform(0, 2)
    rates = np.where(is_unlike, orders, rng.lognormal(-0.5, 0.8, n))
    boxes = np.where(is_unlike, box, 1)

    def sales(n_rows, months):
        counts = rng.poisson(months * rates, (n_rows, n))
        return boxes * (counts + rng.poisson(extra * counts))

    past, futures = sales(MONTHS, 1), sales(N_FUTURES, LEAD)
    true, (month, item) = LEAD * rates * (1 + extra) * boxes, np.indices(past.shape)
    model, asked = DecompoundingRegressor(), {"entity": item[0], "n_periods": LEAD}
    warned = watched(
        model.fit, None, past.ravel(), entity=item.ravel(), time=month.ravel()
    )[2]
    means = model.predict(None, **asked)
    sums = rng.choice(past, (LEAD, 2000)).sum(axis=0)

    def loss(quantiles):
        errors = futures[..., None] - quantiles
        return np.mean(errors * (LEVELS - (errors < 0)), axis=(0, 2)) / true

    ours = loss(model.predict_quantile(None, LEVELS, **asked))
    theirs = loss(np.quantile(sums, LEVELS, axis=0, method="inverted_cdf").T)
    return [
        top[group].sum() / bottom[group].sum() if group.any() else np.nan
        for top, bottom in ((ours, theirs), (means, true))
        for group in (~is_unlike, is_unlike)
    ] + [bool(warned)]


def cost_of_features():
    """Return the seconds for 100,000 drifting rows, without two features and with."""
    rng, (item, week) = np.random.default_rng(0), np.indices((2000, 50)).reshape(2, -1)
    logs = rng.normal(0, 0.15, (2000, 50)).cumsum(axis=1) + rng.normal(-1, 1, (2000, 1))
    X = rng.normal(size=(len(item), 2))
    orders = rng.poisson(np.exp(logs.ravel() + X @ [0.3, -0.2]))
    units, model = orders + rng.poisson(0.6 * orders), DecompoundingRegressor()
    return [watched(model.fit, x, units, entity=item, time=week)[1] for x in (None, X)]


def real_fits(folder):
    """Yield each panel's name, rows, seconds, rounds, and whether it converged."""
    panels = {"juice": ["price", "promo", "advert"], "walmart": ["price", "snap"]}
    for name, columns in (panels | {"hospital": [], "cdnow_panel": None}).items():
        table = pd.read_csv(folder / f"{name}.csv")
        if columns is None:
            X, y, item, period = None, table["total"], table["entity"], table["period"]
        else:
            units = table.iloc[:, 1:].to_numpy()
            y, (item, period) = units.ravel(), np.indices(units.shape).reshape(2, -1)
            X = pd.DataFrame(index=range(len(y)))
            for column in columns:
                own = pd.read_csv(folder / f"{name}.{column}.csv", index_col=0)
                if column == "price":
                    own = np.log(own.div(own.mean(axis=1), axis=0))
                X[column] = own.to_numpy().ravel()
        model = DecompoundingRegressor()
        X = X if columns else None
        seconds = watched(model.fit, X, y, entity=item, time=period)[1]
        yield name, len(y), seconds, model.n_iter_, model.converged_


def main():
    seeds, folder = options(__doc__, seeds=6, real=True)
    rows = []
    for case in CASES:
        found = over_seeds(compared, seeds, case)
        worst = found[np.abs(np.log(found[:, 2:4])).argmax(axis=0), [2, 3]]
        rows.append((case, *found[:, :2].max(axis=0), *worst, int(found[:, 4].sum())))
    columns = ["unlike items", "loss, usual", "unlike", "means, usual", "unlike"]
    show("The worst of the seeds", rows, [*columns, "warned"])
    show("Seconds for 100,000 rows", [cost_of_features()], ["no features", "two"])
    if folder:
        columns = ["panel", "rows", "seconds", "rounds", "converged"]
        show("Real panels", list(real_fits(Path(folder))), columns)


if __name__ == "__main__":
    main()
