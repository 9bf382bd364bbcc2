"""Classes of rows, each with its law of the number of jumps N in a total.

Each class costs its own transforms, so rows of many spans share a few classes, the
*nodes*. With m = E[N], a log-likelihood bends on the scale of log m where m is small,
and of the count's deviation sqrt(m) where it is large. So `span_stencil` puts nodes at
whole values of

    density * (4 * log(m) + 6 * sqrt(m)),

and interpolates a span by the parabola in log m through the three nearest.

A class's `CountLaw` is the function G in

    E[w**N] = G(m * (w - 1)).

If jumps come at a total rate lambda, call s = m / lambda the class's *exposure*. A
total of N independent jumps then has the generating function

    P(z) = G(s * psi(z)),    psi(z) = sum_j nu_j * (z**j - 1),

for masses nu. The engine needs G, for probabilities, and G', for their derivatives.
Both are given as logarithms, since they underflow where jumps are many.

Arguments ``x`` are complex, of shape (..., n_classes, n_frequencies).
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy import special, stats

from skdecompound._utils.typing import TINY, Array

# Terms below exp(-50) are dropped: that is a millionth of the FFT's rounding errors.
NEGLIGIBLE = -50.0
_MAX_EXACT_SPANS = 64  # so few are their own nodes
_PER_LOG, _PER_ROOT = 4.0, 6.0  # nodes, on the log and the root of the expected jumps


def log_poisson(counts: Array, means: Array) -> Array:
    """Return log P(N = count) for a Poisson N of each mean."""
    return special.xlogy(counts, means) - means - special.gammaln(counts + 1)


@dataclass(frozen=True, eq=False)
class CountLaw(ABC):
    """One law of N for each class. Every field's first axis runs over the classes.

    Attributes
    ----------
    spans : ndarray of shape (n_classes,)
        The time that a row covers. A Brownian part grows with it under every law.
    """

    is_poisson: ClassVar[bool] = False  # then G' = G, which saves a transform
    spans: Array

    @abstractmethod
    def log_pgf(self, x: Array) -> Array:
        """Return log G(x)."""

    @abstractmethod
    def log_pgf_derivative(self, x: Array) -> Array:
        """Return log G'(x)."""

    @abstractmethod
    def pmf(self, counts: Array, rate: float) -> Array:
        """Return P(N = count), of shape (n_classes, n_counts)."""

    @property
    def is_known(self) -> Array:
        """Mark the classes whose count does not depend on the rate."""
        return np.zeros(len(self.spans), dtype=bool)

    def exposures(self, rate: float) -> Array:
        """Return s, the mean count over the rate."""
        return self.spans

    def with_nil_share(self, share: float | None) -> "CountLaw":
        """Return the law if this share of every known count is nil; None keeps it."""
        return self

    def exposure_range(self, rate: float, precision: float) -> tuple[Array, Array]:
        """Return exposures whose Poisson totals bound this law's two tails.

        The bounds may fail with a probability of ``exp(-precision)``.
        """
        return self.exposures(rate), self.exposures(rate)

    def take(self, classes: Array) -> "CountLaw":
        """Return the law of these classes, which must be in rising order."""
        return replace(
            self, **{f.name: getattr(self, f.name)[classes] for f in fields(self)}
        )


@dataclass(frozen=True, eq=False)
class Poisson(CountLaw):
    """N is Poisson with mean rate * span: G(x) = exp(x)."""

    is_poisson: ClassVar[bool] = True

    def log_pgf(self, x: Array) -> Array:
        return x

    def log_pgf_derivative(self, x: Array) -> Array:
        return x

    def pmf(self, counts: Array, rate: float) -> Array:
        return np.exp(log_poisson(counts, rate * self.spans[:, None]))


@dataclass(frozen=True, eq=False)
class GammaPoisson(CountLaw):
    """N is Poisson with mean rate * span * Z, for a gamma Z of mean one and shape a.

    That is the negative binomial law: G(x) = (1 - x / a) ** -a.

    Attributes
    ----------
    shapes : ndarray of shape (n_classes,)
        The finite shapes a. The variance of Z is 1 / a.
    """

    shapes: Array

    def log_pgf(self, x: Array) -> Array:
        shapes = self.shapes[:, None]
        return -shapes * special.log1p(-x / shapes)

    def log_pgf_derivative(self, x: Array) -> Array:
        return (1 + 1 / self.shapes[:, None]) * self.log_pgf(x)

    def pmf(self, counts: Array, rate: float) -> Array:
        shapes, means = self.shapes[:, None], rate * self.spans[:, None]
        return stats.nbinom.pmf(counts, shapes, shapes / (shapes + means))

    def exposure_range(self, rate: float, precision: float) -> tuple[Array, Array]:
        return gamma_range(self.spans, self.shapes, np.exp(-precision))


