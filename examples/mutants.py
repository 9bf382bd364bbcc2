"""
Mutants in a culture
====================

A fluctuation test: each mutation leaves a clone, and only the total of a culture is
counted. Luria and Delbruck's law of a clone's size is ``yulesimon(1)``.

The counts are of resistant mutants in 30 cultures, from M. Demerec (1945), Proc. Natl.
Acad. Sci. USA 31, 16-24, as the R package rSalvador prints them.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

from skdecompound import LikelihoodDecompounder
from skdecompound.inference import bootstrap, goodness_of_fit
from skdecompound.plotting import FitDisplay

mutants = np.ravel(
    [
        [33, 18, 839, 47, 13, 126, 48, 80, 9, 71, 196, 66, 28, 17, 27],
        [37, 126, 33, 12, 44, 28, 67, 730, 168, 44, 50, 583, 23, 17, 24],
    ]
)

model = LikelihoodDecompounder(family=stats.yulesimon(1)).fit(mutants)
result = bootstrap(model, mutants, n_resamples=79, random_state=0)
rate = result.parameters.loc["rate"]
print(f"{model.rate_:.2f} mutations a culture ({rate.lower:.1f} to {rate.upper:.1f})")
test = goodness_of_fit(model, mutants, n_resamples=39, random_state=0)
print(f"Luria and Delbruck's law has the p-value {test.pvalue:.2f}")

# Many laboratories keep only classes that double in width, the last of them open.
classes = pd.cut(mutants, [-1, 8, 16, 32, 64, 128, 256, 512, np.inf])
grouped = LikelihoodDecompounder(family=stats.yulesimon(1)).fit(classes)
print(f"From the classes alone: {grouped.rate_:.2f}")

figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
FitDisplay.from_estimator(model, classes, ax=ax)
ax.set_xscale("log", base=2)
ax.set_xticks(2 ** np.arange(3, 10), 2 ** np.arange(3, 10))
ax.set(
    title=f"Demerec's 30 cultures: {model.rate_:.1f} mutations in each",
    xlabel="Mutants in a culture",
    ylabel="Share of cultures",
    xlim=(7.5, 540),
    ylim=(0, 0.42),
)
figure.savefig("mutants.png", dpi=120)
