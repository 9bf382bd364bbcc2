"""Fit totals that are never zero, as those of any Levy process.

Such totals can't tell how often small jumps come, but they can for large ones. A
measure that is cut before the fit piles mass up at the cut, which spoils the large
sizes too. So a *density of all sizes* is fitted: a smooth one, down to the finest cell.
It is cut afterwards (`summary`).

Free and sparse masses have no smoothness to carry them into the noise, so their grid
begins beyond it. They take the place of a density with sharp or many humps,
if the likelihood prefers a few distinct sizes.

Nothing can be cut into a drift or a sigma that is known. The grid then begins beyond
the noise too, or at one deviation if the totals show jumps within it.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from skdecompound._fitting.centre import centred_sample, find_origin
from skdecompound._fitting.estimate import (
    PRICE,
    Estimate,
    Method,
    Procedure,
    charged_freedom,
    criterion,
)
from skdecompound._fitting.likelihood import fit_likelihood
from skdecompound._fitting.smooth import turning_points
from skdecompound._fitting.summary import SMALL_JUMPS_FREEDOM, fitted_law, with_cut
from skdecompound._law.fitted import log_likelihood
from skdecompound._sample.grid import EmptyGridError, Request
from skdecompound._sample.kinds import NOISE_DEVIATIONS, classify
from skdecompound._sample.layout import Layout, choose_pilot, layout_of_all_sizes
from skdecompound._sample.noise import CELLS_IN_BULK, Active, Peaked
from skdecompound._sample.origin import candidate_origins, candidate_peaks
from skdecompound._sample.repeats import recurring
from skdecompound._sample.sample import BinnedSample, bin_totals, binned_sample
from skdecompound._sample.table import Table, Totals
from skdecompound.descent._minimize import Descent

Fit = tuple[BinnedSample, Estimate]

_POLE = 2 / CELLS_IN_BULK  # of the rows in one cell: twice the bulk's mean density
# A hump is sharp if it is narrower than the noise, and so has over this share within
# one deviation. So many jumps give its width to within a tenth.
_SHARP, _LEAST_IN_HUMP = 0.68, 50
_ROUGH = Descent(tol=1e-5, max_iter=50)  # for fits that only decide the structure


def fit_totals(totals: Totals, request: Request, method: Method) -> Fit:
    """Bin the totals and fit them: by a density of all sizes, if that suits."""
    if request.has_noise and (request.drift is not None or request.sigma):
        return _beside_known_noise(totals, request, method)
    structure = method.structure
    # A method without sparse fits stays free on a support that is given.
    may_smooth = structure == "smooth" or (
        structure == "auto"
        and ("sparse" in method.structures or request.support is None)
    )
    may_smooth &= request.is_automatic and totals.counts is None
    if not (may_smooth and _lacks_zeros(totals, request)):
        sample = centred_sample(totals, request, method.quick)
        return sample, method.procedure(sample)
    smooth, least = _smooth_fit(totals, request, method), 0.0
    if request.fit_sigma and request.support is not None:
        # A support that stops short of zero may say that there are no smaller jumps, or
        # only that they count as noise. The second is a cut, and must follow the fit.
        low, high = request.support
        if least := max(low, -high, 0.0):
            wide = replace(request, support=(min(low, 0.0), max(high, 0.0)))
            fits = smooth, _smooth_fit(totals, wide, method)
            smooth = min(fits, key=lambda fit: _criterion(totals, fit))
    if structure == "auto" and request.fit_sigma and _suggests_atoms(*smooth):
        with suppress(EmptyGridError):
            if (few := _few_sizes(totals, request, method, smooth)) is not None:
                return few
    return smooth[0], with_cut(*smooth, least)


def _beside_known_noise(totals: Totals, request: Request, method: Method) -> Fit:
    """Fit jumps beyond the noise, and within it if that gains two parameters' worth."""
    origin, noise = find_origin(totals, request, method.quick)
    sample = binned_sample(totals, request, origin, noise)
    if not noise or request.min_jump is not None:
        return sample, method.procedure(sample)
    deeper = binned_sample(totals, replace(request, min_jump=noise), origin, noise)
    judge = method.procedure
    if "sparse" not in method.structures:  # only the likelihood's fits can be compared
        judge = partial(fit_likelihood, descent=_ROUGH, structure="auto")
    beyond, within = (sample, judge(sample)), (deeper, judge(deeper))
    gain = _criterion(totals, beyond) - _criterion(totals, within)
    best = within if gain > SMALL_JUMPS_FREEDOM * PRICE else beyond
    return best if judge is method.procedure else (best[0], method.procedure(best[0]))


def _smooth_fit(totals: Totals, request: Request, method: Method) -> Fit:
    layout = _around_peak(totals, request, method.quick)
    if _nesting_resolves_pole(totals, layout):
        sample = centred_sample(totals, request, method.quick)
    else:
        sample = bin_totals(totals, layout)
    return sample, method.procedure(sample, structure="smooth")


