"""
The paper's simulations
=======================

The paper's five simulations, on its grid, with one sample of each.
"""

import warnings

import matplotlib.pyplot as plt
from scipy import stats

from skdecompound import (
    CoFEstimator,
    CombinedDecompounder,
    LevyMeasure,
    ReliabilityWarning,
)
from skdecompound.datasets import make_compound_poisson
from skdecompound.plotting import LevyMeasureDisplay

LAWS = {
    "Size 1": LevyMeasure([1], [1]),
    "Sizes -1, 1, 2": LevyMeasure([-1, 1, 2], [0.2, 0.2, 0.6]),
    "1 + Poisson(1)": LevyMeasure(range(1, 6), stats.poisson(1).pmf(range(5))),
    "Exp(1)": stats.expon(),
    "Normal": stats.norm(0.5, 0.5),
}
GRID = {"grid_spacing": 0.25, "support": (-2, 5)}
MODELS = {f"CoF, k = {k}": CoFEstimator(k=k, **GRID) for k in (1, 2, 3)}
MODELS["Combined"] = CombinedDecompounder(**GRID)

# The figure is there to show what too small a k does.
warnings.filterwarnings("ignore", "k=. is too small", ReliabilityWarning)
figure, rows = plt.subplots(5, 4, figsize=(13, 12), layout="constrained")
for row, (law_name, jumps) in zip(rows, LAWS.items(), strict=True):
    totals = make_compound_poisson(1000, jumps, random_state=1)
    kind = "atoms" if isinstance(jumps, LevyMeasure) else "density"
    for ax, (name, model) in zip(row, MODELS.items(), strict=True):
        LevyMeasureDisplay.from_estimator(
            model.fit(totals), kind=kind, true_measure=jumps, ax=ax
        )
        ax.set(title=f"{law_name}: {name}", xlim=(-2.2, 5.2))
    top = max(ax.get_ylim()[1] for ax in row)
    plt.setp(row, ylim=(0, top))
figure.savefig("paper_figures.png", dpi=100)
