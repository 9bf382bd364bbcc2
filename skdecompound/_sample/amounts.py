"""Find the exact amounts among the jumps: prices, caps and round numbers.

A total that recurs is either such an amount or a sum of several. Panjer's identity
tells them apart. With q(x) the count of totals equal to x, and nu(a) the mass of the
amount a,

    x q(x) = sum_a a nu(a) q(x - a).

This is linear in the masses. Every recurring total is a candidate a and gives one
equation x, and weighted non-negative least squares solves them together. The masses are
rough: they start a fit, and say which amounts are worth an atom.

Rows known to hold one jump show the amounts directly, and need no zeros.

A cap, such as a policy limit, is an amount c that jumps reach but never pass: several
are expected at exactly c, and less than one beyond it. An estimate that knows of no cap
spills jumps past it, so a caller may allow more:

    heap > 3.5  and  beyond < max(1, min(spill * heap, all jumps / 10)).

With such an allowance, a common fee with a few larger losses passes too. The spline and
the forecast therefore go on to compare the likelihoods with and without the cap.
"""

import numpy as np
from scipy.optimize import nnls

from skdecompound._sample.pilot import PilotEstimate
from skdecompound._sample.repeats import (
    FEW,
    MAX_AMOUNTS,
    MAX_RECURRING,
    Sums,
    count_at,
)
from skdecompound._sample.table import EMPTY, Table
from skdecompound._utils.typing import LARGEST_EXPONENT, Array

_MAX_CANDIDATES = 160  # a budget of time: the least squares cost their cube
_NNLS_SWEEPS = 30  # times the unknowns; scipy's 3 can stop short on sums of sums
_LEAST_Z = 1.5  # standard errors; lenient, since a fit can still give it no mass
_TRIED, _TRIED_ON = 4, 48  # least unexplained totals: a budget of time for each amount

SPLINE_SPILL = 0.5  # a spline can't end at once: its jumps past a cap, for each on it
LEAST_HEAP = 3.5  # four jumps or more; two or three tie by chance in rounded data
_BEYOND = 1.02  # times the cap; an atom any nearer may stand for the cap itself
_MOST_SPILLED = 0.1  # of all jumps; a size with more beyond it is in the law's body


def recurring_amounts(
    pilot: PilotEstimate, repeated: Table, resolution: float
) -> Table:
    """Return those of the repeated totals that are single jumps, with their masses."""
    sizes, counts = repeated.heaviest(_MAX_CANDIDATES)
    if not len(sizes):
        return EMPTY
    if pilot.rests_on_singles:
        return pilot.single_amounts(resolution)
    n_zeros = max(pilot.n_zeros, 1.0)
    before = count_at(pilot.totals, sizes[:, None] - sizes, resolution)
    before += n_zeros * np.eye(len(sizes))  # q(x - a), a row for each x
    # Each equation is divided by x sqrt(q(x)), the Poisson error of its left side.
    design = before * sizes / (sizes * np.sqrt(counts))[:, None]
    masses, _ = nnls(design, np.sqrt(counts), maxiter=_NNLS_SWEEPS * len(sizes))
    # nu(a) q(0) of the totals at a are single jumps. An amount is kept if these are
    # significant; or, in a sample too small for that, if they are the majority.
    single = masses * n_zeros
    z_scores = single / np.sqrt(counts)
    kept = np.argsort(-z_scores, kind="stable")[:MAX_RECURRING]
    kept = kept[((z_scores > _LEAST_Z) | (single > counts / 2))[kept]]
    return Table.of(sizes[kept], masses[kept])


def with_rare_amounts(
    pilot: PilotEstimate, amounts: Table, resolution: float
) -> tuple[Table, bool]:
    """Add amounts too rare to recur alone, and say if all totals are then their sums.

    The search is greedy. A small total that is no sum yet holds a new amount, alone or
    with one known amount. The candidate that explains most other totals is taken, if it
    explains clearly more than the median candidate does by chance. When only a few
    totals are left, each may be an amount; that stands only if it completes the list.
    """
    totals, found = pilot.totals.values, amounts
    while len(found.values):
        sums = Sums.of(found.values, pilot.longest * found.weights, resolution)
        left = totals[sums.find(totals) < 0]
        if not len(left):
            return found, True
        if len(found.values) >= MAX_AMOUNTS:
            break
        left = left[np.argsort(np.abs(left))]
        known = np.append(0.0, found.heaviest(FEW).values)
        candidates = (left[:_TRIED] - known[:, None]).ravel()
        candidates = candidates[np.isin(np.sign(candidates), np.sign(totals[[0, -1]]))]
        explained = (sums.find(left[:_TRIED_ON] - candidates[:, None]) >= 0).sum(axis=1)
        if explained.max() >= 2 * (np.median(explained) + 1):
            amounts = found = _seen_once(found, candidates[explained.argmax()], pilot)
        elif len(left) <= min(FEW, len(totals) / 2):
            found = _seen_once(found, left[0], pilot)
        else:
            break
    return amounts, False


def _seen_once(amounts: Table, size: float, pilot: PilotEstimate) -> Table:
    sizes, masses = amounts
    return Table.of(np.append(sizes, size), np.append(masses, pilot.mass_of_one))


def amounts_amid_density(
    pilot: PilotEstimate, amounts: Table, resolution: float
) -> Table:
    """Drop the amounts that a density can stand for, within the cdf's sampling error.

    Such light heaps are mostly ties from rounding, whose sums would be met by chance. A
    cap stays however light it is, since it ends the tail.
    """
    if pilot.rests_on_singles:
        # Sizes seen once were only guesses at a price list, which there is not.
        amounts = amounts.where(pilot.singles.n * amounts.weights > 3 / 2 * pilot.rate)
    sizes, masses = pilot.measure
    # The pilot takes a cap plus other jumps for one larger jump. That puts at most
    # exp(rate) jumps beyond the cap for each one on it; twice that allows for noise.
    capped = is_cap(
        amounts.values,
        pilot.n_rows * amounts.weights,
        sizes,
        pilot.n_rows * masses,
        spill=2 * np.exp(min(pilot.rate, LARGEST_EXPONENT)),
    )
    kept: Array = (amounts.weights > pilot.rate * pilot.cdf_error / 2) | capped
    # A dropped heap that is a sum of kept amounts would be taken for several jumps.
    while kept.any():
        sums = Sums.of(*amounts.where(kept), resolution)
        if not (more := (sums.find(amounts.values) >= 0) & ~kept).any():
            break
        kept |= more
    return amounts.where(kept)


def is_cap(
    candidates: Array, heaps: Array, sizes: Array, counts: Array, spill: float = 0.0
) -> Array:
    """Say which of some exact sizes are caps.

    ``heaps`` (k,) are the expected numbers of jumps at ``candidates`` (k,), and
    ``counts`` (m,) those at all ``sizes`` (m,), in the whole sample. Beyond means
    further from zero, on the candidate's side.

    An estimate that does not know of a cap puts some jumps beyond it. ``spill`` says
    how many at most, for each jump on the cap; these are not held against it.
    """
    order = np.argsort(sizes)
    sizes, below = sizes[order], np.append(0.0, counts[order].cumsum())
    edges = _BEYOND * candidates
    beyond = np.where(
        candidates > 0,
        below[-1] - below[sizes.searchsorted(edges, side="right")],
        below[sizes.searchsorted(edges)],
    )
    spilled = np.minimum(spill * heaps, _MOST_SPILLED * below[-1])
    return (heaps > LEAST_HEAP) & (beyond < np.maximum(1.0, spilled))
