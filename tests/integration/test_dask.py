import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from sklearn.model_selection import GridSearchCV
from support import CONTINUOUS, INTEGERS

from skdecompound import CombinedDecompounder
from skdecompound.inference import bootstrap


@pytest.fixture(scope="module")
def client():
    settings = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_port": 0,
    }
    with (
        LocalCluster(2, threads_per_worker=1, **settings) as cluster,
        Client(cluster) as client,
    ):
        yield client


def fit_counts(column):
    counts = column.value_counts().compute()
    return CombinedDecompounder().fit(counts.index, sample_weight=counts)


@pytest.mark.parametrize(
    "totals", [INTEGERS, CONTINUOUS], ids=["integers", "continuous"]
)
def test_value_counts_equal_the_rows(client, totals):
    model = fit_counts(dd.from_pandas(pd.Series(totals, name="total"), npartitions=4))
    assert model.levy_measure_ == CombinedDecompounder().fit(totals).levy_measure_


def test_rounding_that_keeps_zeros_apart(client):
    column = dd.from_pandas(pd.Series(CONTINUOUS, name="total"), npartitions=4)
    rounded = np.sign(column) * (column.abs() / 0.1).round().clip(lower=1) * 0.1
    expected = CombinedDecompounder(grid_spacing=0.1).fit(CONTINUOUS).levy_measure_
    assert fit_counts(rounded).levy_measure_.total_variation(expected) < 1e-3


def test_search_and_bootstrap_on_the_cluster(client):
    def work():
        search = GridSearchCV(
            CombinedDecompounder(), {"grid_spacing": [0.25, 0.5]}, n_jobs=-1
        )
        result = bootstrap(
            CombinedDecompounder(),
            CONTINUOUS,
            n_resamples=8,
            confidence_level=0.7,
            random_state=0,
            n_jobs=-1,
        )
        return search.fit(CONTINUOUS).cv_results_["mean_test_score"], result.masses

    with joblib.parallel_config(backend="sequential"):
        local = work()
    with joblib.parallel_config(backend="dask"):
        remote = work()
    np.testing.assert_array_equal(remote[0], local[0])
    pd.testing.assert_frame_equal(remote[1], local[1])
    events = client.run_on_scheduler(
        lambda dask_scheduler: list(dask_scheduler.task_prefixes)
    )
    assert any("run_one" in name for name in events)
