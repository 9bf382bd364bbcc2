"""Lay out and fit totals that have bounds, or jumps that have a family.

Without a family, the stand-ins of `_sample.records` get an ordinary grid. A family's
grid is blocks of a like relative width, from the finest cell to beyond every total.
Once its parameters are roughly known, the grid goes on as far as its tail does.

A continuous family cannot give totals on a lattice, so it takes them for rounded ones.
Each then has a probability, as it has without the family, and scores are comparable.
"""

from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np

from skdecompound._fitting.centre import find_origin
from skdecompound._fitting.estimate import Estimate, Method, Procedure
from skdecompound._fitting.family import best_start, fit_family
from skdecompound._law.family import Family
from skdecompound._sample.atoms import on_blocks
from skdecompound._sample.grid import Grid, Request
from skdecompound._sample.kinds import Continuous, Kind, OnLattice
from skdecompound._sample.layout import Layout, choose_pilot, lay_out
from skdecompound._sample.noise import Noisy
from skdecompound._sample.outcomes import LEVEL_CELLS
from skdecompound._sample.pilot import PilotEstimate
from skdecompound._sample.records import (
    as_rounded,
    kind_of_records,
    shifted,
    with_stand_ins,
)
from skdecompound._sample.sample import BinnedSample, bin_totals
from skdecompound._sample.table import EMPTY, Totals, off_lattice
from skdecompound._utils.typing import Array
from skdecompound.descent._minimize import Descent

# Sums of bins over several levels are then right to 1e-6, as 1 - F needs in a tail.
_LEVEL_CELLS = LEVEL_CELLS[2]
# A block is at most this share of its size wide, which adds 2e-5 of the size's square
# to a variance. Beyond the totals, blocks serve only quantiles and means.
_BLOCK, _FAR_BLOCK = 1 / 64, 1 / 16
# A cell is a small part of a typical jump and of a rounded total, and the first holds
# at most a share of the totals that is too small to bend the fit.
_CELLS_IN_JUMP, _CELLS_IN_UNIT, _IN_FIRST_CELL = 256, 9, 0.01
_HIGHEST_RATE = 1e8  # totals that vary less than this rate allows are all but constant
_LEAST_ATOMS = 8  # before the margin, so that a tail has a slope to be read
_MARGIN = 2  # the last block, which holds the tail, lies so far beyond the totals
# A tail is followed until it holds this share of the jumps, or is so many times longer.
_LEAST_TAIL, _FARTHEST = 1e-9, 1e6

Fit = tuple[Totals, BinnedSample, Estimate, Procedure]


def fit_records(totals: Totals, request: Request, method: Method) -> Fit:
    """Fit without a family. Return the stand-ins too, and how to fit a resample."""
    totals, kind, origin = _stand_ins(totals, request, method.quick, None)
    layout = lay_out(
        totals, request, choose_pilot(totals, request, origin), kind, origin
    )
    layout = replace(layout, level_cells=max(layout.level_cells, _LEVEL_CELLS))
    sample = bin_totals(totals, layout)
    return totals, sample, method.procedure(sample), method.procedure


def _stand_ins(
    totals: Totals, request: Request, quick: Procedure, family: Family | None
) -> tuple[Totals, Kind, float]:
    """Return the totals with stand-ins, their kind, and the total of no jump."""
    origin = (request.drift or 0.0) * totals.step
    if request.fit_drift or request.has_noise:
        spread = with_stand_ins(totals, 0.0, has_zeros=False)
        origin, noise = find_origin(_without_bounds(spread), request, quick)
        if noise:
            unit = kind_of_records(totals, 0.0, may_be_whole=False).unit
            return spread, Noisy(unit=unit, noise=noise), origin
    may_be_whole = family is None and not (request.spacing or 1) % 1
    kind = kind_of_records(totals, origin, may_be_whole)
    if family and family.is_discrete:
        kind = OnLattice(unit=1.0)
    unit = kind.unit * (family is None or family.is_discrete)
    spread = with_stand_ins(shifted(totals, -origin), unit, has_zeros=True)
    drifts = spread.drifts(origin)
    moved = spread._replace(
        values=spread.values + drifts, bounds=spread.bounds + drifts[:, None]
    )
    return moved, kind, origin


def _without_bounds(totals: Totals) -> Totals:
    if totals.spans is None:
        return Totals(*totals.table(), None, totals.step, totals.rounding)
    return totals._replace(bounds=None)


@dataclass(frozen=True, eq=False)
class _FamilyPilot(PilotEstimate):
    """A family needs no zeros, so the rate may be far above what they can show."""

    least_rate: float

    @property
    def rate(self) -> float:
        return max(self.measure.n, self.least_rate)


