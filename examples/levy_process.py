"""
Any Levy process
================

Find how often large jumps come, from increments that are never zero.

A variance gamma process makes infinitely many small jumps in every step. Counting the
large increments overstates the large jumps, since several small ones can add up.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import special

from skdecompound import LikelihoodDecompounder
from skdecompound.inference import bootstrap
from skdecompound.plotting import FitDisplay, LevyMeasureDisplay

# Rises have the Levy density 1.5 * exp(-x) / x, and falls are twice as large.
rng = np.random.default_rng(0)
increments = rng.gamma(1.5, 1, 10_000) - rng.gamma(1.5, 2, 10_000)

model = LikelihoodDecompounder(fit_drift=True, fit_sigma=True)
result = bootstrap(model, increments, n_resamples=39, random_state=0)
print(result.rate_beyond([-8, -4, 4]))

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
FitDisplay.from_estimator(result.estimator, increments, ax=left)
LevyMeasureDisplay.from_bootstrap(result, kind="rate_beyond", ax=right)
sizes = np.geomspace(result.estimator.min_jump_, 16, 30)
counted = (increments[:, None] - np.median(increments) < -sizes).mean(axis=0)
right.plot(sizes, 1.5 * special.exp1(sizes), "k--", lw=1, label="Truth")
right.plot(sizes, 1.5 * special.exp1(sizes / 2), "k--", lw=1)
right.plot(sizes, counted, ".", color="grey", label="Falls, by counting")
right.legend(frameon=False)
left.set(title="Increments", xlabel="Increment")
right.set(title="Jumps")
figure.savefig("levy_process.png", dpi=120)
