"""Samples that tell next to nothing."""

import pytest
from support import simulate, untrusted

from skdecompound import LikelihoodDecompounder


@untrusted
@pytest.mark.parametrize("n", [8, 20])
def test_the_rate_stays_finite_without_zeros(n):
    samples = (simulate(lambda r, n: r.normal(size=n), 8, n, s)[0] for s in range(3))
    assert max(LikelihoodDecompounder().fit(x).rate_ for x in samples) < 20
