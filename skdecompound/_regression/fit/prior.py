"""The penalty on the slopes: a given ridge, or one that is learned term by term.

A penalty is ``sum_j precision_j * coef_j**2 / 2``. Each *term*, be it a line, a
category or the bends of a curve, has a variance s of its own. These are drawn around a
scale tau, with nu degrees of freedom. Bends have their own tau and nu, since straight
effects say nothing of how much they bend. Within a term, column j has the variance v_j.
That is s, except that a category's levels are drawn around s in the same way, so that
one clear level among idle ones is spared.

All follow MacKay's fixed-point updates of the marginal likelihood. With c_j a
coefficient in its column's unit, and sums over the columns that share tau or s,

    gamma_j = 1 - (posterior variance of c_j) / v_j     how far the data decide c_j
    tau**2 <- tau**2 * sum(c**2 / v) / sum(gamma)
    s <- (nu * tau**2 + s * sum(c**2 / v)) / (nu + sum(gamma))
    v_j <- (nu * s + c_j**2) / (nu + gamma_j)           for a level

Idle terms pull tau towards zero and are shrunk with it, while a clear effect raises its
own variance and stays. The gammas of a term add up to its degrees of freedom.

Arrays have a row for the rate and one for the size. Column 0, the intercept, is free.
"""

from typing import NamedTuple

import numpy as np

from skdecompound._regression.design import Design
from skdecompound._regression.quadratic import Quadratic
from skdecompound._typing import TINY, Array

INFINITE = 1e30  # a precision that holds a slope at zero
_FREEDOM = 2.0  # nu: so heavy a tail that an effect of four standard errors stays
_BENDS_FREEDOM = 1.0  # Cauchy's tail, since a book has few curves to tell their tau
_FIRST_SCALE = 0.3  # tau before any update: a usual effect of a rating factor
_FIRST_BENDS = 0.1  # less, so that they do not take the place of their line
_LEAST_PRECISION = 1e-2  # a deviation of ten keeps any coefficient finite
_LEAST_GAMMA = 0.01  # tau stays so large that the data have a say in some slope
_UNSEEN_BENDS = 50.0  # squared errors of the best-known bend: some four degrees in all
_ROUNDING = 1e-8  # of a gamma
_BUDGET, _MAX_UPDATES = 10**8, 30  # of multiplications and updates, in a Newton step
_SETTLED = 0.01  # a change of a log gamma


