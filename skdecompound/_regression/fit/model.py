"""A regression's parameters, and the user's settings."""

from collections.abc import Callable
from typing import NamedTuple

from skdecompound._regression.fit.design import Design
from skdecompound._regression.fit.monotone import Bounds
from skdecompound._regression.fit.prior import Prior
from skdecompound._regression.hidden.law import HiddenLaw, Variances
from skdecompound._regression.jumps.base import JumpLaw
from skdecompound._regression.jumps.rounded import RoundedJumps
from skdecompound._sample.grid import Request
from skdecompound._utils.typing import Array, Mapper
from skdecompound.descent._minimize import Descent


class Shared(NamedTuple):
    """What the user asks of the period factor; None is an automatic shock."""

    seasons: tuple[float, ...]
    is_given: bool  # whether those seasons stay, whatever the data show
    shock: float | None


class Settings(NamedTuple):
    """The user's checked parameters; pairs are for the rate and the size."""

    ridges: tuple[float | None, float | None]  # None is automatic
    variances: Variances
    request: Request
    structure: str
    descent: Descent
    max_rounds: int  # of one loop
    on_round: Callable[[], object]
    mapper: Mapper
    shared: Shared = Shared((), True, 0.0)


class Model(NamedTuple):
    """All that a fit estimates. A step returns a new one.

    Attributes
    ----------
    coefficients : ndarray of shape (2, width), or (1, width) without size effects
        Column 0 is the intercept. Once `centred`, the mean log size factor is zero.
    """

    coefficients: Array
    prior: Prior
    jumps: JumpLaw
    hidden: HiddenLaw

    @property
    def has_size_effects(self) -> bool:
        return len(self.coefficients) == 2

    @property
    def sizes_vary(self) -> bool:
        return self.has_size_effects or self.hidden.has_sizes

    @property
    def is_rounded(self) -> bool:
        return isinstance(self.jumps, RoundedJumps)

    def bounds(self, design: Design) -> Bounds:
        return Bounds.on_price(design, len(self.coefficients), self.is_rounded)

    def centred(self, design: Design) -> "Model":
        """Move the rows' mean log size factor into the jump law."""
        if not self.has_size_effects:
            return self
        coefficients = self.coefficients.copy()
        mean = design.shares @ (design.matrix @ coefficients[1])
        coefficients[1, 0] -= mean
        return self._replace(coefficients=coefficients, jumps=self.jumps.shifted(mean))

    def towards(self, other: "Model", fraction: float) -> "Model":
        """Go this fraction of the way to a later step, or past it.

        Newton's steps are long enough already, so the coefficients never go past.
        """
        change = min(fraction, 1) * (other.coefficients - self.coefficients)
        jumps = self.jumps
        if other.jumps is not jumps:
            jumps = jumps.towards(other.jumps, fraction)
        hidden = self.hidden.towards(other.hidden, fraction)
        return Model(self.coefficients + change, other.prior, jumps, hidden)
