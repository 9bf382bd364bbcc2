"""The predictive law of a total: a mixture over the measures that the data allow.

For draws nu_d of the measure, with the weights w_d,

    P(total <= x) = sum_d w_d * P(total <= x | nu_d).

Jumps with the tail index alpha have moments only of orders below alpha. A moment is
therefore called infinite if its order reaches the lower end of the index's interval.
It is finite on any side where a `Cover`, which is a limit or a layer, bounds the jumps.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from skdecompound._engine.mixture import Mixture, mixed_cumulants
from skdecompound._engine.table import merged
from skdecompound._law.increment import IncrementDistribution
from skdecompound._law.measure import SAME_SIZE, LevyMeasure
from skdecompound._law.unseen import Unseen
from skdecompound._utils import parameters
from skdecompound._utils.doubts import warn
from skdecompound._utils.typing import Array

_MOMENTS = "mean", "variance", "skewness", "kurtosis"
MixedLaw = tuple[Mixture, tuple[Array, Array]]


class Forecast(IncrementDistribution):
    """The predictive law of a future total, as `inference.forecast` returns it.

    It has the methods of `IncrementDistribution`, on totals under 1% apart. If the
    interval of a tail's index allows an infinite moment or shortfall, that method warns
    and returns infinity.

    Attributes
    ----------
    tails : DataFrame
        The rows ``negative`` and ``positive``. Jumps beyond ``threshold`` get rarer as
        their size to the power of minus ``index``, whose 95% interval is ``lower`` to
        ``upper``. An infinite index is a tail lighter than any power; an infinite
        threshold means that the data show an end to the jumps, or at most one jump
        on that side.
    tail_index : float
        The index of the heavier tail.
    tail_index_interval : (float, float)
        Its interval.
    levy_measure : LevyMeasure
        The mean measure with its tails, per unit of time; for a regressor, of the
        whole book. With a layer, it is that of the payments, while the tails are
        still those of the whole jumps.
    horizon : float
        The time span; 1 for a regressor's book.

    Examples
    --------
    >>> from scipy import stats
    >>> from skdecompound import LikelihoodDecompounder, datasets, inference
    >>> daily = datasets.make_compound_poisson(5000, stats.pareto(2), random_state=0)
    >>> law = inference.forecast(LikelihoodDecompounder(), daily, random_state=0)
    >>> low, high = law.tail_index_interval
    >>> low < 2 < high, bool(law.levy_measure.atoms.max() > daily.max())
    (True, True)
    """

    tails: pd.DataFrame
    tail_index: float
    tail_index_interval: tuple[float, float]
    levy_measure: LevyMeasure
    horizon: float
    _moments_below: Array  # on each side, moments of lower order than this are finite

    def __init__(self) -> None:
        raise TypeError("A Forecast is made by inference.forecast(estimator, X).")

    def expected_shortfall(self, q: ArrayLike) -> Any:
        """Return the mean of the quantiles above level q, as for a loss."""
        return self._unless_infinite(
            super().expected_shortfall(q), "expected shortfall"
        )

    def stop_loss(self, d: ArrayLike) -> Any:
        """Return the mean of ``max(total - d, 0)``: a stop-loss cover's net premium."""
        return self._unless_infinite(super().stop_loss(d), "stop loss")

    def _unless_infinite(self, values: Any, name: str) -> Any:
        if self._moments_below[1] > 1:
            return values
        self._say_infinite(name, self._moments_below[1])
        return values + np.inf

    def _cumulant(self, order: int) -> float:
        return self._infinite(order, _MOMENTS[order - 1]) or super()._cumulant(order)

    def _moment(self, order: int) -> float:
        name = f"moment of order {order}"
        return self._infinite(order, name) or super()._moment(order)

    def _infinite(self, order: int, name: str) -> float:
        """Return zero if this moment is finite; or else warn, and return its limit."""
        infinite = self._moments_below <= order
        if not infinite.any():
            return 0.0
        self._say_infinite(name, self._moments_below.min())
        return sum((np.array([-np.inf, np.inf])[infinite] ** order).tolist())

    def _say_infinite(self, name: str, index: float) -> None:
        warn(
            f"The {name} may be infinite: the data allow a tail index as low as "
            f"{index:.2f}. Use quantiles, or pass max_jump if jumps have a limit."
        )

    def __repr__(self) -> str:
        low, high = self.tail_index_interval
        return (
            f"<Forecast: median {self.median():.4g}, tail index {self.tail_index:.3g} "
            f"({low:.3g} to {high:.3g})>"
        )


