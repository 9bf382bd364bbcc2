"""Forecasts of a layer, under a known limit, and with known counts."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

from skdecompound import (
    CombinedDecompounder,
    LikelihoodDecompounder,
    ReliabilityWarning,
)
from skdecompound._tails.posterior import measure_posterior
from skdecompound.datasets import make_compound_poisson
from skdecompound.inference import forecast

CLAIMS = make_compound_poisson(1825, stats.pareto(1.8), rate=0.5, random_state=0)


def year(totals, model=None, **arguments):
    model = model or LikelihoodDecompounder()
    return forecast(model, totals, horizon=365, random_state=0, **arguments)


@cache
def ceded(*layer):
    return year(CLAIMS, layer=layer or None)


def summed(counts, jumps):
    return np.bincount(np.arange(len(counts)).repeat(counts), jumps, len(counts))


def test_the_layer_from_zero_without_a_limit_is_the_gross_law():
    levels = [0.005, 0.5, 0.995]
    np.testing.assert_array_equal(ceded(0, np.inf).ppf(levels), ceded().ppf(levels))
    with pytest.warns(ReliabilityWarning, match="variance may be infinite"):
        assert ceded(25, None).var() == np.inf
    assert np.isfinite(ceded(5, 20).var())


def test_the_means_of_layers_that_tile_add_up():
    means = [ceded(*layer).mean() for layer in [(0, 5), (5, 20), (25, None)]]
    assert sum(means) == pytest.approx(ceded().mean(), rel=1e-9)
    assert min(means) > 0


def test_the_lowest_layer_has_refunds_drift_and_noise():
    totals = make_compound_poisson(
        1000, stats.norm(2, 3), rate=0.4, drift=0.5, sigma=0.2, random_state=0
    )
    model = LikelihoodDecompounder(fit_drift=True, fit_sigma=True, min_jump=0.6)
    gross, low, high = (year(totals, model, layer=a) for a in [None, (0, 4), (4, None)])
    assert low.mean() + high.mean() == pytest.approx(gross.mean(), rel=1e-9)
    assert high.support() == (0, np.inf)
    with pytest.warns(ReliabilityWarning, match="the layer lacks what they pay"):
        year(totals, model, layer=(0.1, 1))


@pytest.mark.parametrize("layer", [(5, 20), (40, 60)])
def test_a_layer_matches_plain_simulation(layer):
    record, rng = (
        LikelihoodDecompounder()._fit(CLAIMS, None, None),
        np.random.default_rng(1),
    )
    jumps = measure_posterior(record.sample, record.estimate).draw(2048, rng)
    pays = np.clip(jumps.atoms - layer[0], 0, layer[1])
    masses = jumps.draws[:, pays > 0][rng.choice(2048, 20_000, p=jumps.shares)]
    years, law = rng.poisson(365 * masses) @ pays[pays > 0], ceded(*layer)
    assert law.mean() == pytest.approx(years.mean(), rel=0.04)
    assert law.std() == pytest.approx(years.std(), rel=0.04)
    assert law.pmf(0) == pytest.approx(np.mean(years == 0), abs=0.01)
    assert law.ppf(0.99) == pytest.approx(np.quantile(years, 0.99), rel=0.05)
    # The mean measure alone has no error of the fit.
    assert law.var() > 1.05 * law.levy_measure.atoms**2 @ law.levy_measure.masses * 365


def test_a_layer_above_the_limit_pays_nothing():
    law = year(CLAIMS, max_jump=10, layer=(10, 5))
    assert (law.mean(), law.std(), law.ppf(0.995), law.stop_loss(0)) == (0, 0, 0, 0)


@pytest.mark.parametrize(
    "layer",
    [5, "ab", (1,), (1, 2, 3), (-1, 2), (1, 0), (np.nan, 1), (1, np.nan), (np.inf, 1)],
)
def test_bad_layers_are_refused(layer):
    with pytest.raises(ValueError, match="layer"):
        year(CLAIMS, layer=layer)


@pytest.mark.parametrize("was_limited", [True, False])
def test_a_limit_is_right_whether_or_not_the_claims_had_it(was_limited):
    rng = np.random.default_rng(1)
    counts = rng.poisson(0.5, 1825)
    whole = rng.lognormal(np.log(1000), 1.2, counts.sum()).round(2)
    limited = whole.clip(max=4700)
    law = year(summed(counts, limited if was_limited else whole), max_jump=4700)
    assert law.mean() == pytest.approx(limited.sum() / 5, rel=0.01)
    assert law.levy_measure.atoms.max() == pytest.approx(4700)


def test_known_counts_allow_totals_without_zeros():
    rng = np.random.default_rng(0)
    counts = rng.poisson(8, 1000)
    jumps = rng.gamma(2, 1, counts.sum())
    law = year(summed(counts, jumps), CombinedDecompounder(), n_jumps=counts)
    assert law.levy_measure.total_mass == pytest.approx(counts.mean(), rel=0.01)
    assert law.mean() == pytest.approx(0.365 * jumps.sum(), rel=0.01)
    spread = np.sqrt(0.365 * 1.365 * jumps @ jumps)
    assert law.std() == pytest.approx(spread, rel=0.1)


def test_counts_that_are_not_poisson_are_named():
    rng = np.random.default_rng(0)
    counts = rng.negative_binomial(2, 0.4, 500)
    with pytest.warns(ReliabilityWarning, match="n_jumps varies 2.* too narrow"):
        year(summed(counts, rng.gamma(2, 1, counts.sum())), n_jumps=counts)