class Prior(NamedTuple):
    """The variances above; ``ridges`` has each part's given precision, or None.

    Attributes
    ----------
    terms, units, is_level, is_bend : ndarray of shape (width - 1,)
        As in `Design`.
    scales, of_terms, of_columns : ndarray of shape (n_parts, width - 1)
        Each column's tau squared, s and v.
    """

    ridges: tuple[float | None, ...]
    terms: Array
    units: Array
    is_level: Array
    is_bend: Array
    scales: Array
    of_terms: Array
    of_columns: Array

    @classmethod
    def first(cls, design: Design, ridges: tuple[float | None, ...]) -> "Prior":
        columns = design.terms, design.units(), design.is_level, design.is_bend
        scales = np.where(design.is_bend, _FIRST_BENDS, _FIRST_SCALE)
        variances = np.tile(scales**2, (3, len(ridges), 1))
        return cls(ridges, *columns, *variances)

    def precisions(self, n_parts: int) -> Array:
        """Return those of the standardised coefficients, (n_parts, width)."""
        found = np.zeros((n_parts, 1 + len(self.terms)))
        for part, ridge in enumerate(self.ridges[:n_parts]):
            learned = 1 / (self.of_columns[part] * self.units**2)
            given = learned if ridge is None else ridge
            found[part, 1:] = np.clip(given, _LEAST_PRECISION, INFINITE)
        return found

    def penalty(self, coefficients: Array) -> float:
        return float(np.sum(self.precisions(len(coefficients)) * coefficients**2) / 2)

    def typical(self, part: int) -> float:
        """Return the part's ridge, or one over tau squared, in standard units."""
        ridge = self.ridges[part]
        if ridge is not None or not len(self.terms):
            return np.inf if ridge is None else ridge
        return float(1 / np.mean((self.scales[part] * self.units**2)[~self.is_bend]))

    def learned(self, quadratic: Quadratic) -> "Prior":
        """Return the prior that suits the quadratic's parts."""
        prior, (n_parts, width) = self, quadratic.point.shape
        if width == 1 or None not in self.ridges[:n_parts]:
            return self
        # Seen from slopes of zero, the exponential of a line would pass for bends.
        if self.is_bend.any() and not quadratic.point[:, 1:].any():
            return self
        known = self._known(quadratic)
        gammas: Array | float = np.inf
        for _ in range(min(1 + _BUDGET // quadratic.cost, _MAX_UPDATES)):
            precisions = prior.precisions(n_parts)
            point, covariance = quadratic.posterior(precisions)
            shares = precisions * covariance.diagonal().reshape(point.shape)
            before, gammas = gammas, (1 - shares[:, 1:]).clip(_ROUNDING)
            if np.abs(np.log(gammas) - np.log(before)).max() < _SETTLED:
                break
            prior = prior._updated(point[:, 1:] / self.units, gammas, known)
        return prior

    def freedoms(self, quadratic: Quadratic) -> Array:
        """Return each coefficient's gamma: (n_parts, width)."""
        precisions = self.precisions(len(quadratic.point))
        variances = quadratic.covariance(precisions).diagonal()
        return (1 - precisions * variances.reshape(precisions.shape)).clip(0)

    def relaxed(self, quadratic: Quadratic) -> "Prior":
        """Return the prior for intervals, under which every curve may bend more.

        A learned variance is itself uncertain, and one of zero does not show that there
        is no bend. So each is doubled, and gets enough for a few degrees of freedom.
        """
        of_columns, bends = self.of_columns.copy(), self.is_bend
        for variances, known in zip(of_columns, self._known(quadratic), strict=False):
            best_known = np.zeros(len(known))
            np.maximum.at(best_known, self.terms, known)
            further = _UNSEEN_BENDS / (best_known[self.terms[bends]] + TINY)
            variances[bends] = 2 * variances[bends] + further
        return self._replace(of_columns=of_columns)

    def _known(self, quadratic: Quadratic) -> Array:
        """Return each slope's information, in its column's unit."""
        information = quadratic.information.diagonal().reshape(quadratic.point.shape)
        return information[:, 1:] * self.units**2

    def _updated(self, effects: Array, gammas: Array, known: Array) -> "Prior":
        scales, of_terms, of_columns = (own.copy() for own in self[-3:])
        for part, (c, gamma) in enumerate(zip(effects, gammas, strict=True)):
            ratios, tau2 = c**2 / of_columns[part], scales[part]
            for own in filter(np.any, [self.is_bend, ~self.is_bend]):
                least = _LEAST_GAMMA / (known[part, own].max() + TINY)
                least = np.minimum(least, tau2[own])
                growth = ratios[own].sum() / gamma[own].sum()
                tau2[own] = np.maximum(growth * tau2[own], least)
            squares = of_terms[part] * self._over_terms(ratios)
            nu = np.where(self.is_bend, _BENDS_FREEDOM, _FREEDOM)
            s = (nu * tau2 + squares) / (nu + self._over_terms(gamma))
            of_levels = (_FREEDOM * s + c**2) / (_FREEDOM + gamma)
            of_terms[part] = s
            of_columns[part] = np.where(self.is_level, of_levels, s)
        return self._replace(scales=scales, of_terms=of_terms, of_columns=of_columns)

    def _over_terms(self, values: Array) -> Array:
        """Give each column the sum over its term."""
        return np.bincount(self.terms, values)[self.terms]
