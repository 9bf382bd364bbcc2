"""What a regression needs of its jump law, whichever way a size factor acts on it."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from skdecompound._binning.table import Table
from skdecompound._jumps.row_likelihood import Reach, RowLikelihood
from skdecompound._law.fitted import FittedLaw
from skdecompound._typing import Array

# The mean count from which a total is told by its mean and variance alone, and so says
# next to nothing else of the jump law.
BUSY = 24.0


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
    """

    totals: Array
    counts: Array
    predictors: Array
    weights: Array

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
    def likelihood(self, totals: Array, counts: Array, reach: Reach) -> RowLikelihood:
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
