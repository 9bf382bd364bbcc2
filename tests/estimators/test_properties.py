import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import ESTIMATORS, SIGNED, assert_same_measure

from skdecompound.datasets import make_compound_poisson

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

estimators = st.sampled_from(ESTIMATORS)
simulated = st.builds(
    make_compound_poisson,
    st.integers(100, 400),
    st.sampled_from([SIGNED, stats.geom(0.4), stats.expon(), stats.norm(0.5)]),
    rate=st.floats(0.2, 1.2),
    random_state=st.integers(0, 10**6),
)
arbitrary = st.lists(
    st.integers(-5, 20) | st.floats(-1e6, 1e6) | st.just(0), min_size=1, max_size=12
)


@given(estimators, arbitrary)
def test_any_sample_gives_a_measure_and_probabilities(estimator, totals):
    model = estimator(max_iter=30).fit(totals)
    masses = model.levy_measure_.masses
    assert np.all(np.isfinite(masses) & (masses >= 0))
    assert np.isfinite(model.score(totals))
    posterior = model.predict_proba(totals)
    assert posterior.min() >= 0
    np.testing.assert_allclose(posterior.sum(axis=1), 1)


@given(estimators, simulated, st.floats(-12, 12), st.sampled_from([-1, 1]))
def test_units_and_mirror_symmetry(estimator, totals, exponent, sign):
    factor = sign * 10.0**exponent
    assert_same_measure(
        estimator().fit(totals), estimator().fit(factor * totals), factor, 1e-4
    )


@given(estimators, simulated, st.integers(0, 10**6))
def test_weights_equal_repeats(estimator, totals, seed):
    counts = np.random.default_rng(seed).integers(4, size=len(totals))
    weighted = estimator().fit(totals, sample_weight=counts)
    assert (
        weighted.levy_measure_ == estimator().fit(totals.repeat(counts)).levy_measure_
    )
