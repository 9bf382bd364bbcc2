"""Workers and progress bars change no result, and a task's size is bounded."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from support import sales

from skdecompound import DecompoundingRegressor
from skdecompound._regression.fit import e_step
from skdecompound._regression.predict import rows
from skdecompound._utils import parallel

SALES = sales(100, 16)
PAST, LATER = SALES.query("week < 12"), SALES.query("week >= 12")


@pytest.fixture(autouse=True)
def small_tasks(monkeypatch):
    monkeypatch.setattr(e_step, "_CHUNK_ROWS", 300)
    monkeypatch.setattr(rows, "_ROWS_AT_ONCE", 100)


def arguments(table):
    return {
        "X": None,
        "y": table["units"],
        "entity": table["item"],
        "time": table["week"],
    }


def test_workers_and_bars_change_no_result(capsys):
    found = []
    for settings in {}, {"n_jobs": 2, "progress": True}:
        model = DecompoundingRegressor(size_dispersion=0, **settings)
        model.fit(**arguments(PAST))
        assert ("4 chunks filtered" in capsys.readouterr().err) == bool(settings)
        model.update(**arguments(LATER))
        assert ("2 chunks filtered" in capsys.readouterr().err) == bool(settings)
        found.append(model.predict_ahead(2, quantiles=[0.9], cumulative=True))
    pd.testing.assert_frame_equal(*found, check_exact=True)


@pytest.mark.filterwarnings("ignore:Entity .* has a mean total")
def test_a_task_does_not_grow_with_the_range(monkeypatch):
    small = DecompoundingRegressor(size_dispersion=0).fit(**arguments(PAST))
    twins = [PAST.assign(item=PAST["item"] + 100 * n) for n in range(1, 8)]
    large = copy.copy(small).update(**arguments(pd.concat(twins)))
    sizes, run = [], parallel._run

    def measured(function, task):
        sizes[-1] = max(sizes[-1], len(pickle.dumps(task)))
        return run(function, task)

    monkeypatch.setattr(parallel, "_run", measured)
    for model, n_items in (small, 100), (large, 800):
        sizes.append(0)
        item, week = np.indices((n_items, 3)).reshape(2, -1)
        model.predict_ahead(1, quantiles=[0.9])
        model.update(None, (item + week) % 3, entity=item, time=12 + week)
    assert 0 < sizes[1] < 1.5 * sizes[0]


@pytest.mark.parametrize("n_jobs", [0, 1.5, "2"])
def test_a_bad_number_of_workers_is_refused(n_jobs):
    with pytest.raises(ValueError, match="n_jobs"):
        DecompoundingRegressor(n_jobs=n_jobs).fit(**arguments(PAST))
