"""The rows of one regression, the unit that each entity counts in, and samples."""

from typing import NamedTuple

import numpy as np

from skdecompound._binning.lattice import off_lattice, recording_unit
from skdecompound._hidden.occasions import Histories
from skdecompound._regression.design import Design
from skdecompound._typing import Array

_UNIT_LEVEL = 1e-3  # how often totals may share a divisor by chance
_EXTREMES = 5  # the busiest entities, which are in every sample


class Panel(NamedTuple):
    """The training rows, sorted by entity and period; the arrays are (n_rows,).

    Attributes
    ----------
    counts : ndarray
        Each row's number of jumps, nil ones included; NaN where it is unknown.
    entities, periods : ndarray or None
        Whole numbers from zero. Without entities, each row is its own.
    """

    design: Design
    totals: Array
    weights: Array
    exposures: Array
    counts: Array
    entities: Array | None = None
    periods: Array | None = None

    @property
    def owners(self) -> Array:
        """Each row's entity."""
        return np.arange(len(self.totals)) if self.entities is None else self.entities

    @property
    def repeats(self) -> bool:
        """Whether some entity has several rows."""
        return bool(self.owners[-1] + 1 < len(self.totals))

    def predictors(self, coefficients: Array) -> Array:
        """Return each row's log mean count and log size factor, (2, n_rows).

        The coefficients have the shape (2, width), or (1, width) without size effects.
        """
        predictors = np.zeros((2, len(self.totals)))
        for row, block in zip(predictors, coefficients, strict=False):
            row[:] = self.design.matrix @ block
        predictors[0] += np.log(self.exposures)
        return predictors

    def histories(self, coefficients: Array, drifts: bool) -> Histories:
        periods = self.periods if drifts else np.zeros(len(self.totals), dtype=int)
        assert periods is not None
        rows = self.totals, self.counts, self.weights, self.owners, periods
        return Histories(*rows, self.predictors(coefficients))

    def sample(self, n_rows: int) -> "Panel":
        """Return whole entities with about so many rows, or all if there are no more.

        They are spread evenly over the entities' levels. The busiest are added, as the
        laws must reach them; a level is a mean log, so that no single total picks one.
        """
        if len(self.totals) <= n_rows:
            return self
        owners, lengths = self.owners, np.bincount(self.owners)
        scale = np.abs(self.totals[self.totals != 0]).min()
        levels = np.bincount(owners, np.log1p(np.abs(self.totals) / scale)) / lengths
        order, share = np.argsort(-levels, kind="stable"), n_rows / len(owners)
        marks = np.floor(share * np.arange(len(order) + 1) + 0.5)
        is_kept = np.zeros(len(order), dtype=bool)
        is_kept[order[np.diff(marks) > 0]] = is_kept[order[:_EXTREMES]] = True
        rows = np.flatnonzero(is_kept[owners])
        own = [None if values is None else values[rows] for values in self[1:]]
        if self.entities is not None:
            own[-2] = is_kept.cumsum()[owners[rows]] - 1
        return Panel(self.design.take(rows), *own)  # type: ignore[arg-type]


class Units(NamedTuple):
    """Each entity counts in ``multiples`` of ``lattice``, which is zero if none may."""

    multiples: Array
    lattice: float


def lattice_of(totals: Array) -> float:
    """Return the unit that all the totals are multiples of, or zero."""
    sizes = np.unique(np.abs(totals[totals != 0]))
    unit = recording_unit(sizes)
    return unit if unit and not off_lattice(sizes / unit).any() else 0.0


def entity_units(totals: Array, entities: Array, lattice: float) -> Array:
    """Return how many of the lattice's units each entity counts in, as in boxes of 12.

    That is the greatest common divisor g of its totals, unless chance could give it:
    n numbers share a divisor of g or more about once in g**(n - 1) times.
    """
    cells = np.rint(np.abs(totals / lattice).clip(max=2**53)).astype(np.int64)
    divisors = np.gcd.reduceat(cells, np.flatnonzero(np.diff(entities, prepend=-1)))
    others = np.bincount(entities, cells > 0) - 1
    shows = others * np.log(divisors.clip(1)) >= -np.log(_UNIT_LEVEL)
    return np.where(shows, divisors, 1).astype(float)
