"""How many jumps lie behind a total.

By Bayes' rule, with the engine's probabilities given k jumps,

    P(N = k | total = x) is proportional to Poisson(k; rate * span) * P(x | k jumps).

Tilting the masses by ``exp(t * size)`` leaves that law as it is. So a total too
unlikely to be read directly is read under the tilt that makes it typical, the
saddlepoint t with ``span * sum_j nu_j * x_j * exp(t * x_j) = x``.

Where jumps are very many, count and total are jointly normal. With the tilted masses'
moments m_i = span * sum_j nu_j * x_j**i, the count given the total has the mean m_0 and
the variance m_0 - m_1**2 / m_2.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from skdecompound._engine.count_laws import log_poisson, span_stencil
from skdecompound._law.fitted import FittedLaw
from skdecompound._utils.groups import group_codes
from skdecompound._utils.typing import TINY, Array

_COLUMNS, _WIDENING = 64, 4  # a table has 64 columns, or 256, 1024 and so on
_MAX_ENTRIES = 2**30  # of a table: 8 GB
_MAX_LISTED = 1000  # expected jumps, beyond which their number is as good as normal
_MAX_COUNT = 2**17  # an absurd total counts as no more jumps, or twice the expected
_NOISE = 1e-12  # of the engine's probabilities
_READABLE = 1e3 * _NOISE  # a total this likely gives a posterior with three digits
_DEVIATIONS = 9  # a normal tail beyond has 1e-19
_SPARE_COUNTS = 16  # beyond those deviations, for a Poisson law's skew
_LEAST_VARIANCE = 0.01  # of a count; the next count is then exp(-50) as likely
# Rows are read together if the roots of their expected counts are this close: six of
# the count's deviations. Under one tilt they must be closer, as must their log spans.
_ROOT_STEP, _TILTED_ROOT_STEP, _LOG_SPAN_STEP = 3.0, 1.5, 0.25
# Only a Brownian part makes P(x | k jumps) depend on the span, and needs close nodes.
_NOISY_NODE_DENSITY, _NODE_DENSITY = 8.0, 0.5
# Saddlepoints are interpolated between tilts from 1e-3 over the largest jump to 30 for
# each cell, evenly in the logarithm, on both sides of zero.
_N_TILTS, _WEAKEST_TILT, _STRONGEST_TILT = 801, 1e-3, 30.0
_MAX_LOG_FACTOR = 200.0  # of a mass; products of three such stay floats
_LEAST_NOISE = 1e-9  # in squared cells: under noise, every total has a saddlepoint


class _Part(NamedTuple):
    """Row ``rows[i]`` has the probabilities ``table[choice[i]]`` for ``counts``."""

    rows: Array
    counts: Array
    table: Array
    choice: Array


class _Normal(NamedTuple):
    """Each row's count has a normal law, cut off below ``least``."""

    rows: Array
    means: Array
    variances: Array
    least: int


def most_probable_counts(
    law: FittedLaw, x: Array, spans: float | Array, bounds: Array | None = None
) -> Array:
    """Return the mode of N given each total, of shape (n_rows,)."""
    result = np.empty(len(x), dtype=int)
    for part in _posteriors(law, x, spans, bounds):
        if isinstance(part, _Part):
            result[part.rows] = part.counts[part.table.argmax(axis=1)][part.choice]
        else:
            result[part.rows] = np.ceil(part.means - 0.5).clip(part.least)
    return result


