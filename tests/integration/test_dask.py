import runpy
from pathlib import Path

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
    assert any("run" in name for name in events)


@pytest.fixture(scope="module")
def example():
    return runpy.run_path(str(Path(__file__).parents[2] / "examples/dask_demand.py"))


def test_partitions_plan_as_one_process_does(client, example):
    sales = pd.concat(map(example["read_week"], range(example["WEEKS"])))
    model = example["fit_sample"](sales[example["is_sampled"](sales)])
    local = example["plan_partition"](sales, model).set_index(["item", "week"])
    remote = example["plan_on_cluster"](
        dd.from_pandas(sales, npartitions=3, sort=False)
    )
    remote = remote.set_index(["item", "week"]).sort_index()
    pd.testing.assert_index_equal(remote.index, local.index)
    np.testing.assert_allclose(remote["mean"], local["mean"], rtol=1e-3)
    # A quantile is read from laws at nodes that depend on the rows asked with it.
    np.testing.assert_allclose(remote["reorder_point"], local["reorder_point"], 0.01, 1)
    assert len(model._fitted().reader.labels) == example["SAMPLE"]

    with joblib.parallel_config(backend="dask"):
        shared = model.set_params(n_jobs=-1).predict_ahead(2, quantiles=[0.9])
    alone = model.set_params(n_jobs=None).predict_ahead(2, quantiles=[0.9])
    pd.testing.assert_frame_equal(shared, alone, check_exact=True)
