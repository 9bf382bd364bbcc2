"""The law of the sum over many rows.

Given its entity's hidden factors, row i is compound Poisson with the exponent
Z_i * m_i * psi_i(z). Here m_i is its mean count at Z = 1, and psi_i(z) = E[z**jump] - 1
for one jump at the row's size factor times W. Entities are independent, so

    P(z) = prod_e E[exp(sum over the rows i of e: Z_i * m_i * psi_i(z))],

where the mean is over the entity's Z and W, given its past.

`book_entities` has each entity's law and pools the small ones, `book_sizes` lays the
jumps on common atoms, and `hidden_states` forms the product. A forecast mixes P over
the draws of `fit_error`. Arrays by row are (n_rows, n_sizes), for the nodes of W.
"""

import numpy as np
import pandas as pd
from scipy import sparse

from skdecompound._engine.mixture import ONE_POISSON, Mixture
from skdecompound._engine.table import total_law
from skdecompound._law.forecast import (
    Cover,
    Forecast,
    MixedLaw,
    as_forecast,
    mixed_distribution,
)
from skdecompound._law.increment import IncrementDistribution
from skdecompound._law.unseen import Unseen
from skdecompound._regression.predict import fit_error
from skdecompound._regression.predict.book_entities import Cohorts, Pools, pooled
from skdecompound._regression.predict.book_sizes import Sizes
from skdecompound._regression.predict.rows import NewRows
from skdecompound._sample.grid import multiples
from skdecompound._tails.posterior import MeasurePosterior
from skdecompound._utils.typing import Array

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
        self.counts = np.vstack([own.counts_by_size() for _, own in rows.pieces()])
        inner, factors = rows.jumps.split(
            rows.log_sizes[:, None] + rows.states.log_sizes
        )
        factors = factors * rows.units[:, None]
        self.sizes, self.rungs = Sizes.of(inner, factors, self.counts)
        magnitudes = factors * self.sizes.mean_magnitudes(rows.jumps, inner)
        volumes = self.counts * magnitudes
        volumes /= volumes.sum() or 1.0
        self.row_volumes = volumes.sum(axis=1)
        self.volumes = np.bincount(self.codes, self.row_volumes)

        self.variances, self.prior_variances = np.zeros((2, len(self.volumes)))
        if rows.states.law.is_on:
            self.cohorts = Cohorts(rows, self.codes, self.counts, magnitudes)
            self.variances, self.prior_variances = self.cohorts.variances()

    def law(self) -> IncrementDistribution:
        """Return the law under the fitted measure."""
        measure = self.rows.jumps.law.measure()
        masses = measure.masses / (measure.total_mass or 1.0)
        jump = Mixture(measure.atoms, masses[None], np.ones(1))
        if self.sizes.has_own_laws:  # such jumps need only the ranks of one source
            jump = Mixture(np.ones(1), np.ones((1, 1)), np.ones(1))
        book = self._mixture(jump, self._pools(1, _FINENESS[0]))
        # Rounded jumps are read at rungs, which moves their mean a little.
        is_whole = np.abs(book.atoms).max(initial=0) < self.max_jump
        mean = [self.rows.means()[1].sum()] if is_whole else []
        parts = [self._with_law(book)]
        return mixed_distribution(parts, cumulants=mean, unseen=self._unseen())[0]

    def _unseen(self) -> Unseen | None:
        """Return the jumps beyond the sample's largest that the book might hold."""
        if not (count := self.counts.sum()) * self.rows.jumps.law.rate:
            return None
        fitted, factor = self.sizes.typical(self.rows.jumps)
        limit = self.max_jump
        unseen = Unseen.of(fitted, count / fitted.rate)
        return unseen and unseen._replace(
            sizes=(unseen.sizes * factor).clip(-limit, limit),
            largest=(unseen.largest * factor).clip(-limit, limit),
        )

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
            own = known * fit_error.credibility(self.variances, self.prior_variances)
            k = float(self.volumes @ own)
            has_sizes = self.counts.shape[1] > 1
            jump = fit_error.given_own_past(jump, evidence, k, has_sizes)
            cost = pools.n_states + _CLASS_COST * pools.dealing.shape[0]
            jump = fit_error.stratified(
                jump,
                slope_variance
                + (1 - k) ** 2 * fit_error.hidden_law_variance(rows.states),
                self.counts.sum(),
                int(np.clip(_STATES / cost, *_STRATA)),
            )
        book = self._mixture(jump, pools, evidence)
        return as_forecast(
            [self._with_law(book)], evidence.table(), Cover(self.max_jump)
        )

    def _pools(self, n_draws: int, fineness: int) -> Pools:
        if not (self.volumes**2 @ self.variances):
            groups = np.zeros(len(self.volumes), dtype=int)
            dealing = sparse.csr_array(np.ones((1, self.counts.shape[1])))
            return Pools(ONE_POISSON, groups, dealing, 1)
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
        shape = pools.dealing.shape[1], len(self.sizes.counts)
        entries = self.counts.ravel(), (places.ravel(), self.rungs.ravel())
        counts = sparse.csr_array(entries, shape)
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
