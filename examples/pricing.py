"""
Pricing a motor book
====================

Price a simulated motor book from a table of yearly totals, and set its capital.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

from skdecompound import DecompoundingRegressor
from skdecompound.datasets import make_compound_poisson
from skdecompound.plotting import DecileDisplay, EffectsDisplay, LevyMeasureDisplay

POLICIES, YEARS = 6000, 4
rng = np.random.default_rng(0)
ages = rng.integers(18, 85, POLICIES)
book = pd.DataFrame(
    {
        "policy": [f"P{number:05}" for number in range(POLICIES)],
        "years": 1.0,
        "area": rng.choice(["city", "town", "country"], POLICIES),
        "fuel": pd.Categorical(rng.choice(["petrol", "diesel"], POLICIES)),
        "garage": rng.random(POLICIES) < 0.4,
        "age": pd.cut(ages, [17, 30, 60, 85]),
        # Claims grow as a power of the car's value, so the feature is its logarithm.
        "log_value": rng.normal(10, 0.5, POLICIES),
    }
)

habits = rng.gamma(2, 0.5, POLICIES)  # of each driver, and in no column
in_city = book["area"] == "city"
rates = 0.2 * habits * np.exp(0.7 * (ages <= 30) + 0.4 * in_city - 0.3 * book["garage"])
sizes = 1000 * np.exp(0.6 * (book["log_value"] - 10) - 0.2 * in_city)


def paid_in(year):
    return sizes * make_compound_poisson(
        POLICIES, stats.lognorm(1.2), exposure=rates * year["years"], random_state=rng
    )


years = [book.assign(years=rng.uniform(0.3, 1, POLICIES)) for _ in range(YEARS)]
history, paid = pd.concat(years), pd.concat(map(paid_in, years))

# The table goes in as it is. Two of its columns have a role, and are no features.
model = DecompoundingRegressor(exposure_column="years", entity_column="policy")
model.fit(history, paid)
print(model.summary()[["coef", "std_error", "size_coef", "size_std_error"]].round(2))
print(f"Variance of the drivers' hidden rates: {model.dispersion_:.2f}, truly 0.5")

# Each policy's premium, for the whole year that `book` asks for, allows for its past.
print(book.assign(premium=model.predict(book)).head().round(2))
total = model.total_distribution(book, forecast=True, random_state=0)
following = paid_in(book)
print(f"Next year: median {total.median():,.0f}, one in 200 {total.ppf(0.995):,.0f}")
print(f"It turns out to be {following.sum():,.0f}")

figure, axes = plt.subplots(1, 3, figsize=(14, 3.8), layout="constrained")
EffectsDisplay.from_estimator(model, ax=axes[0])
DecileDisplay.from_estimator(model, book, following, ax=axes[1])
LevyMeasureDisplay.from_estimator(model, ax=axes[2])
axes[0].set(title="Effects")
axes[1].set(title="The following year")
axes[2].set(title="One claim", xlim=(0, 8000))
figure.savefig("pricing.png", dpi=120)