def _lacks_zeros(totals: Totals, request: Request) -> bool:
    """Say whether the totals are noisy, or continuous and never at any origin."""
    origin, noise = candidate_origins(totals, request)[0]
    if noise:
        return True
    known = 0.0 if request.fit_drift else origin
    if (
        not totals.without_drift(known).all()
        or choose_pilot(totals, request, known).n_zeros
    ):
        return False
    kind = classify(totals, choose_pilot(totals, request, origin))
    if not request.fit_drift:
        return kind.has_density and not kind.amounts.n
    # Some row is always at the proposed drift, and rounded totals tie by chance. A true
    # origin recurs more often than that.
    spans = 1.0 if totals.spans is None else totals.spans
    per_step = Table.of(totals.values / spans, totals.weights).merged()
    return not (kind.unit or recurring(per_step, kind.resolution, totals.rounding).n)


def _nesting_resolves_pole(totals: Totals, layout: Layout) -> bool:
    """Say whether the totals crowd at a known zero, which nested lattices can follow.

    They do so on every scale, if no drift, noise or jump of the other sign moves them.
    """
    request, grid = layout.request, layout.grid
    if request.fit_drift or request.fit_sigma or request.min_jump:
        return False
    crowd = totals.weights[
        np.abs(totals.without_drift(layout.origin)) < grid.cell
    ].sum()
    return not (request.has_one_lattice or grid.is_signed) and crowd > _POLE * totals.n


def _around_peak(totals: Totals, request: Request, quick: Procedure) -> Layout:
    """Lay out a grid down to the finest cell, around the peak of the totals."""
    asked = request
    if request.fit_sigma and request.min_jump != 0:
        # The jumps to be cut can have any mean, which is reported as a drift. Tied to
        # the density, that mean would bend it beyond the cut too, so it is left free.
        asked = replace(asked, fit_drift=True)
    peaks = candidate_peaks(totals, asked)
    (origin, width), kind = peaks[0], Active
    if len(peaks) > 1:
        # Which peak holds the rows without a large jump? Quick free fits can tell.
        best, _ = find_origin(totals, replace(request, fit_sigma=True), quick)
        (origin, width), kind = min(peaks, key=lambda peak: abs(peak[0] - best)), Peaked
    return layout_of_all_sizes(totals, asked, origin, kind.of(totals, width))


def _suggests_atoms(sample: BinnedSample, estimate: Estimate) -> bool:
    """Say whether the density has several humps beyond the noise, or a sharp one.

    One atom is so cheap that it would beat any lone hump of a few jumps.
    """
    grid, width = sample.grid, sample.layout.kind.noise
    jumps = sample.n * estimate.result.masses
    per_width = jumps * width / (grid.n_cells * grid.cell)
    # With an empty atom at each end, the last size can be a hump too.
    humps = grid.atoms[turning_points(np.pad(per_width, 1), 1) - 1]
    humps = humps[np.abs(humps) > sample.reach_of_noise]
    if len(humps) != 1:
        return len(humps) > 1
    distances = np.abs(grid.atoms - humps[0]) / width
    near, around = (jumps[distances < reach].sum() for reach in (1, NOISE_DEVIATIONS))
    return bool(near > max(_SHARP * around, _LEAST_IN_HUMP))


def _few_sizes(
    totals: Totals, request: Request, method: Method, smooth: Fit
) -> Fit | None:
    """Return the procedure's fit by atoms, if the likelihood prefers a few of them."""
    sample = centred_sample(totals, request, method.quick)
    if "sparse" in method.structures:
        few = sample, method.procedure(sample, structure="sparse")
        return few if _criterion(totals, few) <= _criterion(totals, smooth) else None
    few = sample, fit_likelihood(sample, _ROUGH, "sparse")
    smooth = smooth[0], fit_likelihood(smooth[0], _ROUGH, "smooth")
    if _criterion(totals, few) > _criterion(totals, smooth):
        return None
    return sample, method.procedure(sample, structure="free")


def _criterion(totals: Totals, fit: Fit) -> float:
    """Score a fit on the totals themselves, since each has bins of its own."""
    spans = totals.step if totals.spans is None else totals.step * totals.spans
    scores = log_likelihood(fitted_law(*fit), totals.values, spans)
    return criterion(float(totals.weights @ scores), _freedom(*fit))


def _freedom(sample: BinnedSample, estimate: Estimate) -> float:
    """Count what else two layouts can differ in: isolated atoms, and the scalars."""
    layout = sample.layout
    isolated = layout.kind.atom_freedom * len(layout.far.values)
    return charged_freedom(sample, estimate) + isolated + len(estimate.result.scalars)