def fit_with_family(
    totals: Totals, request: Request, family: Family, descent: Descent, quick: Procedure
) -> Fit:
    """Fit a family; return as `fit_records` does."""
    totals, kind, origin = _stand_ins(totals, request, quick, family)
    request = replace(request, min_jump=0.0)  # a family goes on within the noise
    sizes, spans = totals.without_drift(origin), totals.drifts(1.0)
    pilot = choose_pilot(totals, request, origin)
    if not kind.is_noisy:
        _check_possible(family, shifted(totals, -origin), pilot.zero_below)
    # By the Cauchy-Schwarz inequality, the rate is at least mean**2 / variance.
    # For stand-ins or truncated totals that is a guess, so it bounds no parameter.
    mean = np.average(sizes, weights=totals.weights)
    variance = np.average((sizes - mean * spans) ** 2, weights=totals.weights)
    least_rate = mean**2 / variance if variance > mean**2 / _HIGHEST_RATE else 1.0
    given = {field.name: getattr(pilot, field.name) for field in fields(pilot)}
    pilot = _FamilyPilot(**given, least_rate=least_rate)
    family = replace(family, typical_size=pilot.typical_size / max(least_rate, 1))

    if is_rounded := bool(kind.unit and (kind.is_noisy or not family.is_discrete)):
        totals = totals._replace(bounds=as_rounded(totals.values, totals.bounds))
    if kind.is_noisy:
        kind = replace(kind, unit=0.0, resolution=kind.unit)
    elif not family.is_discrete:
        kind = Continuous(resolution=kind.unit or kind.resolution)
    spacing, stride = _spacing(family, kind, pilot, spans.min(), is_rounded)
    near = _MARGIN * max(
        np.abs(sizes).max(), pilot.typical_size, _LEAST_ATOMS * spacing
    )

    def binned(grid: Grid) -> BinnedSample:
        layout = Layout(
            request, kind, pilot, grid, _LEVEL_CELLS, np.inf, EMPTY, totals.step, origin
        )
        return bin_totals(totals, replace(layout, is_rounded=is_rounded))

    grid_to = partial(_grid, family, spacing, stride, near)
    start, has_rival = best_start(binned(grid_to(near)), family, least_rate)
    longest = grid_to(_FARTHEST * near)
    shares = family.shares(longest, start[1 : 1 + len(family.names), None])[0]
    order = np.argsort(-np.abs(longest.atoms))
    end = abs(longest.atoms[order[shares[order].cumsum().searchsorted(_LEAST_TAIL)]])
    sample = binned(grid_to(max(end, near)))
    estimate = fit_family(sample, descent, family, start, has_rival)
    assert estimate.family is not None
    again = partial(
        fit_family, descent=descent, family=family, start=estimate.family.parameters
    )
    return totals, sample, estimate, again


def _check_possible(family: Family, totals: Totals, zero_below: float) -> None:
    """Refuse totals, less their drift, that no arguments of the family can give."""
    assert totals.bounds is not None
    x, (least, most) = totals.values, family.support
    low, high = np.where(np.isnan(totals.bounds), x[:, None], totals.bounds).T
    is_exact, name = low == high, family.distribution.name
    if family.is_discrete and (wrong := is_exact & off_lattice(x)).any():
        raise ValueError(
            f"The family {name} gives only whole numbers, but the totals hold "
            f"{x[wrong][0]:.6g}. Divide them by their unit, or use a continuous family."
        )
    has_jump = (low > zero_below) | (high < -zero_below)
    is_outside = (least >= 0) & (high < least) | (most <= 0) & (low > most)
    if (wrong := has_jump & is_outside).any():
        raise ValueError(
            f"The family {name} has jumps from {least:g} to {most:g}, which can't add "
            f"up to the total {x[wrong][0]:.6g}. Use a family that covers such sizes, "
            "or fit_sigma=True if the totals are noisy."
        )


def _spacing(
    family: Family, kind: Kind, pilot: PilotEstimate, span: float, is_rounded: bool
) -> tuple[float, int]:
    """Return the distance between the first atoms, and the cells in it."""
    coarsest = kind.coarsest_cell(span)
    if family.is_discrete:
        return 1.0, int(max(np.ceil(1 / coarsest), 1))
    cell = coarsest / 2
    if not kind.is_noisy:
        least = float(pilot.sizes.quantile(_IN_FIRST_CELL))
        cell = min(family.typical_size / _CELLS_IN_JUMP, least)
    if is_rounded:
        return min(cell, kind.resolution / _CELLS_IN_UNIT), 1
    if unit := kind.resolution:  # each cell then has equally many recordable values
        cell = unit * (2 * max((cell / unit - 1) // 2, 0) + 1)
    return cell, 1


def _grid(family: Family, spacing: float, stride: int, near: float, end: float) -> Grid:
    """Cut the multiples up to ``end`` into odd blocks, which have an atom amid each."""
    cuts = [1.0]
    while (at := cuts[-1]) * spacing <= end:
        width = at * (_BLOCK if at * spacing < near else _FAR_BLOCK)
        is_single = family.is_discrete and at <= _LEVEL_CELLS
        cuts.append(at + (1 if is_single else 2 * (width // 2) + 1))
    signs = [
        sign
        for sign, far in zip((-1, 1), family.support, strict=True)
        if sign * far > 0
    ]
    starts: Array = np.array(cuts)
    return on_blocks(dict.fromkeys(signs, starts), spacing, stride)
