"""
Reorder points for intermittent demand
======================================

Fit a table of item, date and units, take in a new month, and set reorder points.
"""

import numpy as np
import pandas as pd

from skdecompound import DecompoundingRegressor
from skdecompound.plotting import EntityDisplay

ITEMS, MONTHS, LEAD_TIME, SERVICE = 200, 36, 3, 0.95
rng = np.random.default_rng(0)

# Each item has a rate of orders that wanders, and its own usual size of an order.
steps = rng.normal(0, 0.15, (ITEMS, MONTHS + LEAD_TIME))
rates = np.exp(rng.normal(-0.7, 0.7, (ITEMS, 1)) + steps.cumsum(axis=1))
items, months = np.nonzero(counts := rng.poisson(rates))
orders = pd.DataFrame({"item": items, "month": months})
orders = orders.loc[orders.index.repeat(counts[items, months])]
orders["units"] = rng.geometric(rng.uniform(0.25, 0.9, ITEMS)[orders["item"]])
orders["item"] = orders["item"].map("part {:03}".format)
dates = pd.date_range("2021-01-01", periods=MONTHS + LEAD_TIME, freq="MS", name="date")
orders["date"] = dates[orders["month"]]

# The planner sees only monthly sums, and no row for a month without a sale.
sales = orders.groupby(["item", "date"], as_index=False)["units"].sum()

# A missing row would be a gap, of which nothing is known. These months were zeros.
wide = sales.pivot_table("units", "item", "date", aggfunc="sum", fill_value=0)
wide = wide.reindex(columns=dates, fill_value=0)
table = wide.stack().rename("units").reset_index()
past = table[table["date"] < dates[MONTHS - 1]]
latest = table[table["date"] == dates[MONTHS - 1]]

model = DecompoundingRegressor(entity_column="item", time_column="date")
model.fit(past[["item", "date"]], past["units"])
model.update(latest[["item", "date"]], latest["units"])

# Each row is a sum from the first month to come, so the last covers the lead time.
sums = model.predict_ahead(LEAD_TIME, quantiles=[SERVICE], cumulative=True)
plan = sums.groupby("item").last()
plan.columns = "expected", "reorder_point"
plan["then_sold"] = wide[dates[MONTHS:]].sum(axis=1)
print(plan.head(8).round(2))
enough = (plan["then_sold"] <= plan["reorder_point"]).mean()
print(f"The reorder point was enough for {enough:.1%} of items; the aim: {SERVICE:.0%}")

# The months that the model has not seen are drawn on top of the fan.
item = plan["expected"].nlargest(10).index[-1]
display = EntityDisplay.from_estimator(
    model, table[["item", "date"]], table["units"], label=item
)
display.figure_.savefig("demand.png", dpi=120)
