"""The columns of a curve."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skdecompound._regression.inputs.curves import Curve

AGES = np.random.default_rng(0).integers(18, 80, 2000) * 1.0
ONES = np.ones(2000)


def test_columns_are_centred_and_flat_beyond_the_range():
    weights = np.random.default_rng(1).uniform(0, 2, 2000)
    curve = Curve.learn(AGES, weights)
    assert_allclose(weights @ curve.columns(AGES), 0, atol=1e-8)
    assert_allclose(
        curve.columns(np.array([-1e9, 1e9])),
        curve.columns(AGES[[AGES.argmin(), AGES.argmax()]]),
    )


def test_units_change_only_the_line():
    first, second = (Curve.learn(x, ONES).columns(x) for x in (AGES, 1e6 * AGES - 5))
    assert_allclose(second, first * np.append(1e6, np.ones(14)), atol=1e-6)


def test_a_rare_code_is_left_out_and_a_common_one_stands_apart():
    rare, common = (np.where(np.arange(2000) < n, 999, AGES) for n in (3, 200))
    assert Curve.learn(rare, ONES).knots[-1] == 79
    places = Curve.learn(common, ONES).places
    assert 0.5 < places[-2] < 0.7 and places[-1] == 1


def test_a_skewed_feature_spreads_out_on_few_knots():
    values = np.random.default_rng(0).lognormal(12, 1.5, 2000)
    curve = Curve.learn(values, ONES)
    assert len(curve.knots) <= 128
    assert 0.3 < np.interp(np.median(values), curve.knots, curve.places) < 0.4


@pytest.mark.parametrize(
    ("values", "knots"),
    [
        ([0] * 1000 + [1] * 1000, None),
        ([0] * 1000 + [1] * 999 + [999], [0, 1]),
        ([0] * 1997 + [5, 60, 700], [0, 5, 60, 700]),
    ],
)
def test_few_values(values, knots):
    curve = Curve.learn(np.array(values, float), ONES)
    assert (curve and list(curve.knots)) == knots
