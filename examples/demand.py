"""
Reorder points for intermittent demand
======================================

Set reorder points for slow-moving items, from a table of item, date and units.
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
past = table[table["date"] < dates[MONTHS]]

model = DecompoundingRegressor(entity_column="item", time_column="date")
model.fit(past[["item", "date"]], past["units"])

lead_time = {"entity": wide.index, "n_periods": LEAD_TIME}
plan = pd.DataFrame(
    {
        "orders_a_month": model.predict_rate(None, entity=wide.index),
        "expected": model.predict(None, **lead_time),
        "reorder_point": model.predict_quantile(None, SERVICE, **lead_time),
        "then_sold": wide[dates[MONTHS:]].sum(axis=1),
    }
)
print(plan.head(8).round(2))
enough = (plan["then_sold"] <= plan["reorder_point"]).mean()
print(f"The reorder point was enough for {enough:.1%} of items; the aim: {SERVICE:.0%}")

# The months that the fit has not seen are drawn on top of the fan.
item = plan["expected"].nlargest(10).index[-1]
display = EntityDisplay.from_estimator(
    model, table[["item", "date"]], table["units"], label=item
)
display.figure_.savefig("demand.png", dpi=120)
