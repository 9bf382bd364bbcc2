import copy
import io
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import SIGNED

from skdecompound import LevyMeasure
from skdecompound.datasets import load_horse_kicks, make_compound_poisson


def test_sizes_are_sorted_and_merged():
    measure = LevyMeasure([0.3, -1, 0.1 + 0.2, 0], [1, 2, 3, 0])
    np.testing.assert_array_equal(measure.atoms, [-1, 0.3])
    np.testing.assert_array_equal(measure.masses, [2, 4])


@pytest.mark.parametrize(
    "duplicate", [lambda m: m, copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))]
)
def test_cannot_be_changed(duplicate):
    masses = np.ones(2)
    measure = duplicate(LevyMeasure([1, 2], masses))
    masses[0] = 5
    with pytest.raises(ValueError, match="read-only"):
        measure.masses[0] = 5
    with pytest.raises(AttributeError, match="immutable"):
        measure.atoms = [3, 4]
    assert measure == LevyMeasure([1, 2], [1, 1])


def test_rate_beyond_is_the_sum_of_the_masses_further_out():
    rng = np.random.default_rng(0)
    atoms, masses = rng.normal(size=30), rng.random(30)
    sizes = np.append(atoms[:6], [-9, -0.5, 0, 0.5, 9, np.inf]).reshape(3, 4)
    expected = [masses[atoms < x if x < 0 else atoms > x].sum() for x in sizes.flat]
    measure = LevyMeasure(atoms, masses)
    np.testing.assert_allclose(measure.rate_beyond(sizes), np.reshape(expected, (3, 4)))
    assert isinstance(measure.rate_beyond(1), float)
    assert LevyMeasure([1], [0]).rate_beyond(0.5) == 0


def test_cdf_and_total_variation():
    np.testing.assert_allclose(
        SIGNED.cdf([-np.inf, -1, 0, 1.5, 2]), [0, 0.2, 0.2, 0.4, 1]
    )
    assert LevyMeasure([0.1 + 0.2], [1]).cdf(0.3) == 1
    assert LevyMeasure([], []).cdf(1) == 0
    assert SIGNED.total_variation(LevyMeasure([1 + 1e-13, 3], [1, 1])) == pytest.approx(
        1.3
    )


def test_table_survives_a_csv_file():
    text = SIGNED.to_frame().to_csv(index=False)
    assert LevyMeasure.from_frame(pd.read_csv(io.StringIO(text))) == SIGNED
    retyped = text.upper().replace(",", ", ")
    assert LevyMeasure.from_frame(pd.read_csv(io.StringIO(retyped))) == SIGNED
    with pytest.raises(ValueError, match="separator"):
        LevyMeasure.from_frame(pd.read_csv(io.StringIO(text.replace(",", ";"))))


@pytest.mark.parametrize(
    ("atoms", "masses", "message"),
    [
        ([1], [-1], "non-negative"),
        ([0], [1], "size zero"),
        ([1, 2], [1], "one mass"),
        ([np.nan], [1], "missing"),
        ([1], [np.inf], "infinite"),
    ],
)
def test_bad_measures(atoms, masses, message):
    with pytest.raises(ValueError, match=message):
        LevyMeasure(atoms, masses)


def test_horse_kicks():
    assert (len(load_horse_kicks()), load_horse_kicks().mean()) == (200, 0.61)


@pytest.mark.parametrize(
    ("jumps", "mean", "square"),
    [(SIGNED, 1.2, 2.8), (stats.expon(), 1, 2), (stats.Normal(mu=1, sigma=1), 1, 2)],
)
def test_simulated_moments(jumps, mean, square):
    spans = np.tile([0.5, 4.0], 40_000)
    totals = make_compound_poisson(
        len(spans), jumps, rate=2, drift=-1, sigma=1.5, exposure=spans, random_state=0
    )
    for span in 0.5, 4.0:
        rows = totals[spans == span]
        assert rows.mean() == pytest.approx(span * (2 * mean - 1), rel=0.08)
        assert rows.var() == pytest.approx(span * (2 * square + 2.25), rel=0.04)


def test_one_jump_matches_scipy():
    measure = LevyMeasure([-1, 2, 3, 7], [1, 2, 0, 1])
    exact = stats.rv_discrete(values=([-1, 2, 7], [0.25, 0.5, 0.25]))
    assert (measure.mean(), measure.var()) == pytest.approx(exact.stats())
    x, levels = [-2, -1, 2.5, 7], [0.1, 0.25, 0.75, 0.8, 1]
    np.testing.assert_allclose(measure.sf(x), exact.sf(x))
    np.testing.assert_array_equal(measure.ppf(levels), exact.ppf(levels))
    assert measure.rvs(20_000, 0).mean() == pytest.approx(2.5, abs=0.06)
    with pytest.raises(ValueError, match="no mass"):
        LevyMeasure([1], [0]).mean()


def test_a_layer_of_exponential_jumps():
    sizes = np.arange(0.005, 40, 0.01)
    layer = LevyMeasure(sizes, 0.03 * np.exp(-sizes)).layer(1, limit=2)
    assert layer.total_mass == pytest.approx(3 / np.e, rel=1e-4)
    assert layer.mean() == pytest.approx(1 - np.exp(-2), rel=1e-4)
    assert layer.atoms.max() == 2
    with pytest.raises(ValueError, match="limit must be"):
        layer.layer(1, limit=0)
