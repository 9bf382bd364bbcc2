"""Price a simulated motor book from yearly totals, and set its capital."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

from skdecompound import DecompoundingRegressor
from skdecompound.datasets import make_compound_poisson
from skdecompound.plotting import DecileDisplay, EffectsDisplay, LevyMeasureDisplay

POLICIES, YEARS = 8000, 4
rng = np.random.default_rng(0)
book = pd.DataFrame(
    {
        "young": rng.random(POLICIES) < 0.2,
        "urban": rng.random(POLICIES) < 0.5,
        "log_value": rng.normal(10, 0.5, POLICIES),
    }
)
habits = rng.gamma(2, 0.5, POLICIES)  # of each driver, and in no column
rates = 0.15 * habits * np.exp(0.7 * book["young"] + 0.3 * book["urban"])
sizes = 1000 * np.exp(0.6 * (book["log_value"] - 10) - 0.2 * book["urban"])


def one_year(exposure):
    claims = stats.lognorm(1.2)
    return sizes * make_compound_poisson(
        POLICIES, claims, exposure=rates * exposure, random_state=rng
    )


exposures = rng.uniform(0.3, 1, (YEARS, POLICIES))
history, paid = pd.concat([book] * YEARS), pd.concat(map(one_year, exposures))

model = DecompoundingRegressor()
model.fit(history, paid, exposure=exposures.ravel(), entity=history.index)
print(model.summary()[["coef", "std_error", "size_coef", "size_std_error"]].round(2))
print(f"Variance of the drivers' hidden rates: {model.dispersion_:.2f}, truly 0.5")

# Each policy's premium allows for its own past.
print(book.assign(premium=model.predict(book, entity=book.index)).head().round(2))
total = model.total_distribution(book, entity=book.index, forecast=True, random_state=0)
following = one_year(1.0)
print(f"Next year: median {total.median():,.0f}, one in 200 {total.ppf(0.995):,.0f}")
print(f"It turns out to be {following.sum():,.0f}")

figure, axes = plt.subplots(1, 3, figsize=(14, 3.8), layout="constrained")
EffectsDisplay.from_estimator(model, ax=axes[0]).ax_.set(title="Effects")
DecileDisplay.from_estimator(
    model, book, following, exposure=1, entity=book.index, ax=axes[1]
)
axes[1].set(title="The following year")
LevyMeasureDisplay.from_estimator(model, ax=axes[2]).ax_.set(
    title="One claim", xlim=(0, 8000)
)
figure.savefig("pricing.png", dpi=120)
