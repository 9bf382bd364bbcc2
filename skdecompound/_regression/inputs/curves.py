"""The columns that let a number's effect bend.

A value's *place*, from 0 to 1, is the mean of three scales, each stretched to that
range: the value, its rank, and the rank's normal score. So a skewed feature spreads
out, a common code stands apart, and the tails get room. A curve is a line in the value,
plus *bends* in its place p:

    p, and cos(pi * k * p) / k**1.5 for k = 1, 2, ...

All bends of a curve have one normal prior, which the weights make a prior on smooth
functions. Without them the line is left. Values beyond the range count as its nearest
end, so a curve is flat there; and the range leaves out a few far values, such as a
code. All columns have mean zero over the training rows.

A curve that is to be monotone runs straight between its knots. It then needs to be
bound only at those. Its slope has one sign, and so is the square of a sum of half as
many waves; it gets twice the bends, to follow a step as closely as a free curve.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from skdecompound._utils.typing import Array

_FEWEST_VALUES = 3  # two leave nothing for a curve to add
_MOST_BENDS = 14  # the penalty, not their number, does the smoothing
_DECAY = 1.5  # between Brownian motion's 1 and a cubic spline's 2
_MOST_KNOTS = 128  # at which places are stored, so that no rows are
_LEAST_RANK = 0.001  # normal scores end at three, however many rows there are
_OUTER, _FENCE = 0.005, 0.5  # a far value lies so many ranges beyond these quantiles
_NEAR_STEPS = 10  # and so many steps, so that the rare high values of a count are near


class Curve(NamedTuple):
    """Regressors store these fields as a tuple, so they are a stored format.

    Attributes
    ----------
    knots, places : ndarray of shape (n_knots,)
    means : ndarray of shape (1 + n_bends,)
        Of the columns, which are taken off them.
    is_polygon : bool
        Whether the columns are straight between the knots.
    """

    knots: Array
    places: Array
    means: Array
    is_polygon: bool = False

    @classmethod
    def learn(
        cls, values: Array, weights: Array, is_polygon: bool = False
    ) -> "Curve | None":
        """Return None if the values are too few to bend between."""
        distinct, codes = np.unique(values, return_inverse=True)
        if len(distinct) < _FEWEST_VALUES:
            return None
        shares = np.bincount(codes, weights) / weights.sum()
        ranks = shares.cumsum() - shares / 2
        low, high = distinct[shares.cumsum().searchsorted([_OUTER, 1 - _OUTER])]
        # Where nearly all rows have one value, the others are no strays but the data.
        reach = _FENCE * (high - low) or np.inf
        reach = max(reach, _NEAR_STEPS * np.diff(distinct).min())
        is_near = (distinct >= low - reach) & (distinct <= high + reach)
        knots, ranks = distinct[is_near], ranks[is_near]
        scores = special.ndtri(_LEAST_RANK + (1 - 2 * _LEAST_RANK) * ranks)
        places = np.mean([_from_0_to_1(own) for own in (knots, ranks, scores)], axis=0)
        n_bends = min(len(knots) - 1, _MOST_BENDS * (1 + is_polygon))
        if len(knots) > _MOST_KNOTS:
            kept = np.unique(places.searchsorted(np.linspace(0, 1, _MOST_KNOTS)))
            knots, places = knots[kept], places[kept]
        uncentred = cls(knots, places, np.zeros(1 + n_bends), is_polygon)
        return uncentred._replace(means=shares @ uncentred.columns(distinct))

    def columns(self, values: Array) -> Array:
        """Return the line and the bends, of the shape (n, 1 + n_bends)."""
        if self.is_polygon:
            corners = self._replace(is_polygon=False).columns(self.knots)
            return np.column_stack(
                [np.interp(values, self.knots, c) for c in corners.T]
            )
        inside = values.clip(self.knots[0], self.knots[-1])
        distinct, codes = np.unique(inside, return_inverse=True)
        places = np.interp(distinct, self.knots, self.places)
        k = np.arange(1, len(self.means) - 1)
        waves = np.cos(np.pi * k * places[:, None]) / k**_DECAY
        return (np.column_stack([distinct, places, waves]) - self.means)[codes]


def _from_0_to_1(rising: Array) -> Array:
    return (rising - rising[0]) / (rising[-1] - rising[0])
