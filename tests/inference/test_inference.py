import sys

import joblib
import numpy as np
import pytest
from sklearn.pipeline import make_pipeline
from support import CONTINUOUS, INTEGERS, both_kinds, untrusted

from skdecompound import (
    CombinedDecompounder,
    ReliabilityWarning,
)
from skdecompound.inference import bootstrap, goodness_of_fit

both_functions = pytest.mark.parametrize("function", [bootstrap, goodness_of_fit])


@both_kinds
def test_tables(estimator, totals):
    given = estimator()
    result = bootstrap(given, totals, n_resamples=39, random_state=0)
    assert not hasattr(given, "rate_")
    rate = result.parameters.loc["rate"]
    assert rate["estimate"] == given.fit(totals).rate_
    refits = result.replicates["rate"]
    assert (rate["lower"], rate["upper"]) == pytest.approx((refits.min(), refits.max()))
    assert refits.min() < rate["estimate"] < refits.max()
    # The rate is about minus the log of the share of zeros.
    zeros = np.mean(totals == 0)
    assert rate["std_error"] == pytest.approx(np.sqrt((1 / zeros - 1) / 1000), rel=0.5)
    np.testing.assert_array_equal(result.masses.index, given.grid_)
    np.testing.assert_array_equal(result.density["estimate"], given.smoothed_density())
    for table in result.masses, result.cdf, result.density:
        assert (table["lower"] >= 0).all()
        assert (table["upper"] - table["lower"] >= 2 * table["std_error"] - 1e-9).all()
        assert table["std_error"].max() > 0


@untrusted
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_progress_on_a_backend_that_cannot_stream(capsys):
    settings = {"n_resamples": 11, "random_state": 0}
    alone = bootstrap(CombinedDecompounder(), INTEGERS, **settings)
    with joblib.parallel_config("multiprocessing"):
        shared = bootstrap(
            CombinedDecompounder(), INTEGERS, n_jobs=2, progress=True, **settings
        )
    assert "11/11" in capsys.readouterr().err
    assert shared.replicates.equals(alone.replicates)


@untrusted
@both_functions
def test_progress(function, capsys, monkeypatch):
    function(
        CombinedDecompounder(), INTEGERS, n_resamples=5, random_state=0, progress=True
    )
    assert "5/5" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match="pip install tqdm"):
        function(CombinedDecompounder(), INTEGERS, progress=True)


@both_functions
@pytest.mark.parametrize(
    "bad",
    [
        {"n_resamples": 1},
        {"n_jobs": 0},
        {"random_state": "a"},
        {"exposure": np.ones(1000)},
    ],
)
def test_bad_arguments(function, bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        function(CombinedDecompounder(), CONTINUOUS, **bad)


def test_bad_level_and_estimator():
    with pytest.raises(ValueError, match="confidence_level"):
        bootstrap(CombinedDecompounder(), INTEGERS, confidence_level=95)
    with pytest.raises(TypeError, match="last step"):
        bootstrap(make_pipeline(CombinedDecompounder()), INTEGERS)


@pytest.mark.parametrize(("level", "needed"), [(0.9, 19), (0.95, 39), (0.99, 199)])
def test_too_few_resamples_for_the_level(level, needed):
    settings = {"confidence_level": level, "random_state": 0}
    bootstrap(CombinedDecompounder(), INTEGERS, n_resamples=needed, **settings)
    with pytest.warns(ReliabilityWarning, match=f"n_resamples={needed} or") as caught:
        bootstrap(CombinedDecompounder(), INTEGERS, n_resamples=needed - 1, **settings)
    assert caught[0].filename == __file__


@both_functions
def test_warnings_point_at_the_caller(function):
    model = CombinedDecompounder(grid_spacing=3, max_iter=1)
    with pytest.warns(UserWarning) as caught:
        function(model, CONTINUOUS, n_resamples=39, random_state=0)
    assert len(caught) >= 3
    assert {warning.filename for warning in caught} == {__file__}
