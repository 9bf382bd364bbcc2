"""Bin totals that are censored or grouped: rows with ``bounds``, of shape (n, 2).

A grid and a start need totals. So each interval is spread over a few *stand-ins*:
totals within it, which share its weight and keep its bounds. Whatever looks at totals
sees the stand-ins. The likelihood reads the bounds alone.

Where totals have a unit, a bound is moved to halfway between two of them (`on_unit`).
It is then restated in cells. The end of an open interval is rounded to a sixteenth of a
bin, so that rows censored at many different values make few outcomes.
"""

import numpy as np

from skdecompound._sample.kinds import Continuous, Kind, OnLattice, classify
from skdecompound._sample.outcomes import GROWTH, Outcomes, level_of
from skdecompound._sample.pilot import pilot_estimate
from skdecompound._sample.table import Table, Totals, lattice_unit, off_lattice
from skdecompound._utils.groups import group_codes
from skdecompound._utils.intervals import Records, moved
from skdecompound._utils.typing import Array

# Budgets of time: stand-ins in all and for one interval, and open bounds in one bin.
_STAND_INS, _LEAST_EACH, _MOST_EACH, _BOUNDS_PER_BIN = 8192, 2, 64, 16


def tabulate_records(records: Records, step: float) -> Totals:
    """Count the distinct rows; ``step`` is the span of a row that is given none."""
    x, bounds, weights, spans, _ = records
    assert bounds is not None
    spans = np.full(len(x), step) if spans is None else spans
    codes, firsts = group_codes(x, *bounds.T, spans)
    counts = np.bincount(codes, weights).astype(float)
    firsts, counts = firsts[counts > 0], counts[counts > 0]
    values, bounds, own = x[firsts].astype(float), bounds[firsts], spans[firsts]
    if np.isposinf(bounds[:, 1]).all():
        raise ValueError(
            "Every row is censored, so any higher rate fits better. Some totals must "
            "be exact or have an upper bound; check that censored is not inverted."
        )
    counts = counts * max(1, len(counts) / counts.sum())  # they may have been shares
    step = float(np.average(own, weights=counts) if np.ptp(own) else own[0])
    relative = own / step if np.ptp(own) else None
    return Totals(values, counts, relative, step, bounds=bounds)


def kind_of_records(totals: Totals, origin: float, may_be_whole: bool) -> Kind:
    """Decide the kind by the exact totals, or without any, by the bounds.

    Classes that all end on whole numbers, or halfway between, hold whole numbers,
    unless a family, a spacing or noise says that the totals can't be such.
    """
    assert totals.bounds is not None
    exact = totals.where(np.isnan(totals.bounds[:, 0]))
    ends = totals.bounds - totals.drifts(origin)[:, None]
    # An end that proves no sign, such as the -0.001 of pd.cut, tells no unit either.
    ends = ends[np.isfinite(ends) & ((ends >= 0) | (totals.values.min() < 0))]
    if exact.without_drift(origin).any():
        kind = classify(exact, pilot_estimate(exact, origin, 1.0))
        if not kind.unit:  # intervals may hold sizes other than the exact amounts
            return Continuous(resolution=kind.resolution, amounts=kind.amounts)
        is_finer = not kind.unit % 1 and off_lattice(ends / kind.unit).any()
        return OnLattice(unit=1.0 if is_finer else kind.unit, amounts=kind.amounts)
    ends = ends[np.abs(ends) > 1 / 4]
    is_whole = not (off_lattice(ends).any() and off_lattice(ends + 1 / 2).any())
    sizes = Table.of(np.rint(np.abs(totals.values)).clip(1), totals.weights)
    if len(ends) and is_whole and may_be_whole:
        is_small = lattice_unit(Table(np.ones(1), np.ones(1)), sizes)
        return OnLattice(unit=1.0) if is_small else Continuous(resolution=1.0)
    return Continuous()


