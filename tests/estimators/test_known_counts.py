import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from counted import CENTS, INTEGERS, LOG_NORMAL, SIGNED, cdf_error, draw, fit
from scipy import stats
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler
from support import assert_same_measure

from skdecompound import (
    CombinedDecompounder,
    LikelihoodDecompounder,
    ReliabilityWarning,
)
from skdecompound._fitting.log_likelihood import LikelihoodLoss
from skdecompound._tails.posterior import measure_posterior
from skdecompound.inference import bootstrap


def test_counts_may_be_missing_just_where_totals_are_zero():
    totals, counts = draw(LOG_NORMAL, 1, dispersion=1)
    model = fit(totals, np.where(totals == 0, np.nan, counts))
    assert model.rate_ == pytest.approx(counts.mean(), rel=1e-4)


@pytest.mark.parametrize("law", [LOG_NORMAL, INTEGERS, SIGNED, CENTS])
def test_nil_jumps_are_kept_out_of_the_measure(law):
    model = fit(*draw(law, 2, nil=0.3, known=0.8))
    assert model.nil_share_ == pytest.approx(0.3, abs=0.04)
    assert model.rate_ == pytest.approx(1.4, rel=0.06)
    assert cdf_error(model, law) < 0.04


def test_jumps_that_cancel_are_not_taken_for_nil_ones():
    for seed in range(4):
        totals, counts = draw(SIGNED, 4, n=500, seed=seed)
        assert fit(totals[counts > 1], counts[counts > 1]).nil_share_ == 0


def test_every_jump_may_be_nil():
    model = fit(np.zeros(50), np.arange(50) % 3)
    assert (model.rate_, model.nil_share_) == (0, 1)


def test_the_likelihood_and_its_gradient_match_a_literal_one():
    totals, counts = draw(INTEGERS, 2, n=300, dispersion=1, nil=0.2, known=0.6)
    model = LikelihoodDecompounder(structure="free", grid=np.arange(1.0, 6))
    sample = model._fit(totals, None, None, None, counts).sample
    shape, whole = 1 / sample.layout.pilot.counts.dispersion, totals.astype(int)

    def literal(point):
        rate, powers = point.sum(), [np.eye(1, whole.max() + 1)[0]]
        for _ in range(200):
            one_more = np.convolve(powers[-1], np.roll(point, 1) / rate)
            powers.append(one_more[: whole.max() + 1])
        chances = stats.nbinom.pmf(np.arange(201), shape, shape / (shape + rate))
        joint = chances[:, None] * np.array(powers)[:, whole]
        possible = np.isnan(counts) | (np.arange(201)[:, None] == counts)
        return -np.log((joint * possible).sum(axis=0)).mean()

    loss, point = LikelihoodLoss(sample), np.array([0.7, 0.5, 0.1, 0.1, 0.3, 0.4])
    assert loss.value(point) - loss.value(point[::-1]) == pytest.approx(
        literal(point) - literal(point[::-1]), abs=1e-6
    )
    slopes = [
        (literal(point + h) - literal(point - h)) / 2e-5 for h in 1e-5 * np.eye(6)
    ]
    np.testing.assert_allclose(loss.gradient(point), slopes, atol=1e-5)


def test_sums_of_odd_numbers_do_not_hide_their_lattice():
    totals = np.random.default_rng(0).choice([1, 3], (500, 2)).sum(axis=1)
    assert fit(totals, 2).levy_measure_.cdf([1, 2, 3]) == pytest.approx(
        [0.5, 0.5, 1], abs=0.06
    )


def test_doubts_name_their_causes():
    totals, counts = draw(INTEGERS, 6, n=500)
    with pytest.warns(ReliabilityWarning, match="of 0, but there are.*not yet paid"):
        fit(totals * (np.arange(500) % 10 > 0), counts)
    with pytest.warns(ReliabilityWarning, match="fractions"):
        assert fit(totals, counts + 3 * (counts > 0)).nil_share_ == 0
    totals, counts = draw(CENTS, 2, n=500)
    with pytest.warns(ReliabilityWarning, match="price list"):
        fit(totals[counts > 1], counts[counts > 1])
    totals, counts = draw(stats.gamma(4), 2)
    with pytest.warns(ReliabilityWarning, match="depend on how many"):
        fit(totals / counts.clip(1), counts)


def test_only_a_pattern_in_the_sizes_is_a_doubt():
    trend = np.linspace(0.5, 2, 2000)
    assert cdf_error(fit(*draw(LOG_NORMAL, 2 * trend)), LOG_NORMAL) < 0.03
    with pytest.warns(ReliabilityWarning, match="the sizes show"):
        fit(*draw(LOG_NORMAL, 2, sizes=trend))


def test_weights_are_frequencies_and_unknown_counts_change_nothing():
    totals, counts = draw(INTEGERS, 2, n=500, nil=0.2)
    table = pd.DataFrame({"x": totals, "k": counts}).value_counts().reset_index()
    weighted = fit(table["x"], table["k"], sample_weight=table["count"])
    assert_same_measure(fit(totals, counts), weighted)
    assert_same_measure(fit(totals, None), fit(totals, np.nan), tolerance=0)


def test_bad_counts_are_refused_and_leave_the_model_as_it_was():
    totals, counts = draw(INTEGERS, 2, n=300)
    model = fit(totals, counts)
    with pytest.raises(ValueError, match="n_jumps is zero but the total is not"):
        model.fit(totals + 1, n_jumps=counts)
    with pytest.raises(ValueError, match="fit_drift or fit_sigma"):
        model.set_params(fit_sigma=True).fit(totals, n_jumps=counts)
    with pytest.raises(ValueError, match="Only LikelihoodDecompounder takes n_jumps"):
        bootstrap(CombinedDecompounder(), totals, n_jumps=counts)
    assert model.rate_ == pytest.approx(counts.mean())


def test_counts_are_routed_and_returned_as_given():
    totals, counts = draw(INTEGERS, 2, n=300, nil=0.3, known=0.5)
    pipeline = make_pipeline(MaxAbsScaler(), LikelihoodDecompounder())
    with sklearn.config_context(enable_metadata_routing=True):
        predicted = pipeline.fit_predict(totals[:, None], n_jumps=counts)
    model = fit(totals, counts)
    assert pipeline[-1].nil_share_ == pytest.approx(model.nil_share_)
    expected = np.where(np.isnan(counts), model.predict(totals), counts)
    np.testing.assert_array_equal(predicted, expected)


def test_a_model_stored_without_a_nil_share_has_none():
    model = fit(draw(INTEGERS, 1, n=300)[0], None)
    del model.nil_share_
    assert pickle.loads(pickle.dumps(model)).nil_share_ == 0


def test_the_posterior_expects_the_real_jumps():
    totals, counts = draw(LOG_NORMAL, 3, n=500, nil=0.2)
    model = LikelihoodDecompounder()
    record = model._fit(totals, None, None, None, counts)
    posterior = measure_posterior(record.sample, record.estimate)
    real = counts.sum() * (1 - model.nil_share_)
    assert posterior.counts.sum() == pytest.approx(real, rel=1e-3)
    assert posterior.counts @ posterior.atoms == pytest.approx(totals.sum(), rel=0.01)
