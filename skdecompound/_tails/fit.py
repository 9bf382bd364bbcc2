"""Summarise what the likelihood knows of the jumps, for forecasts to draw from."""

import numpy as np

from skdecompound._binning.caps import is_cap
from skdecompound._binning.sample import BinnedSample
from skdecompound._engine.probabilities import Directions
from skdecompound._fitting.estimate import Estimate, point_of
from skdecompound._losses._likelihood import LikelihoodLoss
from skdecompound._tails.posterior import MeasurePosterior
from skdecompound._typing import Array

_BODY_CUTS = [0.3, 0.55, 0.75, 0.9, 0.97, 0.995]
_SMALL_INTEGERS = 16


def measure_posterior(sample: BinnedSample, estimate: Estimate) -> MeasurePosterior:
    grid, layout, point = sample.grid, sample.layout, point_of(estimate.result)
    loss, masses = LikelihoodLoss(sample), estimate.result.masses
    # The expected number of jumps of each size behind the totals, given them.
    expected, time = loss.expected_masses(point)
    counts = sample.n * time * expected
    is_exact = grid.exact | layout.kind.is_discrete

    groups, thresholds, lightest = np.zeros(len(grid), dtype=int), [], []
    slopes = np.zeros((2, len(grid)))
    for side, slope in zip((-1, 1), slopes, strict=True):
        own = np.flatnonzero(side * grid.atoms > 0)[::side]
        sizes = side * grid.atoms[own]
        start = len(own)
        if not layout.kind.has_only_amounts:
            start = _tail_start(sizes, counts[own], is_exact[own], counts.sum())
        body, tail = own[:start], own[start:]
        levels = (masses[body].cumsum() - masses[body] / 2) / (masses[body].sum() or 1)
        cuts = _BODY_CUTS[: 4 if len(tail) else None]
        groups[body] = 2 + 7 * (side > 0) + np.searchsorted(cuts, levels)
        groups[tail] = side > 0
        edges = (np.append(0, sizes[:-1]) + sizes) / 2
        thresholds.append(edges[start] if len(tail) else np.inf)
        largest = sizes[counts[own][::-1].cumsum()[::-1] > 0.5].max(initial=0)
        lightest.append(largest <= _SMALL_INTEGERS * layout.kind.unit)
        slope[tail] = _standardised(np.log(sizes[start:]), masses[tail])

    moves = np.vstack([slopes, groups == np.arange(16)[:, None]])
    design = np.zeros((len(point), len(moves)))
    design[: len(grid)] = (moves * masses).T
    information = loss.information(point, Directions(np.arange(len(point)), design))
    covariance = np.linalg.inv(sample.n * information + np.eye(len(moves)))
    # How much the totals tell of a tail's shape, beside what its jumps would.
    told = 1 / covariance.diagonal()[:2] / (slopes**2 @ counts + 1)
    return MeasurePosterior(
        atoms=np.append(grid.atoms, layout.far.values),
        masses=np.append(masses, sample.far_masses) / layout.step,
        counts=np.append(counts, sample.n * sample.far_masses),
        groups=np.append(groups, np.full(len(layout.far.values), 16)),
        covariance=np.pad(covariance, (0, 1))
        + np.diag(np.append(np.zeros(len(moves)), 1 / (1 + sample.n_far))),
        thresholds=np.array(thresholds),
        told=told.clip(0.02, 1),
        stays_light=np.array(lightest),
        unit=layout.kind.jump_unit,
    )


def _tail_start(sizes: Array, counts: Array, is_exact: Array, n_jumps: float) -> int:
    """Return the first atom of the tail; past the last if the jumps have an end."""
    from_here = np.append(counts[::-1].cumsum()[::-1], 0.0)
    capped = is_cap(sizes[is_exact], counts[is_exact], sizes, counts).any()
    if capped or from_here[0] < np.clip(n_jumps / 10, 2, 10):
        return len(sizes)
    # More jumps allow a tail that is both further out and better filled.
    wanted = min(1.5 * from_here[0] ** (2 / 3), from_here[0] / 2)
    return int(np.abs(np.log(from_here[:-1] / wanted + 1e-300)).argmin())


def _standardised(values: Array, weights: Array) -> Array:
    shares = weights / (weights.sum() or 1.0)
    values = values - shares @ values
    return values / np.sqrt(shares @ values**2 + 1e-6)
