"""The law of the sum over many rows.

Given its entity's hidden factors, row i is compound Poisson with the exponent
Z_i * m_i * psi_i(z). Here m_i is its mean count at Z = 1, and psi_i(z) = E[z**jump] - 1
for one jump at the row's size factor times W. Entities are independent, so

    P(z) = prod_e E[exp(sum over the rows i of e: Z_i * m_i * psi_i(z))],

where the mean is over the entity's Z and W, given its past.

`book_entities` has each entity's law, `book_pools` pools the small ones, and
`book_sizes` lays the jumps on common atoms. A forecast mixes P over the draws of
`fit_error`. Arrays by row have the shape (n_rows, n_sizes), for the nodes of W.

The error of a regression's fit, as draws of the measure that a whole book shares.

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
law is inverse gamma, which is the posterior of a gamma law's mean.
"""

import numpy as np
import pandas as pd
from scipy import sparse, special

from skdecompound._engine.mixture import ONE_POISSON, Mixture
from skdecompound._engine.table import total_law
from skdecompound._law.forecast import (
    Forecast,
    MixedLaw,
    as_forecast,
    mixed_distribution,
)
from skdecompound._law.increment import IncrementDistribution
from skdecompound._law.unseen import Unseen
from skdecompound._regression.hidden.entities import EntityStates
from skdecompound._regression.predict import book_sizes
from skdecompound._regression.predict.book_entities import Cohorts, Pools, pooled
from skdecompound._regression.predict.rows import NewRows
from skdecompound._sample.grid import multiples
from skdecompound._tails.posterior import MeasurePosterior
from skdecompound._utils.typing import TINY, Array

_SCORES = np.linspace(-4.5, 4.5, 91)  # normal scores of the factor's nodes
_VARIANCE_SCORES = _SCORES[::3]  # and of its variance's
_LAST_STRATUM = 3.5  # as a normal score: beyond the levels of capital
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


def common_factor(variances: Array) -> tuple[Array, Array]:
    """Return the factor's nodes and their chances, from the nodes of its variance."""
    shapes = 2 + 1 / variances.clip(1e-12)[:, None]
    factors = 1 / special.gammainccinv(shapes, special.ndtr(_SCORES))
    given = special.softmax(-(_SCORES**2) / 2)
    factors /= (factors @ given)[:, None]
    chances = np.outer(special.softmax(-(_VARIANCE_SCORES**2) / 2), given).ravel()
    strata = _strata(factors.ravel(), chances, _SCORES)
    weights = np.bincount(strata, chances)
    return np.bincount(strata, chances * factors.ravel()) / weights, weights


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


def stratified(jump: Mixture, variances: Array, count: float, n_strata: int) -> Mixture:
    """Multiply each draw by each node of the factor, and average those of a like total.

    Sizes of which a book of ``count`` jumps expects under one act on its law linearly,
    so they do not decide a draw's stratum.
    """
    factors, chances = common_factor(variances)
    order = np.argsort(-np.abs(jump.atoms))
    beyond = count * (jump.shares @ jump.draws)[order].cumsum()
    limit = abs(jump.atoms[order[beyond[:-1].searchsorted(1.0)]])
    totals = np.outer(jump.draws @ jump.atoms.clip(-limit, limit), factors)
    draws, nodes = np.divmod(np.arange(totals.size), len(factors))
    shares = jump.shares[draws] * chances[nodes]
    edges = np.linspace(-_LAST_STRATUM, _LAST_STRATUM, n_strata - 1)
    strata = _strata(totals.ravel(), shares, edges)
    weights = np.bincount(strata, shares)
    means = sparse.csr_array(
        (shares * factors[nodes] / weights[strata], (strata, draws))
    )
    return Mixture(jump.atoms, means @ jump.draws, weights)


_DRAWS = 512
# Budgets of time. A frequency costs the groups' states, times a forecast's strata.
_STATES, _GROUPS, _STRATA = 2**13, (8, 64), (16, 32)
_FINENESS = 4, 1  # of the states: the law's, and a forecast's, whose cdf errs by 1e-3
_CLASS_COST = 4  # of a class's transform, in states


