"""Totals too many for one machine: count them with Dask, and fit the counts.

Needs dask[dataframe,distributed]. For a real cluster, give Client its address.
"""

import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster
from scipy import stats
from sklearn.model_selection import GridSearchCV

from skdecompound import CombinedDecompounder
from skdecompound.datasets import make_compound_poisson
from skdecompound.inference import bootstrap
from skdecompound.plotting import LevyMeasureDisplay

STEP = 0.05


def read_partition(number):
    return pd.Series(make_compound_poisson(50_000, stats.gamma(2), random_state=number))


def main():
    totals = dd.from_map(read_partition, range(8))
    # Round, but never to zero: the share of zeros is what tells the rate.
    rounded = np.sign(totals) * (totals.abs() / STEP).round().clip(lower=1) * STEP
    counts = rounded.value_counts().compute()
    model = CombinedDecompounder().fit(counts.index, sample_weight=counts)
    in_memory = CombinedDecompounder().fit(rounded.compute())
    print(f"{counts.sum()} rows in {len(counts)} counts: rate {model.rate_:.4f}")
    print("Equal to the fit in memory:", model.levy_measure_ == in_memory.levy_measure_)

    search = GridSearchCV(model, {"grid_spacing": [0.05, 0.1, 0.2, 0.4]}, n_jobs=-1)
    with joblib.parallel_config(backend="dask"):
        # Cross-validation splits rows, so it takes a sample of them, not the counts.
        search.fit(totals.sample(frac=0.01, random_state=0).compute())
        result = bootstrap(
            model,
            counts.index,
            sample_weight=counts,
            n_resamples=39,
            random_state=0,
            n_jobs=-1,
        )
    print(search.best_params_, result, sep="\n")
    display = LevyMeasureDisplay.from_bootstrap(
        result, kind="density", true_measure=stats.gamma(2)
    )
    display.figure_.savefig("dask_cluster.png", dpi=120)


if __name__ == "__main__":
    with (
        LocalCluster(2, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster),
    ):
        main()
