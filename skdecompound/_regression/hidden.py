"""Integrate over each entity's hidden rate, a gamma factor of its rows' rates."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.interpolate import make_interp_spline

from skdecompound._regression.terms import Terms, jumps_given_any
from skdecompound._typing import Array

_SCORES, _WEIGHTS = special.roots_hermitenorm(6)
_SHAPES = np.geomspace(0.05, 1e5, 48)


class Posterior(NamedTuple):
    """Moments for each entity, and the share of each node for each non-zero total."""

    means: Array
    squares: Array
    mean_logs: Array
    log_evidence: Array
    shares: Array


class HiddenRates:
    """Gauss's rule, laid for each entity on a gamma law near its posterior.

    Row i belongs to entity ``codes[i]`` and is there ``repeats[i]`` times. An entity
    without a jump needs no nodes: its posterior is a gamma law.
    """

    def __init__(self, codes: Array, repeats: Array, jumped: Array) -> None:
        self.codes, self.repeats, self.jumped = codes, repeats, jumped
        self.active, self._owners = np.unique(codes[jumped], return_inverse=True)
        self._counts: Array | None = None  # as many as would tell the same
        self._told: Array | float = 1.0  # what share of the true counts' information

    def _summed(self, values: Array) -> Array:
        return np.bincount(self._owners, self.repeats[self.jumped] * values)

    def nodes(self, means: Array, shapes: Array | float) -> Array:
        """Lay the nodes under a prior of mean one; return each non-zero total's."""
        self._totals = np.bincount(self.codes, self.repeats * means)
        self._shapes = np.broadcast_to(shapes, self._totals.shape)
        if self._counts is None:
            self._counts = self._summed(jumps_given_any(means[self.jumped]))
        shape = self._shapes[self.active] + self._counts
        rate = self._shapes[self.active] + self._told * self._totals[self.active]
        standard = _standard_nodes()(np.log(shape.clip(_SHAPES[0], _SHAPES[-1]))).T
        self._logs = _mean_log(shape, rate) + standard / np.sqrt(shape)
        self._proposal = shape, rate
        return np.exp(self._logs)[:, self._owners]

    def posterior(self, terms: Terms) -> Posterior:
        """Weigh the last nodes by the totals, and learn where to lay the next."""
        shapes, totals, active = self._shapes, self._totals, self.active
        rates = shapes  # of a gamma law with mean one
        means = shapes / (rates + totals)
        posterior = Posterior(
            means,
            means**2 * (1 + 1 / shapes),
            _mean_log(shapes, rates + totals),
            -shapes * np.log1p(totals / rates),
            np.empty(0),
        )
        nodes, totals = np.exp(self._logs), totals[active]
        logs = np.array([self._summed(row) for row in terms.logs]) - totals * nodes
        logs += _log_density(self._logs, shapes[active], rates[active])
        logs -= _log_density(self._logs, *self._proposal)
        logs += np.log(_WEIGHTS / _WEIGHTS.sum())[:, None]
        evidence = special.logsumexp(logs, axis=0)
        shares = np.exp(logs - evidence)
        posterior.log_evidence[active] = evidence
        for field, values in zip(
            posterior, (nodes, nodes**2, self._logs), strict=False
        ):
            field[active] = (shares * values).sum(axis=0)

        shares, expected = shares[:, self._owners], totals * posterior.means[active]
        counts, variances = (self._summed((shares * t).sum(axis=0)) for t in terms[1:3])
        self._told = np.clip(1 - variances / expected, 0.05, 1.0)
        self._counts = np.maximum(
            counts - (1 - self._told) * expected, 0.05 * counts.clip(1)
        )
        return posterior._replace(shares=shares)

    def dispersion_step(self, posterior: Posterior) -> tuple[float, float]:
        """Return a scoring step for the log of the prior's variance, and its error."""
        shape = self._shapes[0]
        scores = shape * (posterior.means - posterior.mean_logs - 1)
        scores += shape * _mean_log(shape, shape)
        credibility = 1 - (posterior.squares / posterior.means**2 - 1).clip(0) * shape
        information = max(scores @ scores, np.sum(credibility.clip(0) ** 2) / 2) + 1e-9
        step = float(np.clip(scores.sum() / information, -1.0, 0.7))
        return step, float(information**-0.5)


def _mean_log(shape: Array, rate: Array) -> Array:
    return special.digamma(shape) - np.log(rate)


def _log_density(logs: Array, shape: Array, rate: Array) -> Array:
    return shape * (logs + np.log(rate)) - rate * np.exp(logs) - special.gammaln(shape)


@cache
def _standard_nodes() -> Callable[[Array], Array]:
    """Tabulate the log gamma quantiles at the rule's normal scores, by log shape."""
    shapes = _SHAPES[:, None]
    logs = np.log(special.gammaincinv(shapes, special.ndtr(_SCORES)))
    standard = (logs - special.digamma(shapes)) * np.sqrt(shapes)
    return make_interp_spline(np.log(_SHAPES), standard)
