"""The rows of one regression, samples of them, and the unit that each entity counts in.

An entity's totals are fitted in its own unit, such as boxes of twelve, so no slope sees
that drinks sell in twelves. A new entity has no totals to show its unit. The log units
are therefore regressed on the features by least squares, and it gets the whole unit
that its features predict. What they leave unexplained widens the law of its W.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import lsqr

from skdecompound._regression.fit.design import Design
from skdecompound._regression.hidden.chain import Histories
from skdecompound._regression.jumps.base import JumpLaw, PseudoRows
from skdecompound._regression.shares import sharing
from skdecompound._sample.table import off_lattice, recording_unit
from skdecompound._utils.groups import run_starts
from skdecompound._utils.typing import Array

_UNIT_LEVEL = 1e-3  # how often totals may share a divisor by chance
_EXTREMES = 5  # the entities with the highest totals, which are in every sample
# With a smaller share of non-zero totals a sample grows, by at most this factor.
_USUAL_SHOWN, _MOST_GROWTH = 0.1, 10
_SMALLEST = 0.05  # the share of entities whose predicted unit is surely one
_UNIT_STEP = 1 / 4  # between the log size factors that stand for larger units


class Panel(NamedTuple):
    """The training rows, sorted by entity and period; the arrays are (n_rows,).

    Attributes
    ----------
    counts : ndarray
        Each row's number of jumps, nil ones included; NaN where it is unknown.
    censored : ndarray
        Whether the total is only a lower bound.
    entities, periods : ndarray or None
        Whole numbers from zero. Without entities, each row is its own.
    log_factors : ndarray of shape (n_periods,), or None
        Of the factor that all rates share in each period, as last fitted.
    """

    design: Design
    totals: Array
    weights: Array
    exposures: Array
    counts: Array
    censored: Array
    entities: Array | None = None
    periods: Array | None = None
    log_factors: Array | None = None

    @property
    def owners(self) -> Array:
        """Each row's entity."""
        return np.arange(len(self.totals)) if self.entities is None else self.entities

    @property
    def lasts(self) -> Array:
        """Each entity's last row."""
        return np.flatnonzero(np.diff(self.owners, append=-1))

    @property
    def repeats(self) -> bool:
        """Whether some entity has several rows."""
        return bool(self.owners[-1] + 1 < len(self.totals))

    @property
    def exact(self) -> Array:
        """The totals, with zero for a censored one, whose bound tells of no unit."""
        return np.where(self.censored, 0.0, self.totals)

    def at(self, predictors: Array) -> PseudoRows:
        return PseudoRows(
            self.totals, self.counts, predictors, self.weights, self.censored
        )

    def predictors(self, coefficients: Array) -> Array:
        """Return each row's log mean count and log size factor, (2, n_rows).

        The coefficients have the shape (2, width), or (1, width) without size effects.
        """
        predictors = np.zeros((2, len(self.totals)))
        for row, part in zip(predictors, coefficients, strict=False):
            row[:] = self.design.matrix @ part
        predictors[0] += np.log(self.exposures)
        if self.log_factors is not None:
            predictors[0] += self.log_factors[self.periods]
        return predictors

    def histories(self, coefficients: Array, drifts: bool) -> Histories:
        periods = self.periods if drifts else np.zeros(len(self.totals), dtype=int)
        assert periods is not None
        rows = self.totals, self.counts, self.weights, self.owners, periods
        return Histories(*rows, self.predictors(coefficients), self.censored)

    def sample(self, n_rows: int) -> "Panel":
        """Return whole entities with about so many rows, or all if there are no more.

        Zeros tell little, so a panel with few other totals gives more rows. The
        entities are spread evenly over their mean log totals. The highest are always
        in, as the laws must reach them, and so they get less weight.
        """
        shown = np.count_nonzero(self.totals) / len(self.totals)
        growth = np.clip(_USUAL_SHOWN / shown, 1, _MOST_GROWTH)
        if (share := growth * n_rows / len(self.totals)) >= 1:
            return self
        owners, lengths = self.owners, np.bincount(self.owners)
        scale = np.abs(self.totals[self.totals != 0]).min()
        logs = np.bincount(owners, np.log1p(np.abs(self.totals) / scale)) / lengths
        highest, others = np.split(np.argsort(-logs, kind="stable"), [_EXTREMES])
        marks = np.floor(share * np.arange(len(others) + 1) + 0.5)
        factors = np.zeros(len(lengths))
        factors[others] = np.diff(marks)
        factors[highest] = share if factors.any() else 1.0
        rows = np.flatnonzero(factors[owners])
        return Panel(
            self.design.take(rows),
            self.totals[rows],
            self.weights[rows] * factors[owners[rows]],
            self.exposures[rows],
            self.counts[rows],
            self.censored[rows],
            None if self.entities is None else np.cumsum(factors > 0)[owners[rows]] - 1,
            None if self.periods is None else self.periods[rows],
            self.log_factors,
        )


class Units(NamedTuple):
    """Each entity counts in ``multiples`` of ``lattice``, which is zero if none may."""

    multiples: Array
    lattice: float


def lattice_of(totals: Array) -> float:
    """Return the unit that all the totals are multiples of, or zero."""
    sizes = np.unique(np.abs(totals[totals != 0]))
    unit = recording_unit(sizes)
    return unit if unit and not off_lattice(sizes / unit).any() else 0.0


def common_divisors(totals: Array, entities: Array, lattice: float) -> Array:
    """Return each entity's greatest common divisor, and how many totals it is of."""
    cells = np.rint(np.abs(totals / lattice).clip(max=2**53)).astype(np.int64)
    firsts = run_starts(entities)
    return np.array(
        [np.gcd.reduceat(cells, firsts), np.add.reduceat(cells > 0, firsts)]
    )


def entity_units(divisors: Array, n_totals: Array) -> Array:
    """Return how many of the lattice's units each entity counts in, as in boxes of 12.

    That is the greatest common divisor g of its totals, unless chance could give it:
    n numbers share a divisor of g or more about once in g**(n - 1) times.
    """
    shows = (n_totals - 1) * np.log(divisors.clip(1)) >= -np.log(_UNIT_LEVEL)
    return np.where(shows, divisors, 1).astype(float)


def fitted_units(panel: Panel, units: Array) -> tuple[Array | None, Array]:
    """Return the effects if the BIC wants them, and each unit over its prediction."""
    if panel.design.width == 1 or not np.ptp(units):
        return None, units
    rows, logs = panel.design.matrix[panel.lasts], np.log(units)
    # A unit must not move a price in a feature in which that is bound.
    is_free, effects = ~panel.design.rises.any(axis=0), np.zeros(rows.shape[1])
    effects[is_free] = lsqr(rows[:, is_free], logs)[0]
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
