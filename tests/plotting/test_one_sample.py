import numpy as np
import pytest
from matplotlib import pyplot as plt
from scipy import stats
from sklearn.exceptions import NotFittedError
from support import CONTINUOUS, INTEGERS, SIGNED, both_kinds

from skdecompound import CombinedDecompounder
from skdecompound.inference import bootstrap
from skdecompound.plotting import ConvergenceDisplay, LevyMeasureDisplay


def legend(ax):
    return {text.get_text() for text in ax.get_legend().get_texts()}


@pytest.mark.parametrize("truth", [SIGNED, stats.expon(), stats.geom(0.5)])
@pytest.mark.parametrize("kind", ["atoms", "density", "cdf"])
def test_measure_with_truth_and_band(kind, truth):
    result = bootstrap(
        CombinedDecompounder(),
        CONTINUOUS,
        n_resamples=3,
        confidence_level=0.5,
        random_state=0,
    )
    ax = plt.subplots()[1]
    display = LevyMeasureDisplay.from_bootstrap(
        result, kind=kind, true_measure=truth, ax=ax
    )
    assert display.ax_ is ax
    assert legend(ax) == {"Estimate", "Truth", "50% interval"}


@pytest.mark.parametrize("truth", [SIGNED, stats.laplace()])
def test_rates_beyond_on_log_axes(truth):
    totals = np.random.default_rng(0).laplace(size=500)
    model = CombinedDecompounder(fit_drift=True, fit_sigma=True)
    result = bootstrap(
        model, totals, n_resamples=3, confidence_level=0.5, random_state=0
    )
    ax = LevyMeasureDisplay.from_bootstrap(
        result, kind="rate_beyond", true_measure=truth
    ).ax_
    assert ax.get_xscale() == ax.get_yscale() == "log"
    assert legend(ax) == {"Up", "Down", "Truth", "50% interval"}
    lines = {line.get_label(): line for line in ax.lines}
    assert lines["Up"].get_color() != lines["Down"].get_color()
    for sign, name in (1, "Up"), (-1, "Down"):
        sizes, rates = lines[name].get_data()
        expected = result.estimator.levy_measure_.rate_beyond(sign * sizes)
        np.testing.assert_allclose(rates, expected)


def test_measure_draws_what_suits_the_totals():
    model = CombinedDecompounder().fit(INTEGERS)
    drawn = LevyMeasureDisplay.from_estimator(model).ax_.lines[0].get_ydata()
    assert drawn.sum() == pytest.approx(model.rate_)
    drawn = (
        LevyMeasureDisplay.from_estimator(model.fit(CONTINUOUS))
        .ax_.lines[0]
        .get_ydata()
    )
    np.testing.assert_array_equal(drawn, model.smoothed_density())


@both_kinds
def test_convergence(estimator, totals):
    model = estimator().fit(totals)
    history, conditions = ConvergenceDisplay.from_estimator(model).axes_
    np.testing.assert_array_equal(history.lines[0].get_ydata(), model.loss_curve_)
    np.testing.assert_array_equal(conditions.lines[1].get_ydata(), model.gradient_)


def test_errors():
    with pytest.raises(NotFittedError):
        ConvergenceDisplay.from_estimator(CombinedDecompounder())
    with pytest.raises(ValueError, match="kind"):
        LevyMeasureDisplay.from_estimator(
            CombinedDecompounder().fit(INTEGERS), kind="bars"
        )
