"""Doubtful fits say why. Any other warning fails a test, here and everywhere."""

import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from sklearn.preprocessing import StandardScaler
from support import (
    CONTINUOUS,
    INTEGERS,
    SIGNED,
    TRIPLET_ESTIMATORS,
    both_kinds,
    cdf_error,
    simulate,
)

from skdecompound import (
    ChFEstimator,
    CoFEstimator,
    CombinedDecompounder,
    LevyMeasure,
    LikelihoodDecompounder,
    ReliabilityWarning,
)
from skdecompound.datasets import load_horse_kicks, make_compound_poisson

RNG = np.random.default_rng(0)
SKELLAM = LevyMeasure([-1, 1], [0.5, 0.5])


def messages(model, X, **arguments):
    with pytest.warns(UserWarning) as caught:
        model.fit(X, **arguments)
    assert np.isfinite(model.score(X))
    assert model.doubts_ == [str(w.message) for w in caught]
    assert caught[0].filename == __file__
    return " ".join(str(w.message) for w in caught if w.category is ReliabilityWarning)


@pytest.mark.parametrize(
    ("X", "settings", "cause"),
    [
        ([3.2], {}, "Too little data"),
        ([0], {}, "Too little data"),
        (CONTINUOUS.cumsum(), {}, "cumulated levels"),
        (
            make_compound_poisson(1000, SKELLAM, random_state=1).cumsum(),
            {},
            "cumulated levels",
        ),
        (CONTINUOUS[CONTINUOUS > 0], {}, "no zeros"),
        (RNG.poisson(30, 500), {}, "no zeros"),
        (RNG.poisson(5.5, 1000), {}, "Too many jumps"),
        (
            make_compound_poisson(1000, SKELLAM, rate=30, random_state=0),
            {},
            "Too many jumps",
        ),
        (INTEGERS, {"grid_spacing": 2}, "not multiples of the grid's spacing"),
        (CONTINUOUS, {"grid_spacing": 3}, "too coarse"),
        (INTEGERS, {"support": (2, 5)}, "can't produce"),
        (-INTEGERS, {"support": (0, 5)}, "can't produce"),
        (CONTINUOUS, {"support": (0, 1)}, "support"),
        (np.append(INTEGERS, 1e6), {"support": (0, 5)}, "left out"),
        (np.append(INTEGERS, [99999999999] * 20), {}, "outliers"),
        (np.append(CONTINUOUS, [1e12, 2e12]), {}, "outliers"),
        (np.tile([0, 1, 1, 1], 200), {}, "not compound Poisson"),
    ],
)
def test_the_cause_is_named(estimator, X, settings, cause):
    model = estimator(**settings, **({"k": None} if estimator is CoFEstimator else {}))
    assert cause in messages(model, X)


@pytest.mark.parametrize(
    "model", [CoFEstimator(k=None), ChFEstimator(), CombinedDecompounder()]
)
@pytest.mark.parametrize(
    ("draw", "n"),
    [
        (lambda rng, n: rng.lognormal(0, 5, n), 120),
        (lambda rng, n: rng.gamma(0.15, 1, n), 200),
    ],
)
def test_a_small_sample_of_many_scales_is_sent_to_the_likelihood(model, draw, n):
    totals, jumps = simulate(draw, 1.6, n)
    assert "Use LikelihoodDecompounder" in messages(model, totals)
    better = LikelihoodDecompounder().fit(totals)
    assert cdf_error(model, jumps) > 2 * cdf_error(better, jumps)


def test_too_many_jumps_under_noise():
    totals = make_compound_poisson(3000, rate=3.5, sigma=0.5, random_state=0)
    assert "close to normal" in messages(CombinedDecompounder(fit_sigma=True), totals)


def test_a_clear_pedestal_tells_a_high_rate():
    totals = make_compound_poisson(3000, rate=3.5, sigma=0.1, random_state=0)
    model = CombinedDecompounder(fit_sigma=True).fit(totals)
    assert model.rate_ == pytest.approx(3.5, rel=0.05)


def test_jumps_that_cancel_need_more_zeros():
    jumps = LevyMeasure([-1, 7], [2, 2])
    totals = make_compound_poisson(3000, jumps, random_state=0)
    assert "Too many jumps a step: only" in messages(CombinedDecompounder(), totals)


