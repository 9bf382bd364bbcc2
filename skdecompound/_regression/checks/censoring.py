"""Doubts about demand that the rows bound only from below."""

from collections.abc import Iterator

import numpy as np

from skdecompound._regression.fit.panel import Panel
from skdecompound._regression.inputs.labels import factorize, listed, named
from skdecompound._utils.doubts import Doubt
from skdecompound._utils.typing import Array

_MATERIAL = 0.1  # of all sales: twice the demand there would move the sum by as much


def always_censored(
    labels: Array | None, censored: Array, rows: Array
) -> Iterator[Doubt]:
    """Name the entities that have no exact total among the marked rows."""
    if labels is None or not censored[rows].any():
        return
    codes, labels = factorize(labels[rows])
    if len(always := np.flatnonzero(np.bincount(codes, ~censored[rows]) == 0)):
        names = listed(named(labels, entity) for entity in always)
        yield Doubt(
            "always_censored",
            f"{len(always)} of the entities sold out in every row, such as {names}. No "
            "row bounds their demand from above, so their forecasts rest on the other "
            "entities, and may be far off. Stock more of them for some periods.",
            {"entities": labels[always]},
        )


def hidden_by_censoring(panel: Panel) -> Iterator[Doubt]:
    """Speak up if much of what was sold lies where no exact total was ever seen."""
    sales, largest = panel.weights * np.abs(panel.totals), panel.exact.max()
    share = sales[panel.censored & (panel.totals > largest)].sum() / sales.sum()
    if share > _MATERIAL:
        yield Doubt(
            "hidden_by_censoring",
            f"Censored rows above every exact total hold {share:.0%} of the sum, so "
            "nothing shows how large the largest jumps are. Means and high quantiles "
            "rest on a guess. Include some rows with a higher stock or limit.",
            {"share": share},
        )
