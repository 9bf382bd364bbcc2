"""
Jumps in daily returns
======================

Split daily returns into a drift, a volatility and jumps.

With the extra "data" these are the S&P 500's returns of 1999-2018, from the arch
package. Without it they are simulated.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

from skdecompound import LikelihoodDecompounder
from skdecompound.datasets import make_compound_poisson
from skdecompound.plotting import FitDisplay, LevyMeasureDisplay

try:
    from arch.data import sp500

    returns = 100 * np.log(sp500.load()["Adj Close"]).diff().dropna()
except ImportError:
    print("arch is not installed: using simulated returns.")
    returns = make_compound_poisson(
        5000, stats.norm(-1, 3), rate=0.1, drift=0.1, sigma=0.7, random_state=0
    )

# Moves below min_jump_, chosen automatically here, count as volatility. Real returns
# also have calm and wild spells, which this model can only show as jumps.
model = LikelihoodDecompounder(time_step=1 / 252, fit_drift=True, fit_sigma=True)
model.fit(returns)
print(f"A year: drift {model.drift_:.1f}%, volatility {model.sigma_:.1f}%,", end=" ")
print(f"and {model.rate_:.0f} jumps of {model.min_jump_:.1f}% or more")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
FitDisplay.from_estimator(model, returns, ax=left)
LevyMeasureDisplay.from_estimator(model, ax=right)
left.set(title="Daily returns", xlabel="Return, %", yscale="log")
right.set(title="Jumps", xlabel="Jump, %")
figure.savefig("returns.png", dpi=120)
