import numpy as np
import pytest
from scipy import stats

from skdecompound._engine.count_laws import Poisson
from skdecompound._engine.engine import Jumps
from skdecompound._engine.intervals import engine_of
from skdecompound._engine.projection import Sizes
from skdecompound._engine.transform import Directions
from skdecompound._sample.outcomes import Outcomes
from skdecompound._sample.repeats import Sums


@pytest.mark.parametrize("sizes", [(1.0, 2.0), (-1.0, 2.0), (-2.0, -1.0)])
def test_intervals_and_their_derivatives_match_two_poisson_counts(sizes):
    bounds = np.array([[np.nan] * 2, [-np.inf, -0.5], [-2.5, 3.5], [1.5, np.inf]] * 2)
    classes, spans = np.repeat([0, 1], 4), np.array([1.0, 2.5])
    k = np.arange(40)

    def literal(point):
        totals = np.add.outer(sizes[0] * k, sizes[1] * k)
        found = []
        for (low, high), span in zip(bounds, spans[classes], strict=True):
            inside = totals == 0 if np.isnan(low) else (totals > low) & (totals < high)
            first, second = stats.poisson.pmf(k, span * point[:, None])
            found.append(first @ inside @ second)
        return np.array(found)

    point, at, none = np.array([0.7, 0.4]), np.array(sizes), np.empty(0)
    jumps = Jumps(Sizes(at, at), at == 0, Sums.of(none, none, 0.0), point)
    outcomes = Outcomes(np.zeros(8), classes, 0 * classes, np.array([255, 255]), bounds)
    engine = engine_of(jumps, outcomes, Poisson(spans), 30.0)
    found = engine.evaluate(point)
    np.testing.assert_allclose(found.values, literal(point), atol=1e-11)
    steps = 1e-5 * np.eye(2)
    slopes = np.array([literal(point + h) - literal(point - h) for h in steps]).T / 2e-5
    jacobian, weights = engine.jacobian(found, Directions(np.arange(2))), np.arange(8.0)
    np.testing.assert_allclose(jacobian, slopes, atol=1e-8)
    np.testing.assert_allclose(engine.gradient(found, weights), weights @ slopes, 1e-7)
