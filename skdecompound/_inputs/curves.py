"""The columns that let a number's effect bend.

A value's *place*, from 0 to 1, is the mean of its rank and of its position in the
range. So a skewed feature spreads out, and a common code stands apart. A curve is a
line in the value, plus *bends* in its place p:

    p, and cos(pi * k * p) / k**1.5 for k = 1, 2, ...

All bends of a curve have one normal prior, which the weights make a prior on smooth
functions. Without them the line is left. Values beyond the range count as its nearest
end, so a curve is flat there; and the range leaves out a few far values, such as a
code. All columns have mean zero over the training rows.
"""

from typing import NamedTuple

import numpy as np

from skdecompound._typing import Array

FEWEST_VALUES = 3  # two leave nothing for a curve to add
_MOST_BENDS = 14  # the penalty, not their number, does the smoothing
_DECAY = 1.5  # between Brownian motion's 1 and a cubic spline's 2
_MOST_KNOTS = 128  # at which places are stored, so that no rows are
_OUTER, _FENCE = 0.005, 0.5  # a far value lies so many ranges beyond these quantiles


class Curve(NamedTuple):
    """Regressors store these fields as a tuple, so they are a stored format.

    Attributes
    ----------
    knots, places : ndarray of shape (n_knots,)
    means : ndarray of shape (1 + n_bends,)
        Of the columns, which are taken off them.
    """

    knots: Array
    places: Array
    means: Array

    @classmethod
    def learn(cls, values: Array, weights: Array) -> "Curve | None":
        """Return None if the values are too few to bend between."""
        knots, codes = np.unique(values, return_inverse=True)
        shares = np.bincount(codes, weights) / weights.sum()
        ranks = shares.cumsum() - shares / 2
        low, high = np.interp([_OUTER, 1 - _OUTER], ranks, knots)
        is_near = np.abs(knots - (low + high) / 2) <= (0.5 + _FENCE) * (high - low)
        if np.count_nonzero(is_near) < FEWEST_VALUES:
            return None
        near, ranks = knots[is_near], ranks[is_near]
        places = (ranks - ranks[0]) / np.ptp(ranks) / 2 + (near - near[0]) / np.ptp(
            near
        ) / 2
        kept = np.arange(len(near))
        if len(near) > _MOST_KNOTS:
            kept = np.unique(
                places.searchsorted(np.linspace(0, places[-1], _MOST_KNOTS))
            )
        curve = cls(
            near[kept], places[kept], np.zeros(1 + min(len(near) - 1, _MOST_BENDS))
        )
        return curve._replace(means=shares @ curve.columns(knots))

    def columns(self, values: Array) -> Array:
        """Return the line and the bends, of the shape (n, 1 + n_bends)."""
        values, codes = np.unique(
            values.clip(self.knots[0], self.knots[-1]), return_inverse=True
        )
        places, k = (
            np.interp(values, self.knots, self.places),
            np.arange(1, len(self.means) - 1),
        )
        waves = np.cos(np.pi * k * places[:, None]) / k**_DECAY
        return (np.column_stack([values, places, waves]) - self.means)[codes]
