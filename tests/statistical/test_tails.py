"""A forecast's tail leaves the parts of a mixture as they were fitted."""

import numpy as np
import pytest
from support import fee_and_losses, simulate, two_humps, untrusted, year

from skdecompound import LikelihoodDecompounder

pytestmark = untrusted


def heap_amid_losses(rng, n):
    return np.where(rng.random(n) < 0.08, 6.0, rng.lognormal(0, 1.3, n))


@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize("draw", [fee_and_losses, two_humps, heap_amid_losses])
def test_mixtures_keep_their_fitted_jumps(draw, sign):
    totals = sign * simulate(draw, 1, 1825)[0]
    fitted, law = LikelihoodDecompounder().fit(totals).levy_measure_, year(totals)
    sizes = np.geomspace(0.51, 100, 40)
    seen, expected = (
        1825 * (sign * measure.atoms > sizes[:, None]) @ measure.masses
        for measure in (fitted, law.levy_measure)
    )
    assert np.all(np.abs(np.sqrt(expected) - np.sqrt(seen)) < 1.5)  # three deviations

    truth = np.quantile(simulate(draw, 365, 4000, seed=1)[0], 0.995)
    level = law.ppf(0.995) if sign > 0 else -law.ppf(0.005)
    assert 0.75 < level / truth < 2
