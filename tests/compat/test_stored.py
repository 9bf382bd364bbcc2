"""What any release stored still opens, and gives the same answers."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from stored.store import answers
from support import INTEGERS

from skdecompound import CoFEstimator, LevyMeasure

STORED = Path(__file__).parents[1] / "stored"

# Release 0.2.0's gamma laws of the hidden rates are laid on nodes when it is loaded.
TOLERANCES = {
    ("0.2.0", "regressor", "scores"): 1e-3,
    ("0.2.0", "regressor", "book"): 1e-3,
    # One median lies between two tabulated totals, and release 0.3.0 gave either.
    ("0.3.0", "counts", "quantiles"): 0.015,
}


def files(suffix):
    paths = sorted(STORED.glob(f"*/*.{suffix}"))
    assert paths
    return pytest.mark.parametrize(
        "path", paths, ids=lambda p: f"{p.parent.name}-{p.stem}"
    )


@files("pkl")
def test_models(path):
    model = pickle.loads(path.read_bytes())
    actual = answers(model, path.stem == "exposure")
    for name, expected in json.loads(path.with_suffix(".json").read_text()).items():
        rtol = TOLERANCES.get((path.parent.name, path.stem, name), 1e-6)
        np.testing.assert_allclose(actual[name], expected, rtol, 1e-12, err_msg=name)
    assert clone(model).get_params() == model.get_params()


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0", "0.3.0"])
def test_one_sample_models_get_the_newer_attributes(release):
    def load(name):
        return pickle.loads((STORED / release / f"{name}.pkl").read_bytes())

    noisy, combined = load("chf"), load("combined")
    for model in noisy, combined:
        assert (model.structure, model.structure_) == ("auto", "free")
    assert noisy.min_jump_ == np.abs(noisy.grid_).min()
    for model in combined, combined.cof_, load("cof"), load("likelihood"):
        assert model.min_jump_ == 0


@files("csv")
def test_tables(path):
    model = pickle.loads(path.with_suffix(".pkl").read_bytes())
    measure = LevyMeasure.from_frame(pd.read_csv(path))
    assert measure.total_variation(model.levy_measure_) < 1e-12


def test_a_newer_format_is_refused():
    model = CoFEstimator().fit(INTEGERS)
    model._format_version += 1
    with pytest.raises(ValueError, match="Upgrade"):
        pickle.loads(pickle.dumps(model))
