"""Stand in for many spans by a few, between which a likelihood changes slowly."""

import numpy as np
import pandas as pd
from scipy import special

from skdecompound._typing import Array

_MAX_EXACT_SPANS = 64
_PER_LOG, _PER_ROOT = 4.0, 6.0  # nodes, on the log and the root of the expected jumps


def span_stencil(
    spans: Array, rate: float, density: float = 1.0
) -> tuple[Array, Array, Array]:
    """Return nodes, and for each span its nodes and their shares, a row for each.

    The shares interpolate a parabola in the log span.
    """
    if len(np.unique(spans[:1024])) <= _MAX_EXACT_SPANS:
        nodes, classes = np.unique(spans, return_inverse=True)
        if len(nodes) <= _MAX_EXACT_SPANS:
            return nodes, classes[None], np.ones((1, len(spans)))
    rate = rate or 1 / spans.mean()
    nodes, classes = nodes_around(rate * spans, density)
    at, logs = np.log(rate * spans), np.log(nodes)[classes]
    others = np.roll(logs, 1, axis=0), np.roll(logs, 2, axis=0)
    shares = (
        (at - others[0]) * (at - others[1]) / (logs - others[0]) / (logs - others[1])
    )
    return nodes / rate, classes, shares


def nodes_around(expected: Array, density: float = 1.0) -> tuple[Array, Array]:
    """Return numbers of jumps, and for each given one the nearest and those beside."""
    position = _PER_LOG * np.log(expected) + _PER_ROOT * np.sqrt(expected)
    centre, nearest = pd.factorize(np.rint(density * position))
    steps = np.unique(nearest + np.array([[0], [-1], [1]]))
    classes = steps.searchsorted(nearest)[centre] + np.array([[0], [-1], [1]])
    ratio = _PER_ROOT / (2 * _PER_LOG)
    roots = (
        special.wrightomega(steps / density / (2 * _PER_LOG) + np.log(ratio)) / ratio
    )
    return roots**2, classes
