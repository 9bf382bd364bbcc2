"""What the rows of each period say of its factor, as two numbers of events.

Let entity i have the total y in period t, with the mean M * exp(c_t) and phi_i times
that for a variance. Counted in events of the size phi_i, the total scatters as a
Poisson number does. So the quasi-likelihood of c_t rests on two sums over the entities,

    O_t = sum_i u * y / phi_i,    E_t = sum_i u * M / phi_i.

No entity decides them. None counts for more events than the `CROWD`-th busiest, and u
falls below one for a total that is far from what the others in its period lead to, so
fast that a huge one counts for nothing. Last, both sums are scaled to the scatter that
is seen between entities, less the part that lasts from one period to the next.

In a fit, M has each entity's own mean level, and phi_i comes from its own residuals. A
censored y is drawn beyond its bound, and both sums lose such cells' share. In an
update, M and phi_i are the model's prediction, and so is a censored y.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from skdecompound._regression.jumps.censored import even_levels
from skdecompound._utils.typing import TINY, Array

CROWD = 5  # so many entities outvote one
_FREAK = 4.0  # deviations, which a normal error passes once in 16,000 times
_SWEEPS = 6  # between entities and periods; a full table needs one, and its u two more
_PRIOR_ROWS = 10.0  # a usual dispersion counts as so many of an entity's rows
_LEAST_SCATTER = 1e-6  # a relative variance; totals may not vary at all


class Cells(NamedTuple):
    """Each entity's periods, in order; the arrays are (n_cells,).

    Attributes
    ----------
    amounts, means : ndarray
        y and M.
    weights : ndarray
        How often the cell's entity counts.
    censored : ndarray
        Whether y is only a lower bound.
    """

    entities: Array
    periods: Array
    amounts: Array
    means: Array
    weights: Array
    censored: Array

    @classmethod
    def of(
        cls,
        entities: Array,
        periods: Array,
        amounts: Array,
        means: Array,
        weights: Array,
        censored: Array | bool = False,
    ) -> "Cells":
        """Add up sorted rows. An entity counts as often as its heaviest row."""
        is_first = np.diff(entities, prepend=-1) != 0
        starts = np.flatnonzero(is_first | (np.diff(periods, prepend=0) != 0))
        entities = is_first.cumsum() - 1
        heaviest = np.maximum.reduceat(weights, np.flatnonzero(is_first))[entities]
        sums = np.add.reduceat([amounts, means] * weights / heaviest, starts, axis=1)
        censored = np.logical_or.reduceat(np.broadcast_to(censored, len(means)), starts)
        return cls(
            entities[starts],
            periods[starts],
            sums[0],
            sums[1],
            heaviest[starts],
            censored,
        )

    def where(self, is_kept: Array) -> "Cells":
        return Cells(*(values[is_kept] for values in self))

    def comparable(self) -> "Cells":
        """Keep the entities that have several periods, and a jump in some."""
        tells = np.bincount(self.entities, self.amounts) > 0
        return self.where((tells & (np.bincount(self.entities) > 1))[self.entities])

    def is_in_crowd(self, n_entities: int) -> Array:
        """Mark the cells whose period has a crowd, or most of a smaller range."""
        _, places, sizes = np.unique(self.periods, False, True, True)
        return sizes[places] >= min(CROWD, n_entities // 2 + 1)


class Readings(NamedTuple):
    """O and E at sorted periods.

    Attributes
    ----------
    most_events : float
        That one entity counts for in a period.
    own_drift : float
        The variance of the slow movement that entities' own drifts leave in log O / E.
    """

    periods: Array
    observed: Array
    expected: Array
    most_events: float
    own_drift: float


def residuals(observed: Array, means: Array) -> Array:
    """Return those of Poisson numbers, on the root scale, which is near normal."""
    return 2 * (np.sqrt(observed.clip(0)) - np.sqrt(means))


def stretches(residuals: Array) -> Array:
    """Return the factor on a variance that makes each standard residual no freak."""
    return np.maximum((residuals / _FREAK) ** 2, 1.0)


def with_own_levels(cells: Cells) -> tuple[Cells, Array]:
    """Fit each entity's level and phi, beside a free factor for each period.

    A censored y is drawn beyond its bound, from the gamma law of its fitted mean and
    variance, and the fit is repeated: this is stochastic EM.
    """
    own = cells.censored
    levelled, sizes, fitted = _two_way_fit(cells)
    for _ in range(_SWEEPS * own.any()):
        shapes, amounts = fitted[own] / sizes[own], cells.amounts.copy()
        beyond = special.gammaincc(shapes, amounts[own] / sizes[own]).clip(TINY)
        draws = special.gammainccinv(shapes, even_levels(len(shapes)) * beyond)
        amounts[own] = np.maximum(draws * sizes[own], amounts[own])
        levelled, sizes, fitted = _two_way_fit(cells._replace(amounts=amounts))
    return levelled, sizes


def _two_way_fit(cells: Cells) -> tuple[Cells, Array, Array]:
    """Return the cells with the levels in M, their phi, and their fitted means."""
    entities, amounts = cells.entities, cells.amounts
    places = np.unique(cells.periods, return_inverse=True)[1]
    n_rows, sums = np.bincount(entities), np.bincount(entities, amounts)
    usual = sums / np.bincount(entities, amounts > 0).clip(1) + TINY**0.5
    sizes, factors = usual[entities], np.ones(len(places))
    for _ in range(_SWEEPS):
        levels = sums / np.bincount(entities, cells.means * factors).clip(TINY)
        means = cells.means * levels[entities]
        weights = cells.weights * _capped(means / sizes, entities)[0] / sizes
        observed, expected = (
            np.bincount(places, weights * v) for v in (amounts, means)
        )
        # An entity's share in its period's factor hides so much of its own residual.
        free = 1 - weights * means / expected[places]
        if free.any():
            factors = ((observed + 1) / (expected + 1))[places]
        else:
            free += 1
        fitted = means * factors
        squares = np.bincount(entities, (amounts - fitted) ** 2)
        room = np.bincount(entities, fitted * free) * (1 - 1 / n_rows.clip(2))
        own, freedoms = squares / room.clip(TINY), (n_rows - 1).clip(0)
        # Few rows tell little of a variance, so the others' ratio to a total helps out.
        prior = usual * np.median((own / usual)[sums > 0]) * _PRIOR_ROWS
        sizes = ((own * freedoms + prior) / (freedoms + _PRIOR_ROWS))[entities]
        sizes = np.maximum(sizes, _LEAST_SCATTER * means)
    return cells._replace(means=means), sizes, fitted


def _capped(events: Array, entities: Array) -> tuple[Array, float]:
    """Return the factor that caps each entity's mean number of events, and the cap."""
    n_cells = np.bincount(entities)
    means = np.bincount(entities, events) / n_cells.clip(1)
    ranked = np.sort(means[n_cells > 0])
    most = ranked[-min(CROWD, len(ranked) // 2 + 1)]
    return np.minimum(most / means.clip(TINY**0.5), 1.0)[entities], float(most)


def read(cells: Cells, sizes: Array, has_own_levels: bool) -> Readings:
    """Sum up each period, given the cells' phi, and whether M was fitted to them."""
    periods, places = np.unique(cells.periods, return_inverse=True)
    shares, most = _capped(cells.means / sizes, cells.entities)
    events = np.array([cells.amounts, cells.means]) * shares / sizes
    kept = np.ones(len(places))
    for _ in range(_SWEEPS):
        weights = cells.weights * kept
        observed, expected = (np.bincount(places, weights * own) for own in events)
        observed = observed.clip(0)  # totals may have both signs
        means = events[1] * (observed / expected)[places]
        kept = stretches(residuals(events[0], means)) ** -2.0

    # A cell's share in what was fitted hides so much of its error's variance.
    errors = kept * (events[0] - means)
    room = kept * means * (1 - weights * events[1] / expected[places])
    if has_own_levels:
        room *= 1 - means / (np.bincount(cells.entities, means) + TINY)[cells.entities]
    # A crowd's worth of cells that scatter as phi says steadies the ratio.
    prior = CROWD * np.mean(means) + TINY
    scatter = (cells.weights @ errors**2 + prior) / (cells.weights @ room + prior)
    # What lasts from one period to the next is drift, which is no white noise.
    follows = (np.diff(cells.entities) == 0) * cells.weights[1:]
    lasting = follows @ (errors[1:] * errors[:-1]) / (cells.weights @ errors**2 + prior)
    own_drift = max(lasting, 0) * scatter / np.median(expected)
    white = scatter * (1 - max(lasting, 0))
    # A draw for a censored cell leans on its period's factor, and adds no precision.
    drawn = np.bincount(places, weights * events[1] * cells.censored) / expected
    scales = np.maximum(1 - drawn, 1 / np.bincount(places)) / white
    return Readings(
        periods, observed * scales, expected * scales, most / white, own_drift
    )
