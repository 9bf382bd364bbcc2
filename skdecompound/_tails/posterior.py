"""Draw Levy measures that the data allow, with tails beyond the largest jump.

The totals hide the jumps, so their expected numbers stand in for them. At the size x_j,

    n_j = E[number of jumps of size x_j in the sample | the totals],

which is the E-step of the EM algorithm. Such arrays have the shape (n_atoms,).

The atoms fall into groups: each side's tail, and each octave of the sizes below it.
If n_g jumps are expected in group g, a draw multiplies its masses by

    exp(s_g * Z_g - s_g**2 / 2),    s_g**2 = 1 / (n_g + 1),

with independent standard normal Z_g: the error of a Poisson count. The mean total then
has a variance of about sum_j n_j * x_j**2 / time**2. That is the variance of the
totals' own mean, however well they show single jumps. A tail's mass is spread over new
atoms, by a generalised Pareto law drawn from its posterior.

Draws are quasi-random (Sobol), and are returned as (n_draws, n_atoms) masses.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats
from scipy.stats import qmc

from skdecompound._engine.mixture import Mixture
from skdecompound._fitting.estimate import Estimate, point_of
from skdecompound._fitting.log_likelihood import LikelihoodLoss
from skdecompound._fitting.summary import is_kept
from skdecompound._law.measure import SAME_SIZE
from skdecompound._sample.amounts import LEAST_HEAP, SPLINE_SPILL, is_cap
from skdecompound._sample.sample import BinnedSample
from skdecompound._sample.table import Table
from skdecompound._tails.pareto import INTERVAL, ParetoTail, fit_tail
from skdecompound._utils.typing import Array

SIGNS = -1, 1

# A tail's cells, as log(1 + excess / median excess). They are 4% wide, and widen from
# 8 on, where capital levels have been passed. At 35 the heaviest shape has 1e-6 left.
_CELL, _WIDENS_FROM, _REACH = 0.04, 8.0, 35.0
_LOG_EDGES = _WIDENS_FROM * np.sinh(
    np.arange(0, np.arcsinh(_REACH / _WIDENS_FROM), _CELL / _WIDENS_FROM)
)
_LEAST_SHARE = 1e-30  # of the rate; distributions resolve no smaller probability
# Importance sampling: draws of the mean are this much too wide, and weighed to make up
# for it, so that some hundred of them reach its far quantiles.
_WIDENING = 1.4
# Ending the jumps at a cap may cost so much: a test at 1% of rate and size. At a known
# limit the level is 0.01%, since there the error of ending them is on the safe side.
_MOST_DEVIANCE, _MOST_AT_LIMIT = stats.chi2.isf([1e-2, 1e-4], 2)
# Too few jumps to overrule the prior, and too small a share of the variance to matter.
_STRAY_JUMPS, _STRAY_VARIANCE = 10, 0.01


@dataclass(eq=False)
class MeasurePosterior:
    """What a sample tells of the Levy measure. Regressors store it by `as_fields`.

    Attributes
    ----------
    atoms, masses : ndarray of shape (n_atoms,)
        The fitted measure, per unit of time.
    counts : ndarray of shape (n_atoms,)
        The expected numbers of jumps in the sample.
    tails : list of two ParetoTail or None
        For the negative and the positive side. None where the jumps have an end, and
        where no tail could be fitted.
    unit : float
        What every jump is a multiple of, or zero.
    """

    atoms: Array
    masses: Array
    counts: Array
    tails: list[ParetoTail | None]
    unit: float

    def as_fields(self) -> dict[str, Any]:
        """Return the stored format, which names no class of this package."""
        tails = [tail._asdict() if tail else None for tail in self.tails]
        return vars(self) | {"tails": tails}

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> "MeasurePosterior":
        tails = [ParetoTail(**tail) if tail else None for tail in fields["tails"]]
        fields = fields | {"tails": tails}
        return cls(**fields)

    def table(self) -> pd.DataFrame:
        """Describe each tail; its index is one over its shape."""
        shapes, thresholds = np.zeros((2, 3)), np.full(2, np.inf)
        for side, tail in enumerate(self.tails):
            if tail:
                shapes[side] = tail.shape_at((0.5, *INTERVAL[::-1]))
                thresholds[side] = tail.threshold
        indices = np.divide(1, shapes, out=np.full((2, 3), np.inf), where=shapes > 0)
        table = pd.DataFrame(
            indices, ["negative", "positive"], ["index", "lower", "upper"]
        )
        return table.assign(threshold=thresholds * SIGNS)

    def draw(self, count: int, rng: np.random.Generator) -> Mixture:
        """Return measures per unit of time, spread evenly over their posterior."""
        groups = self._groups()
        # Columns: the mean, shape and scale of each tail, then one for each group.
        sequence = qmc.Sobol(5 + groups.max() + 1, rng=rng)
        levels = sequence.random(count) + 0.5 / 2**sequence.bits  # never zero
        factors, shares = self._factors(groups, levels[:, 0], levels[:, 5:])

        body = groups >= len(SIGNS)
        atoms, draws = (
            [self.atoms[body]],
            [self.masses[body] * factors[:, groups[body]]],
        )
        for side, tail in enumerate(self.tails):
            if tail:
                sizes, edges = self._cells(tail)
                beyond = tail.survival(edges, levels[:, 1 + 2 * side : 3 + 2 * side])
                mass = self.masses[groups == side].sum() * factors[:, [side]]
                atoms.append(SIGNS[side] * sizes)
                draws.append(-mass * np.diff(beyond, prepend=1, append=0))
        masses = np.hstack(draws)
        used = masses.max(axis=0) > _LEAST_SHARE * self.masses.sum()
        return Mixture(np.concatenate(atoms)[used], masses[:, used], shares)

    def _groups(self) -> Array:
        """Number each atom's group: 0 and 1 are the tails, and the octaves follow."""
        sizes = np.abs(self.atoms)
        octaves = np.floor(np.log2(sizes.max() / sizes) + 0.5)
        keys = 2 * octaves + (self.atoms > 0)
        groups = len(SIGNS) + np.unique(keys, return_inverse=True)[1]
        for side, tail in enumerate(self.tails):
            if tail:
                groups[SIGNS[side] * self.atoms > tail.threshold] = side
        return groups

    def _factors(
        self, groups: Array, mean_levels: Array, levels: Array
    ) -> tuple[Array, Array]:
        """Return the factors of the masses, (n_draws, n_groups), and the weights.

        The mean total matters most, so the normals' component that moves it is
        replaced by one from ``mean_levels``, the best-spread coordinate.
        """
        errors = 1 / np.sqrt(np.bincount(groups, self.counts) + 1)
        sizes = self.atoms / np.abs(self.atoms).max()
        direction = errors * np.bincount(groups, sizes * self.counts)
        direction /= np.linalg.norm(direction) or 1.0
        normals, along = special.ndtri(levels), special.ndtri(mean_levels)
        normals += np.outer(_WIDENING * along - normals @ direction, direction)
        weights = special.softmax(along**2 * (1 - _WIDENING**2) / 2)
        return np.exp(errors * normals - errors**2 / 2), weights

    def _cells(self, tail: ParetoTail) -> tuple[Array, Array]:
        """Return the sizes of a tail's atoms, and the edges between them."""
        edges = tail.threshold + tail.median_excess * np.expm1(_LOG_EDGES)
        if self.unit:
            edges = self.unit * (np.unique(np.floor(edges / self.unit)) + 0.5)
        sizes = (edges[1:] + edges[:-1]) / 2
        if self.unit:
            sizes = np.rint(sizes / self.unit) * self.unit
        return sizes, edges[1:-1]