def count_probabilities(
    law: FittedLaw, x: Array, spans: float | Array, bounds: Array | None = None
) -> Array:
    """Return P(N = k | total) for k = 0, 1, ..., of shape (n_rows, n_counts)."""
    parts, width = list(_posteriors(law, x, spans, bounds)), _COLUMNS
    for part in parts:
        if isinstance(part, _Part):
            likely = part.table[np.unique(part.choice)].max(axis=0) > _NOISE
            needed = part.counts[likely].max()
        else:
            needed = np.max(part.means + _DEVIATIONS * np.sqrt(part.variances))
        while width <= needed:
            width *= _WIDENING
    if len(x) * width > _MAX_ENTRIES:
        raise ValueError(
            f"Some totals hold so many jumps that the table would have {len(x):,} rows "
            f"of {width:,} columns. Pass fewer rows at a time, or use predict."
        )
    result, counts = np.zeros((len(x), width)), np.arange(width)
    for part in parts:
        if isinstance(part, _Part):
            table = part.table[:, part.counts < width]
            first = part.counts[0]
            result[part.rows, first : first + table.shape[1]] = table[part.choice]
        else:
            squares = (counts[part.least :] - part.means[:, None]) ** 2
            logs = -squares / (2 * part.variances[:, None])
            result[part.rows, part.least :] = special.softmax(logs, axis=1)
    return result