def with_stand_ins(totals: Totals, unit: float, has_zeros: bool) -> Totals:
    """Spread each interval evenly, over multiples of any unit.

    An open interval is taken to reach as far again as the records do before it. With
    ``has_zeros``, a row without jumps is a zero: an interval around zero then puts half
    of its weight there, and none on a side that no row proves.
    """
    assert totals.bounds is not None
    is_interval = ~np.isnan(totals.bounds[:, 0])
    if not is_interval.any():
        return totals
    ends = totals.bounds[is_interval]
    seen = np.append(totals.values[~is_interval], ends[np.isfinite(ends)])
    if has_zeros:
        limits = np.where([totals.values.min() < 0, totals.values.max() > 0], np.inf, 0)
        ends, seen = (a.clip(-limits[0], limits[1]) for a in (ends, np.append(seen, 0)))
    low, high = ends.clip(seen.min(), seen.max()).T
    low, high = (
        np.where(np.isinf(ends[:, 0]), 2 * high - seen.max(), low),
        np.where(np.isinf(ends[:, 1]), 2 * low - seen.min(), high),
    )
    each = int(np.clip(_STAND_INS // len(ends), _LEAST_EACH, _MOST_EACH))
    values = low[:, None] + np.outer(high - low, (np.arange(each) + 1 / 2) / each)
    if unit:
        first, last = np.ceil(ends[:, :1] / unit), np.floor(ends[:, 1:] / unit)
        if np.any(is_empty := first > last):
            raise ValueError(
                f"The interval from {ends[is_empty.argmax(), 0]:.6g} to "
                f"{ends[is_empty.argmax(), 1]:.6g} is empty, since the totals are "
                f"multiples of {unit:g}. Check which of its sides are closed."
            )
        values = np.rint(values / unit).clip(first, last) * unit
    values[has_zeros & (totals.values[is_interval] == 0), ::2] = 0.0
    copies = np.where(is_interval, each, 1)
    rows = np.arange(len(copies)).repeat(copies)
    spread = totals._replace(weights=totals.weights / copies).where(rows)
    spread.values[is_interval[rows]] = values.ravel()
    return spread


def shifted(totals: Totals, drift: float) -> Totals:
    """Add a drift per step to the totals and their bounds."""
    drifts = totals.drifts(drift)
    assert totals.bounds is not None
    bounds = totals.bounds + drifts[:, None]
    values = np.where(
        np.isnan(bounds[:, 0]), totals.values + drifts, np.clip(0, *bounds.T)
    )
    return totals._replace(values=values, bounds=bounds)


def as_rounded(x: Array, bounds: Array | None) -> Array:
    """Give exact totals bounds too, which `on_unit` widens to what is rounded to x."""
    around = np.column_stack([moved(x, -1), moved(x, 1)])
    return around if bounds is None else np.where(np.isnan(bounds), around, bounds)


def on_unit(kind: Kind, bounds: Array, drifts: Array | float) -> Array:
    """Return bounds less their drifts, halfway between the totals that can occur."""
    if not (unit := kind.unit or kind.resolution):
        return bounds - drifts
    if kind.is_noisy:  # the unit is then the record's, and not the jumps'
        return (np.floor(bounds / unit) + 1 / 2) * unit - drifts
    return (np.floor((bounds - drifts) / unit) + 1 / 2) * unit


def bounds_in_cells(
    kind: Kind, bounds: Array, drifts: Array | float, cell: float
) -> Array:
    """Return bounds on the scale on which bin n reaches from n - 1/2 to n + 1/2.

    Without noise, bin zero holds only the total zero, and bin one begins right there.
    """
    sizes = on_unit(kind, bounds, drifts)
    if kind.is_noisy:
        return sizes / cell
    cells, edge = (
        np.abs(sizes) / cell,
        min((kind.unit or kind.resolution) / cell, 1) / 2,
    )
    in_first = 1 / 2 + (cells - edge) / (3 / 2 - edge)
    return np.sign(sizes) * np.where(cells < 3 / 2, in_first, cells)


def with_bounds(
    outcomes: Outcomes, position: Array, bounds: Array
) -> tuple[Outcomes, Array]:
    """Split the rows' outcomes by their bounds in cells; return as `locate` does."""
    if np.isnan(bounds).all():
        return outcomes._replace(
            bounds=np.full((len(outcomes.cells), 2), np.nan)
        ), position
    n_cells = outcomes.level_cells[outcomes.classes[position], None]
    steps = GROWTH ** level_of(np.nan_to_num(bounds, posinf=0, neginf=0), n_cells)
    is_open = np.isinf(bounds).any(axis=1, keepdims=True)
    steps /= _BOUNDS_PER_BIN
    bounds = np.where(is_open, np.rint(bounds / steps) * steps, bounds)
    codes, firsts = group_codes(position, *bounds.T)
    return outcomes.where(position[firsts])._replace(bounds=bounds[firsts]), codes
