"""What the user asked of the grid."""

from dataclasses import dataclass

import numpy as np

from skdecompound._utils.limits import REACH
from skdecompound._utils.typing import Array


class EmptyGridError(ValueError):
    """The settings leave no size for a jump; the argument says why."""

    def __str__(self) -> str:
        return (
            f"The grid has no atoms: {self.args[0]}. Widen the support, or lower "
            "grid_spacing or min_jump."
        )


@dataclass(frozen=True, eq=False)
class Request:
    """The user's checked settings, with None for whatever is automatic."""

    spacing: float | None = None
    support: tuple[float, float] | None = None
    atoms: Array | None = None
    min_jump: float | None = None
    fit_drift: bool = False
    fit_sigma: bool = False
    reach: float = REACH  # the cells that the loss reads; all, if it nests lattices
    exact_sizes: bool = True  # whether to look for a lattice or amounts that recur
    may_disperse: bool = True  # whether unknown counts may scatter as known ones do

    @property
    def is_automatic(self) -> bool:
        return self.spacing is None and self.atoms is None

    @property
    def is_fixed(self) -> bool:
        """Whether the settings alone give every atom, whatever the totals are."""
        return self.atoms is not None or bool(self.spacing and self.support)

    @property
    def bounds_sizes(self) -> bool:
        return self.support is not None or self.atoms is not None

    @property
    def has_one_lattice(self) -> bool:
        """Whether all that is convolved must lie on the finest lattice."""
        return self.is_fixed or self.reach < np.inf
