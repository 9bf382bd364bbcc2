"""The tables of two variables, against scipy's splines."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import interpolate

from skdecompound._regression.jumps.row_likelihood import Axis, SplineTable

ORDERS = [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)]
A, V = Axis(-3.0, 0.125, 49), Axis(-2.0, 0.25, 25)


def test_a_table_is_the_interpolating_spline_with_its_derivatives():
    rng = np.random.default_rng(0)
    values, functions = rng.normal(size=(2, A.size, V.size)), rng.integers(2, size=40)
    # Splines differ in how they end, which fades fourfold with each node.
    a, v = rng.uniform(-1, 1, 40), rng.uniform(0.5, 1.5, 40)
    found = SplineTable(values, A, V).at(functions, a, v, False)
    for j in range(2):
        spline = interpolate.RectBivariateSpline(A.nodes, V.nodes, values[j])
        expected = np.array([spline.ev(a, v, *order) for order in ORDERS])
        own = functions == j
        assert_allclose(found[:, own], expected[:, own], atol=2e-3)


def test_far_beyond_its_grid_a_table_is_flat():
    values = np.random.default_rng(0).normal(size=(1, A.size, V.size))
    a, v = np.array([4.0, 1e12]), np.array([-3.0, -1e12])
    found = SplineTable(values, A, V).at(np.zeros(2, dtype=int), a, v, False)
    assert found[0, 0] == pytest.approx(found[0, 1])
    assert_allclose(found[1:], 0, atol=1e-9)


def wave(a, v):
    return np.sin(a) * np.cos(v / 2)


WAVES = SplineTable(np.multiply.outer([1, -1], wave(A.nodes[:, None], V.nodes)), A, V)


def test_a_smoothed_spline_is_close_to_the_interpolating_one():
    a, v = np.random.default_rng(0).uniform(-1, 1, (2, 40))
    exact, found = (WAVES.at(np.arange(40) % 2, a, v, own) for own in (False, True))
    assert_allclose(found, exact, atol=0.01)


def test_near_readings_are_those_at_the_shifted_points():
    rng, shifts = np.random.default_rng(0), np.array([-1.0, 0.125, 1.5])
    functions, (a, v) = rng.integers(2, size=30), rng.uniform(-1, 1, (2, 30, 4))
    near = WAVES.near(functions, a, v, shifts)
    signs = (1 - 2 * functions)[:, None, None]
    a, v = a[..., None] + shifts, v[..., None]
    assert_allclose(near.values, signs * wave(a, v), atol=0.005)
    a, v = a - near.beyond_x[..., None], v - near.beyond_v[..., None]
    assert_allclose(near.by_x, signs * np.cos(a) * np.cos(v / 2), atol=0.005)
    assert_allclose(near.by_v, -signs * np.sin(a) * np.sin(v / 2) / 2, atol=0.005)
