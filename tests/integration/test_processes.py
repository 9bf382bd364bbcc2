"""Threads, worker processes and the global seed."""

import copy
import pickle
import subprocess
import sys

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import INTEGERS, SIGNED, daily, year

from skdecompound import CoFEstimator, CombinedDecompounder, LevyMeasure
from skdecompound.datasets import make_compound_poisson
from skdecompound.inference import bootstrap


def run(code):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert not done.returncode, done.stderr
    return done.stdout


def test_fits_in_threads_give_blas_its_threads_back():
    printed = run("""
from concurrent.futures import ThreadPoolExecutor
import numpy as np, skdecompound as sk, threadpoolctl
def threads():
    return [p["num_threads"] for p in threadpoolctl.threadpool_info()]
print(threads())
x = np.random.default_rng(0).poisson(1, 500)
with ThreadPoolExecutor(4) as pool:
    list(pool.map(lambda _: sk.LikelihoodDecompounder().fit(x), range(24)))
print(threads())
""")
    before, after = printed.splitlines()
    assert before == after


def test_blas_stays_limited_until_the_last_of_two_fits_ends():
    printed = run("""
import os
os.environ["OPENBLAS_NUM_THREADS"] = "2"
from concurrent.futures import ThreadPoolExecutor
import threadpoolctl
from skdecompound._utils.parallel import single_threaded_blas
def threads():
    pools = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
    return max(pool["num_threads"] for pool in pools)
one, other = ThreadPoolExecutor(1), ThreadPoolExecutor(1)
for first, last in (one, other), (other, one):
    fits = {one: single_threaded_blas(), other: single_threaded_blas()}
    before = threads()
    for thread, fit in fits.items():
        thread.submit(fit.__enter__).result()
    first.submit(fits[first].__exit__, None, None, None).result()
    during = last.submit(threads).result()
    last.submit(fits[last].__exit__, None, None, None).result()
    print(during, one.submit(threads).result() == threads() == before)
""")
    assert printed.splitlines() == ["1 True"] * 2


@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
def test_a_weight_reaches_the_multiprocessing_backend():
    model = CoFEstimator(weight=np.abs)
    settings = {"n_resamples": 4, "confidence_level": 0.5, "random_state": 0}
    with joblib.parallel_config("multiprocessing"):
        parallel = bootstrap(model, INTEGERS, n_jobs=2, **settings)
    serial = bootstrap(model, INTEGERS, **settings)
    pd.testing.assert_frame_equal(parallel.masses, serial.masses)


def test_seeds_workers_and_progress(capsys):
    heavy = daily(stats.pareto(1.5))
    law = year(heavy, n_jobs=2, progress=True)
    assert "4/4" in capsys.readouterr().err
    assert pickle.loads(pickle.dumps(law)).ppf(0.99) == year(heavy).ppf(0.99)
    assert law.ppf(0.99) == pytest.approx(
        year(heavy, random_state=1).ppf(0.99), rel=0.03
    )


def test_workers_and_counts_change_nothing():
    values, counts = np.unique(INTEGERS, return_counts=True)
    settings = {"n_resamples": 10, "confidence_level": 0.8, "random_state": 0}
    rows = bootstrap(CombinedDecompounder(), INTEGERS, **settings)
    table = bootstrap(
        CombinedDecompounder(), values, sample_weight=counts, n_jobs=2, **settings
    )
    pd.testing.assert_frame_equal(rows.masses, table.masses)


def test_no_seed_means_numpys_global_one():
    model = CombinedDecompounder().fit(INTEGERS)

    def draws(seed):
        np.random.seed(seed)  # noqa: NPY002
        law = model.increment_distribution()
        return [*make_compound_poisson(20), *model.sample(20)[:, 0], *law.rvs(20)]

    assert draws(0) == draws(0) != draws(1)


class OwnEstimator(CoFEstimator):
    pass


class OwnMeasure(LevyMeasure):
    pass


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_copies_keep_their_class(duplicate):
    for model in CoFEstimator(k=4).fit(INTEGERS), OwnEstimator().fit(INTEGERS):
        twin = duplicate(model)
        assert (type(twin), twin.k) == (type(model), model.k)
        assert twin.score(INTEGERS) == model.score(INTEGERS)
    for measure in SIGNED, OwnMeasure([1], [2]):
        assert (type(duplicate(measure)), duplicate(measure)) == (
            type(measure),
            measure,
        )
