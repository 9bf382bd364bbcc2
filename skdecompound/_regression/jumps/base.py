"""What a regression needs of its jump law, whichever way a size factor acts on it.

While it is fitted, a law lies on *blocks* of lattice cells: single cells near zero,
then ever longer runs. Its masses have the shape (2, n_blocks), negative jumps first.

EM refits it. Let a jump have size j with the probability nu_j. By Fisher's identity,
rows of mean counts m_i and weights w_i hide, given their totals, the expected number

    nu_j * sum_i w_i * (d log p(total_i) / d nu_j + m_i)

of jumps of size j. The engine's gradient gives the sum for all j at once.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from itertools import repeat
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import special

from skdecompound._engine.count_laws import (
    CountLaw,
    KnownCount,
    Poisson,
    Stacked,
    span_stencil,
)
from skdecompound._engine.engine import Engine
from skdecompound._law.fitted import FittedLaw
from skdecompound._regression.jumps.row_likelihood import (
    MIN_LOG_MEAN,
    Reach,
    RowLikelihood,
)
from skdecompound._sample.kinds import Kind
from skdecompound._sample.outcomes import Outcomes
from skdecompound._sample.table import Table
from skdecompound._utils.intervals import moved, with_censored
from skdecompound._utils.typing import Array

# The mean count from which a total is told by its mean and variance alone, and so says
# next to nothing else of the jump law.
BUSY = 24.0
BLOCKS_PER_LOG = 24  # a block is about that many times shorter than its sizes are large
_POINT_FIELDS = "point_atoms", "point_sizes", "point_masses", "point_widths"
_LAST_CELL = 1e40
_LEVEL_CELLS = 255  # totals are then read in bins of at most 3%
PRIOR_JUMPS = 1.0  # the law before a step is worth so many, in case no row tells of it
_LEAST_PROBABILITY = 1e-10  # above the noise of a transform
_LEAST_MEAN = 1 / 64  # below it, a total is as good as surely one jump
_CLASS_DENSITY = 0.5  # mean counts are rounded by under half of a Poisson deviation


def jumps_given_any(means: Array) -> Array:
    """Return the mean of a Poisson count, given that it is not zero."""
    return 1 / special.exprel(-means)


class PseudoRows(NamedTuple):
    """Rows in definite hidden states; a row drawn in several has a share in each.

    Attributes
    ----------
    totals, counts, weights : ndarray of shape (n,)
        A count is NaN if it is unknown.
    predictors : ndarray of shape (2, n)
        The log mean count and the log size factor, hidden factors included.
    censored : ndarray of shape (n,)
        Whether the total is only a lower bound. Such a row has no count.
    """

    totals: Array
    counts: Array
    predictors: Array
    weights: Array
    censored: Array

    def where(self, kept: Array) -> "PseudoRows":
        return PseudoRows(*(values[..., kept] for values in self))

    @property
    def is_busy(self) -> Array:
        unknown = np.isnan(self.counts) & (self.predictors[0] > np.log(BUSY))
        return unknown | (self.counts > BUSY)


class JumpLaw(ABC):
    """The law of one jump at each log size factor b. Instances never change.

    Attributes
    ----------
    law : FittedLaw
        It gives the kind and the sign of the totals; its rate does not matter.
    nil_ratio : float
        The nil jumps in a known count, for each real one.
    """

    law: FittedLaw
    nil_ratio: float

    def as_fields(self) -> dict[str, Any]:
        return vars(self) | {"law": self.law.as_fields()}

    @property
    def lattice(self) -> float:
        """The unit that every total is a multiple of, or zero."""
        return self.law.unit

    @abstractmethod
    def split(self, log_sizes: Array) -> tuple[Array, Array]:
        """Return b as the part that needs a law of its own, and a plain multiplier."""

    @abstractmethod
    def mixed(self, log_sizes: Array, shares: Array) -> FittedLaw:
        """Return the law of a jump whose b is drawn with these shares."""

    def at(self, log_size: float) -> tuple[FittedLaw, float]:
        """Return a law, and the factor by which its jumps are multiplied at this b."""
        inner, factors = self.split(np.array([log_size]))
        return self.mixed(inner, np.ones(1)), float(factors[0])

    @abstractmethod
    def mean(self, log_sizes: Array, power: int = 1) -> Array:
        """Return the mean of a jump, or of this power of it, at each b."""

    @abstractmethod
    def median(self, log_sizes: Array) -> Array:
        """Return the median magnitude of a jump at each b."""

    @abstractmethod
    def cdfs(self, means: Array, log_sizes: Array) -> tuple[Array, Array]:
        """Return totals, and their cdf of the shape (n_sizes, n_means, n_totals)."""

    @abstractmethod
    def likelihood(
        self, totals: Array, counts: Array, reach: Reach, censored: Array
    ) -> RowLikelihood:
        """Tabulate the log-likelihood of these rows."""

    @abstractmethod
    def refitted(self, rows: PseudoRows) -> "JumpLaw":
        """Take a step of EM from this law."""

    def with_larger_mean(self, factor: float) -> "JumpLaw | None":
        """Return the nearest law whose mean is so many times this one's, if any."""
        return None

    @abstractmethod
    def shifted(self, log_size: float) -> "JumpLaw":
        """Return the law that is at b = 0 what this one is at ``log_size``."""

    @abstractmethod
    def towards(self, other: Any, fraction: float) -> "JumpLaw":
        """Go this fraction of the way to a later step of EM, or past it."""


def magnitudes_of(law: FittedLaw) -> Table:
    measure = law.measure()
    return Table.of(np.abs(measure.atoms), measure.masses)


