"""Fit a smooth Levy density under any loss: choose its shape, edges and penalty.

`fit_smooth` searches for the shape and the edges. It calls `fit_spline` for each
candidate, which chooses that one's penalty.

1. Fit a spline of each candidate shape (`spline`) on all possible sizes. Stop after the
   first if it shows a cap.
2. If the best of them shows a cap or an abrupt end, fit again on a domain cut there,
   since a spline cannot drop to zero at once. The domain is given by ``ranges``, of
   shape (2, m): the least and the largest size that each atom stands for. An atom whose
   range is empty is outside it.
3. Keep the fit with the least `criterion`, which is the likelihood's whatever the loss.
4. Add the size itself as an unpenalised term, an exponential tilt. Under the
   likelihood, its score equation gives the fit nearly the totals' own mean; under ChF
   it only frees the tail's slope. A linear axis has that term already, and high known
   counts need none.

Exact amounts and heaps have masses of their own beside the spline. The degrees of
freedom are the spline's effective ones, plus one for each heap with mass, searched end
and valley. The added tilt is not counted.

A candidate's penalty is chosen by restricted maximum likelihood (REML), in rounds: fit
at a fixed penalty s, approximate the mean log-likelihood there by a quadratic, and
choose s for that quadratic.

With the unpenalised parameters profiled out and the q penalised ones rotated, the
quadratic is sum_j (z_j * b_j - c_j * b_j**2 / 2). The curvatures c and the scores z
have shape (q,). For n rows, the penalty s * |b|**2 / 2 is a normal prior on b with the
precision n * s, and integrating b out gives, up to a constant,

    -2 * log marginal likelihood = sum_j (log(1 + c_j / s) - n * z_j**2 / (c_j + s)).

The penalised part then has sum_j c_j / (c_j + s) effective degrees of freedom.

In each round, another loss is first scaled to vary as a log-likelihood does. With its
curvature H, the covariance V of a row's gradient, and C the inverse of H plus the
penalty, the factor is tr(C H) / tr(C V). For a likelihood V = H. The reason is
Takeuchi's: fitting lowers n times a loss by about tr(C V) / 2 through chance alone, and
a log-likelihood by tr(C H) / 2, half its degrees of freedom. Scaling the loss by a
multiplies H by a and V by a**2, so this factor makes the two equal.

`criterion` chooses among finished fits, but not s: its price is a test's, made to keep
false parameters out, and would smooth true features away.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import signal, special

from skdecompound._fitting.estimate import (
    CurvedLoss,
    Estimate,
    criterion,
    on_whole_grid,
)
from skdecompound._fitting.log_likelihood import LikelihoodLoss
from skdecompound._fitting.spline import (
    EXPONENTIAL,
    Shape,
    SplineLoss,
    candidate_shapes,
    holds_spline,
    spline_basis,
)
from skdecompound._sample.amounts import SPLINE_SPILL, is_cap
from skdecompound._sample.grid import nearest
from skdecompound._sample.sample import BinnedSample
from skdecompound._utils.typing import Array
from skdecompound.descent._minimize import Descent

_BODY, _END = 0.1, 0.001  # a tail runs between the sizes with these shares beyond them
# A tail is abrupt if, beside the body, it is under half as long as a normal law's.
_ABRUPT = (special.ndtri(_END) / special.ndtri(_BODY) - 1) / 2 / 2
_BEYOND_EDGE = 0.025  # the share of its mass that an uncut spline puts past an edge
_MAX_ROUNDS = 10
# A round stops at a gradient of this many standard errors, or after so many steps.
_ROUND_TOLERANCE, _ROUND_STEPS = 0.03, 8
_FACTORS = np.logspace(-2, 2, 41)[:, None]  # by which one round may move the penalty
_SETTLED = 0.2  # degrees of freedom; a smaller change moves the criterion by under 1
_ALLOWANCE = 2  # degrees of freedom, for the error in predicting the next criterion
_FIRST_FREEDOM = 7  # of the penalised part at the start: enough for two humps
_FIRST_STEPS = 5  # of the Poisson regression that gives the start
# With known counts every row may be long, and is impossible unless the start has the
# right mean. Each step takes only a factor of e off the flat density's tail.
_FULL_STEPS = 25
_FLAT_SHARE = 0.1  # of a flat density in that regression's own start
_ROUNDING = 1e-12  # relative; smaller curvatures and masses are numerical noise
_PROMINENCE = np.log(2)  # a hump or a valley differs twofold from what lies beside it


class SplineFit(NamedTuple):
    """A loss with its chosen penalty, and the parameters that about minimise it."""

    loss: SplineLoss
    parameters: Array
    log_likelihood: float
    degrees_of_freedom: float


class _Candidate(NamedTuple):
    """A spline of one shape, fitted on the domain ``ranges`` (2, m)."""

    spline: SplineFit
    ranges: Array
    shape: Shape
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
    if not best.shape.has_tilt and not likelihood.sample.has_high_counts:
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

    def fit(ranges: Array, shape: Shape, start: Array, n_edges: int = 0) -> _Candidate:
        nonlocal to_beat
        basis = spline_basis(sample, ranges, heaps, start[: len(grid)], shape)
        spline = fit_spline(SplineLoss(inner, basis), likelihood, start, to_beat)
        fitted = _Candidate(spline, ranges, shape, spline.degrees_of_freedom + n_edges)
        to_beat = min(to_beat, fitted.criterion())
        return fitted

    uncut = possible_ranges(sample)
    shapes = candidate_shapes(sample, uncut)
    # The last shape suits the most laws, so it gives the others their start.
    last = fit(uncut, shapes[-1], start)
    fits = [last]
    # The other shapes would be slow to fit across a cap, and lose to those cut there.
    if _cut_at_cap(likelihood, last) is None:
        fits = [*(fit(uncut, shape, last.point()) for shape in shapes[:-1]), last]
    best = min(fits, key=_Candidate.criterion)

    fits = [best]
    if (capped := _cut_at_cap(likelihood, best)) is not None:
        fits += [fit(capped, shape, best.point()) for shape in shapes]
    elif EXPONENTIAL in shapes:
        ended = _cut_at_abrupt_ends(grid.atoms, uncut, best.spline_masses())
        if ended is not None and holds_spline(ended):
            fits.append(fit(ended, EXPONENTIAL, best.point(), n_edges=1))
    return min(fits, key=_Candidate.criterion)


def _cut_at_cap(likelihood: LikelihoodLoss, uncut: _Candidate) -> Array | None:
    """Return the domain up to a cap, if this fit shows one with room for a spline.

    It is no cap if some total needs a larger jump. The criterion could not tell, since
    the floor of the likelihood makes an impossible total cheap.
    """
    point = uncut.point()
    ranges = _up_to_cap(likelihood.sample, uncut.ranges, uncut.spline_masses())
    if ranges is None or not holds_spline(ranges):
        return None
    cut, is_lost = point.copy(), np.ptp(ranges, axis=0) == 0
    cut[np.flatnonzero(is_lost & ~likelihood.grid.exact)] = 0.0
    rules_out = likelihood.impossible(cut) & ~likelihood.impossible(point)
    return None if rules_out.any() else ranges


def possible_ranges(sample: BinnedSample) -> Array:
    """Return the widest domain: jumps of one sign begin at the least total."""
    low, high = sample.extent
    side = 0 if low < 0 < high else -1 if low else 1
    least_total = side * sample.layout.pilot.least_jump
    return sample.layout.kind.possible_ranges(sample.grid, least_total)


def _up_to_cap(sample: BinnedSample, ranges: Array, masses: Array) -> Array | None:
    """End the domain at the heaviest exact amount, if that is a cap.

    ``masses`` (m,) are those of a spline fitted without the cut.
    """
    sizes, amount_masses = sample.layout.kind.amounts
    if not len(sizes):
        return None
    heaviest = amount_masses.argmax(axis=0, keepdims=True)
    heap, counts = sample.n * amount_masses[heaviest], sample.n * masses
    if not is_cap(sizes[heaviest], heap, sample.grid.atoms, counts, SPLINE_SPILL)[0]:
        return None
    cap = sizes[heaviest[0]]
    return np.minimum(ranges, cap) if cap > 0 else np.maximum(ranges, cap)


def _cut_at_abrupt_ends(sizes: Array, ranges: Array, masses: Array) -> Array | None:
    """Shorten the domain if a density ends abruptly, as a uniform one does.

    ``masses`` (m,) are those of a spline fitted without a cut, at ``sizes`` (m,).
    Only an end that faces away from zero is cut; `possible_ranges` has set the other.
    """
    atoms = np.flatnonzero(ranges[1] > ranges[0])
    cdf, sizes = masses[atoms].cumsum() / masses[atoms].sum(), sizes[atoms]
    levels = [_END, _BODY, 1 - _BODY, 1 - _END]
    lower_tail, body, upper_tail = np.diff(sizes[cdf.searchsorted(levels)])
    start, stop = 0, len(atoms)
    if sizes[0] < 0 and lower_tail < _ABRUPT * body:
        start = cdf.searchsorted(_BEYOND_EDGE)
    if sizes[-1] > 0 and upper_tail < _ABRUPT * body:
        stop = cdf.searchsorted(1 - _BEYOND_EDGE) + 1
    if stop - start == len(atoms):
        return None
    return ranges * np.isin(np.arange(len(masses)), atoms[start:stop])


def fit_spline(
    loss: SplineLoss, likelihood: LikelihoodLoss, start: Array, to_beat: float
) -> SplineFit:
    """Set the loss's penalty and fit it, from a point of the inner loss.

    The ``likelihood`` judges the fit. Give up once the criterion is not expected to
    come below ``to_beat``.
    """
    n, basis = likelihood.sample.n, loss.basis
    descent = Descent(tol=_ROUND_TOLERANCE / np.sqrt(n), max_iter=_ROUND_STEPS)
    coefficients, penalty = _first_coefficients(loss, start[basis.atoms])
    parameters = loss.parameters_of(coefficients, start)
    for _ in range(_MAX_ROUNDS):
        loss.penalty[loss.penalised] = penalty
        loss.factor *= _rescaling(loss, parameters)
        parameters = descent(loss, parameters, loss.floors).scalars
        c, z = _diagonal_form(loss, parameters)
        freedom = np.sum(c / (c + penalty))
        heaps = parameters[loss.n_coefficients :][: len(basis.heaps)]
        fit = SplineFit(
            loss,
            parameters,
            log_likelihood=-n * likelihood.value(loss.expand(parameters)),
            degrees_of_freedom=freedom + basis.n_unpenalised + np.count_nonzero(heaps),
        )
        options = penalty * _FACTORS
        deviances = np.sum(np.log1p(c / options) - n * z**2 / (c + options), axis=1)
        proposed = options[deviances.argmin(), 0]
        gain = n * (_height(c, z, proposed) - _height(c, z, penalty))
        added = np.sum(c / (c + proposed)) - freedom
        hoped = criterion(
            fit.log_likelihood + gain, fit.degrees_of_freedom + added - _ALLOWANCE
        )
        if abs(added) < _SETTLED or hoped > to_beat:
            break
        penalty = proposed
    return fit


def _rescaling(loss: SplineLoss, parameters: Array) -> float:
    """Return tr(C H) / tr(C V), over the parameters that are off their bounds."""
    if (scatter := loss.scatter(parameters)) is None:
        return 1.0
    free = np.ix_(*[parameters > loss.floors] * 2)
    curvature = loss.information(parameters)
    ridge = loss.penalty + _ROUNDING * (curvature.diagonal() + _ROUNDING)
    inverse = np.linalg.inv((curvature + np.diag(ridge))[free])
    traces = np.sum(inverse * curvature[free]), np.sum(inverse * scatter[free])
    return float(traces[0] / traces[1]) if min(traces) > 0 else 1.0


def _height(c: Array, z: Array, penalty: float) -> float:
    """Return the quadratic's value at the coefficients that this penalty gives."""
    b = z / (c + penalty)
    return float(z @ b - c @ b**2 / 2)


