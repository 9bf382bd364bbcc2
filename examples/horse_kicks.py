"""
The horse kicks
===============

Find out whether horse kicks killed Prussian soldiers one at a time.
"""

import matplotlib.pyplot as plt

from skdecompound import CombinedDecompounder
from skdecompound.datasets import load_horse_kicks
from skdecompound.inference import bootstrap
from skdecompound.plotting import FitDisplay, LevyMeasureDisplay

deaths = load_horse_kicks()
model = CombinedDecompounder().fit(deaths)
print(f"{model.rate_:.3f} fatal accidents per corps and year, by number of deaths:")
print(model.levy_measure_.to_frame().round(4).to_string(index=False))

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
FitDisplay.from_estimator(model, deaths, ax=left)
LevyMeasureDisplay.from_bootstrap(bootstrap(model, deaths, random_state=0), ax=right)
left.set(title="Seen: yearly totals", xlabel="Deaths in a corps in a year")
right.set(title="Recovered: single accidents", xlabel="Deaths in an accident")
figure.savefig("horse_kicks.png", dpi=120)
print("Saved horse_kicks.png")
