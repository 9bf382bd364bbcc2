"""Tell when new rows' features predict far beyond anything in training."""

from typing import Any

import numpy as np
from scipy import sparse

from skdecompound._typing import Array
from skdecompound._warnings import warn

_BEYOND = 3.0  # in the log mean: twenty times the highest in training, or the lowest


def warn_if_beyond(
    seen: dict[str, Array], features: Any, slopes: Array, names: list[str]
) -> None:
    """Name the feature that takes the farthest row there, beyond the range seen."""
    effects = features @ slopes - seen["means"] @ slopes
    excess = np.maximum(seen["ends"][0] - effects, effects - seen["ends"][1])
    if n_beyond := np.count_nonzero(excess > _BEYOND):
        row = features[[excess.argmax()]]
        values = (row.toarray() if sparse.issparse(row) else row).ravel()
        j = np.abs((values - seen["means"]) * slopes).argmax()
        warn(
            f"{n_beyond} row(s) are predicted over {np.exp(_BEYOND):.0f} times beyond "
            f"any training row, as where {names[j]} is {values[j]:.6g}. Check its "
            "units, and replace codes for missing values."
        )
