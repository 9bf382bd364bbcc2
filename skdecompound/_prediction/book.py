"""The law of the sum over many rows."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from skdecompound._distributions.forecast import (
    Forecast,
    as_forecast,
    capped,
    mixed_distribution,
)
from skdecompound._distributions.increment import IncrementDistribution
from skdecompound._distributions.unseen import Unseen
from skdecompound._engine.mixture import Mixture, gamma_range, mean_nodes, node_shares
from skdecompound._law.fitted import FittedLaw
from skdecompound._measure import LevyMeasure
from skdecompound._tails.posterior import MeasurePosterior
from skdecompound._typing import Array

_RUNGS = 100  # to each factor of e in size
_DRAWS, _LEAST_DRAWS = 512, 4


class Activity(NamedTuple):
    """A factor of all rates with mean one: a constant, plus a gamma variable."""

    variance: float
    third_cumulant: float

    @classmethod
    def of(cls, amounts: Array, variances: Array) -> "Activity":
        """Match a sum of gamma variables with these means and relative variances."""
        shares = amounts / (amounts.sum() or 1.0)
        return cls(float(shares**2 @ variances), float(2 * shares**3 @ variances**2))

    def nodes(self, count: float) -> tuple[Array, Array]:
        """Return factors and their chances, spaced for so many jumps."""
        if self.variance * count < 1e-9:
            return np.ones(1), np.ones(1)
        mean = min(2 * self.variance**2 / self.third_cumulant, 1.0)
        means, shapes = np.array([mean * count]), np.array([mean**2 / self.variance])
        low, high = gamma_range(means, shapes, 1e-9)
        steady = (1 - mean) * count
        nodes = mean_nodes(steady + low[0], steady + high[0])
        shares = node_shares(nodes - steady, means, shapes)[0]
        return nodes[shares > 1e-14].clip(1e-100) / count, shares[shares > 1e-14]


class Book(NamedTuple):
    """Rows as so much time of the average row, each with its size factor."""

    spans: Array
    factors: Array
    activity: Activity
    max_jump: float

    @classmethod
    def of(
        cls,
        spans: Array,
        factors: Array,
        shapes: Array | None,
        labels: Array | None,
        max_jump: float,
    ) -> "Book":
        if shapes is None:
            return cls(spans, factors, Activity(0.0, 0.0), max_jump)
        codes = np.arange(len(spans)) if labels is None else pd.factorize(labels)[0]
        variances = np.bincount(codes, 1 / shapes) / np.bincount(codes)
        amounts = np.bincount(codes, spans * factors)
        return cls(spans, factors, Activity.of(amounts, variances), max_jump)

    def _jumps(self, per_time: Mixture) -> Mixture:
        return capped(_resized(per_time, self.factors, self.spans), self.max_jump)

    def law(self, fitted: FittedLaw) -> IncrementDistribution:
        """Return the law under the fitted measure."""
        measure = fitted.measure()
        jumps = self._jumps(Mixture(measure.atoms, measure.masses[None], np.ones(1)))
        atoms, masses = jumps.atoms, jumps.draws[0]
        nodes, shares = self.activity.nodes(masses.sum())
        if len(nodes) == 1:
            law = IncrementDistribution(LevyMeasure(atoms, masses))
        else:
            parts = (
                Mixture(atoms, node * jumps.draws, share[None])
                for node, share in zip(nodes, shares, strict=True)
            )
            law = mixed_distribution((part, part.law()) for part in parts)[0]
            # The nodes keep the mean, but blur the variance a little.
            mean = atoms @ masses
            law._cumulants[:2] = (
                mean,
                atoms**2 @ masses + mean**2 * self.activity.variance,
            )
        if unseen := Unseen.of(fitted, float(self.spans.sum())):
            factor = np.average(self.factors, weights=self.spans + 1e-300)
            limit = self.max_jump
            law._unseen = unseen._replace(
                sizes=(unseen.sizes * factor).clip(-limit, limit),
                largest=(unseen.largest * factor).clip(-limit, limit),
            )
        return law

    def forecast(
        self, evidence: MeasurePosterior, variance: float, rng: np.random.Generator
    ) -> Forecast:
        """Return the predictive law; the effects' errors add this relative variance."""
        jumps = self._jumps(evidence.draw(_DRAWS, rng))
        activity = Activity(
            self.activity.variance + variance,
            self.activity.third_cumulant + 2 * variance**2,
        )
        nodes, shares = activity.nodes(float(jumps.shares @ jumps.draws.sum(axis=1)))
        parts, start = [], 0
        for node, share in zip(nodes, shares, strict=True):
            # Each node takes the next draws, as many as its chance deserves.
            count = int(np.clip(2 * _DRAWS * share, _LEAST_DRAWS, _DRAWS))
            rows = np.arange(start, start := start + count) % _DRAWS
            own = jumps.shares[rows] * share / jumps.shares[rows].sum()
            parts.append(Mixture(jumps.atoms, node * jumps.draws[rows], own))
        laws = ((part, part.law()) for part in parts)
        return as_forecast(laws, evidence.table(), self.max_jump)


def _resized(jumps: Mixture, factors: Array, counts: Array) -> Mixture:
    """Sum ``counts[i]`` copies of each measure, with sizes times ``factors[i]``."""
    factors, counts, _ = _on_rungs(factors, counts)
    sizes = np.outer(jumps.atoms, factors).ravel()
    if len(factors) == 1:
        return Mixture(sizes, jumps.draws * counts, jumps.shares)
    atoms, _, rungs = _on_rungs(
        sizes, np.outer(jumps.shares @ jumps.draws, counts).ravel()
    )
    sources = np.arange(len(jumps.atoms)).repeat(len(factors))
    moves = sparse.csr_array((np.tile(counts, len(jumps.atoms)), (sources, rungs)))
    return Mixture(atoms, jumps.draws @ moves, jumps.shares)


def _on_rungs(sizes: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Merge sizes within a rung at their mean; say also where each went."""
    keys = 2 * np.rint(_RUNGS * np.log(np.abs(sizes))) + (sizes > 0)
    _, first, rungs = np.unique(keys, return_index=True, return_inverse=True)
    totals = np.bincount(rungs, weights)
    offsets = np.bincount(rungs, weights * (sizes - sizes[first][rungs]))
    return sizes[first] + offsets / np.maximum(totals, 1e-300), totals, rungs
