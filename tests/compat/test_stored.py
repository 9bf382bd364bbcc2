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

# A regressor's rows are now read at other nodes. Stored answers may move by 2%, or a
# quantile by one unit; all that does not pass through a row's law must stay as it was.
TOLERANCES = {"scores": 1e-3, "quantiles": 0.02, "book": 1e-3}
CHAINED = {"means", "rates", "scores", "quantiles", "book"}  # see `_from_format_3`


def files(suffix):
    paths = sorted(STORED.glob(f"*/*.{suffix}"))
    assert paths
    return pytest.mark.parametrize(
        "path", paths, ids=lambda p: f"{p.parent.name}-{p.stem}"
    )


# The rows that are asked for hold a new level and a code.
@pytest.mark.filterwarnings("ignore:Column .*(did not see|far beyond its range)")
@files("pkl")
def test_models(path):
    model = pickle.loads(path.read_bytes())
    actual = answers(model, path.stem == "exposure")
    for name, expected in json.loads(path.with_suffix(".json").read_text()).items():
        rtol = TOLERANCES.get(name, 1e-6) if hasattr(model, "coef_") else 1e-6
        atol = 1e-12
        if path.match("0.3.0/drift.pkl") and name in CHAINED:
            rtol, atol = (0, 1) if name == "quantiles" else (0.02, 0)
        np.testing.assert_allclose(actual[name], expected, rtol, atol, err_msg=name)
    copied, own = clone(model).get_params(), model.get_params()
    # Two of scipy's families are equal only if they are one object.
    assert type(copied.pop("family", None)) is type(own.pop("family", None))
    assert copied == own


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
