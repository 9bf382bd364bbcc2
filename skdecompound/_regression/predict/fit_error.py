"""The error of a regression's fit, as draws of the measure that a whole book shares.

Three errors are independent, and each is counted once:

- that of the jumps' measure, given the hidden factors (`MeasurePosterior`);
- that of the slopes, beyond the error at the row where it is least;
- that of the hidden factors' mean. From n entities whose factors have the relative
  variance v, its variance is v / (n - 1) * d / chi2(d), as in Student's law.

The degrees of freedom d are Satterthwaite's: 2 over the relative variance of the
estimate of v. They are n - 1 for normal factors, and far fewer for skewed ones, whose v
rests on the largest few. A small sample cannot tell a gamma law from a log-normal one,
so d is that of the latter, which is less. By the delta method,

    d = (n - 1) / ((1 + v)**2 * (1 + 2 * v + v**2 / 2)).

An entity's own past has the credibility k = 1 - posterior variance / prior variance.
Its posterior holds the error of that past already, and leans on the population only by
1 - k. So a book of mean credibility k takes that share of the errors in the mean.

The last two errors are one factor of all rates, of mean one. Given its variance, its
law is inverse gamma, which is the posterior of a gamma law's mean. The log-normal
factor of the book's periods (`shared_factor`) multiplies it.

Each draw would cost a transform of the whole book. So draws that lead to a like total
are averaged, in strata. That keeps every mean, and so the means of layers add up.
"""

import numpy as np
from scipy import sparse, special

from skdecompound._engine.mixture import Mixture
from skdecompound._regression.hidden.entities import EntityStates
from skdecompound._sample.table import Table
from skdecompound._tails.posterior import MeasurePosterior
from skdecompound._utils.typing import TINY, Array

_SCORES = np.linspace(-4.5, 4.5, 91)  # normal scores of the factor's nodes
_VARIANCE_SCORES = _SCORES[::3]  # and of its variance's
_LAST_STRATUM = 3.5  # as a normal score: beyond the levels of capital
_STRATA = (
    24,
    64,
)  # the fewest lose under 1% of the draws' variance; the most are a budget
_LEAST_WIDTH = 0.005  # relative: a law's totals are about 1% apart
_LEAST_FREEDOM = 3  # the fewest whole degrees at which Student's law has a variance


def credibility(posterior: Array, prior: Array | float) -> Array:
    """Return k, from variances that are relative to the squared means."""
    return (1 - posterior / (prior + TINY)).clip(0, 1)


def hidden_law_variance(states: EntityStates) -> Array:
    """Return the nodes of the relative variance of the fitted mean of Z * W.

    Entities count by their credibility, through Kish's effective number.
    """
    values = np.outer(np.exp(states.log_sizes), states.rates).ravel()
    first, second = (states.last @ values**n for n in (1, 2))
    weights = credibility(second / first**2 - 1, _variance_of_mean(states, 1))
    length = 1
    if states.drifts:
        starts, ends = states.spans(np.arange(len(weights)))
        length = round(np.mean(ends - starts)) + 1
    variance = _variance_of_mean(states, length)
    if not len(weights):  # each row was its own entity: that error is the measure's
        return np.zeros(len(_VARIANCE_SCORES))
    weights = weights + 1e-9
    return studentised(variance, weights.sum() ** 2 / (weights @ weights))


def studentised(v: float, n_entities: float) -> Array:
    """Return the quantiles of v / (n - 1) * d / chi2(d) at `_VARIANCE_SCORES`."""
    others = max(n_entities - 1, _LEAST_FREEDOM)
    freedom = max(others / ((1 + v) ** 2 * (1 + 2 * v + v**2 / 2)), _LEAST_FREEDOM)
    chi2 = special.chdtri(freedom, special.ndtr(_VARIANCE_SCORES))
    return v / others * freedom / chi2


