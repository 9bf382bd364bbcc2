"""Rows that are alike seldom show a pattern in their order."""

import numpy as np
import pytest
from scipy import stats

from skdecompound._checks.order import change_in_order
from skdecompound.datasets import make_compound_poisson


def totals(rates, seed=0):
    return make_compound_poisson(
        len(rates), stats.gamma(2), exposure=rates, random_state=seed
    )


@pytest.mark.parametrize(
    "spans", [np.full(1000, 0.005), np.repeat([0.003, 1], [500, 100])]
)
def test_rare_jumps_and_rows_sorted_by_span_seldom_show_one(spans):
    samples = (totals(spans, seed) for seed in range(200))
    assert sum(bool(change_in_order(x, spans)) for x in samples) <= 4


@pytest.mark.parametrize("rate", [0.03, 0.5, 3])
def test_steady_rows_seldom_show_one(rate):
    samples = (totals(np.full(1000, rate), seed) for seed in range(400))
    assert sum(bool(change_in_order(x, None)) for x in samples) <= 4
