"""Reasons not to trust a regression, beyond those that any fit has."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from skdecompound._diagnostics.order import pattern_in_order
from skdecompound._diagnostics.rows import Rows, in_given_order
from skdecompound._regression.effects import Effects
from skdecompound._typing import Array

_TELLING = 5.0  # as the exponent of the chance that a level is so by luck


def doubts_about_order(effects: Effects, zero_below: float) -> Iterator[str]:
    """Look at what the features and the entities leave unexplained."""
    panel = effects.panel
    sizes = panel.totals * np.exp(-effects.log_size_factors())
    factors = 1.0 if panel.entities is None else effects.factors
    rows = in_given_order(Rows(sizes, panel.weights, effects.means() * factors))
    if rows is None or rows.spans is None:
        return
    spans = rows.spans if np.ptp(rows.spans) > 1e-9 * rows.spans.max() else None
    if pattern := pattern_in_order(rows.x, spans, 0.0, zero_below):
        yield (
            f"The rows are not alike, even given their features: in their order, "
            f"{pattern}. Busy rows are then taken for large jumps, and the rate is too "
            "low. Add features for the season or trend, or pass blocks of rows as "
            "entity."
        )


def doubts_about_levels(X: Any, totals: Array, weights: Array, names: Any) -> list[str]:
    """Find two-valued features with a value at which no row, or every row, jumped."""
    if not X.shape[1]:
        return []
    jumped = np.array([totals != 0, totals == 0]) * weights
    overall = jumped.sum(axis=1)
    if not overall.all():
        return []
    found: tuple[list[str], list[str]] = [], []
    columns = sparse.csc_array(X) if sparse.issparse(X) else None
    for j, name in enumerate(names):
        if columns is None:
            if len(np.unique(X[:64, j])) > 2:
                continue
            rows = np.flatnonzero(X[:, j] != X[0, j])
            values = X[rows, j]
        else:
            own = slice(*columns.indptr[j : j + 2])
            rows, values = columns.indices[own], columns.data[own]
        if not len(rows) or np.ptp(values):
            continue
        inside = jumped[:, rows].sum(axis=1)
        for counts in inside, overall - inside:
            surprise = -counts.sum() * np.log(overall[::-1] / overall.sum())
            for kind in np.flatnonzero(
                (counts < 1e-9 * overall) & (surprise > _TELLING)
            ):
                found[kind].append(str(name))
    texts = (
        "has no jump, so its rate rests on the penalty and its sizes are unknown",
        "has no zero, so its rate is hard to tell from its sizes",
    )
    return [
        f"A level of {', '.join(some[:5])}{' and others' * (len(some) > 5)} {text}. "
        "Merge it with a similar level."
        for some, text in zip(found, texts, strict=True)
        if some
    ]
