"""Draw Levy measures that the data allow, with tails beyond the largest jump."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from scipy.stats import qmc

from skdecompound._engine.mixture import Mixture
from skdecompound._tails.pareto import TailPosterior, log_survival
from skdecompound._typing import Array

# Edges of the tail's cells, in median excesses: 4% apart, and wider from far out.
_STEPS = np.arange(361)
_EDGES = np.expm1(0.04 * _STEPS + (_STEPS / 170) ** 4)
_WIDENING = 1.4  # of the draws of the mean, so that a few of them reach its far tails


@dataclass(eq=False)
class MeasurePosterior:
    """A regressor stores these fields as a plain dict, so they are a stored format.

    Pairs are for the negative and the positive side. The covariance is of each tail's
    slope in the log size, then of each group's log mass. Groups 0 and 1 are the tails.
    """

    atoms: Array
    masses: Array  # per unit of time
    counts: Array
    groups: Array
    covariance: Array
    thresholds: Array  # infinite where there is no tail
    told: Array
    stays_light: Array
    unit: float

    def as_fields(self) -> dict[str, Any]:
        return asdict(self)

    @cached_property
    def tails(self) -> dict[int, TailPosterior]:
        tails = {}
        for side in np.flatnonzero(np.isfinite(self.thresholds)):
            own = np.flatnonzero((self.groups == side) & (self.counts > 1e-6))
            own = own[:: 2 * side - 1]
            excesses = np.abs(self.atoms[own]) - self.thresholds[side]
            counts = self.counts[own] * self.told[side]
            tails[int(side)] = TailPosterior.of(
                excesses, counts, self.stays_light[side]
            )
        return tails

    def table(self) -> pd.DataFrame:
        """Describe each tail; its index is one over its shape."""
        shapes = np.full((2, 3), -np.inf)
        for side, tail in self.tails.items():
            shapes[side] = tail.shape_at([0.5, 0.975, 0.025])
        indices = np.where(shapes > 1e-9, 1 / shapes.clip(1e-9), np.inf)
        table = pd.DataFrame(
            indices, ["negative", "positive"], ["index", "lower", "upper"]
        )
        return table.assign(threshold=self.thresholds * [-1, 1])

    def draw(self, count: int, rng: np.random.Generator) -> Mixture:
        """Return measures per unit of time, spread evenly over their posterior."""
        sequence = qmc.Sobol(5 + len(self.covariance), rng=rng)
        levels = sequence.random(count).clip(1e-9, 1 - 1e-9)
        normals = special.ndtri(levels)
        body, slopes, parts = ~np.isin(self.groups, list(self.tails)), [], []
        for side, tail in self.tails.items():
            drawn = tail.draw(levels[:, 1 + side], normals[:, 3 + side])
            sizes, shares = self._tail_cells(side, *drawn)
            slopes.append(self._slopes(side, shares @ np.log(sizes)))
            mass = self.masses[self.groups == side].sum()
            parts.append(
                ((2 * side - 1) * sizes, mass * shares, np.full(len(sizes), side))
            )
        parts.append((self.atoms[body], self.masses[body], self.groups[body]))
        logs, shares = self._log_factors(slopes, normals[:, 0], normals[:, 5:])
        atoms = np.concatenate([part[0] for part in parts])
        draws = np.hstack([m * np.exp(logs[:, 2:][:, group]) for _, m, group in parts])
        used = draws.max(axis=0, initial=0) > 1e-30 * self.masses.sum()
        return Mixture(atoms[used], draws[:, used], shares)

    def _tail_cells(
        self, side: int, shapes: Array, scales: Array
    ) -> tuple[Array, Array]:
        start = self.thresholds[side]
        edges = start + self.tails[side].median * _EDGES
        if self.unit:
            edges = self.unit * (np.unique(np.floor(edges / self.unit)) + 0.5)
        sizes = (edges[1:] + edges[:-1]) / 2
        if self.unit:
            sizes = np.rint(sizes / self.unit) * self.unit
        excesses = (edges[1:-1] - start).clip(0) / scales[:, None]
        beyond = np.exp(log_survival(excesses, shapes[:, None]))
        return sizes, -np.diff(beyond, prepend=1, append=0)

    def _slopes(self, side: int, mean_logs: Array) -> Array:
        """Return the tilts of the fitted tail that would give these mean log sizes."""
        own = self.groups == side
        logs, shares = np.log(np.abs(self.atoms[own])), self.masses[own]
        centre = np.average(logs, weights=shares)
        spread = np.sqrt(np.average((logs - centre) ** 2, weights=shares) + 1e-6)
        limit = 3 * np.sqrt(self.covariance[side, side])
        return ((mean_logs - centre) / spread).clip(-limit, limit)

    def _log_factors(
        self, slopes: list[Array], leading: Array, normals: Array
    ) -> tuple[Array, Array]:
        """Draw the groups' log masses given the tails' slopes; weigh each draw."""
        covariance, given = self.covariance, list(self.tails)
        logs = np.zeros(normals.shape) - covariance.diagonal() / 2
        if given:
            gain = np.linalg.solve(covariance[np.ix_(given, given)], covariance[given])
            logs += np.transpose(slopes) @ gain
            covariance = covariance - covariance[:, given] @ gain
        values, vectors = np.linalg.eigh(covariance)
        root = vectors * np.sqrt(values.clip(0))
        # The mean of the total matters most, so it gets the best-spread coordinate.
        means = np.bincount(self.groups + 2, self.atoms * self.masses, len(root)) @ root
        means /= np.abs(means).max() or 1.0
        means /= np.linalg.norm(means) or 1.0
        normals = normals + np.outer(_WIDENING * leading - normals @ means, means)
        shares = np.exp(leading**2 * (1 - _WIDENING**2) / 2)
        return logs + normals @ root.T, shares / shares.sum()
