"""The log-likelihood of increments, on a scale that all grids and estimators share.

On lattice data it is the log of a probability. On other data it is the log of a
probability at zero, and of a density elsewhere.
"""

from collections.abc import Callable

import numpy as np

from skdecompound._binning.lattice import off_lattice
from skdecompound._law.compound import probabilities, window
from skdecompound._law.fitted import FittedLaw, chunks
from skdecompound._typing import Array

_MAX_EXACT_SPANS = 64
_SPAN_RATIO = 1.02
_TINY = 1e-300


def log_likelihood(law: FittedLaw, x: Array, spans: float | Array) -> Array:
    if isinstance(spans, np.ndarray):
        sizes = x - law.drift * spans
        return _with_floor(law, sizes, _for_many_spans(law, sizes, spans))
    model, scores = _model(law, spans), np.empty(len(x))
    for rows in chunks(len(x)):
        sizes = x[rows].astype(float) - law.drift * spans
        scores[rows] = _with_floor(law, sizes, model(sizes))
    return scores


def _model(law: FittedLaw, span: float) -> Callable[[Array], Array]:
    """Return the likelihood for one span, with densities per typical size."""
    cells, masses = law.jumps
    masses, variance = masses * span, law.cell_variance(span)
    low, high = window(*_outermost(cells, masses), 32.0, variance)
    low, high = (min(low, -1), max(high, 1)) if low <= 1 and high >= -1 else (low, high)
    # The entries at both ends are for totals outside the window.
    table = np.pad(probabilities(cells, masses, low, high, variance), 1)
    zero = 1 - low if low < 0 < high else 0
    if zero and law.cancels:
        table[zero - 1 : zero + 2] += (table[zero] - np.exp(-masses.sum())) * np.array(
            [0.5, -1, 0.5]
        )
    if law.noisy or not law.unit:
        widths = np.full(len(table), law.fine_cell / (law.unit or law.typical_size))
        if zero and not law.noisy:
            widths[zero - 1 : zero + 2] = 1.5 * widths[0], 1.0, 1.5 * widths[0]
        table /= widths
    table *= np.exp(-law.far_masses.sum() * span)
    exact = law.unit and not law.noisy

    def model(sizes: Array) -> Array:
        sizes = sizes.clip((low - 2) * law.fine_cell, (high + 2) * law.fine_cell)
        values = table.take(
            (law.cells_of(sizes) - (low - 1)).astype(np.intp), mode="clip"
        )
        if exact:
            values *= ~off_lattice(sizes / max(law.cell, law.unit))
        return values

    return model


def _outermost(cells: Array, masses: Array) -> tuple[Array, Array]:
    """Bunch a great many cells, to find their window quickly."""
    starts = np.arange(0, len(cells), 1 + len(cells) // 256)
    if len(starts) == len(cells):
        return cells, masses
    bunched = np.add.reduceat(masses, starts)
    return np.add.reduceat(masses * cells, starts) / bunched, bunched


def _for_many_spans(law: FittedLaw, sizes: Array, spans: Array) -> Array:
    """Interpolate between spans 2% apart, in a way that is exact for Poisson counts."""
    nodes = np.unique(spans)
    if len(nodes) > _MAX_EXACT_SPANS:
        count = 2 + int(np.log(nodes[-1] / nodes[0]) / np.log(_SPAN_RATIO))
        nodes = np.geomspace(nodes[0], nodes[-1], count)
    order = np.argsort(spans)
    sizes, spans = sizes[order], spans[order]
    logs = -law.rate * spans
    lefts = spans.searchsorted(np.append(0.0, nodes[:-1]), side="right")
    rights = spans.searchsorted(np.append(nodes[1:], np.inf), side="left")
    for i, (node, left, right) in enumerate(zip(nodes, lefts, rights, strict=True)):
        if left < right:
            near = nodes[max(i - 1, 0) : i + 2]
            share = np.interp(np.log(spans[left:right]), np.log(near), near == node)
            values = _model(law, node)(sizes[left:right])
            logs[left:right] += share * (np.log(values + _TINY) + law.rate * node)
    values = np.empty(len(logs))
    values[order] = np.exp(logs)
    return values


def _with_floor(law: FittedLaw, sizes: Array, model: Array) -> Array:
    """Mix in a Cauchy law worth one row, so that no total is impossible."""
    weight, scale = 1 / (law.n_rows + 1), law.typical_size
    standard = sizes.clip(-1e100 * scale, 1e100 * scale) / scale
    floor = (weight / np.pi) / (1 + standard * standard)
    if law.unit:
        scaled = floor * (law.unit / scale * np.tanh(np.pi * scale / law.unit))
        return np.log(np.minimum((1 - weight) * model + scaled, 1.0))
    if law.noisy:
        return np.log((1 - weight) * model + floor) - np.log(scale)
    jumped = np.abs(sizes) > law.zero_below
    floor = jumped * (floor / 2) + ~jumped * (weight / 2)
    return np.log((1 - weight) * model + floor) - jumped * np.log(scale)
