"""Keep a few odd rows from deciding a fit for all the others.

The remedies only lower weights, and leave every row in its place.

- A fleet among single cars has luck of its own, which no number of claims averages
  out. So an entity's weight falls once it holds more than a set share of the exposure.
  That weight does not depend on the totals, so it biases nothing.
- A few refunds or returns cannot show a law of their own, yet they would turn every
  total into a difference of jumps. So they are left out of the likelihood.
- So are launch fills (`spikes`), which no later period repeats.
- An entity with bulk orders (`spikes`) would give every other its large jumps. So all
  its rows lose their weight alike. Its own states are still read from them.
"""

import numpy as np

from skdecompound._regression.fit.panel import Panel
from skdecompound._regression.fit.spikes import Spikes
from skdecompound._sample.table import Table
from skdecompound._utils.typing import TINY, Array

# No entity counts for more than this share of the rest, so that luck of a third moves
# their means by a third of a per cent; unless it is within this ratio of what nine in
# ten stay below. A tariff's cells have a long tail of exposures, and are no fleets.
_LARGEST_SHARE, _USUAL_RATIO, _MOST = 0.01, 20.0, 0.9
_NO_WEIGHT = 1e-6  # as good as none, even for a row that expects a thousand jumps


def with_bounded_influence(panel: Panel, spikes: Spikes) -> Panel:
    """Return the rows as the likelihood is to see them."""
    weights = panel.weights * bounds_on(panel.exposures, panel.owners, panel.weights)
    weights[spikes.is_odd] *= _NO_WEIGHT
    is_left_out = _refunds(panel) | spikes.is_fill
    return panel._replace(
        totals=np.where(is_left_out, 0.0, panel.totals),
        counts=panel.counts * ~is_left_out,
        weights=np.where(is_left_out, _NO_WEIGHT, 1) * weights,
    )


def bounds_on(volumes: Array, owners: Array, weights: Array) -> Array:
    """Return a factor for each row, which bounds the volume of its entity."""
    sums = np.bincount(owners, volumes)[owners]
    entities = Table.of(sums, weights / np.bincount(owners)[owners])
    usual = _USUAL_RATIO * entities.quantile(_MOST)
    most = max(
        usual, _LARGEST_SHARE * entities.weights @ entities.values.clip(max=usual)
    )
    return np.where((sums > most) & (most > 0), most / (sums + TINY), 1.0)


def _refunds(panel: Panel) -> Array:
    """Mark the totals of the rarer sign, if they are lost in the noise of the others.

    That is so if their number and their sum are each below its standard error.
    """
    totals, weights = panel.totals, panel.weights
    values = totals * np.sign(weights @ np.sign(totals)) / np.abs(totals).max()
    is_rare, is_usual = values < 0, values > 0
    are_few = (weights @ is_rare) ** 2 < weights @ is_usual
    are_small = (weights @ (values * is_rare)) ** 2 < weights @ (values * is_usual) ** 2
    return is_rare & are_few & are_small
