"""Where a forecast's tail begins and ends, on jumps of several parts."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats
from support import fee_and_losses, simulate, two_humps, untrusted, year

from skdecompound._compat.laws import posterior_from_format_2
from skdecompound._sample.table import Table
from skdecompound._tails.pareto import (
    LOG_PRIOR,
    SHAPES,
    ParetoTail,
    fit_tail,
    log_survival,
)
from skdecompound._tails.posterior import MeasurePosterior

pytestmark = untrusted


def ideal(law, n):
    """Return n sizes at the law's quantiles, as a table."""
    return Table.of(law.ppf((np.arange(n) + 0.5) / n))


def test_a_common_fee_leaves_its_losses_a_heavy_tail():
    totals, jumps = simulate(fee_and_losses, 2, 1825)
    tail = year(totals).tails.loc["positive"]
    assert tail["lower"] < 1.5 < tail["upper"] < np.inf
    assert tail["threshold"] > 1
    assert np.mean(jumps[jumps > 1] > tail["threshold"]) > 0.6


@pytest.mark.parametrize("loss", [13.37, 40, 1e7])
def test_a_fee_with_one_loss_beyond_it_is_no_cap(loss):
    totals = np.append(np.random.default_rng(0).poisson(2, 1825), loss)
    measure = year(totals).levy_measure
    assert 0.2 < 1826 * measure.total_mass * measure.sf(1.1 * loss) < 1


@pytest.mark.parametrize(
    ("draw", "cap"),
    [
        (lambda r, n: np.minimum(r.lognormal(0, 1, n), 1.5), 1.5),
        (lambda r, n: np.minimum(r.lognormal(0, 1.5, n), r.choice([2, 4.5, 9], n)), 9),
        (lambda r, n: np.minimum(r.geometric(0.1, n), 25), 25),
        (lambda r, n: r.choice([4.99, 12.99, 29.99], n, p=[0.6, 0.39, 0.01]), 29.99),
    ],
    ids=["one limit", "three limits", "integers", "prices"],
)
def test_a_cap_has_nothing_beyond_it(draw, cap):
    totals, _ = simulate(draw, 1, 1825, seed=0)
    law = year(totals)
    assert law.levy_measure.atoms.max() == pytest.approx(cap)
    assert law.mean() == pytest.approx(365 * totals.mean(), rel=0.004)


def test_a_light_tail_of_integers_is_no_cap():
    totals, jumps = simulate(lambda r, n: r.geometric(0.75, n), 1, 1825)
    assert year(totals).levy_measure.atoms.max() > jumps.max()


@pytest.mark.parametrize(("refund", "has_tail"), [(0.5, False), (50, True)])
def test_a_few_jumps_of_the_other_sign_get_a_tail_if_large(refund, has_tail):
    totals, _ = simulate(lambda r, n: r.gamma(9, 1 / 3, n), 0.5, 1825)
    totals[:4] = -refund * np.array([0.3, 0.7, 1.1, 1.9])
    assert np.isfinite(year(totals).tails.loc["negative", "threshold"]) == has_tail


@pytest.mark.parametrize("shape", [-0.5, 0.0, 0.7])
def test_the_survival_function_is_scipys(shape):
    excesses = np.array([0, 0.3, 1.9, 2.5, 40])
    np.testing.assert_allclose(
        log_survival(excesses, np.array(shape)), stats.genpareto(shape).logsf(excesses)
    )


def test_the_posterior_matches_a_plain_grid():
    jumps = ideal(stats.genpareto(0.4, loc=3, scale=2), 40)
    scales = np.geomspace(0.2, 20, 200)[:, None, None]
    logs = stats.genpareto.logpdf(jumps.values, SHAPES[:, None], 3, scales).sum(axis=2)
    density = np.exp(logs + LOG_PRIOR).sum(axis=0)
    cdf = integrate.cumulative_trapezoid(density, initial=0)
    tail = ParetoTail.fit(3.0, jumps, LOG_PRIOR)
    np.testing.assert_allclose(tail.cdf, cdf / cdf[-1], atol=1e-3)


def test_a_few_jumps_allow_a_heavy_tail_that_has_a_mean():
    tail = fit_tail(ideal(stats.expon(), 6), 0.0)
    assert tail.threshold > np.log(2) - 0.1  # the smaller half is no tail
    assert 0.3 < tail.shape_at((0.5,)) < tail.shape_at((0.975,)) < 1


@pytest.mark.parametrize("shape", [-0.5, 0.0, 1.6])
def test_many_jumps_overrule_the_prior(shape):
    low, high = fit_tail(ideal(stats.genpareto(shape), 1000), 0.0).shape_at(
        (0.025, 0.975)
    )
    assert low < shape < high < low + 0.9


def test_a_sliver_of_a_jump_does_not_hide_an_end():
    sizes, counts = ideal(stats.genpareto(-0.5), 3000)
    jumps = Table(np.append(sizes, 4), np.append(counts, 1e-3))
    tail = fit_tail(jumps, 0.0)
    assert tail.threshold == fit_tail(Table(sizes, counts), 0.0).threshold
    assert tail.shape_at((0.5,)) < -0.4


def test_draws_have_the_moments_that_the_interval_allows():
    tail = fit_tail(ideal(stats.genpareto(0.2), 1000), 0.0)
    lowest_index = 1 / tail.shape_at((0.975,))[0]
    far = tail.survival(np.array([1e6, 1e7]), np.array([[0.9999, 0.5]]))[0]
    assert np.log10(far[0] / far[1]) == pytest.approx(lowest_index, rel=1e-3)


def fields_of_release_0_2(jumps, threshold):
    sizes, counts = jumps
    return {
        "atoms": sizes,
        "masses": counts / 1000,
        "counts": counts,
        "groups": np.where(sizes > threshold, 1, 9),
        "covariance": np.eye(19),
        "thresholds": np.array([np.inf, threshold]),
        "told": np.array([1, 0.5]),
        "stays_light": np.array([True, False]),
        "unit": 0.0,
    }


def loaded(fields):
    return MeasurePosterior.from_fields(posterior_from_format_2(fields))


def test_a_stored_tail_is_kept_only_if_it_fits():
    plain = fields_of_release_0_2(ideal(stats.pareto(2), 1000), 2.5)
    table = loaded(plain).table()
    answer = [2.1298959, 1.2463749, 4.5887507, 2.5]  # of that release
    np.testing.assert_allclose(table.loc["positive"], answer, rtol=1e-6)

    humps = Table.of(two_humps(np.random.default_rng(0), 3000))
    posterior = loaded(fields_of_release_0_2(humps, 2))
    assert posterior.table().loc["positive", "threshold"] > 3
    assert posterior.table().loc["positive", "lower"] > 2


def test_fields_name_no_class_and_give_the_same_draws():
    fields = fields_of_release_0_2(ideal(stats.pareto(2), 1000), 2.5)
    posterior = loaded(fields)
    stored = pickle.dumps(replace(posterior, masses=2 * posterior.masses).as_fields())
    assert b"skdecompound" not in stored
    first, second = (
        each.draw(16, np.random.default_rng(0))
        for each in (posterior, MeasurePosterior.from_fields(pickle.loads(stored)))
    )
    np.testing.assert_allclose(second.draws, 2 * first.draws)
