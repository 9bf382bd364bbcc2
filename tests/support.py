"""Samples and slow references that several test files use."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from skdecompound import (
    ChFEstimator,
    CoFEstimator,
    CombinedDecompounder,
    LevyMeasure,
    LikelihoodDecompounder,
)
from skdecompound._sample.grid import Request
from skdecompound._sample.kinds import classify
from skdecompound._sample.layout import choose_layout
from skdecompound._sample.pilot import pilot_estimate
from skdecompound._sample.sample import bin_totals
from skdecompound._sample.table import summarise
from skdecompound.datasets import make_compound_poisson
from skdecompound.inference import forecast

TRIPLET_ESTIMATORS = [ChFEstimator, CombinedDecompounder, LikelihoodDecompounder]
ESTIMATORS = [CoFEstimator, *TRIPLET_ESTIMATORS]
PAPER_GRID = {"grid_spacing": 0.25, "support": (-2, 5)}
SIGNED = LevyMeasure([-1, 1, 2], [0.2, 0.2, 0.6])

INTEGERS = make_compound_poisson(1000, LevyMeasure([1, 2], [0.5, 0.3]), random_state=0)
CONTINUOUS = make_compound_poisson(1000, stats.expon(), rate=0.8, random_state=0)

both_kinds = pytest.mark.parametrize(
    "totals", [INTEGERS, CONTINUOUS], ids=["integers", "continuous"]
)
untrusted = pytest.mark.filterwarnings("ignore::skdecompound.ReliabilityWarning")


def binned(totals, exposure=None, origin=0.0, noise=0.0, **request):
    summary = summarise(np.asarray(totals), None, exposure, 1.0, exact=True)
    return bin_totals(
        summary, choose_layout(summary, Request(**request), origin, noise)
    )


def assert_same_measure(first, second, factor=1.0, tolerance=1e-6):
    """Check that the second fit is the first with its sizes multiplied."""
    step = 1 if factor > 0 else -1
    np.testing.assert_allclose(second.grid_[::step], factor * first.grid_, rtol=1e-5)
    np.testing.assert_allclose(
        second.levy_measure_.masses[::step], first.levy_measure_.masses, atol=tolerance
    )


def panjer(masses, length):
    """Return the law of the total from the masses at sizes 1, 2, ..."""
    weighted = np.arange(1, len(masses) + 1) * masses
    law = np.zeros(length)
    law[0] = np.exp(-np.sum(masses))
    for k in range(1, length):
        reach = min(k, len(masses))
        law[k] = weighted[:reach] @ law[k - 1 :: -1][:reach] / k
    return law


def simulate(draw, rates, n, seed=0):
    """Return totals, and the jumps behind them."""
    rng = np.random.default_rng(seed)
    counts = rng.poisson(rates, n)
    jumps = draw(rng, counts.sum())
    return np.bincount(np.arange(n).repeat(counts), jumps, n), jumps


def totals_of(x, weights=None, exposure=None):
    return summarise(np.asarray(x), weights, exposure, 1.0, exact=False)


def kind_of(x, weights=None):
    totals = totals_of(x, weights)
    return classify(totals, pilot_estimate(totals, 0.0, 1.0))


def daily(jumps, n=1825, **settings):
    return make_compound_poisson(n, jumps, rate=0.5, random_state=0, **settings)


def year(totals, model=None, **settings):
    model = model or LikelihoodDecompounder()
    return forecast(model, totals, **{"horizon": 365, "random_state": 0} | settings)


def fee_and_losses(rng, n):
    return np.where(rng.random(n) < 0.015, 5 * (1 + rng.pareto(1.5, n)), 1.0)


def two_humps(rng, n):
    return np.where(rng.random(n) < 0.05, rng.gamma(20, 0.5, n), rng.gamma(3, 1 / 3, n))


def cdf_error(model, jumps):
    points = np.quantile(jumps, np.linspace(0.025, 0.975, 39), method="lower")
    truth = np.sort(jumps).searchsorted(points, "right") / len(jumps)
    return np.abs(model.levy_measure_.cdf(points) - truth).max()


RATE_COEF, SIZE_COEF = np.array([0.5, -0.3, 0]), np.array([0, 0.4, -0.2])


def book(jumps, spans=None, size_coef=SIZE_COEF):
    """Return three normal features, and totals at a base rate of one half."""
    spans = np.ones(6000) if spans is None else spans
    X = np.random.default_rng(5).normal(size=(len(spans), 3))
    means = 0.5 * spans * np.exp(X @ RATE_COEF)
    totals = make_compound_poisson(len(X), jumps, exposure=means, random_state=0)
    return X, totals * np.exp(X @ size_coef)


def sales(n_items, n_weeks, drifts=True, whole=True, size_effect=0.0):
    """Return a long table of items with their own rates and sizes, and promotions."""
    rng, shape = np.random.default_rng(0), (n_items, n_weeks)
    item, week = np.indices(shape).reshape(2, -1)
    logs = rng.normal(0, 1, (n_items, 1)) + drifts * rng.normal(0, 0.2, shape).cumsum(1)
    days, promo = rng.uniform(0.5, 1.5, item.size), 1.0 * (rng.random(item.size) < 0.2)
    orders = rng.poisson(days * np.exp(logs.ravel() + 0.7 * promo - 0.5))
    rows = np.arange(item.size).repeat(orders)
    sizes = rng.lognormal(0, 0.6, n_items)[item] * np.exp(size_effect * promo)
    jumps = sizes[rows] * rng.gamma(3, 0.5, len(rows))
    units = np.bincount(rows, np.ceil(jumps) if whole else jumps, item.size)
    columns = {"item": item, "week": week, "days": days, "promo": promo}
    return pd.DataFrame(columns | {"orders": orders, "units": units})