class Book:
    """Rows whose totals add up; those with equal labels are one entity.

    Attributes
    ----------
    counts : ndarray of shape (n_rows, n_sizes)
        The expected jumps, split by the node of W.
    rungs : ndarray of shape (n_rows, n_sizes)
        Positions in ``sizes``, the size factors that the rows have in common.
    volumes, variances, prior_variances : ndarray of shape (n_entities,)
        Each entity's share of the expected sum of the jumps' magnitudes; and the
        variance of F, the factor of mean one by which its hidden state multiplies that
        sum, with and without its own past.
    """

    def __init__(self, rows: NewRows, labels: Array | None, max_jump: float) -> None:
        self.rows, self.max_jump = rows, max_jump
        self.codes = (
            np.arange(len(rows.counts)) if labels is None else pd.factorize(labels)[0]
        )
        self.counts = np.vstack(
            [piece.counts[:, None] * piece.mean_rates() for _, piece in rows.pieces()]
        )
        inner, factors = rows.jumps.split(
            rows.log_sizes[:, None] + rows.states.log_sizes
        )
        factors = factors * rows.units[:, None]
        self.sizes, self.rungs = book_sizes.Sizes.of(inner, factors, self.counts)
        magnitudes = factors * self.sizes.mean_magnitudes(rows.jumps, inner)
        volumes = self.counts * magnitudes
        volumes /= volumes.sum() or 1.0
        self.row_volumes = volumes.sum(axis=1)
        self.volumes = np.bincount(self.codes, self.row_volumes)

        self.variances, self.prior_variances = np.zeros((2, len(self.volumes)))
        if rows.states.population.size > 1:
            self.cohorts = Cohorts(rows, self.codes, self.counts, magnitudes)
            found = np.empty((2, self.cohorts.of_entities.max() + 1))
            for factor in self.cohorts.laws():
                found[0, factor.cohorts] = factor.variances()
                found[1, factor.cohorts] = factor.prior_variance
            self.variances, self.prior_variances = found[:, self.cohorts.of_entities]

    def law(self) -> IncrementDistribution:
        """Return the law under the fitted measure."""
        jumps, count = self.rows.jumps, self.counts.sum()
        measure = jumps.law.measure()
        masses = measure.masses / (measure.total_mass or 1.0)
        jump = Mixture(measure.atoms, masses[None], np.ones(1))
        if self.sizes.has_own_laws:  # such jumps need only the ranks of one source
            jump = Mixture(np.ones(1), np.ones((1, 1)), np.ones(1))
        book = self._mixture(jump, self._pools(1, _FINENESS[0]))
        law = mixed_distribution([self._with_law(book)])[0]

        # Merging sizes moves each entity's mean a little, but not the book's.
        masses = book.expected_jumps()[0]
        mean = book.atoms @ masses
        is_whole = np.abs(book.atoms).max(initial=0) < self.max_jump
        # A limit cuts the effect of hidden sizes, which the variances do not know.
        if not self.sizes.has_own_laws and (is_whole or self.counts.shape[1] == 1):
            hidden = mean**2 * (self.volumes**2 @ self.variances)
            law._cumulants[:2] = mean, book.atoms**2 @ masses + hidden
        elif is_whole:
            law._cumulants[0] = self.rows.means()[1].sum()

        if count and measure.total_mass:
            fitted, factor = self.sizes.typical(jumps)
            if unseen := Unseen.of(fitted, count / fitted.rate):
                limit = self.max_jump
                law._unseen = unseen._replace(
                    sizes=(unseen.sizes * factor).clip(-limit, limit),
                    largest=(unseen.largest * factor).clip(-limit, limit),
                )
        return law

    def forecast(
        self,
        evidence: MeasurePosterior,
        slope_variance: float,
        rng: np.random.Generator,
    ) -> Forecast:
        """Return the predictive law; the variance is a relative one, of its mean."""
        rows, pools = self.rows, self._pools(_STRATA[0], _FINENESS[1])
        jump = evidence.draw(_DRAWS, rng)
        if jump.draws.any():
            known = np.bincount(self.codes, rows.entities >= 0) > 0
            own = known * credibility(self.variances, self.prior_variances)
            k = float(self.volumes @ own)
            has_sizes = self.counts.shape[1] > 1
            jump = given_own_past(jump, evidence, k, has_sizes)
            cost = pools.n_states + _CLASS_COST * len(pools.dealing)
            jump = stratified(
                jump,
                slope_variance + (1 - k) ** 2 * hidden_law_variance(rows.states),
                self.counts.sum(),
                int(np.clip(_STATES / cost, *_STRATA)),
            )
            jump = self._with_fitted_mean(jump, evidence)
        book = self._mixture(jump, pools, evidence)
        return as_forecast([self._with_law(book)], evidence.table(), self.max_jump)

    def _with_fitted_mean(self, jump: Mixture, evidence: MeasurePosterior) -> Mixture:
        """Make up for what the fit did to the jumps after it took the evidence."""
        if self.sizes.has_own_laws:  # these are matched by rank
            return jump
        law = self.rows.jumps.law
        measure = law.measure()
        ratio = np.abs(measure.atoms) @ measure.masses / measure.total_mass
        ratio /= np.abs(evidence.atoms) @ evidence.masses
        if law.kind.is_discrete:  # exact amounts stay exact
            return jump._replace(draws=jump.draws * ratio)
        return jump._replace(atoms=jump.atoms * ratio)

    def _pools(self, n_draws: int, fineness: int) -> Pools:
        if not (self.volumes**2 @ self.variances):
            groups = np.zeros(len(self.volumes), dtype=int)
            return Pools(ONE_POISSON, groups, np.ones((1, self.counts.shape[1])), 1)
        n_states = self.rows.states.population.size
        n_groups = int(np.clip(_STATES / n_draws / n_states, *_GROUPS))
        counts = np.column_stack([np.bincount(self.codes, c) for c in self.counts.T])
        return pooled(
            self.cohorts, self.volumes, self.variances, counts, n_groups, fineness
        )

    def _mixture(
        self, jump: Mixture, pools: Pools, evidence: MeasurePosterior | None = None
    ) -> Mixture:
        """Turn draws of the measure of one jump into those of each class's jumps."""
        n_sizes = self.counts.shape[1]
        places = pools.groups[self.codes, None] * n_sizes + np.arange(n_sizes)
        counts = np.zeros((pools.dealing.shape[1], len(self.sizes.counts)))
        np.add.at(counts, (places, self.rungs), self.counts)
        resizing = self.sizes.resizing(self.rows.jumps, jump, evidence)
        draws = resizing.masses(jump.draws, pools.dealing @ counts)
        atoms = resizing.atoms.clip(-self.max_jump, self.max_jump)
        return Mixture(atoms, draws, jump.shares, pools.entities)

    def _with_law(self, book: Mixture) -> MixedLaw:
        """Tabulate the totals; they are whole units if the training totals were."""
        if book.entities is ONE_POISSON and len(book.shares) == 1:
            totals, probabilities = total_law(book.atoms, book.draws[0, 0])
        else:
            totals, probabilities = book.law()
        unit = self.rows.jumps.lattice
        is_cut = np.abs(book.atoms).max(initial=0) == self.max_jump
        if unit and not (is_cut and self.max_jump / unit % 1):
            totals = multiples(np.rint(totals / unit), unit)
        return book, (totals, probabilities)
