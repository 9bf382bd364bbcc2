"""From a fit by likelihood to the posterior that forecasts draw from.

The totals hide the jumps, so their expected numbers stand in for them. At the size x_j,

    n_j = E[number of jumps of size x_j in the sample | the totals],

which is the E-step of the EM algorithm. Arrays have shape (n_atoms,).
"""

import numpy as np
from scipy import stats

from skdecompound._binning.caps import SPLINE_SPILL, is_cap
from skdecompound._binning.sample import BinnedSample
from skdecompound._fitting.cut import is_kept
from skdecompound._fitting.estimate import Estimate, point_of
from skdecompound._losses._log_likelihood import LikelihoodLoss
from skdecompound._tails.posterior import SIGNS, MeasurePosterior, jumps_on_side
from skdecompound._tails.threshold import fit_tail
from skdecompound._typing import Array

# Dropping the jumps beyond a cap may cost this much: a test at 1% of rate and size.
_MOST_DEVIANCE = stats.chi2.isf(0.01, 2)
# Too few jumps to overrule the prior, and too small a share of the variance to matter.
_STRAY_JUMPS, _STRAY_VARIANCE = 10, 0.01


def measure_posterior(sample: BinnedSample, estimate: Estimate) -> MeasurePosterior:
    """Return the posterior of the measure, with a tail on each side that has no end."""
    layout, loss = sample.layout, LikelihoodLoss(sample)
    point, has_end = point_of(estimate.result), []
    for sign in SIGNS:
        capped = _cut_at_cap(loss, point, sign)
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


def _cut_at_cap(loss: LikelihoodLoss, point: Array, sign: int) -> Array | None:
    """Return the fit with nothing beyond this side's cap, or None if it has no cap.

    A fit may leave a few jumps beyond a cap, for totals that are really sums. A common
    fee with one large loss looks the same, but its totals cannot do without that loss.
    The other masses on the side grow, to keep the mean total. They are not refitted, so
    the test errs towards no cap.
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
    for cap in np.unique(sign * caps[sign * caps > 0]):
        cut = point.copy()
        masses = cut[: len(atoms)]
        mean = masses @ sizes
        masses[sizes > cap] = 0.0
        masses[sizes > 0] *= mean / (masses @ sizes)
        if 2 * sample.n * (loss.value(cut) - loss.value(point)) < _MOST_DEVIANCE:
            return cut
    return None