def _posteriors(
    law: FittedLaw, x: Array, spans: float | Array, bounds: Array | None
) -> Iterator[_Part | _Normal]:
    """Yield each row's law of N once: read directly, or else under a tilt.

    An interval that can't be read directly counts as its total nearest to the mean.
    """
    if bounds is not None:
        measure = law.measure()
        means = (law.drift + measure.atoms @ measure.masses) * spans
        x = np.where(np.isnan(bounds[:, 0]), x, np.clip(means, *bounds.T))
        bounds = law.in_cells(bounds, spans)
    sizes = x - law.drift * spans if law.drift else x.astype(float, copy=False)
    rows, masses = np.arange(len(x)), law.jumps.pilot
    if not law.rate:
        jumped = (np.abs(sizes) > law.zero_below) & (not law.kind.is_noisy)
        yield _Part(rows, np.arange(2), np.eye(2), jumped.astype(int))
        return
    left = []
    for some in _groups(rows, np.sqrt(law.rate * spans) // _ROOT_STEP):
        part, missed = _read(law, masses, some, sizes, spans, True, bounds)
        yield from part
        left.append(missed)
    rows = np.concatenate(left)
    at = law.clipped(sizes[rows]) / law.fine_cell
    octaves = np.sign(at) * np.ceil(np.log2(np.abs(at) + 2))
    for some in _groups(rows, octaves):
        yield from _tilted(law, some, sizes, np.broadcast_to(spans, sizes.shape))


def _groups(rows: Array, keys: float | Array) -> Iterator[Array]:
    if np.ndim(keys) == 0:
        yield rows
        return
    for key in np.unique(keys):
        yield rows[keys == key]


def _read(
    law: FittedLaw,
    masses: Array,
    rows: Array,
    sizes: Array,
    spans: float | Array,
    exact: bool,
    bounds: Array | None = None,
) -> tuple[list[_Part], Array]:
    """Return the posteriors that can be read under these masses, and the other rows."""
    rate = masses.sum()
    own = spans[rows] if isinstance(spans, np.ndarray) else np.array([spans])
    least, most = rate * own.min(), rate * own.max()
    if least > _MAX_LISTED:
        return [], rows
    counts = np.arange(
        int(max(least - _DEVIATIONS * least**0.5, 0)),
        int(most + _DEVIATIONS * most**0.5) + _SPARE_COUNTS + 1,
    )
    density = _NOISY_NODE_DENSITY if law.kind.is_noisy else _NODE_DENSITY
    nodes, classes, _ = span_stencil(own, rate, density)
    outcomes, choice = law.locate(
        sizes if len(rows) == len(sizes) else sizes[rows],
        np.broadcast_to(classes[0], rows.shape),
        nodes,
        law.resolves_sums(own) & (exact or (law.cancels and not law.jumps.exact.any())),
        None if bounds is None else bounds[rows],
    )
    engine, point = law.engine(outcomes, nodes, masses)
    given = engine.given_counts(point, counts)
    prior = np.exp(log_poisson(counts, rate * nodes[:, None]))[outcomes.classes]
    joint = np.where(given < _NOISE, 0.0, given * prior)
    evidence = joint.sum(axis=1)
    is_read = evidence > _READABLE
    joint[is_read] /= evidence[is_read, None]
    missed = rows[:0]
    if not is_read.all():
        found = is_read[choice]
        missed, own = rows[~found], np.broadcast_to(own, rows.shape)[found]
        rows, choice = rows[found], choice[found]
    if not len(rows):
        return [], missed
    if len(nodes) > 1:  # move each row's prior from its node to its own span
        ratios = np.log(own / nodes[outcomes.classes[choice]])
        joint = joint[choice] * np.exp(np.outer(ratios, counts - counts.mean()))
        joint, choice = joint / joint.sum(axis=1, keepdims=True), np.arange(len(rows))
    return [_Part(rows, counts, joint, choice)], missed


def _tilted(
    law: FittedLaw, rows: Array, sizes: Array, spans: Array
) -> Iterator[_Part | _Normal]:
    """Count the jumps of unlikely totals that have one sign and about one size."""
    noisy, cell = law.kind.is_noisy, law.fine_cell
    at = law.clipped(sizes[rows]) / cell
    middles, masses = law.jumps.sizes.middles, law.jumps.pilot
    variance = max((law.sigma / cell) ** 2, _LEAST_NOISE) * noisy
    # Jumps larger than the total come only with others that undo them.
    reach = np.abs(at).max() + 1 + _DEVIATIONS * np.sqrt(variance * spans[rows].max())
    if np.ptp(np.sign(middles)):
        reach = np.inf
    masses = masses * (np.abs(middles) <= reach)
    if not (noisy or np.any(masses * middles * at[0] > 0)):  # no jump leads there
        yield _Normal(
            rows, 1.0 * (at != 0), np.full(len(rows), _LEAST_VARIANCE), int(at[0] != 0)
        )
        return
    used = masses > 0
    weakest = _WEAKEST_TILT / np.abs(middles[used]).max(initial=1.0)
    steps = np.linspace(-1, 1, _N_TILTS) * np.arcsinh(_STRONGEST_TILT / weakest)
    tilts = weakest * np.sinh(steps)
    tilted = masses[used] * np.exp(
        np.minimum(np.outer(tilts, middles[used]), _MAX_LOG_FACTOR)
    )
    jump_means = tilted @ middles[used]
    rates, means = tilted.sum(axis=1), jump_means + variance * tilts
    per_time = at / spans[rows]
    expected = np.interp(per_time, means, rates) * spans[rows]
    second = tilted @ middles[used] ** 2 + variance
    unexplained = np.interp(
        per_time, means, 1 - jump_means**2 / (second * rates + TINY)
    )
    tilt = np.interp(per_time, means, tilts)

    unread = [rows[expected > _MAX_LISTED]]
    listed = np.flatnonzero(expected <= _MAX_LISTED)
    by_span = np.rint(np.log(spans[rows]) / _LOG_SPAN_STEP)
    keys = group_codes(np.sqrt(expected) // _TILTED_ROOT_STEP, by_span)[0]
    for some in _groups(listed, keys[listed]):
        common = np.median(tilt[some])
        # The tilt also gives the Brownian part a drift, which is taken off the total.
        shifted = np.zeros(len(sizes))
        shifted[rows[some]] = (at[some] - variance * common * spans[rows[some]]) * cell
        weights = masses * np.exp(np.minimum(common * middles, _MAX_LOG_FACTOR)) + TINY
        part, missed = _read(law, weights, rows[some], shifted, spans, exact=False)
        yield from part
        unread.append(missed)
    if len(some := np.flatnonzero(np.isin(rows, np.concatenate(unread)))):
        counts = np.minimum(
            expected, np.maximum(_MAX_COUNT, 2 * law.rate * spans[rows])
        )
        spread = np.maximum(counts * unexplained, _LEAST_VARIANCE)
        yield _Normal(rows[some], counts[some], spread[some], int(not noisy))