class Cover(NamedTuple):
    """What counts of each jump: it is limited to ``max_jump``, and then layered.

    A layer from zero is the lowest, so it also has the negative jumps. The layers that
    tile the line from zero then add up to the gross jump.
    """

    max_jump: float = np.inf
    attachment: float = 0.0
    limit: float = np.inf

    @classmethod
    def of(cls, max_jump: Any, layer: Any) -> "Cover":
        """Check the user's arguments."""
        largest = parameters.limit_or_none("max_jump", max_jump)
        if layer is None:
            return cls(largest)
        is_pair = isinstance(layer, tuple | list | np.ndarray) and len(layer) == 2
        if not is_pair:
            wanted = "None or a pair (attachment, limit), such as (10, 40) for 40 xs 10"
            parameters.refuse("layer", layer, wanted)
        return cls(
            largest,
            parameters.non_negative_number("The layer's attachment", layer[0]),
            parameters.limit_or_none("The layer's limit", layer[1]),
        )

    def paid(self, sizes: Array) -> Array:
        """Return what jumps of these sizes put into the cover."""
        sizes = sizes.clip(-self.max_jump, self.max_jump)
        if self.attachment:
            is_paid = sizes > self.attachment * (1 + SAME_SIZE)
            sizes = np.where(is_paid, sizes - self.attachment, 0.0)
        return np.minimum(sizes, self.limit)

    def applied(self, jumps: Mixture) -> Mixture:
        """Return the draws of the payments; jumps that pay nothing are left out."""
        paid = self.paid(jumps.atoms)
        return jumps._replace(atoms=paid[paid != 0], draws=jumps.draws[..., paid != 0])


def mixed_distribution(
    parts: Iterable[MixedLaw],
    shift: float = 0.0,
    noise: float = 0.0,
    cls: type[IncrementDistribution] = IncrementDistribution,
    *,
    cumulants: Sequence[float] = (),
    unseen: Unseen | None = None,
) -> tuple[Any, LevyMeasure]:
    """Join the parts of a mixture; return its law and its mean measure.

    Each part is a `Mixture` and what its ``law`` returned. ``cumulants`` are the
    first few of the jumps' total, where they are known better than the parts know them.
    """
    mixtures, laws = zip(*parts, strict=True)
    weights = np.array([mixture.shares.sum() for mixture in mixtures])
    atoms, position = np.unique(
        np.concatenate([mixture.atoms for mixture in mixtures]), return_inverse=True
    )
    masses = np.concatenate([m.shares @ m.expected_jumps() for m in mixtures])
    masses = np.bincount(position, masses, len(atoms)) / weights.sum()
    # In units of the largest atom, no fourth power overflows.
    unit = np.abs(atoms).max(initial=0) or 1.0
    of_parts = [m._replace(atoms=m.atoms / unit).cumulants() for m in mixtures]
    mixed = mixed_cumulants(np.array(of_parts), weights / weights.sum(), unit)
    law = cls.__new__(cls)
    law._adopt(
        *merged(*map(np.concatenate, zip(*laws, strict=True))),
        np.append(cumulants, mixed[len(cumulants) :]),
        atoms[masses > 0],
        shift,
        noise,
    )
    if unseen:
        law._unseen = unseen
    return law, LevyMeasure(atoms, masses)


def as_forecast(
    parts: Iterable[MixedLaw],
    tails: pd.DataFrame,
    cover: Cover,
    horizon: float = 1.0,
    shift: float = 0.0,
    noise: float = 0.0,
) -> Forecast:
    """Join the parts of a mixture; ``tails`` is the `MeasurePosterior`'s table."""
    law, measure = mixed_distribution(parts, shift, noise, Forecast)
    heavier = tails.iloc[int(tails["lower"].iloc[1] <= tails["lower"].iloc[0])]
    law.tails, law.horizon = tails, horizon
    law.tail_index = float(heavier["index"])
    law.tail_index_interval = float(heavier["lower"]), float(heavier["upper"])
    law.levy_measure = LevyMeasure(measure.atoms, measure.masses / horizon)
    is_bounded = np.isfinite(cover.paid(np.array([-np.inf, np.inf])))
    law._moments_below = np.where(is_bounded, np.inf, tails["lower"])
    return law