def jumps_on_side(atoms: Array, counts: Array, sign: int) -> Table:
    """Return the distinct distances from zero on one side, with their counts."""
    own = sign * atoms > 0
    sizes, position = np.unique(sign * atoms[own], return_inverse=True)
    return Table(sizes, np.bincount(position, counts[own], len(sizes)))


def measure_posterior(
    sample: BinnedSample, estimate: Estimate, max_jump: float = np.inf
) -> MeasurePosterior:
    """Return the posterior of the measure, with a tail on each side that has no end.

    The jumps may or may not have been limited to ``max_jump`` already.
    """
    layout, loss = sample.layout, LikelihoodLoss(sample)
    point, has_end = point_of(estimate.result), []
    for sign in SIGNS:
        capped = _cut_at_cap(loss, point, sign, max_jump)
        point = point if capped is None else capped
        has_end.append(capped is not None)

    atoms = np.append(sample.grid.atoms, layout.far.values)
    masses = np.append(point[: len(sample.grid)], sample.far_masses) / layout.step
    counts = np.append(_expected_counts(loss, point), sample.n * sample.far_masses)
    kept = is_kept(atoms, estimate)  # smaller jumps are in the drift and sigma
    atoms, masses, counts = atoms[kept], masses[kept], counts[kept]
    unit = layout.kind.jump_unit
    tails = [
        None
        if ends or _are_strays(atoms, counts, sign)
        else fit_tail(jumps_on_side(atoms, counts, sign), unit)
        for sign, ends in zip(SIGNS, has_end, strict=True)
    ]
    return MeasurePosterior(atoms, masses, counts, tails, unit)


