"""The law of the sum over many rows.

Given its entity's hidden factors, row i is compound Poisson with the exponent
Z_i * m_i * psi_i(z). Here m_i is its mean count at Z = 1, and psi_i(z) = E[z**jump] - 1
for one jump at the row's size factor times W. Entities are independent, so

    P(z) = prod_e E[exp(sum over the rows i of e: Z_i * m_i * psi_i(z))],

where the mean is over the entity's Z and W, given its past. That holds given the factor
that all rates share (`shared_factor`), over which P is then averaged.

`book_entities` has each entity's law and pools the small ones, `book_sizes` lays the
jumps on common atoms, and `hidden_states` forms the product. A `Cover` turns each atom
into its payment; a limit that the training jumps already had (`caps`) keeps their mean.
A forecast mixes P over the draws of `fit_error`. Arrays by row are (n_rows, n_sizes),
for the nodes of W.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from skdecompound._engine.mixture import Mixture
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
from skdecompound._regression.inputs.labels import factorize
from skdecompound._regression.predict import fit_error
from skdecompound._regression.predict.book_entities import Cohorts, Pools, pooled
from skdecompound._regression.predict.book_sizes import Resizing, Sizes
from skdecompound._regression.predict.rows import NewRows
from skdecompound._regression.predict.shared_factor import book_variance, factor_nodes
from skdecompound._sample.grid import multiples
from skdecompound._sample.table import off_lattice
from skdecompound._tails.posterior import MeasurePosterior
from skdecompound._utils.doubts import warn
from skdecompound._utils.typing import Array

_DRAWS = 512
# A budget of time. A frequency costs the groups' states once for each value of the
# shared factor, and the transforms of their classes, which count as so many states.
_STATES, _CLASS_COST = 2**12, 4
_GROUPS = 8, 64
_FINENESS = 4, 1  # of the states: the law's, and a forecast's, whose cdf errs by 1e-3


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
    was_capped : bool
        Whether the cover's ``max_jump`` is one of the training jumps' `caps_of`.
    shared_variance : float
        That of the log of the factor that all entities share.
    """

    def __init__(
        self, rows: NewRows, labels: Array | None, cover: Cover, caps: ArrayLike = ()
    ) -> None:
        self.rows, self.cover = rows, cover
        self.was_capped = np.isclose(caps, cover.max_jump, atol=0).any()
        self.codes = (
            np.arange(len(rows.counts)) if labels is None else factorize(labels)[0]
        )
        self.counts = np.vstack([own.counts_by_size() for _, own in rows.pieces()])
        inner, factors = rows.jumps.split(
            rows.log_sizes[:, None] + rows.states.log_sizes
        )
        factors = factors * rows.units[:, None]
        self.sizes, self.rungs = Sizes.of(inner, factors, self.counts)
        cap = np.max(caps, initial=0)
        is_smeared = len(self.sizes.factors) > 1 and not self.sizes.has_own_laws
        is_cut_above = cover != Cover() and cover.max_jump > cap and not self.was_capped
        if is_smeared and is_cut_above and cover.attachment + cover.limit >= cap > 0:
            warn(
                f"The training jumps seem to be capped at {cap:.10g}, but the fit has "
                "smeared that amount to both sides, so this cover is mispriced. If it "
                f"is a limit, pass max_jump={cap:.10g}."
            )
        # Jumps of both signs may have no mean, and count by their root mean square.
        power = 1 if rows.jumps.law.sign_of_totals else 2
        magnitudes = factors * np.abs(rows.jumps.mean(inner, power)) ** (1 / power)
        volumes = self.counts * magnitudes
        volumes /= volumes.sum() or 1.0
        self.row_volumes = volumes.sum(axis=1)
        self.volumes = np.bincount(self.codes, self.row_volumes)
        self.shared_variance = book_variance(rows, self.row_volumes)

        self.variances, self.prior_variances = np.zeros((2, len(self.volumes)))
        if rows.states.law.is_on:
            self.cohorts = Cohorts(rows, self.codes, self.counts, volumes)
            self.variances, self.prior_variances = self.cohorts.variances()

    def law(self) -> IncrementDistribution:
        """Return the law under the fitted measure."""
        measure = self.rows.jumps.law.measure()
        masses = measure.masses / (measure.total_mass or 1.0)
        jump = Mixture(measure.atoms, masses[None], np.ones(1))
        if self.sizes.has_own_laws:  # such jumps need only the ranks of one source
            jump = Mixture(np.ones(1), np.ones((1, 1)), np.ones(1))
        resizing = self._resizing(jump)
        width = fit_error.usual(jump, *resizing.by_source(self.sizes.counts))[1]
        shared, chances = factor_nodes(self.shared_variance, width)
        pools = self._pools(len(shared), _FINENESS[0])
        states = pools.states._replace(shared=shared, chances=chances)
        part = self._with_law(jump, resizing, pools._replace(states=states))
        # Rounded jumps are read at rungs, which moves their mean a little.
        mean = [self.rows.means()[1].sum()] if self.cover == Cover() else []
        return mixed_distribution([part], cumulants=mean, unseen=self._unseen())[0]

    def _unseen(self) -> Unseen | None:
        """Return the jumps beyond the sample's largest that the book might hold."""
        if not (count := self.counts.sum()) * self.rows.jumps.law.rate:
            return None
        fitted, factor = self.sizes.typical(self.rows.jumps)
        unseen = Unseen.of(fitted, count / fitted.rate)
        return unseen and unseen._replace(
            sizes=self.cover.paid(unseen.sizes * factor),
            largest=self.cover.paid(unseen.largest * factor),
        )

    def forecast(
        self,
        evidence: MeasurePosterior,
        slope_variance: float,
        rng: np.random.Generator,
    ) -> Forecast:
        """Return the predictive law; the variance is a relative one, of its mean."""
        jump = evidence.draw(_DRAWS, rng)
        known = np.bincount(self.codes, self.rows.entities >= 0) > 0
        own = known * fit_error.credibility(self.variances, self.prior_variances)
        k, has_jumps = float(self.volumes @ own), jump.draws.any()
        if has_jumps:
            jump = fit_error.given_own_past(jump, evidence, k, self.counts.shape[1] > 1)
        resizing = self._resizing(jump, evidence)
        if has_jumps:
            hidden = (1 - k) ** 2 * fit_error.hidden_law_variance(self.rows.states)
            factor = fit_error.common_factor(
                slope_variance + hidden, self.shared_variance
            )
            usual = fit_error.usual(jump, *resizing.by_source(self.sizes.counts))
            jump = fit_error.stratified(jump, *factor, *usual)
        pools = self._pools(len(jump.shares), _FINENESS[1])
        part = self._with_law(jump, resizing, pools)
        return as_forecast([part], evidence.table(), self.cover)

    def _resizing(
        self, jump: Mixture, evidence: MeasurePosterior | None = None
    ) -> Resizing:
        """Return the map from the sizes of one jump to the book's payments."""
        resizing = self.sizes.resizing(self.rows.jumps, jump, evidence)
        if self.was_capped:
            # The fit smeared the cap and kept the mean. So a jump beyond it is not cut,
            # but stands for as many at the cap as have its sum.
            numbers = np.maximum(np.abs(resizing.atoms) / self.cover.max_jump, 1)
            shares = resizing.shares * numbers[resizing.targets]
            resizing = resizing._replace(shares=shares)
        return resizing._replace(atoms=self.cover.paid(resizing.atoms))

    def _pools(self, n_draws: int, fineness: int) -> Pools:
        n_sizes, n_rates = self.rows.states.population.shape
        if not (self.volumes**2 @ self.variances):
            return Pools.steady(len(self.volumes), n_sizes)
        cost = n_sizes * (n_draws * n_rates + _CLASS_COST)
        n_groups = int(np.clip(_STATES / cost, *_GROUPS))
        return pooled(self.cohorts, self.variances, n_groups, fineness)

    def _with_law(self, jump: Mixture, resizing: Resizing, pools: Pools) -> MixedLaw:
        """Turn draws of one jump's measure into each class's; tabulate the totals."""
        n_sizes, states = self.counts.shape[1], pools.states
        places = pools.groups[self.codes, None] * n_sizes + np.arange(n_sizes)
        shape = pools.dealing.shape[1], len(self.sizes.counts)
        entries = self.counts.ravel(), (places.ravel(), self.rungs.ravel())
        counts = pools.dealing @ sparse.csr_array(entries, shape)
        book = Mixture(*resizing.measures(jump.draws, counts), jump.shares, states)
        if len(states.classes) == len(states.shared) == len(jump.shares) == 1:
            totals, probabilities = total_law(book.atoms, book.draws[0, 0])
        else:
            totals, probabilities = book.law()
        # Totals are whole units if the training totals were, and the cover's ends are.
        unit, ends = self.rows.jumps.lattice, np.array(self.cover)
        if unit and not off_lattice(ends[np.isfinite(ends)] / unit).any():
            totals = multiples(np.rint(totals / unit), unit)
        return book, (totals, probabilities)
