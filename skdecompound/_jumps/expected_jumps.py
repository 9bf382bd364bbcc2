"""The jumps that are expected behind some totals: the E-step for a jump law.

Let a jump have size j with the probability nu_j. By Fisher's identity, rows of mean
counts m_i hide, given their totals, the expected number of jumps

    nu_j * sum_i w_i * (d log p(total_i) / d nu_j + m_i)

of size j. The engine's gradient gives the sum for all j at once.
"""

from collections.abc import Iterator
from itertools import repeat

import numpy as np

from skdecompound._binning.outcomes import Outcomes
from skdecompound._engine.count_laws import CountLaw, KnownCount, Poisson, Stacked
from skdecompound._engine.engine import Engine
from skdecompound._engine.spans import span_stencil
from skdecompound._jumps.base import PseudoRows
from skdecompound._jumps.row_likelihood import MIN_LOG_MEAN
from skdecompound._law.fitted import FittedLaw
from skdecompound._typing import Array

PRIOR_JUMPS = 1.0  # the law before a step is worth so many, in case no row tells of it
_LEAST_PROBABILITY = 1e-10  # above the noise of a transform
_LEAST_MEAN = 1 / 64  # below it, a total is as good as surely one jump
_CLASS_DENSITY = 0.5  # mean counts are rounded by under half of a Poisson deviation


def expected_jumps(
    law: FittedLaw, points: Array, groups: Array, rows: PseudoRows, nil_ratio: float
) -> Array:
    """Return those behind each group of rows, of the shape (n_groups, n_atoms).

    Group g has the probabilities ``points[g]`` on the atoms of ``law``.
    """
    known, classes = ~np.isnan(rows.counts), np.zeros(len(groups), dtype=int)
    means = np.empty(0)
    if not known.all():
        given = np.exp(rows.predictors[0, ~known].clip(MIN_LOG_MEAN)).clip(_LEAST_MEAN)
        means, nearest, _ = span_stencil(given, 1.0, _CLASS_DENSITY)
        classes[~known] = nearest[0]
    sizes, classes[known] = np.unique(rows.counts[known], return_inverse=True)
    classes[known] += len(means)
    counts = Stacked.of(
        Poisson(means), KnownCount.of(sizes, nil_ratio / (1 + nil_ratio))
    )
    exposures = counts.exposures(1.0)
    outcomes, places = law.locate(rows.totals, classes, exposures, False)

    expected = np.zeros(points.shape)
    for group, engine in enumerate(engines(law, outcomes, counts, points)):
        own, found = groups == group, engine.evaluate(points[group])
        floored = found.values.clip(_LEAST_PROBABILITY)
        seen = np.bincount(places[own], rows.weights[own], len(floored))
        slopes = engine.gradient(found, seen / floored)
        # A row at the floor counts in part, and more in each step as its jumps grow.
        weights = rows.weights[own] * (found.values / floored)[places[own]]
        expected[group] = points[group] * (slopes + weights @ exposures[classes[own]])
    return expected.clip(0)


def engines(
    law: FittedLaw, outcomes: Outcomes, counts: CountLaw, points: Array
) -> Iterator[Engine]:
    """Yield an engine for each point.

    With one sign, that of the smallest jumps serves all: it corrects its coarse
    lattices the least. With both signs, the length of a transform depends on the point.
    """
    if not law.sign_of_totals:
        return (law.engine(outcomes, counts, point)[0] for point in points)
    smallest = points[np.abs(points @ law.atoms).argmin()]
    return repeat(law.engine(outcomes, counts, smallest)[0], len(points))
