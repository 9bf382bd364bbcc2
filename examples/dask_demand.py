"""
Forecasting a range with Dask
=============================

The laws that all items share can be learned from a sample of them. Each partition of a
table then needs only that small model, however many items there are in all.

With ``dask[dataframe,distributed]`` installed, this starts a local cluster; for a real
one, give ``Client`` its address. Without Dask, pandas takes the same steps.
"""

import copy

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt

from skdecompound import DecompoundingRegressor

ITEMS, SAMPLE, WEEKS, LEAD_TIME = 1000, 100, 24, 4


def read_week(week):
    """Simulate one week's file. Each item's rate rises or falls at its own pace."""
    levels, trends = np.random.default_rng(0).normal(size=(2, ITEMS))
    rng = np.random.default_rng([1, week])
    orders = rng.poisson(np.exp(levels + 0.06 * trends * (week - WEEKS / 2)))
    units = orders + rng.poisson(orders)
    return pd.DataFrame({"item": np.arange(ITEMS), "week": week, "units": units})


def is_sampled(rows):
    return rows["item"] % (ITEMS // SAMPLE) == 0


def fit_sample(sample):
    model = DecompoundingRegressor(entity_column="item", time_column="week")
    return model.fit(sample[["item", "week"]], sample["units"])


def plan_partition(rows, model):
    """Return the reorder points of these items, all of whose rows are here."""
    # A worker's tasks share the model, so update a copy. It has the sample already.
    model, new = copy.copy(model), rows[~is_sampled(rows)]
    model.update(new[["item", "week"]], new["units"])
    plan = model.predict_ahead(
        LEAD_TIME, entity=rows["item"], quantiles=[0.95], cumulative=True
    )
    return plan.rename(columns={0.95: "reorder_point"}).reset_index()


def plan_on_cluster(sales):
    model = fit_sample(sales[is_sampled(sales)].compute())
    columns = {"item": int, "week": int, "mean": float, "reorder_point": float}
    by_item = sales.shuffle("item", npartitions=4)
    return by_item.map_partitions(plan_partition, model, meta=columns).compute()


def show(plan):
    sums = plan[plan["week"] == plan["week"].max()].set_index("item").sort_index()
    later = pd.concat(map(read_week, range(WEEKS, WEEKS + LEAD_TIME)))
    sums["sold"] = later.groupby("item")["units"].sum()
    enough = (sums["sold"] <= sums["reorder_point"]).mean()
    print(sums.head(), f"The reorder point was enough for {enough:.1%}.", sep="\n")
    _, ax = plt.subplots(layout="constrained")
    ax.plot(sums["reorder_point"], sums["sold"], ".", alpha=0.3)
    ax.plot(*[[0, sums["reorder_point"].max()]] * 2, color="black", lw=1)
    ax.set(xscale="symlog", xlabel="Reorder point, for a service level of 95%")
    ax.set(yscale="symlog", ylabel="Units sold in the lead time")
    ax.figure.savefig("dask_demand.png", dpi=120)


if __name__ == "__main__":
    try:
        import dask.dataframe as dd
        from distributed import Client, LocalCluster
    except ImportError:
        print("Dask is not installed: using pandas.")
        sales = pd.concat(map(read_week, range(WEEKS)))
        show(plan_partition(sales, fit_sample(sales[is_sampled(sales)])))
    else:
        local = LocalCluster(2, host="127.0.0.1", dashboard_address="127.0.0.1:0")
        with local, Client(local):
            show(plan_on_cluster(dd.from_map(read_week, range(WEEKS))))
