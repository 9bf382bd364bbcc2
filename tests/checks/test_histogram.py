"""The fitted law against the histogram, class by class."""

import re
from functools import cache

import numpy as np
import pytest
from scipy import stats

from skdecompound import LikelihoodDecompounder, ReliabilityWarning
from skdecompound._checks.histogram import doubts_about_histogram, misfits
from skdecompound._fitting.estimate import point_of
from skdecompound._fitting.misfit import ExpectedFrequencies
from skdecompound.datasets import make_compound_poisson
from skdecompound.inference import goodness_of_fit

TRIPLET = {"fit_drift": True, "fit_sigma": True}


def fitted(totals, **settings):
    record = LikelihoodDecompounder(**settings)._fit(totals, None, None)
    return ExpectedFrequencies.of(record.sample, point_of(record.estimate.result))


@cache
def rippled(n, depth, period=0.8):
    """Thin totals periodically: they get peaks, but their cdf hardly changes."""
    totals = make_compound_poisson(2 * n, stats.gamma(4), rate=1.5, random_state=0)
    chances = np.where(totals > 0, 1 + depth * np.sin(2 * np.pi * totals / period), 1)
    return totals[np.random.default_rng(0).random(2 * n) < chances / 2]


def test_the_statistic_matches_a_loop():
    totals = np.random.default_rng(0).negative_binomial(3, 0.3, 2000)
    fit = fitted(totals, structure="sparse")
    cells, shares, _ = fit.pooled()
    below, classes = 0.0, {-1: [0]}
    for cell, share in zip(cells[1:], shares[1:] / shares[1:].sum(), strict=True):
        classes.setdefault(min(int(8 * (below + share / 2)), 7), []).append(cell)
        below += share
    seen, expected = np.array(
        [
            (np.isin(totals, own).sum(), 2000 * shares[np.isin(cells, own)].sum())
            for own in classes.values()
        ]
    ).T
    deviance = 2 * np.sum(seen * np.log(seen / expected) - seen + expected)
    found = misfits(fit)
    assert found[3].n_classes == len(classes)
    pvalue = stats.chi2.sf(deviance, len(classes) - 1)
    assert np.exp(found[3].log_pvalue) == pytest.approx(len(found) * pvalue, rel=0.1)


def test_peaks_that_kolmogorov_passes_are_seen():
    with pytest.warns(ReliabilityWarning, match="misses the histogram"):
        fit = fitted(rippled(5000, 0.5), structure="smooth", grid_spacing=0.1)
    assert fit.kolmogorov_distance() < 0.02
    (doubt,) = doubts_about_histogram(fit, "Do this.")
    assert doubt.kind == "poor_fit"
    assert doubt.message.endswith("Do this.")
    assert doubt.figures["n_classes"] > 16


@pytest.mark.parametrize("sign", [1, -1])
def test_a_user_can_count_the_totals_that_the_message_names(sign):
    totals = sign * rippled(5000, 0.5)
    with pytest.warns(ReliabilityWarning, match="misses the histogram"):
        fit = fitted(totals, structure="smooth", grid_spacing=0.1)
    (doubt,) = doubts_about_histogram(fit)
    named = re.search(r"between (\S+) and (\S+), but there are (\d+)", doubt.message)
    low, high, count = map(float, named.groups())
    assert np.sum((low < totals) & (totals < high)) == pytest.approx(count, abs=1)


def test_a_misfit_that_is_significant_but_slight_is_let_pass():
    fit = fitted(rippled(200_000, 0.05), structure="smooth", grid_spacing=0.1)
    assert min(misfit.log_pvalue for misfit in misfits(fit)) < np.log(1e-6)
    assert not doubts_about_histogram(fit)


@pytest.mark.parametrize("unit", [0.04, 0.3])
def test_rounding_is_not_taken_for_peaks(unit):
    moves = np.random.default_rng(0).standard_t(3, 20_000)
    fit = fitted(unit * (np.floor(moves / unit) + 0.37), **TRIPLET)
    assert min(misfit.log_pvalue for misfit in misfits(fit)) > np.log(0.01)


@pytest.mark.filterwarnings("ignore::skdecompound.ReliabilityWarning")
def test_goodness_of_fit_sees_peaks():
    model = LikelihoodDecompounder(structure="smooth", grid_spacing=0.1)
    result = goodness_of_fit(model, rippled(3000, 0.4), n_resamples=19, random_state=0)
    assert result.pvalue == 0.05
    assert result.statistic > 10 * result.null_distribution.max()
