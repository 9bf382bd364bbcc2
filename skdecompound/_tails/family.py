"""Draw the Levy measures of a fitted family that the data allow.

Its parameters are taken to be normal, with the inverse of the information for their
covariance. The family carries its own tail, so none is fitted. Its index is read off
the far end of the grid, where the density falls as the size to the power -(index + 1).
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from scipy.stats import qmc

from skdecompound._engine.mixture import Mixture
from skdecompound._fitting.estimate import FamilyFit
from skdecompound._sample.grid import Grid
from skdecompound._tails.pareto import INTERVAL, SHAPES
from skdecompound._utils.typing import Array

# The deviation of a normal prior, as a logarithm. It keeps draws finite along a ridge.
_PRIOR_DEVIATION = 2.0
_INDEX_DRAWS = 256


class FamilyPosterior(NamedTuple):
    """What `MeasurePosterior` is without a family; masses are counted per ``step``."""

    fit: FamilyFit
    grid: Grid
    step: float

    def _parameters(self, count: int, rng: np.random.Generator) -> Array:
        """Draw the logarithm of the rate and the free numbers, (count, 1 + p)."""
        fit, size = self.fit, 1 + len(self.fit.family.names)
        sequence = qmc.Sobol(size, rng=rng)
        normals = special.ndtri(sequence.random(count) + 0.5 / 2**sequence.bits)
        root = np.linalg.cholesky(fit.covariance(_PRIOR_DEVIATION)[:size, :size])
        return fit.parameters[:size] + normals @ root.T

    def draw(self, count: int, rng: np.random.Generator) -> Mixture:
        """Return measures per unit of time, spread evenly over their posterior."""
        drawn = self._parameters(count, rng)
        masses = np.exp(drawn[:, :1]) * self.fit.family.shares(
            self.grid, drawn[:, 1:].T
        )
        masses = masses[np.isfinite(masses).all(axis=1)] / self.step
        used = masses.any(axis=0)
        shares = np.full(len(masses), 1 / len(masses))
        return Mixture(self.grid.atoms[used], masses[:, used], shares)

    def table(self) -> pd.DataFrame:
        """Describe each tail, as `MeasurePosterior.table` does."""
        grid, rows = self.grid, {}
        drawn = self._parameters(_INDEX_DRAWS, np.random.default_rng(0))
        densities = self.fit.family.shares(grid, drawn[:, 1:].T) / grid.n_cells
        for name, sign, last in ("negative", -1, [2, 1]), ("positive", 1, [-3, -2]):
            with np.errstate(all="ignore"):
                falls = -np.diff(np.log(densities[:, last]))[:, 0]
                indices = falls / np.diff(np.log(sign * grid.atoms[last])) - 1
            indices = np.where(indices < 1 / SHAPES[SHAPES > 0].min(), indices, np.inf)
            found = np.quantile(indices, [0.5, *INTERVAL], method="nearest")
            rows[name] = [
                *found,
                0.0 if sign * grid.atoms[last[0]] > 0 else sign * np.inf,
            ]
        return pd.DataFrame(rows, ["index", "lower", "upper", "threshold"]).T