def test_a_misfit_in_the_zeros_alone():
    totals = np.random.default_rng(0).poisson(3, 3000)
    totals = totals[(totals > 0) | (np.arange(3000) % 3 == 0)]
    assert "total(s) of 0, but there are" in messages(LikelihoodDecompounder(), totals)


def test_totals_beyond_one_lattice():
    totals, _ = simulate(lambda r, n: r.gamma(3, r.choice([1] * 4 + [1e5], n)), 1, 5000)
    assert "totals lie beyond it" in messages(CombinedDecompounder(), totals)


@both_kinds
def test_centred_totals(totals):
    centred = StandardScaler().fit_transform(totals[:, None])
    assert "with_mean=False" in messages(CombinedDecompounder(), centred)
    repaired = CombinedDecompounder(fit_drift=True).fit(centred)
    assert repaired.rate_ == pytest.approx(CombinedDecompounder().fit(totals).rate_)


@both_kinds
@pytest.mark.parametrize("outlier", [1e6, -1234567.891, 1e13])
def test_one_huge_total_is_one_huge_jump(estimator, totals, outlier):
    plain, model = estimator().fit(totals), estimator()
    assert "outliers" in messages(model, np.append(totals, outlier))
    assert model.rate_ == pytest.approx(plain.rate_ + 0.001, abs=0.002)
    assert model.levy_measure_.cdf(1.5) == pytest.approx(
        plain.levy_measure_.cdf(1.5), abs=0.02
    )
    assert np.abs(model.grid_).max() == pytest.approx(abs(outlier))
    assert model.predict([outlier])[0] == 1


def test_a_huge_total_within_the_support_is_kept():
    model = CombinedDecompounder(support=(0, 1e7))
    assert "one jump" in messages(model, np.append(INTEGERS, 1e6))
    assert model.grid_[-1] == 1e6


def test_all_zeros(estimator):
    model = estimator().fit(np.zeros(50))
    assert model.rate_ == 0
    assert model.increment_distribution(10).ppf(0.999) == 0
    assert list(model.predict([0, 1])) == [0, 1]
    assert not model.sample(5).any()
    assert not model.smoothed_density().any()


@pytest.mark.parametrize("estimator", TRIPLET_ESTIMATORS)
def test_constant_totals_are_a_drift(estimator):
    model = estimator(fit_drift=True, fit_sigma=True).fit(np.full(50, 2.5))
    assert (model.rate_, model.drift_, model.sigma_) == (0, 2.5, 0)


def test_shares_in_place_of_counts():
    shares = stats.poisson(1).pmf(np.arange(12))
    assert "pass counts" in messages(
        CombinedDecompounder(), np.arange(12), sample_weight=shares
    )


@pytest.mark.parametrize("k", [1, 2])
def test_a_short_series_warns_only_on_its_own(k):
    assert f"k={k} is too small" in messages(CoFEstimator(k=k), load_horse_kicks())
    assert CombinedDecompounder(k=k).fit(load_horse_kicks()).cof_.k == k


@pytest.mark.parametrize(
    "jumps",
    [None, SIGNED, stats.expon(), stats.norm(), stats.lognorm(1.2), stats.geom(0.1)],
)
@pytest.mark.parametrize(("n", "rate"), [(100, 0.5), (1000, 1), (20_000, 0.02)])
def test_ordinary_data_is_quiet(estimator, jumps, n, rate):
    totals = make_compound_poisson(n, jumps, rate=rate, random_state=n)
    assert estimator().fit(totals).rate_ == pytest.approx(
        rate, abs=5 * np.sqrt(rate / n)
    )


def test_a_fee_far_below_the_losses_is_no_reason_to_warn():
    totals, _ = simulate(
        lambda rng, n: np.where(rng.random(n) < 0.7, 25, rng.lognormal(8, 1, n)),
        0.6,
        1500,
    )
    assert LikelihoodDecompounder().fit(totals).levy_measure_.cdf(26) == pytest.approx(
        0.7, abs=0.05
    )


def test_doubts_are_stored_even_if_silenced_and_a_new_fit_replaces_them(estimator):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = estimator().fit([0, 1, 0])
    (message,) = pickle.loads(pickle.dumps(model)).doubts_
    assert message.startswith("Too little data")
    assert model.fit(INTEGERS).doubts_ == []


def test_older_models_have_no_doubts():
    path = Path(__file__).parents[1] / "stored" / "0.4.0" / "combined.pkl"
    model = pickle.loads(path.read_bytes())
    assert model.doubts_ == model.cof_.doubts_ == []
