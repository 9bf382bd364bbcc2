"""The rows of one prediction, and their means.

Row i's total is ``units[i]`` times a compound Poisson one, with the mean count
``counts[i] * Z`` and the log size factor ``log_sizes[i] + log W``. Over several
periods, Z stands for its mean over them.

A plan gives period t its own mean count c_t and log size factor b_t. `running_sums`
takes the sum of its first periods for one row, whose count is even over a run:

- the size factor is the mean of exp(b_t), weighted by the periods' mean totals, which
  keeps the variance of the jumps' sum;
- the run is centred where those weights are, and adds as much variance under a random
  walk as they do;
- the count makes the mean total exact.

That is exact if c_t and b_t do not change. A plan's arrays are (n_entities, n_periods).

`warn_if_beyond` names a feature that takes new rows far beyond those of the fit.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from skdecompound._regression.hidden.entities import EntityStates
from skdecompound._regression.hidden.periods import PeriodFactor
from skdecompound._regression.jumps.base import JumpLaw
from skdecompound._utils.doubts import Doubt, warn
from skdecompound._utils.limits import MAX_JUMPS
from skdecompound._utils.typing import TINY, Array

# So many that the laws at a piece's nodes are a small part of its work.
_ROWS_AT_ONCE = 2**14
_DIGITS = 4  # of a correction to a count; rows that need none then stay alike
_LEAST_WEIGHT = 1e-12  # of a period without exposure, so that no sum is zero


class NewRows(NamedTuple):
    """Rows to predict; every array has the shape (n_rows,).

    Attributes
    ----------
    counts : ndarray
        The mean count over all of a row's periods, at Z = 1.
    entities, periods, n_periods : ndarray
        Positions in ``states``, -1 for an unknown entity; each row's first period; and
        how many it covers.
    factor : PeriodFactor or None
        That all rows share in a period. Its mean is in ``counts``.
    """

    jumps: JumpLaw
    states: EntityStates
    counts: Array
    log_sizes: Array
    units: Array
    entities: Array
    periods: Array
    n_periods: Array
    factor: PeriodFactor | None = None

    def at(self, rows: Array | slice) -> "NewRows":
        return self._replace(**{n: getattr(self, n)[rows] for n in self._fields[2:-1]})

    def take(self, rows: Array | slice) -> "NewRows":
        """Return some rows, with the states of their own entities only."""
        own = self.at(rows)
        known = np.unique(own.entities[own.entities >= 0])
        entities = np.where(own.entities < 0, -1, known.searchsorted(own.entities))
        return own._replace(states=self.states.of(known), entities=entities)

    def pieces(self, rows: Array | None = None) -> Iterator[tuple[Array, "NewRows"]]:
        rows = np.arange(len(self.counts)) if rows is None else rows
        for own in np.array_split(rows, -(-len(rows) // _ROWS_AT_ONCE) or 1):
            yield own, self.take(own)

    def check_counts(self) -> None:
        if (most := self.counts.max(initial=0)) > MAX_JUMPS:
            raise ValueError(
                f"A row expects {most:.3g} jumps, too many to compute. Check its "
                "exposure, and that its features are in the units of the training data."
            )

    def counts_by_size(self) -> Array:
        """Return the expected jumps, split by the node of W: (n_rows, n_sizes)."""
        weights = self.factor.means if self.factor else np.ones_like
        rates = self.states.mean_rates(
            self.entities, self.periods, self.n_periods, weights
        )
        return self.counts[:, None] * rates

    def means(self) -> tuple[Array, Array]:
        """Return each row's expected number of jumps, and its expected total."""
        found = np.empty((2, len(self.counts)))
        for own, rows in self.pieces():
            by_size = rows.counts_by_size()
            jumps = self.jumps.mean(rows.log_sizes[:, None] + rows.states.log_sizes)
            found[:, own] = (
                by_size.sum(axis=1),
                rows.units * (by_size * jumps).sum(axis=1),
            )
        return found[0], found[1]


def running_sums(rows: NewRows, means: Array) -> NewRows:
    """Return a row for each running sum. The given rows are by entity, then period."""
    counts = rows.counts.reshape(means.shape)
    log_sizes = rows.log_sizes.reshape(means.shape)
    factors = np.exp(log_sizes - log_sizes[:, :1])
    weights = counts * factors + TINY
    weights = weights / weights.max(axis=1, keepdims=True) + _LEAST_WEIGHT
    factors = (weights * factors).cumsum(axis=1) / weights.cumsum(axis=1)
    starts, lengths = _runs(weights)
    sums = rows._replace(
        counts=counts.cumsum(axis=1).ravel(),
        log_sizes=(log_sizes[:, :1] + np.log(factors)).ravel(),
        periods=(rows.periods.reshape(means.shape)[:, :1] + starts).ravel(),
        n_periods=lengths.ravel(),
    )
    wanted, found = means.cumsum(axis=1).ravel(), sums.means()[1]
    ratios = np.divide(wanted, found, out=np.ones(len(found)), where=found != 0)
    return sums._replace(counts=sums.counts * ratios.round(_DIGITS))


def _runs(weights: Array) -> tuple[Array, Array]:
    """Return the first period and the length of the run for each running sum.

    The weighted mean of a random walk has the variance V, the sum over its steps of the
    squared share of the weight that comes later. A run of n periods from s has

        V = s + (n - 1) * (2 * n - 1) / (6 * n) = centre - (n**2 - 1) / (6 * n).

    The second form gives n, and so s. Once s is whole, the first gives n again.
    """
    steps, sums = np.arange(weights.shape[1]), weights.cumsum(axis=1)
    centres, before = (weights * steps).cumsum(axis=1) / sums, sums - weights
    variances = steps - (2 * before.cumsum(1) - (before**2).cumsum(1) / sums) / sums
    gaps = 3 * (centres - variances)
    starts = np.rint(centres - (gaps + np.hypot(gaps, 1) - 1) / 2).clip(0)
    b = 3 + 6 * (variances - starts).clip(0)
    lengths = np.rint((b + np.sqrt(b**2 - 8)) / 4).clip(1, steps + 1)
    return starts.astype(int), lengths.astype(int)


_BEYOND = 3.0  # in the log mean: twenty times the highest in training, or the lowest


def warn_if_beyond(
    seen: dict[str, Array], features: Any, slopes: Array, names: list[str]
) -> None:
    """Name the feature that takes the farthest row there, beyond the range seen."""
    effects = features @ slopes - seen["means"] @ slopes
    excess = np.maximum(seen["ends"][0] - effects, effects - seen["ends"][1])
    if n_beyond := np.count_nonzero(excess > _BEYOND):
        row = features[[excess.argmax()]]
        values = (row.toarray() if sparse.issparse(row) else row).ravel()
        j = np.abs((values - seen["means"]) * slopes).argmax()
        message = (
            f"{n_beyond} row(s) are predicted over {np.exp(_BEYOND):.0f} times beyond "
            f"any training row, as where {names[j]} is {values[j]:.6g}. Check its "
            "units, and replace codes for missing values."
        )
        warn(Doubt("beyond_training", message))
