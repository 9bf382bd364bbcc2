"""The law of the total over a time span, with scipy's method names."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats
from scipy.optimize import elementwise

from skdecompound._inputs import parameters
from skdecompound._inputs.columns import as_numbers
from skdecompound._law.whole import total_law
from skdecompound._measure import SAME_SIZE, LevyMeasure
from skdecompound._pickling import PickledByPublicName
from skdecompound._typing import Array, Seed

_MAX_JUMPS = 1e9


class IncrementDistribution(PickledByPublicName):
    """The law of the total over a time span, as `increment_distribution` returns it.

    It is computed, not simulated. Without a Brownian part it is discrete, on the sums
    of the measure's atoms. Tail probabilities keep their leading digits down to about
    1e-30. It takes the measure as given: use `inference.bootstrap` for its error.

    Parameters
    ----------
    measure : LevyMeasure
        The jumps, per unit of time.
    horizon : float, default=1.0
        The time span.
    drift : float, default=0.0
        Steady change per unit of time.
    sigma : float, default=0.0
        Standard deviation of the Brownian part over one unit of time.

    Examples
    --------
    >>> from skdecompound import IncrementDistribution, LevyMeasure
    >>> year = IncrementDistribution(LevyMeasure([1, 10], [0.5, 0.01]), horizon=365)
    >>> year.mean(), round(year.var()), round(year.std(), 1)
    (219.0, 548, 23.4)
    >>> float(year.ppf(0.995)), float(year.isf(0.005))
    (286.0, 286.0)
    >>> round(float(year.expected_shortfall(0.995)), 1)
    295.2
    >>> year.cdf([200, 250]).round(2), year.sf([200, 250]).round(2)
    (array([0.22, 0.91]), array([0.78, 0.09]))
    >>> year.rvs(size=3, random_state=0).shape
    (3,)
    """

    def __init__(
        self,
        measure: LevyMeasure,
        horizon: float = 1.0,
        *,
        drift: float = 0.0,
        sigma: float = 0.0,
    ) -> None:
        if not isinstance(measure, LevyMeasure):
            parameters.refuse("measure", measure, "a LevyMeasure")
        horizon = parameters.positive_number("horizon", horizon)
        if measure.total_mass * horizon > _MAX_JUMPS:
            parameters.refuse(
                "horizon", horizon, f"short enough for {_MAX_JUMPS:g} jumps"
            )
        self._shift = parameters.finite_number("drift", drift) * horizon
        self._noise = parameters.non_negative_number("sigma", sigma) * horizon**0.5
        atoms, masses = measure.atoms, measure.masses * horizon
        self._mean = float(self._shift + atoms @ masses)
        self._variance = float(self._noise**2 + atoms**2 @ masses)
        self._ends = tuple(
            side * np.inf
            if self._noise or masses[side * atoms > 0].any()
            else self._shift
            for side in (-1, 1)
        )
        totals, law = total_law(atoms, masses)
        self._totals, self._law = totals + self._shift, law / law.sum()
        self._slack = SAME_SIZE * 1e-3 * (np.abs(totals) + abs(self._shift))
        # Each tail is summed from its own end, where the terms are smallest.
        below = np.append(0.0, self._law.cumsum())
        above = np.append(self._law[::-1].cumsum()[::-1], 0.0)
        self._below = np.where(below < 0.5, below, 1 - above)
        self._above = np.where(below < 0.5, 1 - below, above)

    def mean(self) -> float:
        """Return the mean."""
        return self._mean

    def var(self) -> float:
        """Return the variance."""
        return self._variance

    def std(self) -> float:
        """Return the standard deviation."""
        return float(self._variance**0.5)

    def cdf(self, x: ArrayLike) -> Any:
        """Return the probability of a total of at most x."""
        return self._tail(as_numbers(x, "x"), upper=False)[()]

    def sf(self, x: ArrayLike) -> Any:
        """Return the probability of a total above x."""
        return self._tail(as_numbers(x, "x"), upper=True)[()]

    def ppf(self, q: ArrayLike) -> Any:
        """Return the quantile: the least x with ``cdf(x) >= q``."""
        levels = _levels(q)
        return self._quantile(levels, 1 - levels, from_above=False)[()]

    def isf(self, q: ArrayLike) -> Any:
        """Return the least x with ``sf(x) <= q``, for tails too thin for `ppf`."""
        levels = _levels(q)
        return self._quantile(1 - levels, levels, from_above=True)[()]

    def expected_shortfall(self, q: ArrayLike) -> Any:
        """Return the mean of the quantiles above level q, as for a loss."""
        levels = _levels(q)
        shortfalls = np.array(self.ppf(levels))
        for position, level in np.ndenumerate(levels):
            if level == 0:
                shortfalls[position] = self._mean
            elif level < 1:
                shortfalls[position] += self._excess(float(shortfalls[position])) / (
                    1 - level
                )
        return shortfalls[()]

    def rvs(
        self, size: int | tuple[int, ...] | None = None, random_state: Seed = None
    ) -> Any:
        """Draw totals: one if size is None, otherwise an array of that shape."""
        rng = parameters.random_generator(random_state)
        draws = rng.choice(self._totals, size, p=self._law)
        return draws + self._noise * rng.standard_normal(size)

    def _excess(self, threshold: float) -> float:
        gaps = self._totals - threshold
        if not self._noise:
            return float(self._law @ gaps.clip(0))
        z = gaps / self._noise
        return float(
            self._law @ (gaps * special.ndtr(z) + self._noise * stats.norm.pdf(z))
        )

    def _tail(self, x: Array, upper: bool) -> Array:
        if not self._noise:
            position = np.searchsorted(self._totals - self._slack, x, side="right")
            values = (self._above if upper else self._below)[position]
            return np.where(np.isnan(x), np.nan, values)
        scale = -self._noise if upper else self._noise
        chunks = np.array_split(x.ravel(), 1 + x.size * len(self._law) // 2**20)
        tails = [
            special.ndtr((c[:, None] - self._totals) / scale) @ self._law
            for c in chunks
        ]
        return np.concatenate(tails).reshape(x.shape).clip(0, 1)

    def _quantile(self, below: Array, above: Array, from_above: bool) -> Array:
        if self._noise:
            quantiles, upper = np.empty(below.shape), above < below
            quantiles[upper] = self._invert(above[upper], upper=True)
            quantiles[~upper] = self._invert(below[~upper], upper=False)
        elif from_above:
            quantiles = self._totals[
                np.searchsorted(-self._above[1:], -above * (1 + 1e-12))
            ]
        else:
            slack = 1e-12 * np.minimum(below, above)
            quantiles = self._totals[np.searchsorted(self._below[1:], below - slack)]
        return np.select([below == 0, above == 0], self._ends, quantiles)

    def _invert(self, levels: Array, upper: bool) -> Array:
        def scores(probabilities: Array) -> Array:
            # Normal scores are nearly linear in x, so few steps are needed.
            return special.ndtri(probabilities.clip(1e-300, 1 - 1e-16))

        bracket = self._totals[[0, -1]] + np.array([-40, 40]) * self._noise
        return elementwise.find_root(
            lambda x, target: scores(self._tail(x, upper)) - target,
            tuple(bracket),
            args=(scores(levels),),
            tolerances={"xatol": 1e-11 * self._noise, "fatol": 1e-12},
        ).x

    def __repr__(self) -> str:
        return f"<IncrementDistribution: mean {self._mean:.4g}, std {self.std():.4g}>"


def _levels(q: ArrayLike) -> Array:
    levels = as_numbers(q, "q").astype(float)
    if not np.all((levels >= 0) & (levels <= 1)):
        parameters.refuse("q", q, "between 0 and 1, such as 0.995 for 99.5%")
    return levels
