"""Fit totals that are never zero, as those of any Levy process.

Such totals can't tell how often small jumps come, but they can for large ones. A
measure that is cut before the fit piles mass up at the cut, which spoils the large
sizes too. So a smooth density is fitted down to the finest cell, and `cut` afterwards.

Free and sparse masses have no smoothness to carry them into the noise, so their grid
begins beyond it. They take the place of a density that has humps, if the likelihood
prefers a few distinct sizes.

Of the estimators, only the likelihood has ``request.nested``; the others are the
paper's, and read one lattice.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import signal

from skdecompound._binning.counted_pilot import choose_pilot
from skdecompound._binning.kinds import classify
from skdecompound._binning.layout import choose_layout
from skdecompound._binning.origin import candidate_origins
from skdecompound._binning.repeats import recurring
from skdecompound._binning.request import EmptyGridError, Request
from skdecompound._binning.sample import BinnedSample, bin_totals
from skdecompound._binning.spacing import CELLS_IN_BULK
from skdecompound._binning.table import Table, Totals
from skdecompound._fitting.centre import centred_sample
from skdecompound._fitting.criterion import criterion
from skdecompound._fitting.cut import with_cut
from skdecompound._fitting.estimate import Estimate, Procedure
from skdecompound._fitting.likelihood import fit_likelihood
from skdecompound._fitting.summary import fitted_law
from skdecompound._law.scoring import log_likelihood
from skdecompound.descent._minimize import Descent

Fit = tuple[BinnedSample, Estimate]

_POLE = 2 / CELLS_IN_BULK  # of the rows in one cell: twice the bulk's mean density
_HUMP = np.log(2)  # the least height: twice the density of the valleys beside it
_ROUGH = Descent(tol=1e-5, max_iter=50)  # for fits that only decide the structure


def fit_totals(
    totals: Totals, request: Request, procedure: Procedure, structure: str
) -> Fit:
    """Bin the totals and fit them: by a density that runs to zero, if that suits."""
    # The paper's estimators stay free on a support that is given.
    may_smooth = structure == "smooth" or (
        structure == "auto" and (request.nested or request.support is None)
    )
    may_smooth &= request.is_automatic and totals.counts is None
    if not (may_smooth and _lacks_zeros(totals, request)):
        sample = centred_sample(totals, request)
        return sample, procedure(sample)
    sample = _sample_to_zero(totals, request)
    if _nesting_resolves_pole(totals, sample):
        sample = centred_sample(totals, request)
    smooth = sample, procedure(sample, structure="smooth")
    if structure == "auto" and request.fit_sigma and _has_hump(*smooth):
        with suppress(EmptyGridError):
            if (few := _few_sizes(totals, request, procedure, smooth)) is not None:
                return few
    return sample, with_cut(*smooth)


def _lacks_zeros(totals: Totals, request: Request) -> bool:
    """Say whether the totals are noisy, or continuous and never at any origin."""
    origin, noise = 0.0, 0.0
    if request.fit_drift or request.fit_sigma:
        origin, noise = candidate_origins(totals, request)[0]
    if noise:
        return True
    if not totals.values.all() or choose_pilot(totals, request, 0.0).n_zeros:
        return False
    kind = classify(totals, choose_pilot(totals, request, origin), 0.0)
    if not request.fit_drift:
        return kind.has_density and not kind.amounts.n
    # Some row is always at the proposed drift, and rounded totals tie by chance. A true
    # origin recurs more often than that.
    spans = 1.0 if totals.spans is None else totals.spans
    per_step = Table.of(totals.values / spans, totals.weights).merged()
    return not (kind.unit or recurring(per_step, kind.resolution, totals.rounding).n)


def _nesting_resolves_pole(totals: Totals, sample: BinnedSample) -> bool:
    """Say whether the totals crowd at a known zero, which nested lattices can follow.

    They do so on every scale, if no drift, noise or jump of the other sign moves them.
    """
    request = sample.layout.request
    if request.fit_drift or request.fit_sigma or request.min_jump:
        return False
    crowd = totals.weights[np.abs(totals.values) < sample.grid.cell].sum()
    return request.nested and not sample.grid.is_signed and crowd > _POLE * totals.n


def _sample_to_zero(totals: Totals, request: Request) -> BinnedSample:
    """Bin the totals around their peak, on a grid that runs to zero."""
    to_zero = replace(request, runs_to_zero=True)
    if request.fit_sigma and not request.fit_drift and request.min_jump != 0:
        # Jumps that are to be cut can have any mean. Without a drift to take it, they
        # would follow the sample's own, and bend the density beyond the cut too.
        to_zero = replace(to_zero, fit_drift=True, drift_must_show=True)
    peaks = candidate_origins(totals, to_zero)
    origin, noise = peaks[0]
    if len(peaks) > 1:
        rough = replace(request, fit_sigma=True, min_jump=None, nested=False)
        best = centred_sample(totals, rough).layout.origin
        origin, noise = min(peaks, key=lambda peak: abs(peak[0] - best))
    return bin_totals(totals, choose_layout(totals, to_zero, origin, noise))


def _has_hump(sample: BinnedSample, estimate: Estimate) -> bool:
    """Say whether the density has a peak beyond the noise, of more than a few jumps."""
    grid = sample.grid
    jumps = sample.n * estimate.result.masses / (grid.n_cells * grid.cell)
    heights = np.log1p(np.pad(jumps, 1) * sample.layout.kind.noise)
    peaks = signal.find_peaks(heights, prominence=_HUMP)[0] - 1
    return bool(np.any(np.abs(grid.atoms[peaks]) > sample.reach_of_noise))


def _few_sizes(
    totals: Totals, request: Request, procedure: Procedure, smooth: Fit
) -> Fit | None:
    """Return the procedure's fit by atoms, if the likelihood prefers a few of them."""
    sample = centred_sample(totals, request)
    if request.nested:
        sparse = procedure(sample, structure="sparse")
    else:
        sparse = fit_likelihood(sample, _ROUGH, "sparse")
        smooth = smooth[0], fit_likelihood(smooth[0], _ROUGH, "smooth")
    # An atom counts for more than one parameter, since its place was chosen too.
    cost = _criterion(totals, (sample, sparse), sample.layout.kind.atom_freedom)
    if cost > _criterion(totals, smooth, 1):
        return None
    return sample, sparse if request.nested else procedure(sample, structure="free")


def _criterion(totals: Totals, fit: Fit, freedom_of_each: float) -> float:
    """Score a fit on the totals themselves, since each has bins of its own."""
    spans = totals.step if totals.spans is None else totals.step * totals.spans
    scores = log_likelihood(fitted_law(*fit), totals.values, spans)
    freedom = freedom_of_each * fit[1].degrees_of_freedom
    return criterion(float(totals.weights @ scores), freedom)
