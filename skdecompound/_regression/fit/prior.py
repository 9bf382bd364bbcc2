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

A category of many levels tells its own scale, so it has its own tau. Under no effect
its sum(c**2 / v) is sum(gamma) give or take sqrt(2 * sum(gamma**2)). That margin, times
a normal quantile, is added to the divisor: an idle category then goes to zero. A level
escapes a small s once its squared score passes about 4 * nu + 2, so nu is raised until
chance does that to any of the levels as rarely. Two levels are one step, as a 0/1 is.

The updates need V, the inverse of the information H plus the precisions (`Quadratic`).
No row is in two levels of a category, so among its levels H only joins each one's rate
to its own size. With those levels first,

    H + diag(precisions) = [[D, B], [B', C]],

where D is block diagonal. Its inverse follows from the Schur complement
S = C - B' D^-1 B = L L':

    V = [[D^-1, 0], [0, 0]] + U U',    U = [[-D^-1 B], [I]] L'^-1.

So the widest category costs time in proportion to its levels, and not to their cube.

Coefficients have the shape (n_parts, width): a row for the rate and one for the size.
Column 0, the intercept, is free. Matrices are over their n flattened entries.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse, special

from skdecompound._regression.fit.design import Design
from skdecompound._utils.typing import TINY, Array

_LEAST_INFORMATION = 1e-7  # for an intercept of which nothing is known
_JITTER = 1e-11  # relative; it makes a singular information matrix factorisable
INFINITE = 1e30  # a precision that holds a slope at zero
_FREEDOM = 2.0  # nu: so heavy a tail that an effect of four standard errors stays
_BENDS_FREEDOM = 1.0  # Cauchy's tail, since a book has few curves to tell their tau
_MANY_LEVELS = 50  # which tell their variance to sqrt(2 / 50), a fifth
_LEVEL = 0.025  # how often so many idle levels keep a variance, or one of them escapes
_FIRST_SCALE = 0.3  # tau before any update: a usual effect of a rating factor
_FIRST_SMALL = 0.1  # of bends and of many levels, lest they take the place of others
_LEAST_PRECISION = 1e-2  # a deviation of ten keeps any coefficient finite
_LEAST_GAMMA = 0.01  # tau stays so large that the data have a say in some slope
_UNSEEN_BENDS = 50.0  # squared errors of the best-known bend: some four degrees in all
_ROUNDING = 1e-8  # of a gamma
_BUDGET, _MAX_UPDATES = 10**8, 30  # of multiplications and updates, in a Newton step
_SETTLED = 0.01  # a change of a log gamma


class Covariance(NamedTuple):
    """V, as D^-1 (m, n_parts, n_parts) at ``levels`` (m, n_parts), and U (n, k)."""

    levels: Array
    inverses: Array
    factor: Array
    log_determinant: float

    def diagonal(self) -> Array:
        found = np.einsum("ij,ij->i", self.factor, self.factor)
        found[self.levels] += np.einsum("mii->mi", self.inverses)
        return found

    def times(self, right: Array) -> Array:
        """Return ``V @ right``, for a vector or a matrix."""
        found = self.factor @ (self.factor.T @ right)
        own = right[self.levels]
        found[self.levels] += np.einsum("mij,mj...->mi...", self.inverses, own)
        return found

    def written_out(self) -> Array:
        found = self.factor @ self.factor.T
        found[self.levels[..., None], self.levels[:, None]] += self.inverses
        return found


class Quadratic:
    """The log-likelihood near ``point``, by its gradient and its negative Hessian.

    ``information`` is dense or sparse. ``levels`` are the columns of the widest
    category; they are treated as any others if hidden factors have joined them.
    ``floors`` is a trace of information that is added to each coefficient's.
    """

    def __init__(
        self, point: Array, score: Array, information: Any, levels: Array
    ) -> None:
        self.point, self.score, self.information = point, score, information
        n_parts, width = point.shape
        levels = levels[:, None] + width * np.arange(n_parts)
        first, second = information[levels.ravel()][:, levels.ravel()].nonzero()
        are_apart = np.all(first // n_parts == second // n_parts)
        self._levels = levels if are_apart else levels[:0]
        self._others = np.setdiff1d(np.arange(point.size), self._levels)

        pairs = np.broadcast_arrays(self._levels[..., None], self._levels[:, None])
        self._blocks = np.zeros(pairs[0].shape)
        if len(self._levels):
            self._blocks.flat[:] = information[pairs[0].ravel(), pairs[1].ravel()]
        columns = information[:, self._others]
        columns = columns.toarray() if sparse.issparse(columns) else columns
        self._border, self._corner = columns[self._levels], columns[self._others]
        self.floors = _JITTER * np.abs(information.diagonal()) + _LEAST_INFORMATION

    @property
    def cost(self) -> int:
        """About how many multiplications one `covariance` takes."""
        return self.point.size * len(self._others) ** 2

    def covariance(self, precisions: Array) -> Covariance:
        """Return V, or raise a LinAlgError if the sum is not positive definite."""
        added, k = precisions.ravel() + self.floors, len(self._others)
        blocks = self._blocks + added[self._levels, None] * np.eye(len(self.point))
        roots = np.linalg.inv(np.linalg.cholesky(blocks))
        inverses = roots.swapaxes(1, 2) @ roots
        solved = (inverses @ self._border).reshape(-1, k)
        schur = self._corner - self._border.reshape(-1, k).T @ solved
        schur += np.diag(added[self._others])
        upper = linalg.cholesky(schur, check_finite=False)
        factor = np.empty((self.point.size, k))
        factor[self._others] = root = linalg.lapack.dtrtri(upper)[0]
        factor[self._levels.ravel()] = -solved @ root
        logs = np.log(np.einsum("mii->mi", roots)).sum() + np.log(root.diagonal()).sum()
        return Covariance(self._levels, inverses, factor, 2 * float(logs))

    def posterior(self, precisions: Array) -> tuple[Array, Covariance]:
        """Return the point of Newton's step under these penalties, and V."""
        covariance = self.covariance(precisions)
        step = covariance.times((self.score - precisions * self.point).ravel())
        return self.point + step.reshape(self.point.shape), covariance

    def length(self, step: Array) -> float:
        """Return the root mean square of a step's coordinates, in standard errors."""
        squared = step.ravel() @ (self.information @ step.ravel())
        return float(np.sqrt(abs(squared) / step.size))


class Prior(NamedTuple):
    """The variances above; ``ridges`` has each part's given precision, or None.

    Attributes
    ----------
    terms, units, is_level, is_bend : ndarray of shape (width - 1,)
        As in `Design`, except that one of only two levels is none.
    n_levels : ndarray of shape (width - 1,)
        Of the column's category; one for any other.
    scales, of_terms, of_columns : ndarray of shape (n_parts, width - 1)
        Each column's tau squared, s and v.
    """

    ridges: tuple[float | None, ...]
    terms: Array
    units: Array
    is_level: Array
    is_bend: Array
    n_levels: Array
    scales: Array
    of_terms: Array
    of_columns: Array

    @classmethod
    def first(cls, design: Design, ridges: tuple[float | None, ...]) -> "Prior":
        terms, is_level = design.terms, design.is_level
        n_levels = np.bincount(terms, is_level)[terms].clip(1)
        is_whole = np.isclose(np.bincount(terms, design.means)[terms], 1)
        is_half = (n_levels == 2) & is_whole  # each has half the variance of the step
        units = design.units() / np.sqrt(1 + is_half)
        columns = terms, units, is_level & ~is_half, design.is_bend, n_levels
        is_small = design.is_bend | (n_levels >= _MANY_LEVELS)
        scales = np.where(is_small, _FIRST_SMALL, _FIRST_SCALE)
        variances = np.tile(scales**2, (3, len(ridges), 1))
        return cls(ridges, *columns, *variances)

    @property
    def is_many(self) -> Array:
        """Whether the column is one of so many levels that they have their own tau."""
        return self.n_levels >= _MANY_LEVELS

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
        is_many = self.is_many
        pools = np.where(is_many, self.terms, -1 - self.is_bend)  # each has one tau
        by_chance = special.ndtri(_LEVEL / 2 / np.where(is_many, self.n_levels, 1)) ** 2
        nu_of_levels = np.maximum((by_chance - 2) / 4, _FREEDOM)
        for part, (c, gamma) in enumerate(zip(effects, gammas, strict=True)):
            ratios, tau2 = c**2 / of_columns[part], scales[part]
            margins = special.ndtri(1 - _LEVEL) * np.sqrt(
                2 * self._over_terms(gamma**2)
            )
            divisors = gamma + is_many * margins / self.n_levels
            for own in np.unique(pools)[:, None] == pools:
                least = _LEAST_GAMMA / (known[part, own].max() + TINY)
                least = np.minimum(least, tau2[own])
                growth = ratios[own].sum() / divisors[own].sum()
                tau2[own] = np.maximum(growth * tau2[own], least)
            squares = of_terms[part] * self._over_terms(ratios)
            nu = np.where(self.is_bend, _BENDS_FREEDOM, _FREEDOM)
            s = (nu * tau2 + squares) / (nu + self._over_terms(divisors))
            of_levels = (nu_of_levels * s + c**2) / (nu_of_levels + gamma)
            of_terms[part] = s
            of_columns[part] = np.where(self.is_level, of_levels, s)
        return self._replace(scales=scales, of_terms=of_terms, of_columns=of_columns)

    def _over_terms(self, values: Array) -> Array:
        """Give each column the sum over its term."""
        return np.bincount(self.terms, values)[self.terms]
