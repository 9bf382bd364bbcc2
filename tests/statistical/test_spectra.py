"""A pedestal of noise with peaks beside it, found or known."""

import pickle

import numpy as np
import pytest
from scipy import stats
from support import TRIPLET_ESTIMATORS

from skdecompound import (
    CombinedDecompounder,
    LikelihoodDecompounder,
    ReliabilityWarning,
)
from skdecompound.datasets import make_compound_poisson
from skdecompound.inference import bootstrap, forecast, goodness_of_fit

TRIPLET = {"fit_drift": True, "fit_sigma": True}
KNOWN = {"drift": 3.0, "sigma": 0.1}
both_losses = pytest.mark.parametrize(
    "estimator", [LikelihoodDecompounder, CombinedDecompounder]
)


def spectrum(n=1000, rate=1.5, **settings):
    quantum = stats.norm(1, 0.2)
    return make_compound_poisson(
        n, quantum, rate=rate, random_state=0, **KNOWN | settings
    )


@both_losses
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("spacing", ["auto", 0.125])
def test_a_small_pedestal_beside_a_hump_is_found(estimator, sign, spacing):
    model = estimator(grid_spacing=spacing, **TRIPLET).fit(sign * spectrum(rate=3.5))
    assert model.drift_ == pytest.approx(3 * sign, abs=0.06)
    assert model.levy_measure_.rate_beyond(0.4 * sign) == pytest.approx(3.5, rel=0.08)


@both_losses
@pytest.mark.parametrize(
    "grid",
    [{"support": (0.25, 2.5)}, {"grid_spacing": 0.125}, {"grid": np.arange(2, 17) / 8}],
    ids=["support", "spacing", "grid"],
)
def test_a_grid_leaves_the_pedestal_where_it_is(estimator, grid):
    model = estimator(fit_sigma=True, **grid).fit(spectrum(rate=2.33, drift=0))
    assert model.sigma_ == pytest.approx(0.1, rel=0.2)
    assert model.rate_ == pytest.approx(2.33, rel=0.08)


@pytest.mark.parametrize("estimator", TRIPLET_ESTIMATORS)
@pytest.mark.parametrize(
    "settings",
    [KNOWN, {"drift": 3.0, "fit_sigma": True}, {"sigma": 0.1, "fit_drift": True}],
    ids=["both", "drift", "sigma"],
)
def test_known_values_are_kept_per_unit_of_time(estimator, settings):
    model = estimator(time_step=2, **settings).fit(spectrum(rate=0.75, time_step=2))
    for name, value in KNOWN.items():
        tolerance = 1e-12 if name in settings else 0.15
        assert getattr(model, f"{name}_") == pytest.approx(value, rel=tolerance)
    assert model.rate_ == pytest.approx(0.75, rel=0.08)


@both_losses
@pytest.mark.parametrize("noise", [0.6, 1.5])
def test_known_noise_as_narrow_as_a_channel(estimator, noise):
    charges = make_compound_poisson(
        3000, stats.norm(15, 3), rate=0.5, drift=20.4, sigma=noise, random_state=0
    )
    model = estimator(drift=20.4, sigma=np.sqrt(noise**2 + 1 / 12))
    assert model.fit(np.rint(charges)).rate_ == pytest.approx(0.5, rel=0.06)


def test_a_lost_pedestal_is_doubted_on_any_grid():
    with pytest.warns(ReliabilityWarning, match="close to normal"):
        CombinedDecompounder(grid_spacing=0.125, **TRIPLET).fit(spectrum(3000, rate=9))


def test_equal_totals_under_known_noise_are_a_drift():
    model = CombinedDecompounder(fit_drift=True, sigma=1).fit(np.full(50, 3.0))
    assert (model.drift_, model.rate_) == pytest.approx((3, 0), abs=1e-3)


def test_known_values_with_exposure():
    spans = np.random.default_rng(0).choice([0.5, 2], 1000)
    model = LikelihoodDecompounder(**KNOWN)
    model.fit(spectrum(exposure=spans), exposure=spans)
    assert model.rate_ == pytest.approx(1.5, rel=0.08)


@both_losses
def test_a_known_drift_is_the_same_as_subtracting_it(estimator):
    totals = spectrum(drift=0, sigma=0)
    stored = np.float32(totals - 7.1)
    known, plain = estimator(drift=-7.1).fit(stored), estimator().fit(totals)
    assert known.rate_ == pytest.approx(plain.rate_, rel=1e-3)
    assert known.score(stored) == pytest.approx(plain.score(totals), abs=1e-3)


@both_losses
def test_jumps_within_known_noise_are_fitted_only_if_they_show(estimator):
    deep = make_compound_poisson(5000, stats.expon(0, 0.3), random_state=0, **KNOWN)
    assert estimator(**KNOWN).fit(deep).min_jump_ == pytest.approx(0.1)
    assert estimator(**KNOWN).fit(spectrum()).min_jump_ == pytest.approx(0.25)


@both_losses
def test_a_wrong_known_sigma_is_doubted(estimator):
    with pytest.warns(ReliabilityWarning, match="poor.*sigma that you gave"):
        estimator(drift=3, sigma=0.2).fit(spectrum(3000))


def test_inference_keeps_known_values():
    model, totals = CombinedDecompounder(**KNOWN), spectrum()
    table = bootstrap(model, totals, n_resamples=39, random_state=0).parameters
    np.testing.assert_allclose(table.loc[["drift", "sigma"], "lower"], [3, 0.1])
    np.testing.assert_allclose(table.loc[["drift", "sigma"], "upper"], [3, 0.1])
    assert table.loc["rate", "lower"] < 1.5 < table.loc["rate", "upper"]
    assert goodness_of_fit(model, totals, n_resamples=19, random_state=0).pvalue > 0.05
    future = forecast(model, totals, random_state=0)
    assert future.ppf(0.05) == pytest.approx(np.quantile(totals, 0.05), abs=0.03)


@pytest.mark.parametrize("estimator", TRIPLET_ESTIMATORS)
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sigma": -1}, "sigma must be"),
        ({"drift": np.nan}, "drift must be"),
        ({"drift": 0, "fit_drift": True}, "fit_drift=False"),
        ({"sigma": 1, "fit_sigma": True}, "fit_sigma=False"),
    ],
)
def test_bad_known_values_are_refused(estimator, settings, message):
    with pytest.raises(ValueError, match=message):
        estimator(**settings).fit(spectrum())


def test_known_values_exclude_counts():
    with pytest.raises(ValueError, match="n_jumps can't"):
        LikelihoodDecompounder(drift=1).fit([2, 3], n_jumps=[1, 2])


@pytest.mark.parametrize(("deviation", "centre"), [(0.4, 0), (0.9, 0), (1, 50.4)])
def test_coarsely_rounded_noise_is_named_with_a_remedy(deviation, centre):
    totals = np.rint(np.random.default_rng(0).normal(centre, deviation, 2000)) / 100
    with pytest.warns(ReliabilityWarning, match="jumps of one tick.*0.015"):
        CombinedDecompounder(**TRIPLET).fit(totals)
    assert CombinedDecompounder(min_jump=0.015, **TRIPLET).fit(totals).rate_ < 0.1


def test_a_rate_below_the_cut_warns():
    model = pickle.loads(pickle.dumps(CombinedDecompounder(**KNOWN).fit(spectrum())))
    with pytest.warns(ReliabilityWarning, match="below min_jump_=0.25"):
        assert model.levy_measure_.rate_beyond(0.1) == pytest.approx(model.rate_, 0.01)