def _first_coefficients(loss: SplineLoss, masses: Array) -> tuple[Array, float]:
    """Return first coefficients and a first penalty, by Poisson regression on masses.

    The steps are iteratively reweighted least squares.
    """
    offset, design = loss.basis.offset, loss.basis.design
    total, flat = masses.sum() + _ROUNDING, np.exp(offset) / np.exp(offset).sum()
    fitted = (masses + _FLAT_SHARE * total * flat) / 2
    columns = design[:, loss.penalised]
    # A direction counts as free if its curvature is above the penalty.
    largest = np.linalg.eigvalsh(columns.T @ (columns * fitted[:, None]))
    penalty = max(largest[-_FIRST_FREEDOM:][0], _ROUNDING * largest[-1])
    ridge = loss.penalty[: loss.n_coefficients].copy()
    ridge[loss.penalised] = penalty
    for _ in range(_FIRST_STEPS if loss.inner.sample.known is None else _FULL_STEPS):
        working = np.log(fitted) - offset + masses / fitted - 1
        normal = design.T @ (design * fitted[:, None])
        normal += np.diag(ridge + _ROUNDING * normal.diagonal())
        coefficients = np.linalg.solve(normal, design.T @ (fitted * working))
        logs = np.minimum(offset + design @ coefficients, np.log(total))
        fitted = np.maximum(np.exp(logs), _ROUNDING**2 * total)
    return coefficients, float(penalty)


def _diagonal_form(loss: SplineLoss, parameters: Array) -> tuple[Array, Array]:
    """Return the curvatures c and the scores z at b = 0, where c is not zero."""
    information, penalised = loss.information(parameters), loss.penalised
    scores = information @ parameters - loss.data_gradient(parameters)
    others = parameters > loss.floors
    others[penalised] = False
    block, cross = information[others][:, others], information[others][:, penalised]
    ridge = loss.penalty[others] + _ROUNDING * (block.diagonal() + _ROUNDING)
    # Profiling the others out leaves the Schur complement.
    solved = np.linalg.solve(block + np.diag(ridge), cross)
    c, axes = np.linalg.eigh(information[penalised, penalised] - cross.T @ solved)
    z = axes.T @ (scores[penalised] - solved.T @ scores[others])
    informed = c > _ROUNDING * np.abs(c).max()
    return c[informed], z[informed]