def common_factor(variances: Array, shared: float = 0.0) -> tuple[Array, Array]:
    """Return the factor's nodes and their chances.

    It has these nodes of its variance, and is multiplied by one of this log variance.
    """
    shapes = 2 + 1 / variances.clip(1e-12)[:, None]
    factors = 1 / special.gammainccinv(shapes, special.ndtr(_SCORES))
    given = special.softmax(-(_SCORES**2) / 2)
    factors /= (factors @ given)[:, None]
    chances = np.outer(special.softmax(-(_VARIANCE_SCORES**2) / 2), given)
    factors, chances = _merged(factors, chances)
    normal = np.exp(shared**0.5 * _SCORES)
    return _merged(
        np.outer(factors, normal / (given @ normal)), np.outer(chances, given)
    )


def _merged(factors: Array, chances: Array) -> tuple[Array, Array]:
    """Return the mean and the chance of each stratum between `_SCORES`."""
    strata = _strata(factors.ravel(), chances.ravel(), _SCORES)
    weights = np.bincount(strata, chances.ravel())
    return np.bincount(strata, (chances * factors).ravel()) / weights, weights


def _strata(values: Array, shares: Array, scores: Array) -> Array:
    """Number the values' strata, whose edges are the quantiles at these scores."""
    order = np.argsort(values)
    below = np.empty(len(values))
    below[order] = shares[order].cumsum()
    return np.unique(special.ndtr(scores).searchsorted(below), return_inverse=True)[1]


def _variance_of_mean(states: EntityStates, length: int) -> float:
    """Return the relative variance of an entity's mean Z * W over so many periods."""
    values = np.outer(np.exp(states.log_sizes), states.rates)
    centred = values / np.sum(states.population * values) - 1
    total, later = length * np.sum(states.population * centred**2), centred
    for lag in range(1, length):
        assert states.transition is not None
        later = later @ states.transition.T
        total += 2 * (length - lag) * np.sum(states.population * centred * later)
    return max(float(total) / length**2, 0.0)


def given_own_past(
    jump: Mixture, evidence: MeasurePosterior, share: float, has_sizes: bool
) -> Mixture:
    """Take this share out of the error in the rate; with hidden sizes, in the mean."""
    largest = np.abs(evidence.atoms[evidence.masses > 0]).max()
    sizes = np.minimum(np.abs(jump.atoms) / largest, 1) ** has_sizes
    levels = jump.draws @ sizes
    factors = levels**-share
    factors *= (jump.shares @ levels) / (jump.shares @ (levels * factors))
    return jump._replace(draws=jump.draws * factors[:, None])


def usual(jump: Mixture, numbers: Array, sums: Array) -> tuple[Array, float]:
    """Return each size's part in a book's usual total, and that total's relative width.

    At a mass of one, a size gives the book so many jumps with these sums. The largest,
    of which a book expects under one (or half of all), act on its law linearly. So they
    count as the largest usual size. The width is a Poisson total's deviation.
    """
    sizes, expected = sums / (numbers + TINY), numbers * (jump.shares @ jump.draws)
    if not expected.any():
        return sums, np.inf
    limit = Table.of(np.abs(sizes), expected).quantile(max(1 - 1 / expected.sum(), 0.5))
    sizes = (sizes / (limit or 1.0)).clip(-1, 1)
    width = np.sqrt(expected @ sizes**2) / (abs(expected @ sizes) + TINY**0.5)
    return numbers * sizes, max(float(width), _LEAST_WIDTH)


def stratified(
    jump: Mixture, factors: Array, chances: Array, parts: Array, width: float
) -> Mixture:
    """Multiply each draw by each factor, and average those of a like `usual` total.

    If the budget allows, strata are no wider than a total's law, so that none shows.
    """
    totals = np.outer(jump.draws @ parts, factors)
    draws, nodes = np.divmod(np.arange(totals.size), len(factors))
    shares = jump.shares[draws] * chances[nodes]
    mean = shares @ totals.ravel()
    spread = np.sqrt(shares @ (totals.ravel() - mean) ** 2) / (abs(mean) + TINY**0.5)
    n_strata = int(np.clip(2 * _LAST_STRATUM * spread / width, *_STRATA))
    edges = np.linspace(-_LAST_STRATUM, _LAST_STRATUM, n_strata - 1)
    strata = _strata(totals.ravel(), shares, edges)
    weights = np.bincount(strata, shares)
    means = sparse.csr_array(
        (shares * factors[nodes] / weights[strata], (strata, draws))
    )
    return Mixture(jump.atoms, means @ jump.draws, weights)
