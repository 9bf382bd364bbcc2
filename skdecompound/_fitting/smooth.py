"""Fit a smooth Levy density under any loss, choosing its family and edges.

1. Fit a spline of each candidate family (`spline_basis`) on all possible sizes, each
   with its own penalty (`smoothness`). Stop after the first if it shows a cap.
2. If the best of them shows a cap or an abrupt end, fit again on a domain cut there
   (`edges`). An end that was searched for costs one degree of freedom.
3. Keep the fit with the least `criterion`. Add the size itself as an unpenalised term,
   an exponential tilt. Under the likelihood, its score equation gives the fit nearly
   the totals' own mean; under ChF it only frees the tail's slope. A linear axis has
   that term already, and high known counts need none.

The loss fits each candidate, but the likelihood always chooses among the finished fits.

Exact amounts and heaps have masses of their own beside the spline. The degrees of
freedom are the spline's effective ones, plus one for each heap with mass, searched end
and valley. The added tilt is not counted.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import signal

from skdecompound._binning.grid import nearest
from skdecompound._fitting.criterion import criterion
from skdecompound._fitting.edges import cut_at_abrupt_ends, cut_at_cap, possible_ranges
from skdecompound._fitting.estimate import Estimate, on_whole_grid
from skdecompound._fitting.smoothness import SplineFit, fit_spline
from skdecompound._fitting.spline_basis import (
    EXPONENTIAL,
    Family,
    candidate_families,
    holds_spline,
    spline_basis,
)
from skdecompound._losses._base import CurvedLoss
from skdecompound._losses._log_likelihood import LikelihoodLoss
from skdecompound._losses._spline import SplineLoss
from skdecompound._typing import Array
from skdecompound.descent._minimize import Descent

_PROMINENCE = np.log(2)  # a hump or a valley differs twofold from what lies beside it


class _Candidate(NamedTuple):
    """A spline of one family, fitted on the domain ``ranges`` (2, m)."""

    spline: SplineFit
    ranges: Array
    family: Family
    degrees_of_freedom: float

    def criterion(self) -> float:
        return criterion(self.spline.log_likelihood, self.degrees_of_freedom)

    def point(self) -> Array:
        """Return the masses on the whole grid, then the scalars."""
        return self.spline.loss.expand(self.spline.parameters)

    def spline_masses(self) -> Array:
        """Return the masses on the whole grid, without the heaps' own."""
        masses, loss = np.zeros(self.ranges.shape[1]), self.spline.loss
        masses[loss.basis.atoms] = loss.state(self.spline.parameters).masses
        return masses


def fit_smooth(
    inner: CurvedLoss,
    likelihood: LikelihoodLoss,
    start: Array,
    descent: Descent,
    to_beat: float = np.inf,
) -> Estimate:
    """Fit from a point of the ``inner`` loss; ``to_beat`` is a rival's criterion."""
    grid = likelihood.grid
    best = _best_candidate(inner, likelihood, start, to_beat)
    loss, parameters = best.spline.loss, best.spline.parameters
    # Nearly normal totals fix the mean without a tilt, and could not tell it from the
    # other terms.
    if not best.family.has_tilt and not likelihood.sample.has_high_counts:
        loss, parameters = loss.with_tilt(parameters)
    # Steepest descent is a method for measures, so a spline is always left to Newton.
    result = replace(descent, solver="newton")(loss, parameters, loss.floors)
    point = loss.expand(result.scalars)

    widths = np.ptp(best.ranges, axis=0)[loss.basis.atoms]
    jumps = likelihood.sample.n * loss.state(result.scalars).masses
    # REML counts freedom by the information, and few jumps fall in a valley. Unless it
    # pays for each, a spline through the gaps between exact sizes beats the sparse fit.
    n_valleys = len(turning_points(jumps * np.median(widths) / widths, -1))
    ranges = best.ranges * np.isin(np.arange(len(grid)), loss.basis.atoms)
    outside = np.setdiff1d(loss.basis.heaps, loss.basis.atoms)
    ranges[:, outside] = np.array(grid.bounds(from_zero=False))[:, outside]
    return Estimate(
        on_whole_grid(result, point, loss.factor * inner.gradient(point), len(grid)),
        loss_scale=1 / loss.factor,
        structure="smooth",
        ranges=ranges,
        degrees_of_freedom=best.degrees_of_freedom + n_valleys,
    )


def as_smooth(free: Estimate, ranges: Array) -> Estimate:
    """Read free masses as a density: on very few atoms, a spline takes any values."""
    return free._replace(structure="smooth", ranges=ranges)


def turning_points(jumps: Array, sign: int) -> Array:
    """Return the positions of a density's humps (sign 1) or valleys (sign -1).

    ``jumps`` is the density, as the sample's jumps in some usual width. One is added,
    so that a few jumps in a tail make neither.
    """
    return signal.find_peaks(sign * np.log1p(jumps), prominence=_PROMINENCE)[0]


def _best_candidate(
    inner: CurvedLoss, likelihood: LikelihoodLoss, start: Array, to_beat: float
) -> _Candidate:
    sample, grid = likelihood.sample, likelihood.grid
    heaps = np.flatnonzero(grid.exact)
    if not len(heaps):
        heaps = np.unique(nearest(grid.atoms, sample.layout.kind.amounts.values))

    def fit(
        ranges: Array, family: Family, start: Array, n_edges: int = 0
    ) -> _Candidate:
        nonlocal to_beat
        basis = spline_basis(sample, ranges, heaps, start[: len(grid)], family)
        spline = fit_spline(SplineLoss(inner, basis), likelihood, start, to_beat)
        fitted = _Candidate(spline, ranges, family, spline.degrees_of_freedom + n_edges)
        to_beat = min(to_beat, fitted.criterion())
        return fitted

    uncut = possible_ranges(sample)
    families = candidate_families(sample, uncut)
    # The last family suits the most laws, so it gives the others their start.
    last = fit(uncut, families[-1], start)
    fits = [last]
    # The other families would be slow to fit across a cap, and lose to those cut there.
    if _cut_at_cap(likelihood, last) is None:
        fits = [*(fit(uncut, family, last.point()) for family in families[:-1]), last]
    best = min(fits, key=_Candidate.criterion)

    fits = [best]
    if (capped := _cut_at_cap(likelihood, best)) is not None:
        fits += [fit(capped, family, best.point()) for family in families]
    elif EXPONENTIAL in families:
        ended = cut_at_abrupt_ends(grid.atoms, uncut, best.spline_masses())
        if ended is not None and holds_spline(ended):
            fits.append(fit(ended, EXPONENTIAL, best.point(), n_edges=1))
    return min(fits, key=_Candidate.criterion)


def _cut_at_cap(likelihood: LikelihoodLoss, uncut: _Candidate) -> Array | None:
    """Return the domain up to a cap, if this fit shows one with room for a spline.

    It is no cap if some total needs a larger jump. The criterion could not tell, since
    the floor of the likelihood makes an impossible total cheap.
    """
    point = uncut.point()
    ranges = cut_at_cap(likelihood.sample, uncut.ranges, uncut.spline_masses())
    if ranges is None or not holds_spline(ranges):
        return None
    cut, is_lost = point.copy(), np.ptp(ranges, axis=0) == 0
    cut[np.flatnonzero(is_lost & ~likelihood.grid.exact)] = 0.0
    rules_out = likelihood.impossible(cut) & ~likelihood.impossible(point)
    return None if rules_out.any() else ranges
