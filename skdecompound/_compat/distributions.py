"""Convert the state of an `IncrementDistribution` or a `Forecast`.

It imports nothing of the package, since those classes call it.
"""

from typing import Any

import numpy as np


def distribution_in_present_format(state: dict[str, Any]) -> dict[str, Any]:
    state = dict(state)
    # Release 0.2.0 stored the class itself, as skdecompound._law.unseen.Unseen.
    if isinstance(unseen := state.get("_unseen"), tuple):
        state["_unseen"] = dict(
            zip(("sizes", "counts", "largest"), unseen, strict=True)
        )
    if "_mean" in state:  # release 0.1.0 kept two cumulants, and no atoms
        totals, shift = state["_totals"], state["_shift"]
        mean, variance = state.pop("_mean"), state.pop("_variance")
        second, third, fourth = (
            state["_law"] @ (totals - mean) ** order for order in (2, 3, 4)
        )
        state["_cumulants"] = np.array([mean, variance, third, fourth - 3 * second**2])
        state["_atoms"] = totals[totals != shift] - shift
    return state
