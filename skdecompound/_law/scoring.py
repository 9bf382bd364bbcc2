"""The log-likelihood of increments, on a scale that all grids and estimators share.

On lattice data it is the log of a probability. On other data it is the log of a
probability at zero and at sums of exact amounts, and of a density elsewhere. A density
is the probability of the total's bin over the bin's width.

So that no total is impossible, a model fitted to n rows scores

    log((1 - w) * f(x) + w * g(x)),    w = 1 / (n + 1),

where g is a Cauchy law whose scale is the typical total. On a lattice g is normalised
over the lattice; amid a density, half of its weight is a mass at zero.

Totals, spans and results have the shape (n_rows,).
"""

import numpy as np

from skdecompound._binning.lattice import off_lattice
from skdecompound._binning.levels import GROWTH, level_of
from skdecompound._binning.outcomes import EXACT_SUM
from skdecompound._binning.tolerances import ON_LATTICE
from skdecompound._engine.spans import span_stencil
from skdecompound._law.fitted import FittedLaw
from skdecompound._typing import TINY, Array

_CHUNK = 2**15  # rows that stay in the processor's cache
_MAX_SCALES = 1e100  # totals are clipped here, so that the Cauchy density is not zero


def log_likelihood(law: FittedLaw, x: Array, spans: float | Array) -> Array:
    """Return each total's score, with the Cauchy law mixed in."""
    sizes = x.astype(float, copy=False)
    if law.drift:
        sizes = sizes - law.drift * spans
    if isinstance(spans, np.ndarray):
        logs, is_exact = over_spans(law, sizes, spans)
        return with_floor(law, sizes, np.exp(logs), is_exact)
    classes = np.broadcast_to(0, sizes.shape)
    values, exact, position = likelihoods(
        law, sizes, classes, np.array([spans]), law.resolves_sums(spans)
    )
    scores = np.empty(len(sizes))
    for start in range(0, len(sizes), _CHUNK):
        rows = slice(start, start + _CHUNK)
        at = position[rows]
        scores[rows] = with_floor(law, sizes[rows], values[at], exact[at])
    return scores


def likelihoods(
    law: FittedLaw, sizes: Array, classes: Array, spans: Array, resolves_sums: Array
) -> tuple[Array, Array, Array]:
    """Return each outcome's likelihood and whether it is exact, and each row's outcome.

    A density is per typical size.
    """
    outcomes, position = law.locate(sizes, classes, spans, resolves_sums)
    engine, point = law.engine(outcomes, spans)
    values = engine.evaluate(point).values.clip(0)
    cells = outcomes.cells
    n_cells = GROWTH ** level_of(cells, outcomes.level_cells[outcomes.classes])
    widths, is_point_mass = law.kind.bin_widths(
        cells, n_cells, law.fine_cell, law.typical_size
    )
    is_exact = is_point_mass | (outcomes.readings == EXACT_SUM)
    return values / np.where(is_exact, 1.0, widths), is_exact, position


def over_spans(law: FittedLaw, sizes: Array, spans: Array) -> tuple[Array, Array]:
    """Return the log-likelihood of rows of any spans, and which are probabilities."""
    nodes, classes, shares = span_stencil(spans, law.rate)
    values, exact, position = likelihoods(
        law,
        np.tile(sizes, len(classes)),
        classes.ravel(),
        nodes,
        np.tile(law.resolves_sums(spans), len(classes)),
    )
    # Times exp(rate * span), the term of k jumps grows as span**k. So the log of the
    # sum bends only slowly in the log span, and is what is interpolated.
    logs = (
        np.log(values + TINY)[position].reshape(classes.shape)
        + law.rate * nodes[classes]
    )
    between = (shares * logs).sum(axis=0).clip(logs.min(axis=0), logs.max(axis=0))
    return between - law.rate * spans, exact[position[: len(sizes)]]


def with_floor(law: FittedLaw, sizes: Array, model: Array, is_exact: Array) -> Array:
    """Mix in a Cauchy law worth one row, so that no total is impossible."""
    weight, scale = 1 / (law.n_rows + 1), law.typical_size
    sizes = sizes.clip(-_MAX_SCALES * scale, _MAX_SCALES * scale)
    floor = (weight / np.pi) / (1 + np.square(sizes / scale))
    if law.unit:
        if not law.kind.is_noisy:
            step = max(law.cell, law.unit)
            model = model * ~off_lattice(
                sizes / step, ON_LATTICE + law.zero_below / step
            )
        # The sum of a Cauchy density over a lattice is a hyperbolic cotangent.
        floor *= law.unit / scale * np.tanh(np.pi * scale / law.unit)
        return np.log(np.minimum((1 - weight) * model + floor, 1.0))
    if law.kind.is_noisy:
        return np.log((1 - weight) * model + floor) - np.log(scale)
    at_zero = np.abs(sizes) <= law.zero_below
    floor = np.where(is_exact, at_zero * weight + TINY, floor) / 2
    return np.log((1 - weight) * model + floor) - ~is_exact * np.log(scale)
