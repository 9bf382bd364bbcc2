"""The probability of each outcome under a measure: what fits, scores and counts read.

A few *parts* compute probabilities at positions: one for each lattice, and one for the
exact sums. A fixed sparse matrix M, of shape (n_outcomes, n_positions), adds them up:

    p(nu) = M @ concatenate(parts(nu)).

A position is a class and a cell or a sum. A *point*, of shape (n_parameters,), holds
the masses nu per step, then any scalars.

Derivatives pass through M in the same way. The parts differentiate with each class's
exposure s held fixed; call their Jacobian J. That is all for a count whose mean is
s * lambda, with lambda = sum(nu). A known count has a fixed mean m, so s = m / lambda
falls as any mass grows. Since p depends on s and nu only through s * nu,

    dp / dnu_j = J[:, j] - J @ nu / lambda

for the outcomes of such a class. If the rate of nil jumps is part of the point, it is
one more mass: it counts in lambda, and its column of J is zero.

The rows of M are as follows. Level l is a lattice with cells of 7**l finest cells, and
n of them on each side of zero. An outcome is a bin on the finest level that holds it.
Let B_l(b) be the probability, on level l, of the cell that holds the outcome and of no
jump beyond b cells.

- With jumps of one sign, a total comes from jumps no larger than itself, so the bin has
  B_l(b), for any b beyond it.
- With both signs, larger jumps may cancel. Each coarser level L adds the totals whose
  largest jump it is the first to hold, spread evenly over its wider cell:

      B_l(n + 1/2) + sum over L > l of (B_L(n + 1/2) - B_L((n + 1/2) / 7)) / 7**(L - l).

Some rows tell sums of exact amounts from the totals around them. The *rest* of a bin is
the above, less the same with every jump an exact amount. An exact sum has its own
probability, plus the share of the rest that would be recorded as the same number.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from skdecompound._engine.count_laws import CountLaw, as_count_law
from skdecompound._engine.exact_sums import SumProbabilities
from skdecompound._engine.lattice import Diffusion, Lattice, LatticeProbabilities
from skdecompound._engine.projection import Projection, Sizes
from skdecompound._engine.transform import Directions, Positions
from skdecompound._sample.outcomes import (
    EXACT_SUM,
    GROWTH,
    WHOLE_BIN,
    Outcomes,
    level_of,
)
from skdecompound._sample.repeats import Sums
from skdecompound._utils.typing import Array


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


class _Terms(NamedTuple):
    """Outcome ``rows[i]`` gets ``factors[i]`` times the probability at ``cells[i]``."""

    rows: Array
    classes: Array
    cells: Array
    factors: Array

    def where(self, keep: Array) -> "_Terms":
        return _Terms(*(field[keep] for field in self))

    def times(self, factors: Array | float) -> "_Terms":
        return self._replace(factors=self.factors * factors)

    def joined(self, other: "_Terms") -> "_Terms":
        return _Terms(*map(np.append, self, other))


class _LevelTerms(NamedTuple):
    """Terms B_level(limit); with ``only``, every jump is one of the marked masses."""

    terms: _Terms
    level: int
    limit: float
    only: Array | None


def _decompose(jumps: Jumps, outcomes: Outcomes) -> tuple[list[_LevelTerms], _Terms]:
    """Return the terms from lattices, and those from the list of exact sums."""
    rows = np.flatnonzero(outcomes.readings == EXACT_SUM)
    exact = _Terms(
        rows, outcomes.classes[rows], outcomes.cells[rows], np.ones(len(rows))
    )
    bins = _bin_terms(jumps, outcomes)
    rests = bins.where(outcomes.readings[bins.rows] != WHOLE_BIN)
    parts: list[tuple[_Terms, Array | None]] = [(bins, None)]
    if not jumps.exact.any():  # the only exact sum is that of no jump
        exact = exact.joined(rests.where(rests.cells == 0).times(-1))
    elif jumps.exact.all():  # no bin has a rest
        parts = [(bins.where(outcomes.readings[bins.rows] == WHOLE_BIN), None)]
    else:
        parts.append((rests.times(-1), jumps.exact))

    by_level = _one_sign if jumps.side else _both_signs
    levels: list[_LevelTerms] = []
    for terms, only in parts:
        widths = outcomes.level_cells[terms.classes]
        for n_cells in np.unique(widths):
            own = terms.where(widths == n_cells)
            levels += by_level(jumps, own, int(n_cells), only)
    return [part for part in levels if len(part.terms.rows)], exact


def _bin_terms(jumps: Jumps, outcomes: Outcomes) -> _Terms:
    """Return the share of a bin that each outcome takes."""
    cells, classes, readings, level_cells, _ = outcomes
    factors, side = np.ones(len(cells)), jumps.side
    if (is_sum := readings == EXACT_SUM).any():
        widths = GROWTH ** level_of(cells[is_sum], level_cells[classes[is_sum]])
        factors[is_sum] = np.minimum(jumps.sums.width(cells[is_sum]) / widths, 1)
        # Other jumps add up to zero only if they lie on a lattice and have both signs.
        factors[is_sum & (cells == 0)] = not (jumps.cancels or side)
    rows = np.flatnonzero((factors > 0) & (cells * side >= 0))
    terms = _Terms(rows, classes[rows], cells[rows], factors[rows])
    if not jumps.cancels:
        return terms
    # Continuous jumps that cancel on the lattice leave a total beside zero.
    beside = terms.where((np.abs(terms.cells) == 1) & (readings[rows] != WHOLE_BIN))
    return terms.joined(beside._replace(cells=0 * beside.cells).times(1 / 2))


def _one_sign(
    jumps: Jumps, terms: _Terms, n_cells: int, only: Array | None
) -> Iterator[_LevelTerms]:
    levels = level_of(terms.cells, n_cells)
    for level in np.unique(levels):
        own = terms.where(levels == level)
        # A jump in the next cell may still be shared into the last one.
        top = np.rint(np.abs(own.cells).max() / GROWTH**level) + 1
        yield _LevelTerms(own, level, min(top, n_cells) + 0.5, only)


def _both_signs(
    jumps: Jumps, terms: _Terms, n_cells: int, only: Array | None
) -> Iterator[_LevelTerms]:
    levels = level_of(terms.cells, n_cells)
    sizes = np.abs(jumps.sizes)[:, slice(None) if only is None else only]
    first, last = np.sort(level_of(sizes, n_cells), axis=0)
    for level in range(max(levels.max(), last.max()) + 1):
        holds_new_jumps = np.any((first <= level) & (level <= last))
        finer = holds_new_jumps & (levels < level)
        spread = terms.times(GROWTH ** np.minimum(levels - level, 0))
        limit = n_cells + 0.5
        yield _LevelTerms(spread.where(finer | (levels == level)), level, limit, only)
        yield _LevelTerms(spread.where(finer).times(-1), level, limit / GROWTH, only)


class Evaluation(NamedTuple):
    """The probabilities at one point, with what their derivatives need."""

    values: Array  # (n_outcomes,)
    passes: list[Any]  # each part's forward pass
    normalisation: Array | None  # J @ nu / lambda where counts are known, or else zero


class Engine:
    """The map from a point to the probabilities of the outcomes.

    Parameters
    ----------
    jumps : Jumps
    outcomes : Outcomes
    counts : CountLaw, or ndarray of shape (n_classes,)
        The law of the number of jumps in each class. An array gives Poisson spans.
    precision : float
        What wraps around in an FFT stays below ``exp(-precision)``.
    """

    def __init__(
        self,
        jumps: Jumps,
        outcomes: Outcomes,
        counts: Array | CountLaw,
        precision: float,
    ) -> None:
        self.jumps, self.counts = jumps, as_count_law(counts)
        self.precision = precision
        self._is_mass = 1.0 * (np.arange(len(jumps.pilot)) < len(jumps.exact))
        self._in_rate = self._is_mass.copy()
        self._in_rate[-1] += jumps.has_nil
        self._is_known = self.counts.is_known[outcomes.classes]
        self._n_outcomes = len(outcomes.cells)
        self._entries: list[tuple[Array, Array, Array]] = []  # of M
        self._ends = [0]  # of each part's columns in M
        levels, exact = _decompose(jumps, outcomes)
        self.lattices = [self._on_lattice(level) for level in levels]
        self.parts: list[Any] = list(self.lattices)
        if len(exact.rows):
            positions, _ = self._add_columns(exact, jumps.sums.find(exact.cells))
            self.parts.append(
                SumProbabilities(jumps.sums, jumps.exact, positions, len(jumps.pilot))
            )
        self._matrix = self._assembled()

    def _add_columns(self, terms: _Terms, cells: Array) -> tuple[Positions, Array]:
        """Give M a column for each distinct position; return those, and the classes."""
        low, width = cells.min(), np.ptp(cells) + 1
        keys, columns = np.unique(
            terms.classes * width + cells - low, return_inverse=True
        )
        self._entries.append((terms.rows, self._ends[-1] + columns, terms.factors))
        self._ends.append(self._ends[-1] + len(keys))
        is_new = np.append(True, np.diff(keys // width) > 0)
        classes = keys[is_new] // width
        counts = self.counts.take(classes)
        return Positions(is_new.cumsum() - 1, keys % width + low, counts), classes

    def _on_lattice(self, part: _LevelTerms) -> LatticeProbabilities:
        jumps, cell, diffusion = self.jumps, GROWTH**part.level, None
        cells = np.rint(part.terms.cells / cell).astype(int)
        positions, classes = self._add_columns(part.terms, cells)
        if jumps.diffusion:
            shifts, variances, padding = jumps.diffusion
            diffusion = Diffusion(
                shifts / cell, variances / cell / cell, padding[classes] / cell / cell
            )
        projection = Projection(jumps.sizes.scaled(1 / cell), part.limit, part.only)
        lattice = Lattice(projection, jumps.side, self.precision, diffusion, cell > 1)
        return LatticeProbabilities(lattice, positions, jumps.pilot)

    def _assembled(self) -> sparse.csr_array | None:
        """Return M, or None if it is the identity."""
        shape = self._n_outcomes, self._ends[-1]
        if not self._entries:
            return sparse.csr_array(shape)
        rows, columns, factors = map(np.concatenate, zip(*self._entries, strict=True))
        is_square = shape == (len(rows), len(rows))
        if is_square and np.all((rows == columns) & (factors == 1)):
            return None
        return sparse.csr_array((factors, (rows, columns)), shape)

    def _to_outcomes(self, parts: list[Array], *columns: int) -> Array:
        """Apply M to the parts' arrays, which may have so many columns."""
        if not parts:
            return np.zeros((self._n_outcomes, *columns))
        stacked = parts[0] if len(parts) == 1 else np.concatenate(parts)
        return stacked if self._matrix is None else self._matrix @ stacked

    def _to_parts(
        self, evaluation: Evaluation, weights: Array
    ) -> list[tuple[Any, Any, Array]]:
        """Return each part, its forward pass, and its share of ``weights @ M``."""
        weights = weights if self._matrix is None else weights @ self._matrix
        return [
            (part, evaluation.passes[i], weights[self._ends[i] : self._ends[i + 1]])
            for i, part in enumerate(self.parts)
        ]

    def evaluate(self, point: Array) -> Evaluation:
        """Return p at a point, with what its derivatives need."""
        rate = float(point @ self._in_rate) or 1.0
        nil_share = point[-1] / rate if self.jumps.has_nil else None
        passes = [part.evaluate(point, nil_share) for part in self.parts]
        values = self._to_outcomes([forward.values for forward in passes])
        evaluation = Evaluation(values, passes, None)
        if not self._is_known.any():
            return evaluation
        along_masses = self.change(evaluation, point * self._is_mass / rate)
        return evaluation._replace(normalisation=along_masses * self._is_known)

    def change(self, evaluation: Evaluation, direction: Array) -> Array:
        """Return the derivative of the probabilities along one direction."""
        pairs = zip(self.parts, evaluation.passes, strict=True)
        change = self._to_outcomes([part.change(f, direction) for part, f in pairs])
        if evaluation.normalisation is not None:
            change -= evaluation.normalisation * (direction @ self._in_rate)
        return change

    def jacobian(self, evaluation: Evaluation, directions: Directions) -> Array:
        """Return the derivatives, of shape (n_outcomes, n_directions)."""
        rate_slopes = directions.slopes(self._in_rate)
        pairs = zip(self.parts, evaluation.passes, strict=True)
        parts = [part.jacobian(forward, directions) for part, forward in pairs]
        jacobian = self._to_outcomes(parts, len(rate_slopes))
        if evaluation.normalisation is not None:
            jacobian -= np.outer(evaluation.normalisation, rate_slopes)
        return jacobian

    def gradient(self, evaluation: Evaluation, weights: Array) -> Array:
        """Return the gradient of ``weights @ probabilities``."""
        gradient = np.zeros(len(self._is_mass))
        for part, forward, own in self._to_parts(evaluation, weights):
            gradient += part.gradient(forward, own)
        if evaluation.normalisation is not None:
            gradient -= (weights @ evaluation.normalisation) * self._in_rate
        return gradient

    def hessian(
        self, evaluation: Evaluation, weights: Array, directions: Directions
    ) -> Array | None:
        """Return the Hessian of ``weights @ probabilities``.

        It is None unless counts are Poisson and there is no Brownian part.
        """
        if self.jumps.diffusion or not self.counts.is_poisson or not self.parts:
            return None
        parts = self._to_parts(evaluation, weights)
        terms = [part.hessian(forward, own, directions) for part, forward, own in parts]
        return sum(terms[1:], terms[0])

    def given_counts(self, point: Array, counts: Array) -> Array:
        """Return P(outcome | k jumps), of shape (n_outcomes, n_counts).

        The counts are any whole numbers. Only the masses' proportions matter, and an
        outcome's class only for its bin and its Brownian part. Rounding errors of
        about 1e-13 may have either sign.
        """
        parts = [part.given_counts(point, counts).T for part in self.parts]
        return self._to_outcomes(parts, len(counts))

    def mixed(
        self, draws: Array, shares: Array, log_pgf: Callable[[Array], Array]
    ) -> Array:
        """Return the probabilities of whole bins under a `Mixture`."""
        return self._to_outcomes(
            [part.mixed(draws, shares, log_pgf) for part in self.lattices]
        )
