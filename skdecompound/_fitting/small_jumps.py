"""Lower an automatic min_jump where the jumps go on below it, into the noise.

Jumps that are smaller than any atom can only be put on the innermost one. So if mass
piles up there, the fit is repeated on a grid that reaches further in. The new fit
is kept if its pile is gone, or if `criterion` prefers it at one more degree of freedom.
"""

from dataclasses import replace

from skdecompound._binning.layout import choose_layout
from skdecompound._binning.sample import BinnedSample, bin_totals
from skdecompound._binning.table import Totals
from skdecompound._fitting.criterion import criterion
from skdecompound._fitting.estimate import Estimate, Procedure
from skdecompound._fitting.summary import fitted_law
from skdecompound._law.scoring import log_likelihood

_LOWER_MIN_JUMP = 1.5  # Brownian deviations; a smaller jump passes for more variance
_LEAST_PILE = 0.05  # of the rate


def with_small_jumps(
    totals: Totals,
    sample: BinnedSample,
    estimate: Estimate,
    procedure: Procedure,
) -> tuple[BinnedSample, Estimate]:
    """Return the sample and its estimate, both made anew if that is better."""
    layout = sample.layout
    request, noise = layout.request, layout.kind.noise
    is_given = request.min_jump is not None or request.bounds_sizes
    if not noise or is_given or not _piles_up(sample, estimate):
        return sample, estimate
    request = replace(request, min_jump=_LOWER_MIN_JUMP * noise)
    wider = bin_totals(totals, choose_layout(totals, request, layout.origin, noise))
    refit = procedure(wider)
    # The two samples are binned differently, so both fits are scored on the totals.
    spans = totals.step if totals.spans is None else totals.step * totals.spans
    before, after = (
        float(totals.weights @ log_likelihood(fitted_law(*fit), totals.values, spans))
        for fit in [(sample, estimate), (wider, refit)]
    )
    if _piles_up(wider, refit) and criterion(before, 0) <= criterion(after, 1):
        return sample, estimate
    return wider, refit


def _piles_up(sample: BinnedSample, estimate: Estimate) -> bool:
    """Say whether the innermost atom of either sign is heavy, and above the next."""
    masses, atoms = estimate.result.masses, sample.grid.atoms
    return any(
        side[:1].sum() > max(_LEAST_PILE * masses.sum(), side[1:2].sum())
        for side in (masses[atoms > 0], masses[atoms < 0][::-1])
    )
