"""
Unequal exposure
================

Policies that ran for different times, and what ignoring that would do.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

from skdecompound import LikelihoodDecompounder
from skdecompound.datasets import make_compound_poisson
from skdecompound.plotting import LevyMeasureDisplay

claim = stats.gamma(3, scale=400)
years = np.random.default_rng(0).lognormal(0, 1, 20_000)
paid = make_compound_poisson(20_000, claim, rate=0.3, exposure=years, random_state=1)

models = {
    "With exposure": LikelihoodDecompounder().fit(paid, exposure=years),
    "Each policy taken as average": LikelihoodDecompounder(time_step=years.mean()).fit(
        paid
    ),
}
figure, axes = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
for ax, (name, model) in zip(axes, models.items(), strict=True):
    print(f"{name}: {model.rate_:.3f} claims a year (truly 0.3)")
    LevyMeasureDisplay.from_estimator(model, true_measure=claim, ax=ax)
    ax.set(
        title=f"{name}: rate {model.rate_:.3f}",
        xlabel="Claim",
        xlim=(0, 6000),
        ylim=(0, 7.5e-4),
    )
figure.savefig("exposure.png", dpi=120)
