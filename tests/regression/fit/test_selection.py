"""What is learned on a sample holds for all the rows."""

import numpy as np
import pytest
from support import untrusted

from skdecompound import DecompoundingRegressor
from skdecompound._regression.fit import selection


@untrusted
def test_a_penalty_means_the_same_in_a_sample(monkeypatch):
    rng, entities = np.random.default_rng(0), np.arange(200).repeat(6)
    x = rng.normal(size=200)[entities, None]
    counts = rng.poisson(np.exp(0.7 * x[:, 0]) * rng.gamma(2, 0.25, 200)[entities])
    model = DecompoundingRegressor(alpha=0.1, size_alpha=np.inf, size_dispersion=0)
    expected = model.fit(x, counts, entity=entities).coef_
    monkeypatch.setattr(selection, "SAMPLE_ROWS", len(x))
    copies = np.tile(x, (8, 1)), np.tile(counts, 8)
    found = model.fit(*copies, entity=np.arange(1600).repeat(6)).coef_
    assert found == pytest.approx(expected, rel=0.04)
