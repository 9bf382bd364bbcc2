"""Convert the state of an estimator that any release stored.

Release 0.n.0 wrote format n. A parameter that a state lacks gets its default, and so
does a field of a stored dataclass. Only a new public attribute needs a line here.
"""

import inspect
from typing import Any

import numpy as np

from skdecompound._compat.laws import fitted_law_from_format_1
from skdecompound._compat.regressor import regressor_in_present_format
from skdecompound._law.measure import LevyMeasure

FORMAT_VERSION = 5
NO_FREEDOMS = (
    "Release 0.1.0 did not store a smooth fit's degrees of freedom. Fit the model "
    "again."
)


def in_present_format(cls: type, state: dict[str, Any]) -> dict[str, Any]:
    """Return the state that an estimator of this class has today."""
    if state.get("_format_version", FORMAT_VERSION) > FORMAT_VERSION:
        raise ValueError(
            "This model was stored by a newer skdecompound. Upgrade to load it."
        )
    own = next(c for c in cls.__mro__ if c.__module__.startswith("skdecompound."))
    defaults = {p.name: p.default for p in inspect.signature(own).parameters.values()}
    if "_law_fields" not in state:  # it was never fitted
        return defaults | state
    if state["_format_version"] == 1:
        state = state | {"_law_fields": fitted_law_from_format_1(state["_law_fields"])}
    if own.__name__ == "DecompoundingRegressor":
        state = regressor_in_present_format(state)
    added = _added_attributes(own.__name__, state)
    state = defaults | added | state | {"_format_version": FORMAT_VERSION}
    if (cut := state.get("min_jump_")) and "min_jump" not in state["_law_fields"]:
        old = state["levy_measure_"]
        state["levy_measure_"] = LevyMeasure(old.atoms, old.masses, cut)
        state["_law_fields"] = state["_law_fields"] | {"min_jump": cut}
    return state


def _added_attributes(name: str, state: dict[str, Any]) -> dict[str, Any]:
    """Return the value of each fitted attribute for the releases that lacked it."""
    added: dict[str, Any] = {"doubts_": []}
    if name != "DecompoundingRegressor" and "min_jump_" not in state:
        given = state.get("min_jump", 0.0)
        least = np.abs(state["grid_"]).min() if state["sigma_"] else 0.0
        added["min_jump_"] = float(least if given == "auto" else given)
    if name in ("ChFEstimator", "CombinedDecompounder"):
        added["structure_"] = "free"
    if name in ("LikelihoodDecompounder", "DecompoundingRegressor"):
        added["nil_share_"] = 0.0
    if name == "LikelihoodDecompounder":
        added["jump_distribution_"] = None
    if name == "DecompoundingRegressor":
        added["freq_"] = None
        added["seasons_"], added["shock_"] = [], 0.0
    return added
