"""Totals whose zeros are blurred or moved."""

import numpy as np
import pytest
from support import TRIPLET_ESTIMATORS, simulate, untrusted

from skdecompound import (
    CombinedDecompounder,
    LikelihoodDecompounder,
    ReliabilityWarning,
)


def pulses(rng, n):
    """Draw sizes whose density goes on down into the noise."""
    small = rng.random(n) < 0.25
    return np.where(small, rng.uniform(0, 300, n), rng.normal(300, 90, n))


NOISE = np.random.default_rng(1).normal(5, 55, 40_000)
CHARGES = np.rint(simulate(pulses, 1.1, 40_000)[0] + NOISE)


@untrusted
def test_noise_around_zero_is_named(estimator):
    with pytest.warns(ReliabilityWarning, match="do not stand out.*fit_sigma=True"):
        estimator().fit(CHARGES)


def test_jumps_are_followed_into_the_noise():
    model = LikelihoodDecompounder(fit_drift=True, fit_sigma=True).fit(CHARGES)
    first, second = model.levy_measure_.masses[model.grid_ > 0][:2]
    assert first < 1.5 * second
    assert model.rate_ == pytest.approx(1.1, rel=0.08)


def test_the_first_stage_reports_the_noise_it_was_given():
    model = CombinedDecompounder(fit_drift=True, fit_sigma=True).fit(CHARGES)
    assert model.cof_.sigma_ == pytest.approx(55, rel=0.15)


@pytest.mark.parametrize("store", [lambda x: x.round(2), np.float32, np.rint])
def test_drift_with_exposure_on_rounded_totals(store):
    spans = np.random.default_rng(1).uniform(0.5, 2, 2000)
    totals, jumps = simulate(lambda rng, n: rng.exponential(100, n), spans / 2, 2000)
    model = LikelihoodDecompounder(fit_drift=True)
    model.fit(store(totals - 70 * spans), exposure=spans)
    assert model.drift_ == pytest.approx(-70, abs=0.05)
    assert model.rate_ == pytest.approx(len(jumps) / spans.sum(), rel=0.05)


@pytest.mark.parametrize("estimator", TRIPLET_ESTIMATORS)
def test_drift_on_float32_totals(estimator):
    totals, jumps = simulate(lambda rng, n: rng.exponential(100, n), 0.5, 2000)
    stored = np.float32(totals - 70.1)
    model = estimator(fit_drift=True).fit(stored)
    assert model.rate_ == pytest.approx(len(jumps) / 2000, rel=0.05)
    assert model.score(stored) == model.score(stored.astype(float))
