"""All that a fitted regressor knows, as one object that never changes.

Row i, of entity e, has the log mean count and the log size factor

    a_i = log(exposure_i) + intercept + x_i @ coef + c_t,
    b_i = b_0 + x_i @ size_coef,

to which the hidden factors of e add log Z and log W. All rows of period t share c_t.
`FittedRegression.rows` returns these as `NewRows`, from which every mean, score,
quantile and book follows.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from skdecompound._law.fitted import FittedLaw
from skdecompound._regression.effects import Effects
from skdecompound._regression.fit.panel import whole_units
from skdecompound._regression.hidden.entities import EntityStates
from skdecompound._regression.hidden.periods import PeriodFactor
from skdecompound._regression.inputs.rows import Inputs, Reader
from skdecompound._regression.jumps.base import JumpLaw
from skdecompound._regression.jumps.rounded import RoundedJumps
from skdecompound._regression.jumps.scaled import ScaledJumps
from skdecompound._regression.predict.rows import NewRows
from skdecompound._tails.posterior import MeasurePosterior
from skdecompound._utils.typing import Array

_LARGEST_LOG = 300.0  # of a rate or a size factor, so that their product is a float


@dataclass(frozen=True, eq=False)
class FittedRegression:
    """An estimator stores these fields as plain dicts, so they are a stored format.

    Attributes
    ----------
    posterior : MeasurePosterior
        For one expected jump, of about the usual size.
    first : ndarray of shape (n_sizes, n_rates), or None if it is not known
        The law of an entity's first state, on the leading nodes of ``states``.
    units : ndarray of shape (n_entities,)
        Each entity counts in this multiple of ``unit_lattice``.
    unit_lattice : float
        Zero if no entity may have a unit of its own.
    unit_effects : ndarray of shape (1 + n_coefficients,), or None
        On the log of a new entity's unit.
    divisors : ndarray of shape (2, n_entities)
        The `common_divisors` of their totals; ones where the fit settled the unit.
    last_periods : ndarray of shape (n_entities,), or None without times
    sums : ndarray of shape (6, n_entities), or None before any update
        The `Sums` of each entity's rows in all updates, which are checked together.
    caps : tuple of float
        The amounts at which the training jumps seem to have been capped.
    """

    reader: Reader
    effects: Effects
    jumps: JumpLaw
    posterior: MeasurePosterior
    states: EntityStates
    first: Array | None
    units: Array
    unit_lattice: float
    unit_effects: Array | None
    divisors: Array
    last_periods: Array | None
    sums: Array | None = None
    factor: PeriodFactor = field(default_factory=PeriodFactor)
    caps: tuple[float, ...] = ()

    def as_fields(self) -> dict[str, Any]:
        return {
            name: own.as_fields() if hasattr(own, "as_fields") else own
            for name, own in vars(self).items()
        }

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> "FittedRegression":
        jumps = fields["jumps"] | {"law": FittedLaw(**fields["jumps"]["law"])}
        parts: dict[str, Any] = {
            "reader": Reader.from_fields(fields["reader"]),
            "effects": Effects(**fields["effects"]),
            "jumps": (RoundedJumps if "edges" in jumps else ScaledJumps)(**jumps),
            "posterior": MeasurePosterior.from_fields(fields["posterior"]),
            "states": EntityStates.from_fields(fields["states"]),
            "factor": PeriodFactor.from_fields(fields.get("factor", {})),
        }
        return cls(**fields | parts)

    def rows(self, inputs: Inputs, n_periods: int = 1) -> NewRows:
        """Return the rows to predict, each over so many periods."""
        features, entities = inputs.features, self.reader.entities(inputs)
        logs = [features @ own[1:] + own[0] for own in self.effects.coefficients]
        log_rates, log_sizes = np.clip(logs, -_LARGEST_LOG, _LARGEST_LOG)
        factors = self.factor.mean_over(inputs.periods, n_periods)
        return NewRows(
            self.jumps,
            self.states,
            np.exp(log_rates) * n_periods * inputs.exposures * factors,
            log_sizes,
            self._units_of(features, entities),
            entities,
            inputs.periods,
            np.full(len(entities), n_periods),
            self.factor if self.factor.is_on else None,
        )

    def base_size(self) -> float:
        """Return a new entity's mean jump where all features are zero."""
        features, new = np.zeros((1, self.effects.slopes.shape[1])), np.full(1, -1)
        rows = self.rows(self.reader.blank(features))
        rows = rows._replace(
            counts=np.ones(1), units=self._units_of(features, new), entities=new
        )
        counts, totals = rows.means()
        return float(totals[0] / counts[0])

    def _units_of(self, features: Any, entities: Array) -> Array:
        """Return each known entity's own unit, and what features say of a new one's."""
        units = np.append(self.units, 1.0)
        if (effects := self.unit_effects) is None:
            return units[entities]
        predicted = whole_units(features @ effects[1:] + effects[0], units.max())
        return np.where(entities < 0, predicted, units[entities])
