"""A distribution of `scipy.stats` as the law of one jump.

Its arguments are fitted as *free* numbers, of shape (p,), that may have any value: the
logit of a shape between 0 and 1, the logarithm of the scale or of a shape with a lower
limit, any other shape itself, and the location in typical sizes. scipy publishes no
limits, so they are found by asking it which of a few values are valid.

An atom's *share* is the probability of the sizes that it stands for, given that the
jump is not zero. The last atom on each side also takes all that lies beyond it; for
a discrete law of both signs, these two share that evenly.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import optimize, sparse, special, stats

from skdecompound._sample.grid import Grid
from skdecompound._utils.typing import TINY, Array

_KINDS = stats.rv_continuous, stats.rv_discrete
# Shapes to try: on both sides of the usual limits 0 and 1, and none of them whole.
_TRIED = np.array([-0.5, 0.3, 0.8, 1.5, 4.5, 20.5])
_LARGEST_FREE = 30.0  # as a logarithm; no trial step can then overflow
_POINTS = 7  # of a block of whole numbers, at which its mean probability is taken
_LEAST_LOG = -30.0  # of a size's probability, so that one size cannot rule out a start
_FIRST_STEP = 0.5  # of a search, in free numbers: half the gap of the shapes tried
_MATCH_TOLERANCE = 0.01  # a start need be no closer


@dataclass(frozen=True, eq=False)
class Family:
    """A checked ``family``.

    Attributes
    ----------
    distribution : rv_continuous or rv_discrete
    names : tuple of str
        The arguments to fit: none if it was frozen, and its arguments are ``known``.
    lows, highs : ndarray of shape (n_shapes,)
        The limits of the shapes, which are the first of the names.
    valid : ndarray of shape (n_tried, n_shapes)
        Shapes that are valid together.
    support : (float, float)
        The least and the largest jump that any arguments allow.
    typical_size : float
        The unit of the free location and scale.
    """

    distribution: Any
    names: tuple[str, ...]
    known: dict[str, float]
    lows: Array
    highs: Array
    valid: Array
    support: tuple[float, float]
    typical_size: float = 1.0

    @classmethod
    def of(cls, family: Any) -> "Family":
        distribution = getattr(family, "dist", family)
        if not isinstance(distribution, _KINDS):
            raise ValueError(
                "family must be None or a distribution of scipy.stats, such as "
                f"stats.gamma to fit it, or stats.gamma(2) if known; got {family!r}."
            )
        shapes = tuple((distribution.shapes or "").replace(",", " ").split())
        if distribution is not family:
            known = dict(zip((*shapes, "loc", "scale"), family.args, strict=False))
            if np.shape(ends := family.support()) != (2,) or np.isnan(ends).any():
                raise ValueError(
                    f"family is frozen with arguments that {distribution.name} does "
                    "not allow. Give it one valid number for each."
                )
            none = np.empty((1, 0))
            return cls(
                distribution, (), known | family.kwds, none[0], none[0], none, ends
            )
        tried = np.array(list(itertools.product(_TRIED, repeat=len(shapes))))
        with np.errstate(all="ignore"):
            low, high = np.broadcast_arrays(*family.support(*tried.T), tried.sum(1))[:2]
        if not len(valid := tried[~np.isnan(low)]):
            raise ValueError(
                f"The shapes of {family.name} can't be fitted, since they must be "
                f"whole. Freeze it with known ones: stats.{family.name}(...)."
            )
        least, most = valid.min(axis=0), valid.max(axis=0)
        lows = np.where(least < 0, -np.inf, 1.0 * (least > 1))
        highs = np.where((least > 0) & (most < 1), 1.0, np.inf)
        names, ends = shapes, (0.0 if np.nanmin(low) >= 0 else -np.inf, np.inf)
        if isinstance(family, stats.rv_discrete):
            ends = np.nanmin(low), np.inf
        elif np.isinf(low).any() and np.isinf(high).any():
            names += ("loc", "scale")
        else:
            names += ("scale",)
            ends = ends[0], (np.inf if np.nanmax(high) > 0 else 0.0)
        return cls(family, names, {}, lows, highs, valid, ends)

    @property
    def is_discrete(self) -> bool:
        return isinstance(self.distribution, stats.rv_discrete)

    def arguments(self, free: Array) -> dict[str, Any]:
        """Return scipy's arguments; ``free`` may have more axes after the first."""
        found: dict[str, Any] = dict(self.known)
        for i, (name, value) in enumerate(zip(self.names, free, strict=True)):
            grown = np.exp(value.clip(-_LARGEST_FREE, _LARGEST_FREE))
            if i >= len(self.lows):
                found[name] = self.typical_size * (value if name == "loc" else grown)
            elif np.isfinite(self.highs[i]):
                found[name] = grown / (1 + grown)
            else:
                found[name] = value if np.isinf(self.lows[i]) else self.lows[i] + grown
        return found

    def frozen(self, free: Array) -> Any:
        """Return the frozen distribution, with its shapes first and by position."""
        found = {name: np.asarray(a).item() for name, a in self.arguments(free).items()}
        shapes = (self.distribution.shapes or "").replace(",", " ").split()
        return self.distribution(*[found.pop(name) for name in shapes], **found)

    def shares(self, grid: Grid, free: Array) -> Array:
        """Take free numbers of shape (p, n); return shares of shape (n, n_atoms)."""
        given, law = self.arguments(free[:, :, None]), self.distribution
        rows = np.ones((free.shape[1], 1))  # a frozen law has no such axis of its own
        with np.errstate(all="ignore"):
            if not self.is_discrete:
                # Each side is read from its own tail, which 1 - p would round away.
                edges = grid.bounds(from_zero=True)[1][:-1]
                left, right = edges[edges < 0], edges[edges >= 0]
                tails = np.hstack([law.cdf(left, **given), -law.sf(right, **given)])
                shares = np.diff(tails * rows, prepend=0, append=0)
                shares[:, len(left)] += 1
                return shares.clip(0)
            # scipy's sf may add up every probability below a size, so it is not asked.
            sizes, adding = _whole_sizes(grid)
            shares = law.pmf(sizes, **given) * rows @ adding
            shares /= 1 - law.pmf(0, **given)
        ends = np.array([0, -1])[[grid.atoms[0] < 0, grid.atoms[-1] > 0]]
        shares[:, ends] += (1 - shares.sum(axis=1, keepdims=True)).clip(0) / len(ends)
        return shares / shares.sum(axis=1, keepdims=True)

    def matching(self, sizes: Array) -> Array:
        """Return the free numbers under which these jumps are about the most likely."""
        law = self.distribution
        if self.is_discrete:
            sizes = np.sign(sizes) * np.rint(np.abs(sizes)).clip(1)

        def loss(free: Array) -> Array:
            given = self.arguments(free[..., None])
            with np.errstate(all="ignore"):
                if self.is_discrete:
                    logs = law.logpmf(sizes, **given) - np.log1p(-law.pmf(0, **given))
                else:
                    logs = law.logpdf(sizes, **given) + np.log(self.typical_size)
            return -np.fmax(np.where(logs < np.inf, logs, np.nan), _LEAST_LOG).mean(-1)

        if not self.names:
            return np.empty(0)
        with np.errstate(invalid="ignore"):
            shapes = np.select(
                [np.isfinite(self.highs), np.isfinite(self.lows)],
                [special.logit(self.valid), np.log(self.valid - self.lows)],
                self.valid,
            )
        centre, spread = np.median(sizes), np.abs(sizes).mean() + TINY
        others = {"loc": centre / self.typical_size}
        others["scale"] = np.log(spread / self.typical_size)
        rest = [others[name] for name in self.names[len(self.lows) :]]
        tried = np.hstack([shapes, np.tile(rest, (len(shapes), 1))])
        return simplex_search(loss, tried[loss(tried.T).argmin()], _MATCH_TOLERANCE)

    def has_moving_end(self, free: Array) -> bool:
        """Say whether the jumps have an end whose place is among the things fitted."""
        ends = np.array(self.distribution.support(**self.arguments(free)))
        is_fitted = bool(self.names) and not self.is_discrete
        return is_fitted and bool(np.any(np.isfinite(ends) & (ends != 0)))


