"""A true model is drawn close to its own sample."""

import numpy as np
import pytest
from scipy import stats
from support import SIGNED

from skdecompound import LikelihoodDecompounder
from skdecompound.datasets import make_compound_poisson
from skdecompound.plotting import FitDisplay


@pytest.mark.parametrize("sigma", [0, 0.2])
@pytest.mark.parametrize("jumps", [SIGNED, stats.expon(0.5), stats.norm()])
@pytest.mark.parametrize("exposure", [None, np.linspace(0.2, 2, 20_000)])
def test_fitted_shares_match_the_observed(jumps, sigma, exposure):
    totals = make_compound_poisson(
        20_000, jumps, sigma=sigma, exposure=exposure, random_state=0
    )
    model = LikelihoodDecompounder(fit_sigma=bool(sigma)).fit(totals, exposure=exposure)
    display = FitDisplay.from_estimator(model, totals, exposure=exposure)
    np.testing.assert_allclose(display.fitted, display.observed, atol=0.012)
    assert display.observed.sum() + (display.zeros or [0])[0] > 0.99
