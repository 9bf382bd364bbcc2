"""The penalty on the slopes: a given ridge, or one that is learned term by term.

A penalty is ``sum_j precision_j * coef_j**2 / 2``. A *term* is a block of columns with
a variance s of its own: a line, a category, or the bends of a curve. The terms'
variances are drawn around one scale tau, with nu degrees of freedom. Within a term,
column j has the variance v_j: that is s, except that a category's levels are drawn
around it in the same way, so that one clear level among idle ones is spared.

All follow MacKay's fixed-point updates of the marginal likelihood. With c_j a
coefficient in its column's unit, and sums over a term or over all columns,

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
_FIRST_SCALE = 0.3  # tau before any update: a usual effect of a rating factor
_LEAST_PRECISION = 1e-2  # a deviation of ten keeps any coefficient finite
_LEAST_GAMMA = 0.01  # tau stays so large that the data have a say in some slope
_FLOPS_PER_STEP, _MAX_UPDATES = 1e8, 30  # what the updates may cost in one Newton step
_SETTLED = 0.01  # a change of a log gamma


class Prior(NamedTuple):
    """The variances above; ``ridges`` has each block's given precision, or None.

    Attributes
    ----------
    terms, units, is_level : ndarray of shape (width - 1,)
        As in `Design`.
    scales : ndarray of shape (2,)
        tau squared.
    of_terms, of_columns : ndarray of shape (2, n_terms) and (2, width - 1)
        s and v.
    """

    ridges: tuple[float | None, ...]
    terms: Array
    units: Array
    is_level: Array
    scales: Array
    of_terms: Array
    of_columns: Array

    @classmethod
    def first(cls, design: Design, ridges: tuple[float | None, ...]) -> "Prior":
        shapes = (), (design.terms.max(initial=-1) + 1,), (design.width - 1,)
        variances = [np.full((len(ridges), *own), _FIRST_SCALE**2) for own in shapes]
        return cls(ridges, design.terms, design.units, design.is_level, *variances)

    def precisions(self, n_blocks: int) -> Array:
        """Return those of the standardised coefficients, (n_blocks, width)."""
        learned = 1 / (self.of_columns * self.units**2)
        found = [
            own if ridge is None else np.full(len(own), ridge)
            for own, ridge in zip(learned[:n_blocks], self.ridges, strict=False)
        ]
        return np.pad(np.clip(found, _LEAST_PRECISION, INFINITE), ((0, 0), (1, 0)))

    def penalty(self, coefficients: Array) -> float:
        return float(np.sum(self.precisions(len(coefficients)) * coefficients**2) / 2)

    def typical(self, block: int) -> float:
        """Return the block's ridge, or one over tau squared, in standard units."""
        ridge = self.ridges[block]
        if ridge is not None or not len(self.terms):
            return np.inf if ridge is None else ridge
        return float(1 / (self.scales[block] * np.mean(self.units**2)))

    def learned(self, quadratic: Quadratic) -> "Prior":
        """Return the prior that suits the quadratic's blocks."""
        prior, (n_blocks, width) = self, quadratic.point.shape
        if width == 1 or None not in self.ridges[:n_blocks]:
            return self
        information = quadratic.information.diagonal().reshape(n_blocks, -1)[:, 1:]
        gammas: Array | float = np.inf
        for update in range(_MAX_UPDATES):
            precisions = prior.precisions(n_blocks)
            point, covariance = quadratic.posterior(precisions)
            shares = precisions * covariance.diagonal().reshape(point.shape)
            before, gammas = gammas, (1 - shares[:, 1:]).clip(_LEAST_GAMMA**4)
            if np.abs(np.log(gammas) - np.log(before)).max() < _SETTLED:
                break
            prior = prior._updated(point[:, 1:] / self.units, gammas, information)
            if update * point.size * covariance.factor.shape[1] ** 2 > _FLOPS_PER_STEP:
                break
        return prior

    def _updated(self, effects: Array, gammas: Array, information: Array) -> "Prior":
        scales, of_terms, of_columns = (own.copy() for own in self[-3:])
        for block, (c, gamma) in enumerate(zip(effects, gammas, strict=True)):
            ratios = c**2 / of_columns[block]
            best_known = np.max(information[block] * self.units**2) + TINY
            least = min(_LEAST_GAMMA / best_known, scales[block])
            scales[block] = max(scales[block] * ratios.sum() / gamma.sum(), least)
            of_terms[block] = (
                _FREEDOM * scales[block]
                + of_terms[block] * np.bincount(self.terms, ratios)
            ) / (_FREEDOM + np.bincount(self.terms, gamma))
            s = of_terms[block, self.terms]
            of_levels = (_FREEDOM * s + c**2) / (_FREEDOM + gamma)
            of_columns[block] = np.where(self.is_level, of_levels, s)
        return self._replace(scales=scales, of_terms=of_terms, of_columns=of_columns)