def simplex_search(loss: Callable[[Array], Any], start: Array, tol: float) -> Array:
    """Minimise by Nelder and Mead's method, until the loss varies by under ``tol``."""
    simplex = start + _FIRST_STEP * np.eye(len(start) + 1, len(start), -1)
    options = {"xatol": _MATCH_TOLERANCE, "fatol": tol, "initial_simplex": simplex}
    return optimize.minimize(loss, start, method="Nelder-Mead", options=options).x


@lru_cache(maxsize=2)
def _whole_sizes(grid: Grid) -> tuple[Array, sparse.csc_array]:
    """Return whole numbers, and what each one's probability adds to each atom's."""
    low, high = grid.bounds(from_zero=False)
    levels = (np.arange(_POINTS)[:, None] + 1 / 2) / _POINTS
    sizes, rows = np.unique(
        np.rint(low + levels * (high - low)).ravel(), return_inverse=True
    )
    columns = np.tile(np.arange(len(grid)), _POINTS)
    factors = np.rint(high - low)[columns] / _POINTS
    return sizes, sparse.csc_array((factors, (rows, columns)))


def by_name(family: Any) -> Any:
    """Describe one of scipy's own distributions, whose pickle would not last."""
    law: Any = getattr(family, "dist", family)
    if not isinstance(law, _KINDS) or type(vars(stats).get(law.name)) is not type(law):
        return family
    return {
        "name": law.name,
        "frozen": law is not family and (family.args, family.kwds),
    }


def from_name(stored: Any) -> Any:
    """Undo `by_name`."""
    if not (isinstance(stored, dict) and set(stored) == {"name", "frozen"}):
        return stored
    law, frozen = getattr(stats, stored["name"]), stored["frozen"]
    return law(*frozen[0], **frozen[1]) if frozen else law
