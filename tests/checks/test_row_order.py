"""Doubts that show in the rows as given: their order, their weights and y."""

import re

import numpy as np
import pytest
from scipy import optimize, stats
from support import CONTINUOUS, INTEGERS, untrusted

from skdecompound import (
    CombinedDecompounder,
    LikelihoodDecompounder,
    ReliabilityWarning,
)
from skdecompound._checks.order import RATE, change_in_order, find_pattern
from skdecompound.datasets import make_compound_poisson

DAYS = np.arange(3650)
PATTERNS = {
    "a cycle of about 7 rows": DAYS % 7 > 4,
    "a cycle of about 3[5-7]": np.sin(DAYS * 2 * np.pi / 365),
    "a trend": DAYS / 3650,
    "spells or regimes": np.random.default_rng(0).random(73).repeat(50) < 0.4,
}


def activity(pattern):
    """Scale a pattern until the share of zeros shows a rate 10% too low."""

    def rates(strength):
        return np.exp(strength * pattern) / np.exp(strength * pattern).mean()

    return rates(optimize.brentq(lambda a: np.exp(-rates(a)).mean() - np.e**-0.9, 0, 9))


def totals(rates, seed=0):
    return make_compound_poisson(
        len(rates), stats.gamma(2), exposure=rates, random_state=seed
    )


@untrusted
@pytest.mark.parametrize("kind", PATTERNS)
def test_the_kind_of_pattern_is_named(estimator, kind):
    with pytest.warns(ReliabilityWarning, match=f"rate shows {kind}.*time=.*exposure"):
        estimator().fit(totals(activity(PATTERNS[kind])))
    with pytest.warns(ReliabilityWarning, match=f"the sizes show {kind}.*Deflate"):
        estimator().fit(totals(np.ones(3650)) * activity(PATTERNS[kind]))


@pytest.mark.parametrize("kind", PATTERNS)
def test_patterns_are_caught_unless_exposure_explains_them(kind):
    rates = activity(PATTERNS[kind])
    samples = [totals(rates, seed) for seed in range(20)]
    assert sum(bool(change_in_order(x, None)) for x in samples) >= 19
    assert not any(change_in_order(x, rates) for x in samples)
    model = LikelihoodDecompounder().fit(samples[0], exposure=rates)
    assert model.rate_ == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("rate", [0.3, 1, 2.5])
def test_inflation_is_not_blamed_on_the_rate(rate):
    x = totals(np.full(3650, rate)) * np.exp(DAYS / 3650)
    with pytest.warns(ReliabilityWarning, match="the sizes show a trend") as caught:
        model = LikelihoodDecompounder().fit(x)
    assert "rate" not in str(caught[0].message)
    assert model.rate_ == pytest.approx(rate, rel=0.05)


def test_a_rate_is_told_from_the_sizes_where_zeros_are_few():
    rates = 2.5 * np.exp(0.6 * (DAYS / 3650 - 0.5))
    assert change_in_order(totals(rates), None).cause == RATE
    with pytest.warns(ReliabilityWarning) as caught:
        CombinedDecompounder().fit(totals(10 * rates))
    assert re.search("rate or the sizes.*deflate.*time=", str(caught[0].message))


def test_patterns_that_one_test_alone_can_see():
    month_ends = totals(np.where(DAYS % 30, 1, 4))
    assert "a cycle of about 30 rows" in change_in_order(month_ends, None).description
    shocks = np.random.default_rng(0).gamma(2, 0.25, 2001)
    found = [
        change_in_order(totals(shocks[1:] + shocks[:-1], s), None) for s in range(9)
    ]
    assert any("runs" in pattern.description for pattern in found if pattern)
    rising = np.random.default_rng(0).random(3650) < 0.2 + 0.6 * DAYS / 3650
    change = change_in_order(totals(np.ones(3650)) * (rising - 0.5), None)
    assert "trend" in change.description


@pytest.mark.parametrize("period", [7, 20_000, 200_000])
def test_long_samples(period):
    rates = activity(np.sin(np.arange(200_000) * 2 * np.pi / period))
    assert change_in_order(totals(rates), None)


def test_a_pattern_too_weak_to_matter_is_let_pass():
    rates = 1 + 0.1 * np.sin(np.arange(30_000) * 2 * np.pi / 365)
    assert change_in_order(totals(rates), None) is None


def test_luck_does_not_make_weak_spells_large_enough():
    def spells(seed):
        rng = np.random.default_rng(seed)
        return rng.normal(size=4000) + np.repeat(rng.normal(0, 0.017**0.5, 100), 40)

    assert sum(bool(find_pattern(spells(s), 0.02 * 4000, 1)) for s in range(100)) < 10


@pytest.mark.parametrize("rate", [1, 3])
def test_sorted_totals_are_not_taken_for_levels(rate):
    model = LikelihoodDecompounder().fit(np.sort(totals(np.full(3000, rate))))
    assert model.rate_ == pytest.approx(rate, rel=0.1)


def test_sorted_rows_and_tables_show_none():
    x = totals(activity(PATTERNS["a trend"])) * np.resize([1, 1, -1], 3650)
    for key in x, -x, np.abs(x), x == 0:
        assert change_in_order(x[np.argsort(key, kind="stable")], None) is None
    values, first, counts = np.unique(x, return_index=True, return_counts=True)
    order = np.argsort(first)
    assert CombinedDecompounder().fit(values[order], sample_weight=counts[order]).rate_


@pytest.mark.parametrize("X", [CONTINUOUS.cumsum(), totals(activity(DAYS / 3650))])
def test_unit_weights_change_no_warning(X):
    def messages(**arguments):
        with pytest.warns(ReliabilityWarning) as caught:
            CombinedDecompounder().fit(X, **arguments)
        return [str(warning.message) for warning in caught]

    assert messages(sample_weight=np.ones(len(X))) == messages()


@untrusted
def test_counts_passed_as_y(estimator):
    with pytest.warns(ReliabilityWarning, match="sample_weight=counts"):
        estimator().fit(*np.unique(INTEGERS, return_counts=True))


def test_labels_passed_as_y_are_ignored():
    model = CombinedDecompounder().fit(INTEGERS, np.arange(1000))
    assert model.rate_ == CombinedDecompounder().fit(INTEGERS).rate_
