"""The engine's chances and derivatives, against closed forms and differences."""

import numpy as np
import pytest
from scipy import stats
from support import binned, panjer, simulate

from skdecompound._binning.outcomes import Outcomes
from skdecompound._binning.sums import Sums
from skdecompound._engine.engine import Engine, Jumps
from skdecompound._engine.probabilities import Directions
from skdecompound._engine.projection import Sizes
from skdecompound._losses._likelihood import LikelihoodLoss


def chances(sizes, masses, cells, level_cells):
    nothing = np.zeros(len(cells), dtype=int)
    no_sums = Sums.of(np.empty(0), np.empty(0), 0.0)
    jumps = Jumps(Sizes(sizes - 0.5, sizes + 0.5), sizes == 0, no_sums, masses)
    outcomes = Outcomes(1.0 * cells, nothing, nothing, np.array([level_cells]))
    return Engine(jumps, outcomes, np.ones(1), 30).evaluate(masses).values


def test_nested_lattices_match_panjers_recursion():
    sizes = np.arange(1.0, 6001)
    masses = 2 * stats.lognorm(1.5, scale=60).pdf(sizes)
    exact = panjer(masses, 6000)
    for width, cells in (1, [0, 1, 50, 255]), (7, [350, 1400]), (49, [2450, 4900]):
        bins = [
            exact[cell - width // 2 : cell + width // 2 + 1].sum() for cell in cells
        ]
        found = chances(sizes, masses, np.array(cells), 255)
        np.testing.assert_allclose(found, bins, rtol=1e-8 if width == 1 else 3e-3)


def test_both_signs_match_a_literal_convolution():
    sizes = np.arange(1.0, 3001)
    masses = stats.lognorm(1.2, scale=100).pdf(sizes)
    up, down = panjer(masses, 9000), panjer(masses / 2, 9000)
    exact = np.convolve(up, down[::-1])
    both = np.append(-sizes[::-1], sizes), np.append(masses[::-1] / 2, masses)
    for width, cells in (1, [-100, 0, 30]), (7, [-700, 1400]):
        bins = [exact[8999 + cell - width // 2 :][:width].sum() for cell in cells]
        np.testing.assert_allclose(
            chances(*both, np.array(cells), 255), bins, rtol=0.01
        )


@pytest.mark.parametrize("signs", [[1], [-1, 1]])
def test_derivatives_match_differences(signs):
    def draw(rng, n):
        sizes = rng.lognormal(0, 2, n) * rng.choice(signs, n)
        return np.where(rng.random(n) < 0.3, rng.choice([0.77, 9.99], n), sizes)

    rng = np.random.default_rng(0)
    spans = rng.choice([0.5, 2], 2000)
    sample = binned(simulate(draw, spans, 2000)[0], spans, nested=True)
    assert np.isin([0.77, 9.99], sample.grid.atoms[sample.grid.exact]).all()
    loss, point = LikelihoodLoss(sample), sample.pilot_masses + 1e-4
    design = point[:, None] * rng.normal(size=(len(point), 4))
    design[:, 2:] *= np.equal.outer(sample.grid.atoms, [0.77, 9.99])
    moves = Directions(np.arange(len(point)), design)
    hessian = loss.information(point, moves) - loss.bend(point, moves)
    for column, step in enumerate(1e-5 * design.T):
        slope = (loss.value(point + step) - loss.value(point - step)) / 2
        assert loss.gradient(point) @ step == pytest.approx(slope, rel=1e-3, abs=1e-12)
        change = (loss.gradient(point + step) - loss.gradient(point - step)) / 2e-5
        np.testing.assert_allclose(hessian[column], change @ design, atol=1e-5)
