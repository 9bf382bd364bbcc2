"""Layers and limits of a book, through the public methods."""

from functools import cache

import numpy as np
import pytest
from support import untrusted

from skdecompound import DecompoundingRegressor, ReliabilityWarning
from skdecompound._regression.fit.caps import caps_of

pytestmark = untrusted
X = np.random.default_rng(0).normal(size=(8000, 1))
RATES, CAP = np.full(len(X), 0.25), 3000.0
FORECAST = {"forecast": True, "random_state": 0}


def totals(cap, rates=RATES, rounded=lambda claims: claims):
    rng = np.random.default_rng(1)
    rows = np.arange(len(X)).repeat(rng.poisson(rates))
    claims = rounded(rng.lognormal(7 + X[rows, 0] / 2, 1))
    return np.bincount(rows, np.minimum(claims, cap), len(X))


@cache
def fitted(cap):
    return DecompoundingRegressor().fit(X, totals(cap))


@pytest.mark.parametrize("options", [{}, FORECAST])
def test_layers_tile_the_gross_law(options):
    def law(layer):
        return fitted(np.inf).total_distribution(X[:500], layer=layer, **options)

    gross, levels = law(None), [0.1, 0.5, 0.9]
    np.testing.assert_array_equal(law((0, np.inf)).ppf(levels), gross.ppf(levels))
    tiles = [(0, 1000), (1000, 9000), (10_000, np.inf)]
    assert sum(law(tile).mean() for tile in tiles) == pytest.approx(gross.mean())


def test_a_forecast_of_a_layer_matches_a_simulation_from_its_draws():
    model, rng, n_years = fitted(np.inf), np.random.default_rng(0), 8000
    rows = model._fitted().rows(model._read(X))
    jump = model._fitted().posterior.draw(1024, rng)
    # Two hundred quantiles stand for the rows' size factors.
    sizes = np.outer(
        np.exp(np.quantile(rows.log_sizes, np.arange(0.5, 200) / 200)), jump.atoms
    )
    paid = (sizes - 20_000).clip(0, 50_000)
    (_, sources), paid = paid.nonzero(), paid[paid > 0]
    draws, years = rng.choice(1024, n_years, p=jump.shares), np.empty(n_years)
    for draw in np.unique(draws):
        below = rows.counts.sum() / 200 * jump.draws[draw, sources].cumsum()
        counts = rng.poisson(below[-1], np.count_nonzero(draws == draw))
        chosen = below.searchsorted(below[-1] * rng.random(counts.sum()))
        owners = np.arange(len(counts)).repeat(counts)
        years[draws == draw] = np.bincount(owners, paid[chosen], len(counts))
    law = model.total_distribution(X, layer=(20_000, 50_000), **FORECAST)
    levels = [0.5, 0.9, 0.99]
    np.testing.assert_allclose(law.ppf(levels), np.quantile(years, levels), rtol=0.05)
    # The mean measure alone drops the doubt about the tail.
    assert law.var() > 1.3 * law.levy_measure.masses @ law.levy_measure.atoms**2


def test_a_layer_that_no_jump_reaches_pays_nothing():
    assert fitted(np.inf).total_distribution(X, layer=(1e30, 1)).pmf(0) == 1


def test_a_bad_layer_is_refused():
    with pytest.raises(ValueError, match="attachment"):
        fitted(np.inf).total_distribution(X, layer=(-1, 5))


@pytest.mark.parametrize("cap", [CAP, np.inf])
@pytest.mark.parametrize("options", [{}, FORECAST])
def test_a_limit_is_right_whether_or_not_the_claims_had_it(cap, options):
    law = fitted(cap).total_distribution(X, max_jump=CAP, **options)
    assert law.mean() == pytest.approx(totals(CAP).sum(), rel=0.02)
    assert np.abs(law._atoms).max() == CAP


@pytest.mark.parametrize("rate", [0.05, 0.25, 2])
def test_a_cap_is_found_at_any_rate(rate):
    rates = np.full(len(X), rate)
    assert CAP in caps_of(totals(CAP, rates), rates, np.ones(len(X)))


def test_a_round_amount_is_no_cap():
    heaped = totals(np.inf, rounded=lambda x: np.where(abs(x - CAP) < 500, CAP, x))
    assert CAP not in caps_of(heaped, RATES, np.ones(len(X)))


@pytest.mark.parametrize(("rate", "is_counted"), [(0.25, False), (2, True)])
def test_a_round_amount_far_in_the_tail_is_no_cap(rate, is_counted):
    rng, rates = np.random.default_rng(0), np.full(len(X), rate)
    counts = rng.poisson(rates)
    claims = rng.lognormal(6.7, 1, counts.sum())
    claims[::50] = CAP
    given = rates, np.ones(len(X)), counts if is_counted else np.nan
    rows = np.arange(len(X)).repeat(counts)
    assert CAP not in caps_of(np.bincount(rows, claims, len(X)), *given)
    claims = np.append(claims[:-1].clip(max=CAP), 50 * CAP)  # one error spoils nothing
    assert CAP in caps_of(np.bincount(rows, claims, len(X)), *given)


@pytest.mark.parametrize("cover", [{"layer": (CAP, CAP)}, {"max_jump": 2 * CAP}])
def test_a_cover_above_the_training_cap_warns(cover):
    with pytest.warns(ReliabilityWarning, match="pass max_jump=3000"):
        fitted(CAP).total_distribution(X[:500], **cover)
