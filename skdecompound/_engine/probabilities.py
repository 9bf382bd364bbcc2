"""What the two ways to compute probabilities share: on a lattice, and on exact sums.

A *point* holds the masses per step, then any scalars: those of a Brownian part, or the
rate of nil jumps. Its shape is (n_parameters,).
"""

from typing import NamedTuple

from skdecompound._engine.count_laws import CountLaw
from skdecompound._typing import Array

# Terms below exp(-50) are dropped: that is a millionth of the FFT's rounding errors.
NEGLIGIBLE = -50.0


class Positions(NamedTuple):
    """Where probabilities are wanted: in ``cells[i]``, for the class ``classes[i]``."""

    classes: Array
    cells: Array
    counts: CountLaw


class Directions(NamedTuple):
    """The directions in which to differentiate.

    Without a design, there is one along each of the point's ``coordinates``. With one,
    of shape (n_parameters, n_directions), they are its columns.
    """

    coordinates: Array
    design: Array | None = None

    def slopes(self, weights: Array) -> Array:
        """Return the derivative of ``weights @ point`` in each direction."""
        if self.design is None:
            return weights[self.coordinates]
        return weights @ self.design
