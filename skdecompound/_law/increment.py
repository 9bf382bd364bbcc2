"""The law of the total over a time span, with scipy's method names.

The jumps and the drift give a table of sorted totals x_i with probabilities p_i, both
of shape (n_totals,). A Brownian part of deviation sigma makes the law continuous:

    F(x) = sum_i p_i * Phi((x - x_i) / sigma).

Results have the shape of the totals or levels asked for.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats
from scipy.optimize import elementwise

from skdecompound._compat.distributions import distribution_in_present_format
from skdecompound._engine.mixture import Mixture
from skdecompound._engine.table import total_law
from skdecompound._law.fitted import FittedLaw
from skdecompound._law.measure import ALL_SIZES, LevyMeasure, check_known
from skdecompound._law.unseen import Unseen
from skdecompound._utils import parameters
from skdecompound._utils.columns import as_numbers
from skdecompound._utils.doubts import warn
from skdecompound._utils.limits import ENTRIES_AT_ONCE, MAX_JUMPS
from skdecompound._utils.pickling import PickledByPublicName
from skdecompound._utils.typing import TINY, Array, Seed

_NORMAL_REACH = 40.0  # deviations, beyond which a normal tail underflows to zero
_TOLERANCE = 1e-11  # of a quantile, in deviations
_ROUNDING = 1e-12  # relative, of a total and of a sum of probabilities


class IncrementDistribution(PickledByPublicName):
    """The law of the total over a time span, as `increment_distribution` returns it.

    It is computed, not simulated. Without a Brownian part it is discrete, on the sums
    of the measure's atoms. Tail probabilities keep their leading digits down to about
    1e-30; far beyond, they are zero and their logarithms minus infinity. As in scipy,
    the answer at NaN is NaN. It takes the measure as given: `inference.forecast` adds
    its error, and jumps larger than any seen.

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
    >>> year.interval(0.9) == (year.ppf(0.05), year.ppf(0.95))
    True
    >>> round(float(year.stop_loss(250)), 2), round(float(year.pmf(219)), 3)
    (1.26, 0.017)
    >>> round(year.moment(2)), round(float(year.logsf(500)), 1)
    (48508, -39.7)
    """

    # The attributes that `_adopt` sets are a stored format. Jumps and drift add up to
    # `_totals`, with the probabilities `_law`; `_noise` is the Brownian deviation.

    _unseen: Unseen | None = None  # set where the measure was fitted to a sample
    _known_sizes = ALL_SIZES  # the measure's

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
        check_horizon(measure.total_mass, horizon)
        shift = parameters.finite_number("drift", drift) * horizon
        noise = parameters.non_negative_number("sigma", sigma) * horizon**0.5
        atoms, masses = measure.atoms, measure.masses * horizon
        self._known_sizes = measure.known_sizes
        cumulants = Mixture(atoms, masses[None], np.ones(1)).cumulants()
        cumulants[:2] = atoms @ masses, atoms**2 @ masses
        self._adopt(
            *total_law(atoms, masses), cumulants, atoms[masses > 0], shift, noise
        )

    def _adopt(
        self,
        totals: Array,
        law: Array,
        cumulants: Array,
        atoms: Array,
        shift: float,
        noise: float,
    ) -> None:
        """Take the jumps' part of the law, and add the drift's and Brownian parts."""
        self._shift, self._noise, self._atoms = shift, noise, np.sort(atoms)
        self._cumulants = cumulants + np.array([shift, noise**2, 0, 0])
        self._ends = tuple(
            side * np.inf if noise or np.any(side * atoms > 0) else shift
            for side in (-1, 1)
        )
        self._totals, self._law = totals + shift, law / law.sum()
        self._slack = _ROUNDING * (np.abs(totals) + abs(shift))
        # Each tail is summed from its own end, where the terms are smallest.
        below = np.append(0.0, self._law.cumsum())
        above = np.append(self._law[::-1].cumsum()[::-1], 0.0)
        self._below = np.where(below < 0.5, below, 1 - above)
        self._above = np.where(below < 0.5, 1 - below, above)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_unseen": self._unseen and self._unseen._asdict()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = distribution_in_present_format(state)
        unseen = state.get("_unseen")
        vars(self).update(state, _unseen=unseen and Unseen(**unseen))

    def _check_known(self, totals: ArrayLike = ALL_SIZES) -> None:
        check_known(self._known_sizes, np.subtract(totals, self._shift))

    def _cumulant(self, order: int) -> float:
        self._check_known()
        return float(self._cumulants[order - 1])

    def mean(self) -> float:
        """Return the mean."""
        return self._cumulant(1)

    def var(self) -> float:
        """Return the variance."""
        return self._cumulant(2)

    def std(self) -> float:
        """Return the standard deviation."""
        return float(self.var() ** 0.5)

    def median(self) -> float:
        """Return the median."""
        return float(self.ppf(0.5))

    def stats(self, moments: str = "mv") -> Any:
        """Return any of the mean, variance, skewness and excess kurtosis: "mvsk"."""
        if not (isinstance(moments, str) and moments and set(moments) <= set("mvsk")):
            parameters.refuse("moments", moments, "made of the letters in 'mvsk'")
        found = []
        for order in (1 + i for i, letter in enumerate("mvsk") if letter in moments):
            value, variance = self._cumulant(order), float(self._cumulants[1])
            if order > 2 and np.isfinite(value):
                value = value / variance ** (order / 2) if variance else np.nan
            found.append(value)
        return found[0] if len(found) == 1 else tuple(found)

    def moment(self, order: int) -> float:
        """Return the mean of the total to this power: a moment about zero."""
        self._check_known()
        return self._moment(parameters.whole_number("order", order, 0))

    def _moment(self, order: int) -> float:
        if order <= len(self._cumulants):
            moments = [1.0]
            # m[n + 1] = sum_k C(n, k) * cumulant[k + 1] * m[n - k]
            for n in range(order):
                terms = special.comb(n, range(n + 1)) * self._cumulants[: n + 1]
                moments.append(float(terms @ moments[::-1]))
            return moments[-1]
        powers = range(0, order + 1, 2) if self._noise else [0]
        return float(
            sum(
                special.comb(order, k)
                * (stats.norm.moment(k) * self._noise**k)
                * (self._law @ self._totals ** (order - k))
                for k in powers
            )
        )

    def support(self) -> tuple[float, float]:
        """Return the least and the greatest possible total."""
        return float(self._ends[0]), float(self._ends[1])

    def interval(self, confidence: ArrayLike) -> tuple[Any, Any]:
        """Return the quantiles that hold this probability between equal tails."""
        tail = (1 - parameters.levels_or_nan("confidence", confidence)) / 2
        return self.ppf(tail), self.ppf(1 - tail)

    def pmf(self, x: ArrayLike) -> Any:
        """Return the probability of a total of exactly x: zero under Brownian noise."""
        asked = as_numbers(x, "x")
        at = np.searchsorted(self._totals - self._slack, asked, side="right") - 1
        is_total = np.abs(asked - self._totals[at]) <= self._slack[at]
        chances = self._law[at] * (is_total & (not self._noise))
        return np.where(np.isnan(asked), np.nan, chances)[()]

    def pdf(self, x: ArrayLike) -> Any:
        """Return the density of the total.

        Without a Brownian part, the atoms are taken to stand for a density: each total
        is spread as far as they lie apart, and that of no jump is left to `pmf`.
        """
        asked = as_numbers(x, "x")
        if self._noise:
            return self._noisy.pdf(asked)[()]
        totals, sizes = self._totals - self._shift, asked - self._shift
        return _spread_density(totals, self._law, self._atoms, sizes)[()]

    def cdf(self, x: ArrayLike) -> Any:
        """Return the probability of a total of at most x."""
        self._check_known(asked := as_numbers(x, "x"))
        return self._tail(asked, upper=False)[()]

    def sf(self, x: ArrayLike) -> Any:
        """Return the probability of a total above x."""
        self._check_known(asked := as_numbers(x, "x"))
        return self._tail(asked, upper=True)[()]

    def logpmf(self, x: ArrayLike) -> Any:
        """Return the logarithm of `pmf`."""
        return _log(self.pmf(x))

    def logpdf(self, x: ArrayLike) -> Any:
        """Return the logarithm of `pdf`."""
        if self._noise:
            return self._noisy.logpdf(as_numbers(x, "x"))[()]
        return _log(self.pdf(x))

    def logcdf(self, x: ArrayLike) -> Any:
        """Return the logarithm of `cdf`, which keeps its digits near zero too."""
        return self._log_tail(as_numbers(x, "x"), upper=False)[()]

    def logsf(self, x: ArrayLike) -> Any:
        """Return the logarithm of `sf`, which keeps its digits near zero too."""
        return self._log_tail(as_numbers(x, "x"), upper=True)[()]

    def ppf(self, q: ArrayLike) -> Any:
        """Return the quantile: the least x with ``cdf(x) >= q``."""
        levels = parameters.levels_or_nan("q", q)
        quantiles = self._quantile(levels, 1 - levels, from_above=False)
        self._check_quantiles(quantiles, levels, 1 - levels)
        return quantiles[()]

    def isf(self, q: ArrayLike) -> Any:
        """Return the least x with ``sf(x) <= q``, for tails too thin for `ppf`."""
        levels = parameters.levels_or_nan("q", q)
        quantiles = self._quantile(1 - levels, levels, from_above=True)
        self._check_quantiles(quantiles, 1 - levels, levels)
        return quantiles[()]

    def expected_shortfall(self, q: ArrayLike) -> Any:
        """Return the mean of the quantiles above level q, as for a loss."""
        levels = parameters.levels_or_nan("q", q)
        quantiles = self._quantile(levels, 1 - levels, from_above=False)
        inner = (levels > 0) & (levels < 1)
        shortfalls = np.where(levels == 0, self._cumulants[0], quantiles)
        shortfalls[inner] += self._stop_loss(quantiles[inner]) / (1 - levels[inner])
        return shortfalls[()]

    def stop_loss(self, d: ArrayLike) -> Any:
        """Return the mean of ``max(total - d, 0)``: a stop-loss cover's net premium."""
        return self._stop_loss(as_numbers(d, "d").astype(float))[()]

    def rvs(
        self, size: int | tuple[int, ...] | None = None, random_state: Seed = None
    ) -> Any:
        """Draw totals: one if size is None, otherwise an array of that shape."""
        rng = parameters.random_generator(random_state)
        self._check_known()
        draws = rng.choice(self._totals, size, p=self._law)
        return draws + self._noise * rng.standard_normal(size)

    def _stop_loss(self, thresholds: Array) -> Array:
        self._check_known()
        excesses = self._excesses(thresholds)
        if self._unseen and self._unseen.adds_to(excesses, thresholds, self._excesses):
            warn(self._unseen.doubt("shortfall"))
        return excesses

    def _check_quantiles(self, quantiles: Array, below: Array, above: Array) -> None:
        self._check_known(quantiles[np.isfinite(quantiles)])
        if self._unseen and self._unseen.moves(quantiles, below, above, self._tail):
            warn(self._unseen.doubt("quantile"))

    def _excesses(self, thresholds: Array) -> Array:
        if self._noise:
            return self._noisy.stop_loss(thresholds)
        x = thresholds.clip(max=self._totals[-1])
        # The integral of the survival function, summed from the far end.
        steps = np.diff(self._totals) * self._above[1:-1]
        integrals = np.append(steps[::-1].cumsum()[::-1], 0.0)
        at = self._totals.searchsorted(x).clip(max=len(integrals) - 1)
        return np.asarray(integrals[at] + (self._totals[at] - x) * self._above[at])

    @property
    def _noisy(self) -> "_NormalMixture":
        return _NormalMixture(self._totals, self._law, self._noise)

    def _tail(self, x: Array, upper: bool) -> Array:
        if not self._noise:
            position = np.searchsorted(self._totals - self._slack, x, side="right")
            values = (self._above if upper else self._below)[position]
            return np.where(np.isnan(x), np.nan, values)
        return self._noisy.tail(x, upper)

    def _log_tail(self, x: Array, upper: bool) -> Array:
        self._check_known(x)
        other = self._tail(x, not upper)
        own = (
            self._noisy.log_tail(x, upper)
            if self._noise
            else _log(self._tail(x, upper))
        )
        return np.where(other < 0.5, special.log1p(-other), own)

    def _quantile(self, below: Array, above: Array, from_above: bool) -> Array:
        is_nan = np.isnan(below)
        below, above = np.nan_to_num(below, nan=0.5), np.nan_to_num(above, nan=0.5)
        if self._noise:
            quantiles, upper = np.empty(below.shape), above < below
            quantiles[upper] = self._noisy.quantile(above[upper], upper=True)
            quantiles[~upper] = self._noisy.quantile(below[~upper], upper=False)
        elif from_above:
            quantiles = self._totals[
                np.searchsorted(-self._above[1:], -above * (1 + _ROUNDING))
            ]
        else:
            slack = _ROUNDING * np.minimum(below, above)
            quantiles = self._totals[np.searchsorted(self._below[1:], below - slack)]
        cases = [is_nan, below == 0, above == 0]
        return np.select(cases, [np.nan, *self._ends], quantiles)

    def __repr__(self) -> str:
        mean, variance = self._cumulants[:2]
        return f"<{type(self).__name__}: mean {mean:.4g}, std {variance**0.5:.4g}>"


