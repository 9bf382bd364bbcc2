"""Cross-validation picks good settings."""

import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV, RandomizedSearchCV
from support import CONTINUOUS, untrusted

from skdecompound import CoFEstimator, CombinedDecompounder, LevyMeasure
from skdecompound.datasets import make_compound_poisson


@untrusted
@pytest.mark.parametrize("seed", range(3))
def test_search_finds_the_lattice_and_enough_terms(seed):
    jumps = LevyMeasure([0.5, 1, 1.5], [0.4, 0.35, 0.25])
    candidates = {"grid_spacing": [2, 1, 0.5, 0.25], "k": [1, 2, 3]}
    search = GridSearchCV(CoFEstimator(), candidates)
    best = search.fit(
        make_compound_poisson(1000, jumps, random_state=seed)
    ).best_params_
    assert best["grid_spacing"] <= 0.5
    assert best["k"] == 3


@untrusted
def test_search_picks_a_middle_spacing_on_any_number_of_workers():
    candidates = {"grid_spacing": 2.0 ** np.arange(-4, 2)}
    serial, parallel = (
        RandomizedSearchCV(
            CombinedDecompounder(), candidates, n_iter=6, n_jobs=n, random_state=0
        )
        for n in (1, 2)
    )
    assert 1 / 16 < serial.fit(CONTINUOUS).best_params_["grid_spacing"] < 2
    assert parallel.fit(CONTINUOUS).best_score_ == pytest.approx(serial.best_score_)
