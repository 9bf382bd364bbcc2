"""The tails of a forecast under a family."""

import numpy as np
from scipy import stats

from skdecompound import LikelihoodDecompounder
from skdecompound.datasets import make_compound_poisson
from skdecompound.inference import forecast


def test_a_light_negative_tail_is_not_lost_in_rounding():
    totals = make_compound_poisson(300, stats.logistic(1.5), random_state=4)
    model = LikelihoodDecompounder(family=stats.logistic)
    law = forecast(model, totals, random_state=0)
    assert law.tails["lower"].min() > 10
    assert abs(law.mean() - totals.mean()) < totals.std() / np.sqrt(300)
