"""Convert the stored laws of earlier releases: of jumps, of totals and of tails."""

from dataclasses import fields
from typing import Any

import numpy as np

from skdecompound._law.fitted import FittedLaw, reading_cells, refinement_for
from skdecompound._sample.grid import TAIL_RESOLUTION
from skdecompound._sample.kinds import Continuous
from skdecompound._sample.noise import Noisy
from skdecompound._tails.pareto import SHAPES, ParetoTail, fit_tail, fits
from skdecompound._tails.posterior import SIGNS, jumps_on_side


def fitted_law_from_format_1(old: dict[str, Any]) -> dict[str, Any]:
    """Convert the fields that release 0.1.0 stored."""
    new = {f.name: old[f.name] for f in fields(FittedLaw) if f.name in old}
    far, noisy = old["far_atoms"], old["noisy"]
    low, high = (
        min(old["lowest_cell"], old["first"][0]),
        max(old["highest_cell"], old["last"][-1]),
    )
    seen = np.append([old["lowest_cell"], old["highest_cell"]], far)
    refinement = refinement_for(high - low) if noisy else 1
    counted = np.count_nonzero(old["masses"]) + np.count_nonzero(old["far_masses"])
    kind = "OnLattice" if old["unit"] else Continuous.__name__
    new.update(
        point_atoms=far,
        point_sizes=far,
        point_masses=old["far_masses"],
        point_widths=np.abs(far) / TAIL_RESOLUTION,
        point_is_exact=np.full(len(far), bool(old["unit"]) and not noisy),
        refinement=refinement,
        level_cells=reading_cells(max(-low, high), refinement),
        kind_name=Noisy.__name__ if noisy else kind,
        resolution=0.0,
        sign_of_totals=float(np.any(seen > 0)) - float(np.any(seen < 0)),
        # A smooth fit's were not stored.
        degrees_of_freedom=np.nan
        if old["is_smooth"]
        else float(counted + bool(old["drift"]) + noisy),
    )
    return new


def posterior_from_format_2(old: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of a `MeasurePosterior`; release 0.2.0 stored no tails."""
    tails = [_tail_from_format_2(old, side) for side in range(2)]
    kept = {name: old[name] for name in ("atoms", "masses", "counts", "unit")}
    return kept | {"tails": [tail and tail._asdict() for tail in tails]}


def _tail_from_format_2(old: dict[str, Any], side: int) -> ParetoTail | None:
    """Return the tail that the release gave, or if that does not fit, one that does.

    It had a normal prior, and discounted the counts.
    """
    atoms, counts, sign = old["atoms"], old["counts"], SIGNS[side]
    if np.isinf(threshold := float(old["thresholds"][side])):
        return None
    own = (old["groups"] == side) & (counts > 1e-6)
    discounted = jumps_on_side(atoms[own], counts[own] * old["told"][side], sign)
    shapes = SHAPES[SHAPES <= 0] if old["stays_light"][side] else SHAPES
    tail = ParetoTail.fit(threshold, discounted, -(((shapes - 0.1) / 0.4) ** 2) / 2)
    jumps = jumps_on_side(atoms, counts, sign)
    return tail if fits(tail, jumps) else fit_tail(jumps, old["unit"])