def block_ends(top: float) -> Array:
    """Return the last cell of each block, up to one that holds ``top``."""
    return _all_ends()[: _all_ends().searchsorted(top) + 1]


@cache
def _all_ends() -> Array:
    ends = [1.0]
    while ends[-1] < _LAST_CELL:
        # An odd number of cells has a whole cell for its middle.
        ends.append(ends[-1] + 2 * (ends[-1] // (2 * BLOCKS_PER_LOG)) + 1)
    return np.array(ends)


def empty_law(
    kind: Kind, signs: Array, typical_size: float, n_rows: float
) -> FittedLaw:
    """Return a law without jumps, for totals of which these shares have each sign."""
    nothing, sign = np.empty(0), float(np.diff(np.sign(signs))[0])
    names = "atoms", "masses", "first", "last", *_POINT_FIELDS
    empty: dict[str, Any] = dict.fromkeys(names, nothing)
    return FittedLaw(
        **empty,
        size_ranges=np.empty((2, 0)),
        point_is_exact=np.empty(0, dtype=bool),
        is_smooth=kind.has_density,
        cell=typical_size,
        spacing=typical_size,
        refinement=1,
        level_cells=_LEVEL_CELLS,
        drift=0.0,
        sigma=0.0,
        kind_name=kind.name,
        cancels=kind.has_density and not sign,
        unit=kind.unit,
        resolution=0.0,
        zero_below=0.0,
        typical_size=max(typical_size, kind.unit),
        sign_of_totals=sign,
        n_rows=n_rows,
        mean_span=1.0,
        degrees_of_freedom=np.nan,
        min_jump=0.0,
    )


def law_on_blocks(
    like: FittedLaw, cell: float, ends: Array, masses: Array
) -> FittedLaw:
    """Return a law like another, with these masses of the shape (2, n_blocks).

    The first row is for negative jumps. Blocks without mass are left out.
    """
    starts = np.append(1.0, ends[:-1] + 1)
    first, last = np.append(-ends[::-1], starts), np.append(-starts[::-1], ends)
    masses = both_signs(masses)
    used, nothing = masses > 0, cast(Any, np.empty(0))
    ranges = np.array([first - 0.5, last + 0.5])
    if like.kind.has_density:
        ranges[np.abs(ranges) == 0.5] = 0.0
    return replace(
        like,
        atoms=cell * (first + last)[used] / 2,
        masses=masses[used],
        first=first[used],
        last=last[used],
        size_ranges=cell * ranges[:, used],
        **dict.fromkeys(_POINT_FIELDS, nothing),
        point_is_exact=np.empty(0, dtype=bool),
        is_smooth=like.kind.has_density,
        cell=cell,
        spacing=cell,
    )


def both_signs(masses: Array) -> Array:
    """Join the rows for negative and positive jumps, in the order of their sizes."""
    return np.concatenate([masses[..., 0, ::-1], masses[..., 1, :]], axis=-1)


def expected_jumps(
    law: FittedLaw, points: Array, groups: Array, rows: PseudoRows, nil_ratio: float
) -> Array:
    """Return those behind each group of rows, of the shape (n_groups, n_atoms).

    Group g has the probabilities ``points[g]`` on the atoms of ``law``.
    """
    known, classes = ~np.isnan(rows.counts), np.zeros(len(groups), dtype=int)
    means = np.empty(0)
    if not known.all():
        given = np.exp(rows.predictors[0, ~known].clip(MIN_LOG_MEAN)).clip(_LEAST_MEAN)
        means, nearest, _ = span_stencil(given, 1.0, _CLASS_DENSITY)
        classes[~known] = nearest[0]
    sizes, classes[known] = np.unique(rows.counts[known], return_inverse=True)
    classes[known] += len(means)
    counts = Stacked.of(
        Poisson(means), KnownCount.of(sizes, nil_ratio / (1 + nil_ratio))
    )
    exposures = counts.exposures(1.0)
    bounds = bounds_of(law, rows.totals, rows.censored)
    outcomes, places = law.locate(rows.totals, classes, exposures, False, bounds)

    expected = np.zeros(points.shape)
    for group, engine in enumerate(engines(law, outcomes, counts, points)):
        own, found = groups == group, engine.evaluate(points[group])
        floored = found.values.clip(_LEAST_PROBABILITY)
        seen = np.bincount(places[own], rows.weights[own], len(floored))
        slopes = engine.gradient(found, seen / floored)
        # A row at the floor counts in part, and more in each step as its jumps grow.
        weights = rows.weights[own] * (found.values / floored)[places[own]]
        expected[group] = points[group] * (slopes + weights @ exposures[classes[own]])
    return expected.clip(0)


def bounds_of(law: FittedLaw, totals: Array, censored: Array) -> Array | None:
    """Return the intervals of any censored totals, as the law's engine reads them."""
    if not censored.any():
        return None
    return law.in_cells(with_censored(totals, None, censored)[1], 1.0)


def least_beyond(bounds: Array, lattice: float) -> Array:
    """Return the least totals that reach these bounds, given a lattice or zero."""
    return lattice * np.ceil(moved(bounds / lattice, -1)) if lattice else bounds


def engines(
    law: FittedLaw, outcomes: Outcomes, counts: CountLaw, points: Array
) -> Iterator[Engine]:
    """Yield an engine for each point.

    With one sign, that of the smallest jumps serves all: it corrects its coarse
    lattices the least. With both signs, the length of a transform depends on the point.
    """
    if not law.sign_of_totals:
        return (law.engine(outcomes, counts, point)[0] for point in points)
    smallest = points[np.abs(points @ law.atoms).argmin()]
    return repeat(law.engine(outcomes, counts, smallest)[0], len(points))
