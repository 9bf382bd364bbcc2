"""What is known of the unit of a new entity, which has no totals to show it.

Totals are fitted in each entity's own unit, so no slope sees that, say, drinks sell in
twelves. The log units are therefore regressed on the features by least squares, and a
new entity gets the whole unit that its features predict. What they leave unexplained
widens the law of its size factor W.
"""

from typing import Any

import numpy as np
from scipy.sparse.linalg import lsqr

from skdecompound._jumps.base import JumpLaw
from skdecompound._regression.panel import Panel
from skdecompound._shares import sharing
from skdecompound._typing import Array

_SMALLEST = 0.05  # the share of entities whose predicted unit is surely one
_UNIT_STEP = 1 / 4  # between the log size factors that stand for larger units


def fitted_units(panel: Panel, units: Array) -> tuple[Array | None, Array]:
    """Return the effects if the BIC wants them, and each unit over its prediction."""
    if panel.design.width == 1 or not np.ptp(units):
        return None, units
    rows, logs = panel.design.matrix[panel.lasts], np.log(units)
    effects = lsqr(rows, logs)[0]
    unexplained = np.mean((logs - rows @ effects) ** 2) / logs.var()
    n_entities, n_slopes = len(units), len(effects) - 1
    if (
        unexplained > n_entities ** (-n_slopes / n_entities)
        or n_slopes > n_entities / 2
    ):
        return None, units
    effects[0] -= np.quantile(rows @ effects, _SMALLEST)
    predicted = whole_units(rows @ effects, units.max())
    raw = panel.design.to_raw_units(effects[:, None], [])[:, 0]
    return raw, np.rint(units / predicted).clip(1)


def whole_units(logs: Array, largest: float) -> Array:
    """Round predicted log units to whole ones, no larger than any entity has."""
    return np.rint(np.exp(np.clip(logs, 0, np.log(largest))))


def over_units(
    jumps: JumpLaw, nodes: Array, population: Array, units: Array
) -> tuple[Array, Array]:
    """Return the nodes of log W, and the population, with these units mixed in.

    Larger units become larger size factors of the same mean jump, on further nodes.
    """
    distinct, n_entities = np.unique(units, return_counts=True)
    if distinct[-1] == 1:
        return nodes, population
    wanted = np.abs(jumps.mean(nodes))
    # Rounded jumps grow more slowly than their factor, so there are nodes to spare.
    n_further = 2 * np.log(distinct[-1] + 1) / _UNIT_STEP + 8
    further = nodes[-1] + _UNIT_STEP * np.arange(1, n_further)
    last = np.abs(jumps.mean(further)).searchsorted(distinct[-1] * wanted[-1])
    nodes = np.append(nodes, further[: last + 1])
    means, pairs = np.abs(jumps.mean(nodes)), zip(distinct, n_entities, strict=True)
    moves: Any = sum(n * sharing(means, unit * wanted) for unit, n in pairs)
    return nodes, moves.T @ population / len(units)