def fitted_distribution(law: FittedLaw, horizon: float) -> IncrementDistribution:
    """Return the law under a fit, which warns where unseen jumps would matter."""
    distribution = IncrementDistribution(
        law.measure(), horizon, drift=law.drift, sigma=law.sigma
    )
    if not law.has_family and law.known_sizes == ALL_SIZES:
        distribution._unseen = Unseen.of(law, horizon)
    return distribution


def _log(probabilities: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.log(probabilities)


def check_horizon(rate: float, horizon: float) -> None:
    if rate * horizon > MAX_JUMPS:
        parameters.refuse("horizon", horizon, f"short enough for {MAX_JUMPS:g} jumps")


class _NormalMixture(NamedTuple):
    """The table of totals, plus normal noise."""

    totals: Array
    probabilities: Array
    sigma: float

    def _reduced(self, x: Array, function: Callable[[Array], Array]) -> Array:
        """Apply a function to the scores z, of shape (n_points, n_totals), by rows."""
        n_blocks = 1 + x.size * len(self.totals) // ENTRIES_AT_ONCE
        with np.errstate(over="ignore", divide="ignore"):
            values = [
                function((block[:, None] - self.totals) / self.sigma)
                for block in np.array_split(x.ravel(), n_blocks)
            ]
        return np.concatenate(values).reshape(x.shape)

    def _mean(self, x: Array, kernel: Callable[[Array], Array]) -> Array:
        return self._reduced(x, lambda z: kernel(z) @ self.probabilities)

    def _log_mean(self, x: Array, log_kernel: Callable[[Array], Array]) -> Array:
        return self._reduced(
            x,
            lambda z: special.logsumexp(log_kernel(z) + np.log(self.probabilities), 1),
        )

    def pdf(self, x: Array) -> Array:
        return self._mean(x, stats.norm.pdf) / self.sigma

    def logpdf(self, x: Array) -> Array:
        return self._log_mean(x, stats.norm.logpdf) - np.log(self.sigma)

    def tail(self, x: Array, upper: bool) -> Array:
        return self._mean(x, lambda z: special.ndtr(-z if upper else z)).clip(0, 1)

    def log_tail(self, x: Array, upper: bool) -> Array:
        return self._log_mean(x, lambda z: special.log_ndtr(-z if upper else z))

    def stop_loss(self, thresholds: Array) -> Array:
        """Return E[max(total - d, 0)]; a standard normal has phi(z) - z * Phi(-z)."""
        x = thresholds.clip(max=self.totals[-1] + _NORMAL_REACH * self.sigma)
        return self.sigma * self._mean(
            x, lambda z: stats.norm.pdf(z) - z * special.ndtr(-z)
        )

    def quantile(self, levels: Array, upper: bool) -> Array:
        """Return the x at which that tail has these probabilities."""

        def scores(probabilities: Array) -> Array:
            # Normal scores are nearly linear in x, so few steps are needed.
            return special.ndtri(probabilities.clip(TINY, np.nextafter(1, 0)))

        reach = _NORMAL_REACH * self.sigma
        return elementwise.find_root(
            lambda x, target: scores(self.tail(x, upper)) - target,
            (self.totals[0] - reach, self.totals[-1] + reach),
            args=(scores(levels),),
            tolerances={"xatol": _TOLERANCE * self.sigma, "fatol": _TOLERANCE},
        ).x


def _spread_density(
    totals: Array, probabilities: Array, atoms: Array, x: Array
) -> Array:
    """Return the density of the non-zero totals, under a triangular kernel.

    f(x) = sum_i p_i * max(1 - |x_i - x| / h, 0) / h, where h is the gap around x
    between the measure's atoms, or between the totals if that is wider.
    """
    density, sizes = np.where(np.isnan(x), np.nan, 0.0), np.union1d(atoms, 0.0)
    if not len(atoms):
        return density
    probabilities, widths = probabilities * (totals != 0), np.zeros(x.shape)
    for ordered in sizes, totals:
        if len(ordered) > 1:
            at = ordered.searchsorted(x).clip(1, len(ordered) - 1)
            widths = np.maximum(widths, ordered[at] - ordered[at - 1])
    signs = np.sign(x)
    possible = np.isfinite(x) & ((signs * atoms[0] >= 0) | (signs * atoms[-1] >= 0))
    for i in map(tuple, np.argwhere(possible)):
        # Beside zero, the first total's height holds.
        centre = x[i]
        if (nearest := sizes[sizes * signs[i] > 0]).size:
            centre = np.sign(centre) * max(abs(centre), np.abs(nearest).min())
        near = slice(*totals.searchsorted([centre - widths[i], centre + widths[i]]))
        heights = 1 - np.abs(totals[near] - centre) / widths[i]
        density[i] = heights @ probabilities[near] / widths[i]
    return density