@dataclass(frozen=True, eq=False)
class KnownCount(CountLaw):
    """There were k jumps, each of them nil (of size zero) with probability p.

    So N is binomial with mean m = k * (1 - p), and G(x) = (1 + x / k) ** k. Without
    nil jumps, P(z) is the jump's generating function to the power k. The exposure is
    m / rate: only the masses' proportions matter. As G(x) <= exp(x) for real x, the
    Poisson law of the same mean bounds the tails.

    Attributes
    ----------
    counts, nil_shares : ndarray of shape (n_classes,)
        k and p.
    """

    counts: Array
    nil_shares: Array

    @classmethod
    def of(cls, counts: Array, nil_share: float = 0.0) -> "KnownCount":
        """Return the law of rows that each cover one step."""
        ones = np.ones(len(counts))
        return cls(ones, counts * ones, nil_share * ones)

    def _log_one_jump(self, x: Array) -> Array:
        values = 1 + x / self.counts[:, None].clip(1)
        return np.log(np.where(values == 0, TINY, values))

    def log_pgf(self, x: Array) -> Array:
        return self.counts[:, None] * self._log_one_jump(x)

    def log_pgf_derivative(self, x: Array) -> Array:
        return (self.counts[:, None] - 1) * self._log_one_jump(x)

    def pmf(self, counts: Array, rate: float) -> Array:
        shown = 1 - self.nil_shares[:, None]
        return stats.binom.pmf(counts, self.counts[:, None], shown)

    @property
    def is_known(self) -> Array:
        return np.ones(len(self.spans), dtype=bool)

    def exposures(self, rate: float) -> Array:
        return self.counts * (1 - self.nil_shares) / (rate or 1.0)

    def with_nil_share(self, share: float | None) -> CountLaw:
        if share is None:
            return self
        return replace(self, nil_shares=np.full(len(self.spans), share))


@dataclass(frozen=True, eq=False)
class Stacked(CountLaw):
    """The classes of several laws in turn, as for a sample with some known counts."""

    laws: tuple[CountLaw, ...]

    @classmethod
    def of(cls, *laws: CountLaw) -> CountLaw:
        laws = tuple(law for law in laws if len(law.spans))
        spans = np.concatenate([law.spans for law in laws])
        return laws[0] if len(laws) == 1 else cls(spans, laws)

    @property
    def _starts(self) -> Array:
        return np.cumsum([0] + [len(law.spans) for law in self.laws[:-1]])

    def _with_rows(self, x: Array) -> list[tuple[CountLaw, Array]]:
        rows = np.split(x, self._starts[1:], axis=-2)
        return list(zip(self.laws, rows, strict=True))

    def log_pgf(self, x: Array) -> Array:
        parts = [law.log_pgf(rows) for law, rows in self._with_rows(x)]
        return np.concatenate(parts, axis=-2)

    def log_pgf_derivative(self, x: Array) -> Array:
        parts = [law.log_pgf_derivative(rows) for law, rows in self._with_rows(x)]
        return np.concatenate(parts, axis=-2)

    def pmf(self, counts: Array, rate: float) -> Array:
        return np.vstack([law.pmf(counts, rate) for law in self.laws])

    @property
    def is_known(self) -> Array:
        return np.concatenate([law.is_known for law in self.laws])

    def exposures(self, rate: float) -> Array:
        return np.concatenate([law.exposures(rate) for law in self.laws])

    def exposure_range(self, rate: float, precision: float) -> tuple[Array, Array]:
        low, high = np.hstack([w.exposure_range(rate, precision) for w in self.laws])
        return low, high

    def with_nil_share(self, share: float | None) -> CountLaw:
        return replace(self, laws=tuple(w.with_nil_share(share) for w in self.laws))

    def take(self, classes: Array) -> CountLaw:
        groups = np.split(classes, classes.searchsorted(self._starts[1:]))
        parts = zip(self.laws, groups, self._starts, strict=True)
        return Stacked.of(*(law.take(own - start) for law, own, start in parts))


ONE_STEP = Poisson(np.ones(1))


def as_count_law(counts: Array | CountLaw) -> CountLaw:
    """Take plain spans for Poisson counts."""
    return counts if isinstance(counts, CountLaw) else Poisson(counts)


def gamma_range(means: Array, shapes: Array, tail: float) -> tuple[Array, Array]:
    """Return the quantiles of gamma laws that leave out so much on each side."""
    scales = means / shapes
    low, high = special.gammaincinv(shapes, tail), special.gammainccinv(shapes, tail)
    return scales * low, scales * high


def span_stencil(
    spans: Array, rate: float, density: float = 1.0, fixed: bool = False
) -> tuple[Array, Array, Array]:
    """Return nodes, and for each span its nodes and their shares.

    The last two have the shape (3, n_spans), or (1, n_spans) if the nodes are exact.
    With ``fixed`` they never are, so that no span's nodes depend on the other spans.
    """
    if not fixed and len(pd.unique(spans)) <= _MAX_EXACT_SPANS:
        classes, nodes = pd.factorize(spans, sort=True)
        return nodes, classes[None], np.ones((1, len(spans)))
    rate = rate or 1 / spans.mean()
    nodes, classes = _nodes_around(rate * spans, density)
    at, logs = np.log(rate * spans), np.log(nodes)[classes]
    others = np.roll(logs, 1, axis=0), np.roll(logs, 2, axis=0)
    shares = (
        (at - others[0]) * (at - others[1]) / (logs - others[0]) / (logs - others[1])
    )
    return nodes / rate, classes, shares


def _nodes_around(expected: Array, density: float = 1.0) -> tuple[Array, Array]:
    """Return numbers of jumps, and for each given one the nearest and those beside."""
    position = _PER_LOG * np.log(expected) + _PER_ROOT * np.sqrt(expected)
    centre, nearest = pd.factorize(np.rint(density * position))
    steps = np.unique(nearest + np.array([[0], [-1], [1]]))
    classes = steps.searchsorted(nearest)[centre] + np.array([[0], [-1], [1]])
    # The Wright omega function solves y + log(y) = x, and so inverts the position.
    ratio = _PER_ROOT / (2 * _PER_LOG)
    roots = (
        special.wrightomega(steps / density / (2 * _PER_LOG) + np.log(ratio)) / ratio
    )
    return roots**2, classes
