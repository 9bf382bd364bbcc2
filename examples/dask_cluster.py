"""
Counting totals with Dask
=========================

A fit needs only the counts of the distinct totals, so a cluster can count totals that
are too many for one machine. It can also run a search and a bootstrap.

With ``dask[dataframe,distributed]`` installed, this starts a local cluster; for a real
one, give ``Client`` its address. Without Dask, pandas takes the same steps.
"""

import joblib
import numpy as np
import pandas as pd
from scipy import stats
from sklearn.model_selection import GridSearchCV

from skdecompound import CombinedDecompounder
from skdecompound.datasets import make_compound_poisson
from skdecompound.inference import bootstrap
from skdecompound.plotting import LevyMeasureDisplay

STEP, PARTITIONS = 0.05, range(8)


def read_partition(number):
    totals = make_compound_poisson(50_000, stats.gamma(2), random_state=number)
    return pd.Series(totals, name="total")


def summarise(totals):
    """Return the counts of the rounded totals, and a sample of the rows."""
    # Round, but never to zero: the share of zeros is what tells the rate.
    rounded = np.sign(totals) * (totals.abs() / STEP).round().clip(lower=1) * STEP
    return rounded.value_counts(), totals.sample(frac=0.01, random_state=0)


def analyse(counts, sample):
    model = CombinedDecompounder().fit(counts.index, sample_weight=counts)
    print(f"{counts.sum()} rows in {len(counts)} counts: rate {model.rate_:.4f}")

    # Cross-validation splits rows, so it takes a sample of them, not the counts.
    search = GridSearchCV(model, {"grid_spacing": [0.05, 0.1, 0.2, 0.4]}).fit(sample)
    result = bootstrap(
        model, counts.index, sample_weight=counts, n_resamples=39, random_state=0
    )
    print(search.best_params_, result, sep="\n")
    display = LevyMeasureDisplay.from_bootstrap(
        result, kind="density", true_measure=stats.gamma(2)
    )
    display.figure_.savefig("dask_cluster.png", dpi=120)


if __name__ == "__main__":
    try:
        import dask.dataframe as dd
        from distributed import Client, LocalCluster
    except ImportError:
        print("Dask is not installed: using pandas.")
        analyse(*summarise(pd.concat(map(read_partition, PARTITIONS))))
    else:
        local = LocalCluster(2, host="127.0.0.1", dashboard_address="127.0.0.1:0")
        with local, Client(local), joblib.parallel_config("dask", n_jobs=-1):
            analyse(*dd.compute(*summarise(dd.from_map(read_partition, PARTITIONS))))
