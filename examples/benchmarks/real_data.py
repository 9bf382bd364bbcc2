"""Default fits to real totals, against the true events behind them.

The folder holds NAME.csv (a column total, and maybe exposure and the true count) and
NAME.events.csv (a column size). Signed totals without events get drift and sigma.
Files without a column total, such as wide panels, are skipped; features are ignored.
"""

import argparse
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import TRIPLET, cdf_error, seconds, show

from skdecompound import (
    CombinedDecompounder,
    LikelihoodDecompounder,
    ReliabilityWarning,
)
from skdecompound.inference import goodness_of_fit


def measure(estimator, table, events, yardstick):
    totals = table["total"]
    extra = {"exposure": table["exposure"]} if "exposure" in table else {}
    model = estimator(**(TRIPLET if events is None and totals.min() < 0 else {}))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tracemalloc.start()
        model.fit(totals, **extra)
        megabytes = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
    cost = seconds(lambda: model.fit(totals, **extra)) / yardstick
    test = goodness_of_fit(
        model, totals, n_resamples=39, random_state=0, n_jobs=-1, **extra
    )
    count, gap = np.nan, np.nan
    if events is not None:
        count, gap = len(events), cdf_error(model, events)
    if "count" in table:
        count = table["count"].sum()
    true_rate = count / (table["exposure"].sum() if extra else len(table))
    return model.rate_, true_rate, gap, test.pvalue, len(caught), cost, megabytes


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    warnings.simplefilter("ignore", ReliabilityWarning)  # they are counted
    values = np.random.default_rng(0).exponential(size=10**7)
    yardstick = seconds(lambda: np.histogram(values, 256))
    rows = []
    for path in sorted(folder.glob("*.csv")):
        if "total" not in pd.read_csv(path, nrows=0):
            continue
        table, known = pd.read_csv(path), path.with_suffix(".events.csv")
        events = pd.read_csv(known)["size"] if known.exists() else None
        for estimator in [CombinedDecompounder, LikelihoodDecompounder][
            "exposure" in table :
        ]:
            rows.append(
                (
                    path.stem,
                    estimator.__name__,
                    *measure(estimator, table, events, yardstick),
                )
            )
    show(
        f"Time is in units of np.histogram on 1e7 values, {yardstick:.2f} s here",
        rows,
        [
            "data",
            "estimator",
            "rate",
            "true",
            "cdf error",
            "p",
            "warnings",
            "time",
            "MB",
        ],
    )


if __name__ == "__main__":
    main()
