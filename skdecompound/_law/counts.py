"""How many jumps lie behind a total.

Tilting the measure by ``exp(t * size)`` leaves that law as it is. So a total too
unlikely to be read directly is read under the tilt that makes it typical.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from skdecompound._engine.count_laws import log_poisson
from skdecompound._engine.spans import span_stencil
from skdecompound._law.fitted import FittedLaw
from skdecompound._typing import Array

_COLUMNS = 64
_MAX_ENTRIES = 2**30
_MAX_LISTED = 1000  # expected jumps, beyond which their number is as good as normal
_MAX_COUNT = 2**17
_NOISE, _READABLE = 1e-12, 1e-9


class _Part(NamedTuple):
    """Row ``rows[i]`` has the chances ``table[choice[i]]`` for ``counts``."""

    rows: Array
    counts: Array
    table: Array
    choice: Array


class _Normal(NamedTuple):
    rows: Array
    means: Array
    variances: Array
    least: int


def most_probable_counts(law: FittedLaw, x: Array, spans: float | Array) -> Array:
    result = np.empty(len(x), dtype=int)
    for part in _posteriors(law, x, spans):
        if isinstance(part, _Part):
            result[part.rows] = part.counts[part.table.argmax(axis=1)][part.choice]
        else:
            result[part.rows] = np.ceil(part.means - 0.5).clip(part.least)
    return result


def count_probabilities(law: FittedLaw, x: Array, spans: float | Array) -> Array:
    parts, width = list(_posteriors(law, x, spans)), _COLUMNS
    for part in parts:
        if isinstance(part, _Part):
            likely = part.table[np.unique(part.choice)].max(axis=0) > _NOISE
            needed = part.counts[likely].max()
        else:
            needed = np.max(part.means + 7 * np.sqrt(part.variances))
        while width <= needed:
            width *= 4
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
    law: FittedLaw, x: Array, spans: float | Array
) -> Iterator[_Part | _Normal]:
    sizes = x - law.drift * spans if law.drift else x.astype(float, copy=False)
    rows, masses = np.arange(len(x)), law.jumps.pilot
    if not law.rate:
        jumped = (np.abs(sizes) > law.zero_below) & (not law.kind.is_noisy)
        yield _Part(rows, np.arange(2), np.eye(2), jumped.astype(int))
        return
    left = []
    for some in _groups(rows, np.sqrt(law.rate * spans) // 3):
        part, missed = _read(law, masses, some, sizes, spans, exact=True)
        yield from part
        left.append(missed)
    rows = np.concatenate(left)
    at = (
        sizes[rows] / law.fine_cell
        if law.fine_cell > 1
        else sizes[rows].clip(-1e150, 1e150) / law.fine_cell
    )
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
) -> tuple[list[_Part], Array]:
    """Return the posteriors that can be read under these masses, and the other rows."""
    rate = masses.sum()
    own = spans[rows] if isinstance(spans, np.ndarray) else np.array([spans])
    least, most = rate * own.min(), rate * own.max()
    if least > _MAX_LISTED:
        return [], rows
    counts = np.arange(max(least - 9 * least**0.5, 0) // 1, most + 9 * most**0.5 + 16)
    counts = counts.astype(int)
    # Only a Brownian part makes the chances depend on the span beyond the prior.
    nodes, classes, _ = span_stencil(own, rate, 8.0 if law.kind.is_noisy else 0.5)
    outcomes, choice = law.locate(
        sizes if len(rows) == len(sizes) else sizes[rows],
        np.broadcast_to(classes[0], rows.shape),
        nodes,
        law.resolves_sums(own) & (exact or (law.cancels and not law.jumps.exact.any())),
    )
    engine, point = law.engine(outcomes, nodes, masses)
    given = engine.given_counts(point, counts)
    prior = np.exp(log_poisson(counts, rate * nodes[:, None]))[outcomes.classes]
    joint = np.where(given < _NOISE, 0.0, given * prior)
    chances = joint.sum(axis=1)
    is_read = chances > _READABLE
    joint[is_read] /= chances[is_read, None]
    missed = rows[:0]
    if not is_read.all():
        found = is_read[choice]
        missed, own = rows[~found], np.broadcast_to(own, rows.shape)[found]
        rows, choice = rows[found], choice[found]
    if not len(rows):
        return [], missed
    if len(nodes) > 1:
        ratios = np.log(own / nodes[outcomes.classes[choice]])
        joint = joint[choice] * np.exp(np.outer(ratios, counts - counts.mean()))
        joint, choice = joint / joint.sum(axis=1, keepdims=True), np.arange(len(rows))
    return [_Part(rows, counts, joint, choice)], missed


def _tilted(
    law: FittedLaw, rows: Array, sizes: Array, spans: Array
) -> Iterator[_Part | _Normal]:
    """Count the jumps of unlikely totals that have one sign and about one size."""
    noisy, cell = law.kind.is_noisy, law.fine_cell
    at = sizes[rows].clip(-1e150 * min(cell, 1e150), 1e150 * min(cell, 1e150)) / cell
    middles, masses = law.jumps.sizes.middles, law.jumps.pilot
    variance = max((law.sigma / cell) ** 2, 1e-9) * noisy
    # Jumps larger than the total come only with others that undo them.
    reach = np.abs(at).max() + 1 + 9 * np.sqrt(variance * spans[rows].max())
    if np.ptp(np.sign(middles)):
        reach = np.inf
    masses = masses * (np.abs(middles) <= reach)
    if not (noisy or np.any(masses * middles * at[0] > 0)):  # no jump leads there
        yield _Normal(rows, 1.0 * (at != 0), np.full(len(rows), 0.01), int(at[0] != 0))
        return
    used = masses > 0
    scale = np.abs(middles[used]).max(initial=1.0)
    tilts = np.sinh(np.linspace(-1, 1, 801) * np.arcsinh(3e4 * scale)) / (1e3 * scale)
    tilted = masses[used] * np.exp(np.minimum(np.outer(tilts, middles[used]), 200))
    jump_means = tilted @ middles[used]
    rates, means = tilted.sum(axis=1), jump_means + variance * tilts
    pace = at / spans[rows]
    expected = np.interp(pace, means, rates) * spans[rows]
    second = tilted @ middles[used] ** 2 + variance
    loose = np.interp(pace, means, 1 - jump_means**2 / (second * rates + 1e-300))
    tilt = np.interp(pace, means, tilts)

    unread = [rows[expected > _MAX_LISTED]]
    listed = np.flatnonzero(expected <= _MAX_LISTED)
    keys = np.sqrt(expected) // 1.5 + 1j * np.rint(4 * np.log(spans[rows]))
    for some in _groups(listed, keys[listed]):
        common = np.median(tilt[some])
        shifted = np.zeros(len(sizes))
        shifted[rows[some]] = (at[some] - variance * common * spans[rows[some]]) * cell
        weights = masses * np.exp(np.minimum(common * middles, 200)) + 1e-300
        part, missed = _read(law, weights, rows[some], shifted, spans, exact=False)
        yield from part
        unread.append(missed)
    if len(
        some := rows.searchsorted(
            np.concatenate(unread), sorter=(order := np.argsort(rows))
        )
    ):
        some = order[some]
        counts = np.minimum(
            expected, np.maximum(_MAX_COUNT, 2 * law.rate * spans[rows])
        )
        spread = np.maximum(counts * loose, 0.01)
        yield _Normal(rows[some], counts[some], spread[some], int(not noisy))
