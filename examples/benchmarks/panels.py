"""Real panels of demand, read from a folder; docs/sources.md credits their sources.

``NAME.csv`` has an item in each row and a period in each column. A feature that is
known in advance is ``NAME.FEATURE.csv``, of the same shape.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from skdecompound import DecompoundingRegressor

# The lead time, the length of a season, and the features that are known in advance.
PANELS = {
    "car_parts": (6, 1, []),
    "auto_parts": (6, 1, []),
    "raf_parts": (12, 1, []),
    "grocery": (4, 1, []),
    "pasta": (14, 7, []),
    "walmart": (14, 7, ["price", "snap"]),
    "giftware": (14, 7, []),
    "hospital": (6, 12, []),
    "juice": (4, 1, ["price", "promo", "advert"]),
}
USUAL_PRICE = 20  # an item's price is compared with that in so many first periods


class Case(NamedTuple):
    """A history (items, periods), and features (items, periods + lead, features)."""

    history: np.ndarray
    features: np.ndarray
    lead: int
    season: int

    def table(self, periods):
        """Return the features of these periods as a long table."""
        items, times = np.meshgrid(range(len(self.history)), periods, indexing="ij")
        columns = {
            f"x{j}": values[items, times].ravel()
            for j, values in enumerate(np.moveaxis(self.features, 2, 0))
        }
        return pd.DataFrame(columns | {"item": items.ravel(), "time": times.ravel()})

    def fit(self, n_periods=None, **settings):
        """Fit the regressor to the history, or to its first periods."""
        model = DecompoundingRegressor(
            entity_column="item", time_column="time", **settings
        )
        history = self.history[:, :n_periods]
        return model.fit(self.table(range(history.shape[1])), history.ravel())

    def quantiles(self, model, levels, cumulative=False):
        """Return those of the lead time, of shape (levels, items, periods)."""
        plan = self.table(self.history.shape[1] + np.arange(self.lead))
        found = model.predict_ahead(
            self.lead, plan, quantiles=levels, cumulative=cumulative
        )
        return found[list(levels)].to_numpy().T.reshape(len(levels), -1, self.lead)


def read(folder, name):
    return pd.read_csv(folder / f"{name}.csv", index_col=0).to_numpy()


def split(folder, name, lead=None, earlier=0, keeps_unsold=False):
    """Hold out a lead time, so many before the last; return the case and what came."""
    usual, season, planned = PANELS[name]
    units, lead = read(folder, name), lead or usual
    features = np.zeros((*units.shape, len(planned)))
    for j, feature in enumerate(planned):
        values = read(folder, f"{name}.{feature}")
        if feature == "price":
            values = np.log(values / values[:, :USUAL_PRICE].mean(1, keepdims=True))
        features[..., j] = values
    now = units.shape[1] - (earlier + 1) * lead
    items = units[:, :now].any(axis=1) | keeps_unsold
    case = Case(units[items, :now], features[items, : now + lead], lead, season)
    return case, units[items, now : now + lead]


def pinball(quantiles, actual, levels):
    """Return the loss of each total, averaged over the levels on the first axis."""
    gaps = np.moveaxis(actual - quantiles, 0, -1)
    return np.mean(gaps * (levels - (gaps < 0)), axis=-1)
