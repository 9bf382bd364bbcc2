"""The Levy measure: how often jumps of each size come."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from skdecompound._sample.table import Table
from skdecompound._utils import parameters
from skdecompound._utils.columns import as_numbers, as_vector
from skdecompound._utils.doubts import warn
from skdecompound._utils.pickling import PickledByPublicName
from skdecompound._utils.typing import Array, Seed

# Sizes this close, relative to themselves, are one size: 0.1 + 0.2 is 0.3.
SAME_SIZE = 1e-9
_ROUNDING = 1e-14  # relative, of a sum of probabilities
ALL_SIZES = -np.inf, np.inf


def check_known(known: tuple[float, float], sizes: ArrayLike = ALL_SIZES) -> None:
    """Warn if an answer rests on sizes that censored totals do not tell."""
    is_below, is_above = (
        np.any(np.less(sizes, known[0])),
        np.any(np.greater(sizes, known[1])),
    )
    if is_below or is_above:
        bound = known[1] if is_above else known[0]
        warn(
            f"This answer rests on the sizes of the jumps beyond {bound:.3g}, where "
            "the totals are censored or in one wide class. They tell how many such "
            "jumps there are, but not how large. Give a family, or ask only about "
            "sizes within that bound."
        )


class LevyMeasure(PickledByPublicName):
    """Jump sizes, each with the expected number of such jumps per unit of time.

    A measure cannot be changed once it is built.

    Parameters
    ----------
    atoms : array-like of shape (n_atoms,)
        Jump sizes, in any order. The masses of repeated sizes add up.
    masses : array-like of shape (n_atoms,)
        Non-negative rates. Size zero can have none: it is not a jump.
    min_jump : float, default=0.0
        The size below which jumps were not counted, as a fit's ``min_jump_``.
    known_sizes : (float, float), default=(-inf, inf)
        Outside this range only the number of jumps is known, as when totals were
        censored. Answers that rest on the atoms there warn.

    Examples
    --------
    >>> from skdecompound import LevyMeasure
    >>> measure = LevyMeasure([1, 2], [1.5, 0.5])
    >>> measure.total_mass
    2.0
    >>> measure.to_frame()
       size  mass  probability
    0   1.0   1.5         0.75
    1   2.0   0.5         0.25
    """

    __slots__ = ("_atoms", "_known_sizes", "_masses", "_min_jump")
    _atoms: Array
    _masses: Array
    _min_jump: float
    _known_sizes: tuple[float, float]

    def __init__(
        self,
        atoms: ArrayLike,
        masses: ArrayLike,
        min_jump: float = 0.0,
        known_sizes: tuple[float, float] = ALL_SIZES,
    ) -> None:
        sizes, rates = as_vector(atoms, "atoms"), as_vector(masses, "masses")
        if len(sizes) != len(rates):
            raise ValueError(
                f"There are {len(sizes)} atoms and {len(rates)} masses. Pass one mass "
                "for each atom."
            )
        if np.any(rates < 0):
            raise ValueError("masses must be non-negative: each is a rate of jumps.")
        jumps = sizes != 0
        if rates[~jumps].any():
            raise ValueError(
                "atoms holds zero with a positive mass, but a jump of size zero "
                "cannot be seen. Leave it out."
            )
        least = parameters.non_negative_number("min_jump", min_jump)
        object.__setattr__(self, "_min_jump", least)
        if np.shape(known_sizes) != (2,) or not known_sizes[0] <= 0 <= known_sizes[1]:
            parameters.refuse("known_sizes", known_sizes, "a range that holds zero")
        object.__setattr__(self, "_known_sizes", tuple(map(float, known_sizes)))
        merged = _merge(sizes[jumps], rates[jumps])
        for name, array in zip(("_atoms", "_masses"), merged, strict=True):
            # An array over bytes cannot be made writeable again.
            object.__setattr__(self, name, np.frombuffer(array.tobytes()))

    @property
    def atoms(self) -> Array:
        """The jump sizes in increasing order, read-only."""
        return self._atoms

    @property
    def masses(self) -> Array:
        """The rate of jumps of each size, read-only."""
        return self._masses

    @property
    def min_jump(self) -> float:
        """The size below which jumps were not counted, or zero."""
        return self._min_jump

    @property
    def known_sizes(self) -> tuple[float, float]:
        """The range outside which only the number of jumps is known."""
        return self._known_sizes

    @property
    def total_mass(self) -> float:
        """The rate of jumps of any size."""
        return float(self._masses.sum())

    def cdf(self, x: ArrayLike) -> Any:
        """Return the probability that one jump is at most x.

        Parameters
        ----------
        x : float or array-like
            Jump sizes.

        Returns
        -------
        float or ndarray
            Probabilities in the shape of x; zeros if the measure has no mass.

        Examples
        --------
        >>> from skdecompound import LevyMeasure
        >>> LevyMeasure([1, 2], [1.5, 0.5]).cdf([0, 1, 2])
        array([0.  , 0.75, 1.  ])
        """
        below = np.append(0.0, np.cumsum(self._masses))
        return self._looked_up(below / (below[-1] or 1.0), x)

    def sf(self, x: ArrayLike) -> Any:
        """Return the probability that one jump is above x.

        Examples
        --------
        >>> from skdecompound import LevyMeasure
        >>> LevyMeasure([1, 2], [1.5, 0.5]).sf([0, 1, 2])
        array([1.  , 0.25, 0.  ])
        """
        # Summed from the far end, so that a thin tail keeps its digits.
        above = np.append(np.cumsum(self._masses[::-1])[::-1], 0.0)
        return self._looked_up(above / (above[0] or 1.0), x)

    def rate_beyond(self, x: ArrayLike) -> Any:
        """Return the rate of jumps above x, or below x if it is negative.

        Totals without zeros tell this for large sizes, even though they can't tell
        the rate of all jumps.

        Parameters
        ----------
        x : float or array-like
            Jump sizes. A jump of exactly that size does not count.

        Returns
        -------
        float or ndarray
            Jumps per unit of time, in the shape of x.

        Warns
        -----
        ReliabilityWarning
            If a size is nearer to zero than `min_jump`, or outside `known_sizes`.

        Examples
        --------
        >>> from skdecompound import LevyMeasure
        >>> LevyMeasure([-3, 1, 2], [0.1, 1.5, 0.5]).rate_beyond([-2, 0, 1])
        array([0.1, 2. , 0.5])
        """
        points, mirrored = as_numbers(x, "x"), LevyMeasure(-self._atoms, self._masses)
        if np.any(np.abs(points) < self._min_jump * (1 - SAME_SIZE)):
            warn(
                f"Jumps below min_jump_={self._min_jump:.4g} count as drift and noise, "
                "so for a smaller size this is only the rate beyond that one. Ask for "
                "larger sizes, or fit again with a lower min_jump."
            )
        check_known(self._known_sizes, points)
        shares = np.where(points < 0, mirrored.sf(-points), self.sf(points))
        return self.total_mass * shares[()]

    def _looked_up(self, values: Array, x: ArrayLike) -> Any:
        points = as_numbers(x, "x")
        reached = self._atoms - SAME_SIZE * np.abs(self._atoms)
        found = values[np.searchsorted(reached, points, side="right")]
        return np.where(np.isnan(points), np.nan, found)[()]

    def _one_jump(self) -> tuple[Array, Array]:
        if not self.total_mass:
            raise ValueError(
                "This measure has no mass, so there is no jump to describe. Check "
                "total_mass first."
            )
        used = self._masses > 0
        return self._atoms[used], self._masses[used] / self.total_mass

    def mean(self) -> float:
        """Return the mean of one jump.

        Examples
        --------
        >>> from skdecompound import LevyMeasure
        >>> measure = LevyMeasure([1, 2], [1.5, 0.5])
        >>> measure.mean(), measure.var(), float(measure.ppf(0.8))
        (1.25, 0.1875, 2.0)
        """
        check_known(self._known_sizes)
        return float(np.dot(*self._one_jump()))

    def var(self) -> float:
        """Return the variance of one jump."""
        sizes, shares = self._one_jump()
        return float(shares @ (sizes - self.mean()) ** 2)

    def ppf(self, q: ArrayLike) -> Any:
        """Return one jump's quantile: the least size with ``cdf(size) >= q``."""
        levels, (sizes, shares) = parameters.levels_or_nan("q", q), self._one_jump()
        position = shares.cumsum()[:-1].searchsorted(levels * (1 - _ROUNDING))
        cases = [np.isnan(levels), levels == 1]
        check_known(self._known_sizes, sizes[position])
        return np.select(cases, [np.nan, sizes[-1]], sizes[position])[()]

    def rvs(
        self, size: int | tuple[int, ...] | None = None, random_state: Seed = None
    ) -> Any:
        """Draw jumps: one if size is None, otherwise an array of that shape."""
        sizes, shares = self._one_jump()
        return parameters.random_generator(random_state).choice(sizes, size, p=shares)

    def layer(self, attachment: float, limit: float = np.inf) -> "LevyMeasure":
        """Return the measure of ``min(max(jump - attachment, 0), limit)``.

        Parameters
        ----------
        attachment : float
            The part of each jump that the cover does not pay.
        limit : float, default=inf
            The most that it pays for one jump.

        Returns
        -------
        LevyMeasure
            The payments. Jumps that pay nothing are left out, so its rate is lower.

        Examples
        --------
        The net premium of 5 in excess of 2, for ten units of time:

        >>> from skdecompound import IncrementDistribution, LevyMeasure
        >>> cover = LevyMeasure([1, 4, 20], [1, 0.5, 0.1]).layer(2, limit=5)
        >>> IncrementDistribution(cover, horizon=10).mean()
        15.0
        """
        start = parameters.non_negative_number("attachment", attachment)
        most = parameters.limit_or_none("limit", limit)
        check_known(self._known_sizes, start + most)
        paid = self._atoms > start * (1 + SAME_SIZE)
        return LevyMeasure(
            np.minimum(self._atoms[paid] - start, most), self._masses[paid]
        )

    def total_variation(self, other: "LevyMeasure") -> float:
        """Return half the summed absolute difference of the masses.

        Parameters
        ----------
        other : LevyMeasure
            A measure on any atoms.

        Returns
        -------
        float
            The distance, in jumps per unit of time.

        Examples
        --------
        >>> from skdecompound import LevyMeasure
        >>> LevyMeasure([1], [1.0]).total_variation(LevyMeasure([1, 2], [0.5, 0.25]))
        0.375
        """
        if not isinstance(other, LevyMeasure):
            raise TypeError(
                f"other must be a LevyMeasure, got {type(other).__name__}. For a "
                "fitted estimator, pass its levy_measure_."
            )
        _, difference = _merge(
            np.append(self._atoms, other._atoms),
            np.append(self._masses, -other._masses),
        )
        return float(np.abs(difference).sum() / 2)

    def to_frame(self) -> pd.DataFrame:
        """Return the measure as a table.

        Returns
        -------
        DataFrame
            One row for each atom, with the columns ``size``, ``mass`` and
            ``probability`` (the share of all jumps).

        Examples
        --------
        >>> from skdecompound import LevyMeasure
        >>> LevyMeasure([3], [0.5]).to_frame()
           size  mass  probability
        0   3.0   0.5          1.0
        """
        shares = self._masses / (self.total_mass or 1.0)
        return pd.DataFrame(
            {"size": self._atoms, "mass": self._masses, "probability": shares}
        )

    @classmethod
    def from_frame(cls, frame: Any) -> "LevyMeasure":
        """Build a measure from a table such as `to_frame` returns.

        Parameters
        ----------
        frame : DataFrame
            A table with the columns ``size`` and ``mass``. Others are ignored.

        Returns
        -------
        LevyMeasure
            The measure.

        Examples
        --------
        >>> from skdecompound import LevyMeasure
        >>> measure = LevyMeasure([1, 2], [1.5, 0.5])
        >>> LevyMeasure.from_frame(measure.to_frame()) == measure
        True
        """
        found = list(getattr(frame, "columns", []))
        columns = {str(name).strip().lower(): name for name in found}
        if not {"size", "mass"} <= set(columns):
            raise ValueError(
                f"frame must be a DataFrame with the columns 'size' and 'mass'; found "
                f"{found}. Rename them, or check the separator and header row it "
                "was read with."
            )
        return cls(
            as_vector(frame[columns["size"]], "The column 'size'"),
            as_vector(frame[columns["mass"]], "The column 'mass'"),
        )

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A LevyMeasure is immutable. Build a new one.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def _constructor_arguments(self) -> tuple[Any, ...]:
        return self._atoms, self._masses, self._min_jump, self._known_sizes

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, LevyMeasure):
            return NotImplemented
        same_atoms = np.array_equal(self._atoms, other._atoms)
        return same_atoms and np.array_equal(self._masses, other._masses)

    def __hash__(self) -> int:
        return hash((self._atoms.tobytes(), self._masses.tobytes()))

    def __repr__(self) -> str:
        return (
            f"<LevyMeasure: total mass {self.total_mass:.4g} on "
            f"{np.count_nonzero(self._masses)} of {len(self._atoms)} atoms>"
        )


def _merge(atoms: Array, masses: Array) -> tuple[Array, Array]:
    """Join equal sizes at the least of them, so that the masses don't move atoms."""
    table = Table.in_order(atoms, masses)
    unweighted = table._replace(weights=np.ones(len(atoms)))
    return unweighted.merged(SAME_SIZE).values, table.merged(SAME_SIZE).weights
