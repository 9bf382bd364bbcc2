"""What is recovered when the numbers of jumps are known."""

import numpy as np
import pytest
from counted import CENTS, INTEGERS, LOG_NORMAL, SIGNED, cdf_error, draw, fit
from scipy import stats

from skdecompound import (
    DecompoundingRegressor,
    LikelihoodDecompounder,
    ReliabilityWarning,
)
from skdecompound.inference import bootstrap


@pytest.mark.parametrize(
    ("law", "mean", "dispersion", "limit"),
    [
        (LOG_NORMAL, 8, 0, 0.04),
        (LOG_NORMAL, 3, 1, 0.025),
        (stats.norm(0.3, 1), 2, 0, 0.04),
        (INTEGERS, 8, 0, 0.03),
        (SIGNED, 3, 0, 0.03),
        (CENTS, 4, 0.5, 0.02),
    ],
)
def test_counts_give_the_jumps_and_the_rate(law, mean, dispersion, limit):
    totals, counts = draw(law, mean, dispersion=dispersion)
    model = fit(totals, counts)
    assert cdf_error(model, law) < limit
    assert model.rate_ == pytest.approx(counts.mean(), rel=1e-4)
    assert model.nil_share_ == 0


def test_unknown_counts_scatter_as_the_known_ones_do():
    years = np.linspace(0.2, 1.8, 2000)
    totals, counts = draw(LOG_NORMAL, 3 * years, dispersion=1, known=0.3)
    model = fit(totals, counts, exposure=years)
    assert cdf_error(model, LOG_NORMAL) < 0.04
    assert model.rate_ == pytest.approx(3, rel=0.08)


@pytest.mark.parametrize("law", [stats.expon(), INTEGERS])
def test_high_counts_tell_the_mean_and_variance_and_say_so(law):
    totals, counts = draw(law, 300, n=500, dispersion=0.02)
    with pytest.warns(ReliabilityWarning, match="mean and variance"):
        measure = fit(totals, counts).levy_measure_
    shares = measure.masses / measure.total_mass
    variance = shares @ (measure.atoms - measure.mean()) ** 2
    assert measure.mean() == pytest.approx(law.mean(), rel=0.02)
    assert variance == pytest.approx(law.var(), rel=0.2)


def test_the_bootstrap_allows_for_overdispersed_counts():
    totals, counts = draw(INTEGERS, 4, n=500, dispersion=1)
    model = LikelihoodDecompounder(structure="free")
    result = bootstrap(model, totals, n_jumps=counts, n_resamples=39, random_state=0)
    error = result.parameters.loc["rate", "std_error"]
    assert error == pytest.approx(stats.sem(counts), rel=0.3)


FEATURES = np.random.default_rng(1).normal(size=(2000, 2))
RATES, SIZES = np.exp([0.4, 0.3] * FEATURES).T


@pytest.mark.parametrize(
    ("law", "mean", "settings"),
    [
        (LOG_NORMAL, 10, {}),
        (LOG_NORMAL, 1, {"nil": 0.3, "known": 0.5}),
        (stats.geom(0.4), 2, {"nil": 0.3}),
    ],
)
def test_the_regressor_takes_counts(law, mean, settings):
    totals, counts = draw(law, mean * RATES, sizes=SIZES, **settings)
    model = DecompoundingRegressor().fit(FEATURES, totals, n_jumps=counts)
    nil = settings.get("nil", 0)
    assert model.coef_ == pytest.approx([0.4, 0], abs=0.06)
    assert model.size_coef_ == pytest.approx([0, 0.3], abs=0.08)
    assert model.nil_share_ == pytest.approx(nil, abs=0.05)
    assert np.exp(model.intercept_) == pytest.approx(mean * (1 - nil), rel=0.1)


def test_the_regressor_s_errors_allow_for_overdispersed_counts():
    totals, counts = draw(LOG_NORMAL, 3 * RATES, dispersion=1)
    model = DecompoundingRegressor().fit(FEATURES, totals, n_jumps=counts)
    # The negative binomial law's own error, twice the Poisson one.
    information = FEATURES.T**2 @ (3 * RATES / (1 + 3 * RATES))
    errors = model.summary()["std_error"].to_numpy()
    assert errors == pytest.approx(information**-0.5, rel=0.2)
    assert model.dispersion_ == pytest.approx(1, abs=0.2)
    assert cdf_error(model, LOG_NORMAL) < 0.03


def test_the_regressor_follows_entities_counts_in_time():
    shop, week = np.divmod(np.arange(600), 20)
    is_busy = (week < 10) == (shop % 2 == 0)
    totals, counts = draw(LOG_NORMAL, np.where(is_busy, 5, 0.5), n=600)
    model = DecompoundingRegressor()
    model.fit(None, totals, entity=shop, time=week, n_jumps=counts)
    quiet, busy = model.predict(None, entity=[0, 1])
    assert busy > 2 * quiet
    assert cdf_error(model, LOG_NORMAL) < 0.05
