"""The cost of a large range in service, and an update's forecasts beside a refit's."""

import argparse
import copy
import pickle
import resource
import time
from pathlib import Path

import numpy as np
from common import show, watched
from demand_rivals import LEVELS
from panels import pinball, read, split

from skdecompound import DecompoundingRegressor


def update_beside_refit(folder):
    case, held_out = split(folder, "car_parts")
    later = range(36, case.history.shape[1])
    updated = copy.copy(stale := case.fit(later.start))
    updated.update(case.table(later), case.history[:, later].ravel())
    rows, mean = [], case.history.mean(axis=1)
    for name, model in ("refit", case.fit()), ("update", updated), ("neither", stale):
        plan = case.table(later.stop + np.arange(case.lead))
        single = model.predict_quantile(plan, LEVELS).T.reshape(-1, *held_out.shape)
        total = model.predict_quantile(plan[:: case.lead], LEVELS, n_periods=case.lead)
        rows.append(
            (
                name,
                np.mean(pinball(single, held_out, LEVELS) / mean[:, None]),
                np.mean(pinball(total.T, held_out.sum(1), LEVELS) / mean) / case.lead,
            )
        )
    show("car_parts: 36 months and 9 more", rows, ["after", "period", "sum"])


def histogram_seconds():
    values = np.random.default_rng(0).normal(size=10**7)
    return np.median([watched(np.histogram, values)[1] for _ in range(5)])


def large_range(folder, n_items):
    unit = histogram_seconds()
    units = read(folder, "grocery")
    units = units[np.random.default_rng(0).integers(len(units), size=n_items)]
    items, n_weeks = np.arange(n_items), units.shape[1]
    model, weeks = DecompoundingRegressor(), np.tile(range(n_weeks), n_items)
    steps = {
        "fit": lambda: model.fit(
            None, units.ravel(), entity=items.repeat(n_weeks), time=weeks
        ),
        "4-week quantile": lambda: model.predict_quantile(
            None, 0.95, entity=items, n_periods=4
        ),
        "one more week": lambda: model.update(
            None, units[:, -1], entity=items, time=n_weeks
        ),
    }
    rows = []
    for name, step in steps.items():
        spent = watched(step)[1]
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        rows.append((name, spent, spent / unit, peak))
    show(f"{n_items} items", rows, ["step", "seconds", "/ histogram", "peak MB so far"])
    print(f"Stored: {len(pickle.dumps(model)) / n_items:.0f} bytes an item")


def two_workers(folder, n_items):
    """Time the filtering alone, as an update with new items, on two idle cores."""
    units = read(folder, "grocery")
    item, week = np.indices(units.shape).reshape(2, -1)
    stored = pickle.dumps(
        DecompoundingRegressor().fit(None, units.ravel(), entity=item, time=week)
    )
    units = units[np.random.default_rng(0).integers(len(units), size=n_items)]
    item, week = np.indices(units.shape).reshape(2, -1)
    rows = []
    for n_jobs in 1, 2:
        model, start = pickle.loads(stored).set_params(n_jobs=n_jobs), time.time()
        model.update(None, units.ravel(), entity=-1 - item, time=week)
        spent = time.time() - start
        means = model.predict(None, entity=-1 - np.arange(n_items))
        rows.append((n_jobs, spent, repr(float(means.sum()))))
    show("Filtering", rows, ["n_jobs", "seconds on the clock", "sum of the means"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--items", type=int, default=100_000)
    arguments = parser.parse_args()
    large_range(arguments.folder, arguments.items)
    two_workers(arguments.folder, arguments.items)
    update_beside_refit(arguments.folder)


if __name__ == "__main__":
    main()