def _are_strays(atoms: Array, counts: Array, sign: int) -> bool:
    """Say whether a side has just a few small jumps, as where a hump crosses zero.

    Their tail would be the prior's, and would leave the total without a variance.
    """
    own, variances = sign * atoms > 0, counts * (atoms / np.abs(atoms).max()) ** 2
    is_small = variances[own].sum() < _STRAY_VARIANCE * variances.sum()
    return bool(is_small and counts[own].sum() < _STRAY_JUMPS)


def _expected_counts(loss: LikelihoodLoss, point: Array) -> Array:
    masses, time = loss.expected_masses(point)
    return loss.sample.n * time * masses


def _cut_at_cap(
    loss: LikelihoodLoss, point: Array, sign: int, max_jump: float
) -> Array | None:
    """Return the fit with nothing beyond this side's cap, or None if it has no cap.

    A fit may leave a few jumps beyond a cap, for totals that are really sums. A common
    fee with one large loss looks the same, but its totals cannot do without that loss.
    So those jumps are moved onto the cap, and the masses on the side grow to keep the
    mean total. They are not refitted, so the test errs towards no cap.

    A known limit needs no exact heap, only as many jumps at or beyond it.
    """
    sample, atoms = loss.sample, loss.sample.grid.atoms
    if np.any(sign * sample.layout.far.values > 0):
        return None
    counts, kind = _expected_counts(loss, point), sample.layout.kind
    # Discrete sizes are all exact, and a light tail's last few would pass for spill.
    exact = kind.is_discrete | sample.grid.exact
    spill = 0.0 if kind.is_discrete else SPLINE_SPILL
    caps = atoms[exact & is_cap(atoms, counts, atoms, counts, spill)]
    sizes = (sign * atoms).clip(0)
    allowed = dict.fromkeys(sign * caps[sign * caps > 0], _MOST_DEVIANCE)
    limit = sizes[sizes <= max_jump * (1 + SAME_SIZE)].max(initial=0)
    if limit and max_jump <= sizes.max() and counts[sizes >= limit].sum() > LEAST_HEAP:
        allowed[limit] = _MOST_AT_LIMIT
    for cap in sorted(allowed):
        cut = point.copy()
        masses = cut[: len(atoms)]
        mean = masses @ sizes
        masses[np.argmax(sizes == cap)] += masses[sizes > cap].sum()
        masses[sizes > cap] = 0.0
        masses[sizes > 0] *= mean / (masses @ sizes)
        if 2 * sample.n * (loss.value(cut) - loss.value(point)) < allowed[cap]:
            return cut
    return None
