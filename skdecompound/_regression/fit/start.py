"""Where a regression starts: no effects, wide jumps, and every hidden factor on.

EM mends a start that is wrong by a small factor, so these estimates are crude. An
entity's mean count m in a row comes from the first of these that applies:

    known counts   their sum over their exposure
    no zeros       a total's squared coefficient of variation is E[J**2] / E[J]**2 / m,
                   for a jump J; so m is that ratio over the variance of a log total
    zeros          a row is zero with the probability exp(-m)

A non-zero total holds n = m / (1 - exp(-m)) jumps on average. If their signs have the
mean s, it is about sqrt(n + n * (n - 1) * s**2) times one jump. That gives an entity's
usual jump. Their median, and the quartiles around them, give the first jump law.

EM cannot add a node, so the nodes reach as far as these estimates may be wrong: W
from the least usual jump to the largest, and Z to the highest crude rate, each with a
margin that is derived below.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from skdecompound._engine.count_laws import gamma_range
from skdecompound._regression.fit.panel import Panel
from skdecompound._regression.hidden.law import (
    NO_FACTORS,
    HiddenLaw,
    Variances,
    first_transition,
    gamma_masses,
    rate_nodes,
)
from skdecompound._regression.hidden.windows import Spread
from skdecompound._regression.jumps.base import (
    JumpLaw,
    block_ends,
    empty_law,
    jumps_given_any,
    law_on_blocks,
)
from skdecompound._regression.jumps.rounded import BIN_WIDTH, RoundedJumps
from skdecompound._regression.jumps.row_likelihood import MAX_LOG_MEAN
from skdecompound._regression.jumps.scaled import ScaledJumps
from skdecompound._sample.kinds import Continuous, OnLattice
from skdecompound._sample.table import Table
from skdecompound._utils.typing import TINY, Array

# Units in a jump. Rounding up adds half a unit on average: where that is a sixteenth of
# the jump it is modelled, and at 0.25%, half a step of a quantile, it no longer shows.
_FEW_UNITS, _MANY_UNITS = 0.5 / (1 / 16), 0.5 / 0.0025
_SURELY_BUSY = 8  # rows without a zero: at even odds, chance does that once in 2**8
_MEAN_SQUARE = (1 + 2) / 2  # E[J**2] / E[J]**2: between equal and exponential jumps
# Added to a log jump's deviation. EM narrows a law faster than it widens one, and equal
# jumps still get two of the rounded law's bins.
_LEAST_SPREAD = 2 * BIN_WIDTH
_LOG_RANGE = 14.0  # a budget of nodes: jumps and W reach a million times each way
_DEVIATIONS = 3.0  # of a log jump, below its median: a normal law has 0.1% beyond
# A usual jump may rest on one total, whose log has a deviation of pi / sqrt(6) = 1.28
# if it is exponential. The nodes of log W reach that much further, in whole steps.
_SIZE_STEP = 1 / 4
_SIZE_MARGIN = _SIZE_STEP * np.ceil(np.pi / np.sqrt(6) / _SIZE_STEP)
# Of the highest rate over the highest crude one, which may rest on one jump. A mean of
# four gives so few with a chance of (1 + 4) * exp(-4) = 9%.
_HEADROOM = 4.0
_LEAST_COUNT = 0.02  # of an entity at the lowest rate: 98% of such have no jump at all
_FIRST_MOVES = 24  # periods in a history at which its rate may move, to start with
_NODES_PER_DEVIATION = 5  # of a gamma law that is given
_TAILS = 1e-5, 3e-3  # of such a law of Z or W, beyond the nodes


class Factors(NamedTuple):
    """Which hidden factors are on."""

    rates: bool
    sizes: bool
    drift: bool


class Guess(NamedTuple):
    """Crude estimates, in logarithms.

    Attributes
    ----------
    log_rate, location, deviation : float
        The usual entity's rate; and the median and the deviation of its jumps.
    log_jumps : ndarray of shape (n_groups,)
        The jumps of each entity that had any, or of all rows as one group.
    log_counts : ndarray of shape (n_rows,)
        Each row's number of jumps, if they are small ones; minus infinity for a zero.
    lattice : float
        The unit that all totals are multiples of, or zero.
    """

    log_rate: float
    location: float
    deviation: float
    log_jumps: Array
    log_counts: Array
    lattice: float

    @classmethod
    def of(cls, panel: Panel, lattice: float) -> "Guess":
        rows = panel.histories(np.zeros((1, panel.design.width)), drifts=False)
        rows = rows._replace(entities=rows.entities * panel.repeats)
        groups, shown, seen = rows.entities, rows.totals != 0, Spread.of(rows)

        def sums(values: Array | float) -> Array:
            return np.bincount(groups, rows.weights * values)

        n_rows, is_known = sums(1.0), ~np.isnan(rows.counts)
        means = -np.log((sums(~shown) + 0.5) / (n_rows + 1))
        most = seen.log_totals - np.log(lattice) if lattice else MAX_LOG_MEAN
        busy = np.minimum(np.log(_MEAN_SQUARE) - seen.usual_log_variance, most)
        is_busy = ~seen.has_zero & (seen.n >= _SURELY_BUSY)
        means = np.maximum(means, np.exp(busy.clip(max=MAX_LOG_MEAN)) * is_busy)
        rates = means / np.exp(sums(rows.predictors[0]) / n_rows)
        counted = sums(np.nan_to_num(rows.counts))
        spans = sums(panel.exposures * is_known)
        rates = np.where(counted > 0, counted / spans.clip(TINY), rates)

        counts = jumps_given_any(rates[groups] * panel.exposures)
        counts = np.where(is_known, rows.counts, counts)[shown]
        weights, owners = rows.weights[shown], groups[shown]
        balance = np.average(np.sign(rows.totals[shown]), weights=weights)
        # The root mean square of a sum of so many signs.
        growth = np.log(counts + counts * (counts - 1) * balance**2) / 2
        magnitudes = np.log(np.abs(rows.totals[shown]))
        logs = magnitudes - growth
        own = np.bincount(owners, weights * logs, len(rates)) / sums(shown).clip(TINY)
        location = float(np.median(own[seen.n > 0]))
        # One more jump of the usual size keeps a single total from setting an entity's.
        own = location + (own - location) * seen.n / (seen.n + 1)
        residuals = Table.of(logs - own[owners], weights)
        low, high = residuals.quantile(np.array([0.25, 0.75]))

        log_counts = np.full(len(shown), -np.inf)
        smallest = np.minimum(own, location)[owners]
        log_counts[shown] = np.where(
            is_known[shown], np.log(counts), magnitudes - smallest
        )
        deviation = (high - low) / (2 * special.ndtri(0.75)) + _LEAST_SPREAD
        log_rate = float(np.log(np.median(rates)))
        return cls(log_rate, location, deviation, own[seen.n > 0], log_counts, lattice)

    @property
    def has_few_units(self) -> bool:
        """Say whether the jumps are a few units, for a quarter of the entities."""
        quartile = np.exp(np.quantile(self.log_jumps, 0.25))
        return bool(quartile <= _FEW_UNITS * self.lattice)

    @property
    def unit(self) -> float:
        """The lattice, if it is coarse enough to show."""
        return self.lattice * bool(np.exp(self.location) <= _MANY_UNITS * self.lattice)


def first_jumps(panel: Panel, guess: Guess, is_rounded: bool) -> JumpLaw:
    """Return log-logistic jumps, whose tail reaches the largest total."""
    signs = np.array([panel.weights @ (sign * panel.totals > 0) for sign in (-1, 1)])
    signs, nil_ratio = signs[:, None] / signs.sum(), _nil_ratio(panel)
    kind = OnLattice(guess.lattice) if is_rounded else Continuous()
    like = empty_law(kind, signs[:, 0], np.exp(guess.location), panel.weights.sum())
    largest = np.log(np.abs(panel.totals).max()) - guess.location + _SIZE_MARGIN
    ends = np.array([-_DEVIATIONS * guess.deviation - _SIZE_MARGIN, largest])
    low, high = guess.location + ends.clip(-_LOG_RANGE, _LOG_RANGE)

    def shares(edges: Array) -> Array:
        standard = (edges - guess.location) / guess.deviation * np.pi / np.sqrt(3)
        beyond = np.append(1, special.expit(-standard[1:]))
        return signs * (-np.diff(beyond) / (1 - beyond[-1])).clip(TINY**0.5)

    if is_rounded:
        # Rounding up adds half a unit.
        shift = np.log(guess.lattice / (1 - guess.lattice / 2 / like.typical_size))
        edges = np.arange(low, high + BIN_WIDTH, BIN_WIDTH)
        law = law_on_blocks(like, guess.lattice, np.ones(1), signs)
        return RoundedJumps(law, edges - shift, shares(edges), nil_ratio)
    ends = block_ends(np.exp(high - low))
    masses = shares(low + np.log(np.append(1, ends + 0.5)))
    law = law_on_blocks(like, np.exp(low), ends, masses)
    jumps = ScaledJumps(law, guess.unit, nil_ratio)
    return jumps.blurred_for(count_to_resolve(panel, guess))


def count_to_resolve(panel: Panel, guess: Guess) -> float:
    """Return the jumps in a usual non-zero row of the busiest entity, or of all."""
    shown = panel.totals != 0
    groups = (panel.owners * panel.repeats)[shown]
    sums = np.bincount(groups, panel.weights[shown] * guess.log_counts[shown])
    # One row of one jump is added, so that a single large total is not the busiest.
    n_rows = np.bincount(groups, panel.weights[shown]) + 1
    return float(np.exp(np.max(sums / n_rows)).clip(1))


def _nil_ratio(panel: Panel) -> float:
    """Match the zeros among the rows with jumps; only single jumps cannot cancel."""
    may_cancel = panel.totals.min() < 0 < panel.totals.max()
    rows = panel.counts == 1 if may_cancel else panel.counts > 0
    weights, counts = panel.weights[rows], panel.counts[rows]
    if not 0 < (n_zeros := weights @ (panel.totals[rows] == 0)) < weights.sum():
        return 0.0
    share = optimize.brentq(lambda share: weights @ share**counts - n_zeros, 0, 1)
    return share / (1 - share)


def first_hidden(
    panel: Panel, guess: Guess, factors: Factors, variances: Variances
) -> HiddenLaw:
    """Return even masses, or the gamma laws given, on nodes that reach every entity."""
    log_rates, log_sizes = NO_FACTORS.log_rates, NO_FACTORS.log_sizes
    if factors.rates:
        log_rates = _rate_nodes(panel, guess, factors.drift, variances[0])
    if factors.sizes:
        ends = np.array([guess.log_jumps.min(), guess.log_jumps.max()]) - guess.location
        ends += -_SIZE_MARGIN, _SIZE_MARGIN
        ends = _with_gamma(ends, variances[1], _TAILS[1])
        # A finer Z makes up for the error of a coarse W, unless counts hold Z fast.
        step = _SIZE_STEP / (1 if factors.rates and np.isnan(panel.counts).all() else 2)
        first, last = np.rint(ends.clip(-_LOG_RANGE, _LOG_RANGE) / step)
        log_sizes = step * np.arange(first, last + 1)
    rates, sizes = (
        gamma_masses(nodes, 1.0, given)
        if given
        else np.full(len(nodes), 1 / len(nodes))
        for nodes, given in zip((log_rates, log_sizes), variances, strict=True)
    )
    transition = None
    if factors.drift:
        # EM soon raises a chance of moving that is too low, but lowers one slowly.
        share = min(_FIRST_MOVES / np.bincount(panel.owners).mean(), 1)
        transition = share * first_transition(log_rates)
        transition += (1 - share) * np.eye(len(log_rates))
    return HiddenLaw(log_rates, log_sizes, np.outer(sizes, rates), transition)


def _rate_nodes(panel: Panel, guess: Guess, drifts: bool, given: float | None) -> Array:
    owners, means = panel.owners, np.exp(guess.log_rate) * panel.exposures
    lengths, totals = np.bincount(owners), np.bincount(owners, means)
    count = float(np.median(means if drifts else totals))
    # A little more exposure keeps one jump in a short span from setting the range, and
    # the mean of logs does so for one huge total.
    logs = np.bincount(owners, np.logaddexp(0, guess.log_counts)) / lengths
    rates = lengths * np.expm1(logs) / (totals + min(np.median(totals), 1))
    if drifts:  # two rows running must show a rate, or the last one, or a known count
        each = np.exp(guess.log_counts) / (means + min(count, 1))
        following = np.where(np.diff(owners, append=-1), np.inf, np.roll(each, -1))
        rates = np.where(np.isnan(panel.counts), np.minimum(each, following), each)
    least = _LEAST_COUNT / max(np.median(totals), 1)
    ends = np.log([least, _HEADROOM * max(rates.max(), 2)])
    low, high = _with_gamma(ends, given, _TAILS[0])
    high = min(high, MAX_LOG_MEAN - np.log(np.median(means)))
    return rate_nodes(low, high, count, np.sqrt(given or np.inf) / _NODES_PER_DEVIATION)


def _with_gamma(ends: Array, variance: float | None, tail: float) -> Array:
    """Widen a range of log factors upwards, to hold a gamma law if one is given."""
    if not variance:
        return ends
    bounds = gamma_range(np.ones(1), np.array([1 / variance]), tail)
    low, high = np.log(np.add(bounds, TINY))
    return np.array([min(ends[0], max(low[0], 2 * ends[0])), max(ends[1], high[0])])
