"""Read the fitted law that release 0.1.0 stored."""

from dataclasses import fields
from typing import Any

import numpy as np

from skdecompound._law.fitted import FittedLaw, reading_cells, refinement_for
from skdecompound._sample.grid import TAIL_RESOLUTION
from skdecompound._sample.kinds import Continuous
from skdecompound._sample.noise import Noisy


def from_format_1(old: dict[str, Any]) -> dict[str, Any]:
    """Convert the fields that release 0.1.0 stored."""
    new = {field.name: old.get(field.name) for field in fields(FittedLaw)}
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
