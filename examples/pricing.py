"""
Pricing a motor book
====================

Price a simulated motor book from its raw columns and yearly totals, write its tariff,
and set its capital.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

from skdecompound import DecompoundingRegressor
from skdecompound.datasets import make_compound_poisson
from skdecompound.plotting import CurveDisplay, DecileDisplay

POLICIES, YEARS = 6000, 4
rng = np.random.default_rng(0)
book = pd.DataFrame(
    {
        "policy": [f"P{number:05}" for number in range(POLICIES)],
        "years": 1.0,
        "age": np.floor(rng.triangular(18, 35, 88, POLICIES)),
        "value": rng.lognormal(9.6, 0.6, POLICIES).round(-2),
        "area": rng.choice(["city", "town", "country"], POLICIES),
        "garage": rng.random(POLICIES) < 0.4,
    }
)

# The young and the old claim more often, and claims grow as a power of the car's value.
by_age = 1 + 2 * np.exp((18 - book["age"]) / 7) + ((book["age"] - 45) / 45) ** 2
in_city = book["area"] == "city"
habits = rng.gamma(2, 0.5, POLICIES)  # of each driver, and in no column
rates = 0.2 * habits * by_age * np.exp(0.4 * in_city - 0.3 * book["garage"])
sizes = 3 * book["value"] ** 0.6 * np.exp(-0.2 * in_city)


def paid_in(year):
    return sizes * make_compound_poisson(
        POLICIES, stats.lognorm(1.2), exposure=rates * year["years"], random_state=rng
    )


years = [book.assign(years=rng.uniform(0.3, 1, POLICIES)) for _ in range(YEARS)]
history, paid = pd.concat(years), pd.concat(map(paid_in, years))

# The table goes in as it is. Two of its columns have a role, and are no features.
model = DecompoundingRegressor(
    curves="auto", exposure_column="years", entity_column="policy"
).fit(history, paid)
print(model.summary()[["df", "size_df"]].round(1))
print(f"Variance of the drivers' hidden rates: {model.dispersion_:.2f}, truly 0.5")

# A new customer's rate is the base rate times one factor from each table.
print(f"Base rate: {np.exp(model.intercept_):.3f} claims a year")
print(model.curve("age", at=[20, 25, 30, 45, 60, 80]).round(2))
print(model.curve("area").round(2))

# Each policy's premium, for the whole year that `book` asks for, allows for its past.
print(book.assign(premium=model.predict(book)).head().round(2))
total = model.total_distribution(book, forecast=True, random_state=0)
following = paid_in(book)
print(f"Next year: median {total.median():,.0f}, one in 200 {total.ppf(0.995):,.0f}")
print(f"It turns out to be {following.sum():,.0f}")

figure, axes = plt.subplots(1, 3, figsize=(14, 3.8), layout="constrained")
CurveDisplay.from_estimator(model, "age", ax=axes[0])
CurveDisplay.from_estimator(model, "value", ax=axes[1])
DecileDisplay.from_estimator(model, book, following, ax=axes[2])
axes[0].set(title="Age acts on the rate")
axes[1].set(title="The car's value acts on the size")
axes[2].set(title="The following year")
axes[2].legend(loc="upper left")
figure.savefig("pricing.png", dpi=120)
