"""Maximum likelihood for a free, sparse or smooth measure, and the choice of one.

With the share w_i of the rows at outcome i, all three maximise
sum_i w_i * log P(outcome i | masses), over masses of shape (m,):

free    any masses >= 0: the nonparametric maximum likelihood estimate on the grid;
sparse  the same on the atoms that backward elimination keeps (`sparse`);
smooth  log masses on a penalised spline (`smooth`).

"auto" is smooth where the totals show a density. Otherwise it is sparse or smooth,
whichever has the lower `criterion`. Every fit starts from the pilot's masses.

Known counts may include nil jumps, whose rate is then one more parameter. Where zeros
can also come from jumps that cancel, `criterion` decides whether there are any.
"""

from dataclasses import replace

import numpy as np
from scipy import optimize, special

from skdecompound._fitting.estimate import (
    Estimate,
    charged_freedom,
    criterion,
    nil_rate,
    point_of,
)
from skdecompound._fitting.log_likelihood import LikelihoodLoss
from skdecompound._fitting.smooth import as_smooth, fit_smooth, possible_ranges
from skdecompound._fitting.sparse import select_atoms
from skdecompound._fitting.spline import holds_spline
from skdecompound._sample.sample import BinnedSample
from skdecompound._utils.limits import MAX_DENSE_ATOMS, check_atoms
from skdecompound._utils.typing import Array
from skdecompound.descent import DescentResult
from skdecompound.descent._minimize import Descent

STRUCTURES = ("auto", "free", "sparse", "smooth")
_MANY_JUMPS = 30  # expected in a row, from which its total is close to its mean
_EM_STEPS = 5  # on a wide grid, together they cost less than one Newton step
_STEEPEST = 50.0  # tilt; neighbours on a small lattice then differ by many orders


def fit_likelihood(sample: BinnedSample, descent: Descent, structure: str) -> Estimate:
    """Fit the structure asked for, one of ``STRUCTURES``."""
    check_atoms(len(sample.grid), MAX_DENSE_ATOMS)
    estimate, layout = _fit_structure(sample, descent, structure), sample.layout
    may_cancel = sample.grid.is_signed and layout.kind.is_discrete
    if not (may_cancel and nil_rate(sample, estimate)):
        return estimate
    if np.any((sample.counts[sample.classes] == 1) & (sample.outcomes.cells == 0)):
        return estimate
    assert sample.known is not None
    known = sample.known._replace(nil_rate=np.empty(0))
    plain = _fit_structure(replace(sample, known=known), descent, structure)
    plain = plain._replace(result=replace(plain.result, scalars=np.zeros(1)))
    likelihood = LikelihoodLoss(sample)
    return min(
        [plain, estimate],
        key=lambda fit: criterion(
            -sample.n * likelihood.value(point_of(fit.result)),
            fit.degrees_of_freedom + (fit is estimate),
        ),
    )


def _fit_structure(sample: BinnedSample, descent: Descent, structure: str) -> Estimate:
    likelihood, kind = LikelihoodLoss(sample), sample.layout.kind
    start = np.append(_first_masses(sample), likelihood.first_scalars)
    if len(sample.first_nil_rate) and not sample.outcomes.cells.any():
        start = np.append(0 * start[:-1], start.sum())  # every jump was nil
    ranges = possible_ranges(sample)
    # A log density needs a jump that the grid can produce.
    explained = (sample.outcomes.cells != 0) & ~likelihood.impossible(start)
    can_smooth = explained.any() and holds_spline(ranges)
    if structure == "auto" and kind.has_density and can_smooth:
        structure = "smooth"
    if structure == "smooth" and can_smooth:
        return fit_smooth(likelihood, likelihood, start, descent)

    start = likelihood.after_em(start, _EM_STEPS)
    free = descent(likelihood, start, likelihood.scalar_floors)
    if structure == "free":
        return _counting_atoms(free, "free")
    if structure == "smooth":
        return as_smooth(_counting_atoms(free, "free"), ranges)
    sparse = _counting_atoms(select_atoms(likelihood, free, descent), "sparse")
    if structure == "sparse" or not can_smooth:
        return sparse

    def cost(estimate: Estimate) -> float:
        log_likelihood = -sample.n * likelihood.value(point_of(estimate.result))
        return criterion(log_likelihood, charged_freedom(sample, estimate))

    to_beat = cost(sparse)
    smooth = fit_smooth(likelihood, likelihood, point_of(free), descent, to_beat)
    return smooth if cost(smooth) < to_beat else sparse


def _counting_atoms(result: DescentResult, structure: str) -> Estimate:
    count = float(np.count_nonzero(result.masses))
    return Estimate(result, structure=structure, degrees_of_freedom=count)


def _first_masses(sample: BinnedSample) -> Array:
    """Return the pilot's masses, moved to the mean total of any long rows.

    Under another mean such a row has next to no probability, and the likelihood
    ignores a row that it finds impossible.
    """
    masses, spans = sample.pilot_masses, sample.spans[sample.classes]
    if sample.known is not None:
        is_long = sample.expected_jumps.max() > _MANY_JUMPS
        return _with_mean(sample, masses, sample.known.mean_jump) if is_long else masses
    is_long = (spans * sample.layout.pilot.rate > _MANY_JUMPS) & (
        sample.outcomes.cells * sample.grid.atoms[0] > 0
    )
    if not is_long.any() or sample.grid.is_signed:
        return masses
    observed = np.median(sample.outcomes.cells[is_long] / spans[is_long])
    return masses * observed / (masses @ (sample.grid.first + sample.grid.last) / 2)


def _with_mean(sample: BinnedSample, masses: Array, mean: float) -> Array:
    """Tilt the masses to a mean jump. Counts fix their sum, so scaling cannot serve."""
    grid = sample.grid
    sizes = grid.centres
    axis = np.arcsinh(sizes / sample.layout.pilot.typical_size)

    def shares(tilt: float) -> Array:
        return special.softmax(np.log(masses) + tilt * axis)

    def miss(tilt: float) -> float:
        return float(shares(tilt) @ sizes - mean)

    if miss(-_STEEPEST) * miss(_STEEPEST) >= 0:
        return masses
    return masses.sum() * shares(optimize.brentq(miss, -_STEEPEST, _STEEPEST))
