"""The factor exp(c_t) on every entity's rate in period t, and what is known of it.

The log factor is a Gaussian process of three parts, c_t = B_t @ beta + l_t + e_t:

    seasons   B_t has the sines and cosines of each season's harmonics; those of the
              k-th have independent coefficients of variance size * decay**(k - 1)
    level     l_t has the variance v and the correlation exp(-|t - s| / memory)
    shock     e_t is new in each period

All rows of a period are summed up in two numbers of events (`fit.readings`): O_t is
observed, and has the mean and variance m_t = E_t * exp(c_t). Around the mode of c, that
is a normal reading z_t = c_t + (O_t - m_t) / m_t of the variance 1 / m_t. So

    z = B @ beta + l + white noise of the variance D = shock**2 + excess + 1 / m.

The excess is zero but in a freak period, such as a day on which all shops were shut.
That period's shock then takes it all, and teaches the other parts next to nothing. If
the user allows no shock, the excess is an error of the reading, and no part of c.

The level's precision matrix Q is tridiagonal, and so is A = Q + 1 / D. With k columns
in B, all that follows takes O(n_periods * k**2):

    N = D + inv(Q),    inv(N) @ x = (x - inv(A) @ (x / D)) / D,
    beta | z ~ normal, of precision inv(prior) + B' inv(N) B,
    l | beta, z ~ normal, of mean inv(A) @ ((z - B @ beta) / D) and covariance inv(A).
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special

from skdecompound._utils.typing import TINY, Array

_MOST_HARMONICS = 26  # a budget of time; it resolves single weeks of a year
MOST_PRECISION = 1e6  # of a reading: totals may follow a season exactly
# Of c. Its 95% band then spans a factor of 2500. Days that never had a jump get a wider
# normal law, but only because nothing bounds them from below.
MOST_VARIANCE = 4.0
_NO_VARIANCE = 1e-14  # stands for zero in a divisor


class Process(NamedTuple):
    """The prior of c. ``sizes``, ``level`` and ``shock`` are variances."""

    level: float = 0.0
    memory: float = 1.0
    shock: float = 0.0
    seasons: tuple[float, ...] = ()
    sizes: tuple[float, ...] = ()
    decays: tuple[float, ...] = ()

    def waves(self, periods: Array) -> Array:
        """Return B, of the shape (n_periods, k)."""
        cycles = [_harmonics(length) / length for length in self.seasons]
        angles = 2 * np.pi * np.outer(periods, np.concatenate([[], *cycles]))
        return np.hstack([np.cos(angles), np.sin(angles)])

    def deviations(self) -> Array:
        """Return the prior deviation of each entry of beta."""
        parts = zip(self.seasons, self.sizes, self.decays, strict=True)
        variances = [size * decay ** (_harmonics(n) - 1) for n, size, decay in parts]
        return np.sqrt(np.concatenate([[], *variances, *variances]))


def _harmonics(length: float) -> Array:
    return np.arange(1, min(length // 2, _MOST_HARMONICS) + 1)


class Smoother:
    """The algebra of A and N, for the level at sorted periods and the weights 1 / D."""

    def __init__(self, process: Process, periods: Array, weights: Array) -> None:
        slopes = np.exp(-np.diff(periods, prepend=-np.inf) / process.memory)
        steps = (process.level + _NO_VARIANCE) * (1 - slopes**2)
        self.weights, self.log_det_q = weights, -np.log(steps).sum()
        self.bands = np.array([-slopes / steps, 1 / steps + weights])
        self.bands[1, :-1] += (slopes**2 / steps)[1:]
        self.root = linalg.cholesky_banded(self.bands, check_finite=False)

    def rests(self, columns: Array) -> Array:
        """Return what the level leaves of each column: D * inv(N) @ columns."""
        weighted, root = self.weights[:, None] * columns, (self.root, False)
        return columns - linalg.cho_solve_banded(root, weighted, check_finite=False)

    def variances(self) -> Array:
        """Return the diagonal of inv(A), from the pivots of A taken from both ends."""
        beside, diagonal = self.bands[:, ::-1]
        backward = linalg.cholesky_banded([np.roll(beside, 1), diagonal])[1, ::-1]
        return 1 / (self.root[1] ** 2 + backward**2 - self.bands[1])

    def covariance(self, places: Array) -> Array:
        """Return a part of inv(A). Each level is a multiple of the next, plus noise."""
        slopes = -self.root[0, 1:] / self.root[1, :-1]
        logs = np.append(0, np.log(slopes + TINY).cumsum())[places]
        of_later = self.variances()[np.maximum.outer(places, places)]
        return of_later * np.exp(-np.abs(logs - logs[:, None]))

    def log_det(self) -> float:
        """Return that of N."""
        of_a = 2 * np.log(self.root[1]).sum()
        return float(of_a - self.log_det_q - np.log(self.weights).sum())


class Posterior:
    """The law of c at some sorted periods, each with a reading or a precision of zero.

    ``columns`` (n_periods, p) are further terms of the readings, and no part of c.
    Their coefficients are standard normal.

    Attributes
    ----------
    seasons, levels, shocks, others : ndarray of shape (n_periods,)
        The means of the three parts, and of those terms.
    """

    def __init__(
        self,
        process: Process,
        periods: Array,
        readings: Array,
        precisions: Array,
        shocks: Array,
        columns: Array | None = None,
    ) -> None:
        # The share of the white noise that is the reading's error, and not the shock.
        self._shares = 1 / (1 + precisions * shocks)
        self._white = shocks * self._shares
        self._smoother = Smoother(process, periods, precisions * self._shares)
        waves = process.waves(periods) * process.deviations()
        terms = waves if columns is None else np.hstack([waves, columns])
        rests = self._smoother.rests(np.column_stack([terms, readings]))
        products = (terms.T * self._smoother.weights) @ rests
        root = np.linalg.cholesky(products[:, :-1] + np.eye(len(products)))
        inverse = np.linalg.inv(root)
        beta, self._loadings = products[:, -1] @ inverse.T @ inverse, rests[:, :-1]
        self._loadings = self._loadings @ inverse.T

        errors = rests[:, -1] - rests[:, :-1] @ beta
        self.seasons = waves @ beta[: waves.shape[1]]
        self.others = terms @ beta - self.seasons
        self.levels = readings - errors - terms @ beta
        self.shocks = (1 - self._shares) * errors

    @property
    def means(self) -> Array:
        return self.seasons + self.levels + self.shocks

    def variances(self) -> Array:
        smooth = np.sum(self._loadings**2, axis=1) + self._smoother.variances()
        return self._shares**2 * smooth + self._white

    def covariance(self, places: Array) -> Array:
        loadings, shares = self._loadings[places], self._shares[places]
        smooth = loadings @ loadings.T + self._smoother.covariance(places)
        return np.outer(shares, shares) * smooth + np.diag(self._white[places])


def _nothing() -> Array:
    return np.empty(0)


@dataclass(frozen=True, eq=False)
class PeriodFactor:
    """A process, and the periods that were read. By default the factor is always one.

    Attributes
    ----------
    given_shock : float or None
        The user's deviation of a shock. With zero, entities share the seasons alone.
    periods, observed, expected, modes, excesses : ndarray of shape (n_read,)
        The sorted periods; O and E; the mode of c; and the excess.
    centre : float
        Is taken off c, so that the factor's mean over the periods of the fit is one.
    most_events : float
        That one entity counts for in a period.
    surprises : ndarray
        How far, in deviations, the last few readings were from their forecasts.
    """

    process: Process = field(default_factory=Process)
    given_shock: float | None = 0.0
    periods: Array = field(default_factory=_nothing)
    observed: Array = field(default_factory=_nothing)
    expected: Array = field(default_factory=_nothing)
    modes: Array = field(default_factory=_nothing)
    excesses: Array = field(default_factory=_nothing)
    centre: float = 0.0
    most_events: float = np.inf
    surprises: Array = field(default_factory=_nothing)

    def as_fields(self) -> dict[str, Any]:
        return vars(self) | {"process": self.process._asdict()}

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> "PeriodFactor":
        return replace(cls(**fields), process=Process(**fields.get("process", {})))

    @classmethod
    def of_shock(cls, shock: float) -> "PeriodFactor":
        """Return a factor of mean one that is nothing but this shock."""
        return cls(Process(shock=shock**2), shock, centre=shock**2 / 2)

    @property
    def is_on(self) -> bool:
        process = self.process
        has_freaks = self.given_shock != 0 and self.excesses.any()
        return bool(process.seasons or process.level or process.shock or has_freaks)

    def linearised(self) -> tuple[Array, Array]:
        """Return z and m."""
        means = self.expected * np.exp(self.modes)
        return self.modes + self.observed / means - 1, means.clip(max=MOST_PRECISION)

    def posterior(self, periods: Array, columns: Array | None = None) -> Posterior:
        """Return the law at sorted periods, among which are all that were read."""
        readings, precisions = np.zeros((2, len(periods)))
        shocks = np.full(len(periods), self.process.shock)
        at, (z, m) = periods.searchsorted(self.periods), self.linearised()
        readings[at], precisions[at] = z, m
        if self.given_shock == 0:
            precisions[at] /= 1 + m * self.excesses
        else:
            shocks[at] += self.excesses
        return Posterior(self.process, periods, readings, precisions, shocks, columns)

    def log_moments(self, periods: Array) -> tuple[Array, Array]:
        """Return the mean and the variance of the log factor in each period."""
        if not (self.is_on and periods.size):
            return np.zeros(periods.shape), np.zeros(periods.shape)
        grid = np.union1d(self.periods, periods)
        law, at = self.posterior(grid), grid.searchsorted(periods)
        return law.means[at] - self.centre, law.variances()[at].clip(max=MOST_VARIANCE)

    def log_means(self, periods: Array) -> Array:
        """Return the log of the factor's mean in each period."""
        means, variances = self.log_moments(periods)
        return means + variances / 2

    def means(self, periods: Array) -> Array:
        return np.exp(self.log_means(periods))

    def mean_over(self, firsts: Array, n_periods: int) -> Array:
        """Return the factor's mean over so many periods from each of these."""
        if n_periods == 1 or not len(firsts):
            return self.means(firsts)
        periods = np.arange(firsts.min(), firsts.max() + n_periods)
        means = np.convolve(self.means(periods), np.ones(n_periods), "valid")
        return means[firsts - periods[0]] / n_periods

    def band(self, periods: Array, level: float) -> dict[str, Array]:
        """Return the factor's mean, and the ends of its central interval."""
        means, variances = self.log_moments(periods)
        reach = special.ndtri((1 + level) / 2) * np.sqrt(variances)
        shifts = {"factor": variances / 2, "lower": -reach, "upper": reach}
        return {name: np.exp(means + shift) for name, shift in shifts.items()}

    def covariance(self, periods: Array) -> Array:
        """Return that of the log factor, between distinct periods."""
        grid = np.union1d(self.periods, periods)
        found = self.posterior(grid).covariance(grid.searchsorted(periods))
        return found.clip(-MOST_VARIANCE, MOST_VARIANCE)

    def centred(self) -> "PeriodFactor":
        mean = self.means(self.periods).mean()
        return replace(self, centre=self.centre + float(np.log(mean)))
