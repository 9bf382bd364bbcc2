"""What is recovered from rows of unequal exposure."""

import numpy as np
import pytest
from scipy import stats
from support import SIGNED

from skdecompound import LikelihoodDecompounder
from skdecompound.datasets import make_compound_poisson

SPANS = np.random.default_rng(0).lognormal(0, 0.8, 4000)


@pytest.mark.parametrize("sigma", [0, 0.15])
def test_triplet_with_exposure(sigma):
    totals = make_compound_poisson(
        4000, SIGNED, rate=0.5, drift=0.3, sigma=sigma, exposure=SPANS, random_state=0
    )
    model = LikelihoodDecompounder(fit_drift=True, fit_sigma=True).fit(
        totals, exposure=SPANS
    )
    assert (model.drift_, model.sigma_) == pytest.approx((0.3, sigma), abs=0.01)
    assert model.rate_ == pytest.approx(0.5, abs=0.03)
    assert list(model.predict([0.3 * 5, 0.3 + 2], exposure=[5, 1])) == [0, 1]


def test_continuous_signed_jumps_with_exposure():
    totals = make_compound_poisson(
        4000, stats.norm(1, 1), exposure=SPANS, random_state=0
    )
    model = LikelihoodDecompounder().fit(totals, exposure=SPANS)
    assert model.rate_ == pytest.approx(1, abs=0.05)
    assert model.smoothed_density([1]).item() == pytest.approx(0.399, abs=0.03)
