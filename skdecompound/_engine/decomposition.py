"""Write each outcome's probability as a sum of terms from lattices and exact sums.

Level l is a lattice with cells of 7**l finest cells, and n of them on each side of
zero. An outcome is a bin on the finest level that holds it. Let B_l(b) be the
probability, on level l, of the cell that holds the outcome and of no jump beyond b
cells.

- With jumps of one sign, a total comes from jumps no larger than itself, so the bin has
  B_l(b), for any b beyond it.
- With both signs, larger jumps may cancel. Each coarser level L adds the totals whose
  largest jump it is the first to hold, spread evenly over its wider cell:

      B_l(n + 1/2) + sum over L > l of (B_L(n + 1/2) - B_L((n + 1/2) / 7)) / 7**(L - l).

Some rows tell sums of exact amounts from the totals around them. The *rest* of a bin is
the above, less the same with every jump an exact amount. An exact sum has its own
probability, plus the share of the rest that would be recorded as the same number.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skdecompound._binning.levels import GROWTH, level_of
from skdecompound._binning.outcomes import EXACT_SUM, WHOLE_BIN, Outcomes
from skdecompound._binning.sums import Sums
from skdecompound._engine.lattice import Diffusion
from skdecompound._engine.projection import Sizes
from skdecompound._typing import Array


@dataclass(frozen=True, eq=False)
class Jumps:
    """Where the masses lie, in finest cells.

    Attributes
    ----------
    sizes : Sizes
    exact : ndarray of shape (n_atoms,)
        Marks the exact amounts.
    sums : Sums
        Their likely sums.
    pilot : ndarray of shape (n_parameters,)
        A point near those that will be asked of.
    cancels : bool
        Whether jumps that cancel on the lattice would not do so in the data.
    diffusion : Diffusion or None
    has_nil : bool
        Whether the point ends with the rate of nil jumps, which known counts include.
    """

    sizes: Sizes
    exact: Array
    sums: Sums
    pilot: Array
    cancels: bool = False
    diffusion: Diffusion | None = None
    has_nil: bool = False

    @property
    def side(self) -> float:
        """The one sign of all totals, or zero."""
        if self.diffusion:
            return 0.0
        return float(self.sizes.high.max() > 0) - float(self.sizes.low.min() < 0)


class OutcomeTerms(NamedTuple):
    """Outcome ``rows[i]`` gets ``factors[i]`` times the probability at ``cells[i]``."""

    rows: Array
    classes: Array
    cells: Array
    factors: Array

    def where(self, keep: Array) -> "OutcomeTerms":
        return OutcomeTerms(*(field[keep] for field in self))

    def times(self, factors: Array | float) -> "OutcomeTerms":
        return self._replace(factors=self.factors * factors)

    def joined(self, other: "OutcomeTerms") -> "OutcomeTerms":
        return OutcomeTerms(*map(np.append, self, other))


class LevelTerms(NamedTuple):
    """Terms B_level(limit); with ``only``, every jump is one of the marked masses."""

    terms: OutcomeTerms
    level: int
    limit: float
    only: Array | None


def decompose(
    jumps: Jumps, outcomes: Outcomes
) -> tuple[list[LevelTerms], OutcomeTerms]:
    """Return the terms from lattices, and those from the list of exact sums."""
    rows = np.flatnonzero(outcomes.readings == EXACT_SUM)
    exact = OutcomeTerms(
        rows, outcomes.classes[rows], outcomes.cells[rows], np.ones(len(rows))
    )
    bins = _bin_terms(jumps, outcomes)
    rests = bins.where(outcomes.readings[bins.rows] != WHOLE_BIN)
    parts: list[tuple[OutcomeTerms, Array | None]] = [(bins, None)]
    if not jumps.exact.any():  # the only exact sum is that of no jump
        exact = exact.joined(rests.where(rests.cells == 0).times(-1))
    elif jumps.exact.all():  # no bin has a rest
        parts = [(bins.where(outcomes.readings[bins.rows] == WHOLE_BIN), None)]
    else:
        parts.append((rests.times(-1), jumps.exact))

    by_level = _one_sign if jumps.side else _both_signs
    levels: list[LevelTerms] = []
    for terms, only in parts:
        widths = outcomes.level_cells[terms.classes]
        for n_cells in np.unique(widths):
            own = terms.where(widths == n_cells)
            levels += by_level(jumps, own, int(n_cells), only)
    return [part for part in levels if len(part.terms.rows)], exact


def _bin_terms(jumps: Jumps, outcomes: Outcomes) -> OutcomeTerms:
    """Return the share of a bin that each outcome takes."""
    cells, classes, readings, level_cells = outcomes
    factors, side = np.ones(len(cells)), jumps.side
    if (is_sum := readings == EXACT_SUM).any():
        widths = GROWTH ** level_of(cells[is_sum], level_cells[classes[is_sum]])
        factors[is_sum] = np.minimum(jumps.sums.width(cells[is_sum]) / widths, 1)
        # Other jumps add up to zero only if they lie on a lattice and have both signs.
        factors[is_sum & (cells == 0)] = not (jumps.cancels or side)
    rows = np.flatnonzero((factors > 0) & (cells * side >= 0))
    terms = OutcomeTerms(rows, classes[rows], cells[rows], factors[rows])
    if not jumps.cancels:
        return terms
    # Continuous jumps that cancel on the lattice leave a total beside zero.
    beside = terms.where((np.abs(terms.cells) == 1) & (readings[rows] != WHOLE_BIN))
    return terms.joined(beside._replace(cells=0 * beside.cells).times(1 / 2))


def _one_sign(
    jumps: Jumps, terms: OutcomeTerms, n_cells: int, only: Array | None
) -> Iterator[LevelTerms]:
    levels = level_of(terms.cells, n_cells)
    for level in np.unique(levels):
        own = terms.where(levels == level)
        # A jump in the next cell may still be shared into the last one.
        top = np.rint(np.abs(own.cells).max() / GROWTH**level) + 1
        yield LevelTerms(own, level, min(top, n_cells) + 0.5, only)


def _both_signs(
    jumps: Jumps, terms: OutcomeTerms, n_cells: int, only: Array | None
) -> Iterator[LevelTerms]:
    levels = level_of(terms.cells, n_cells)
    sizes = np.abs(jumps.sizes)[:, slice(None) if only is None else only]
    first, last = np.sort(level_of(sizes, n_cells), axis=0)
    for level in range(max(levels.max(), last.max()) + 1):
        holds_new_jumps = np.any((first <= level) & (level <= last))
        finer = holds_new_jumps & (levels < level)
        spread = terms.times(GROWTH ** np.minimum(levels - level, 0))
        limit = n_cells + 0.5
        yield LevelTerms(spread.where(finer | (levels == level)), level, limit, only)
        yield LevelTerms(spread.where(finer).times(-1), level, limit / GROWTH, only)
