"""Rare prices are found among the sums of common ones."""

import numpy as np
import pytest
from support import kind_of, simulate


def price_list(n_prices, rate, n, seed):
    """Return totals of prices, of which some are far rarer than others."""
    prices = np.random.default_rng(seed).lognormal(3, 0.8, n_prices).round(2)
    shares = np.arange(1, n_prices + 1) ** -1.3
    totals, _ = simulate(
        lambda rng, n: rng.choice(prices, n, p=shares / shares.sum()), rate, n, seed
    )
    return totals


@pytest.mark.parametrize(
    ("n_prices", "rate", "n"), [(10, 1, 200), (20, 0.5, 1000), (8, 2, 300)]
)
def test_most_lists_with_rare_prices_are_completed(n_prices, rate, n):
    kinds = [kind_of(price_list(n_prices, rate, n, s)) for s in range(20)]
    assert np.mean([kind.has_only_amounts for kind in kinds]) >= 0.6


def test_a_rare_price_is_found_by_the_totals_that_it_explains():
    for seed in 1, 3:  # lists that the few leftover totals alone do not complete
        assert kind_of(price_list(10, 3, 500, seed)).has_only_amounts
