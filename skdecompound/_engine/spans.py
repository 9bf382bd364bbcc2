"""Stand in for many spans by a few nodes, between which a likelihood changes slowly.

With m expected jumps, a log-likelihood bends on the scale of log m where m is small,
and of the count's deviation sqrt(m) where it is large. So nodes lie at whole values of

    density * (4 * log(m) + 6 * sqrt(m)),

and a span is interpolated by the parabola in log m through the three nearest
(Lagrange's formula).
"""

import numpy as np
import pandas as pd
from scipy import special

from skdecompound._typing import Array

_MAX_EXACT_SPANS = 64  # so few are their own nodes
_PER_LOG, _PER_ROOT = 4.0, 6.0  # nodes, on the log and the root of the expected jumps


def span_stencil(
    spans: Array, rate: float, density: float = 1.0
) -> tuple[Array, Array, Array]:
    """Return nodes, and for each span its nodes and their shares.

    The last two have the shape (3, n_spans), or (1, n_spans) if the nodes are exact.
    """
    if len(pd.unique(spans)) <= _MAX_EXACT_SPANS:
        classes, nodes = pd.factorize(spans, sort=True)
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
    # The Wright omega function solves y + log(y) = x, and so inverts the position.
    ratio = _PER_ROOT / (2 * _PER_LOG)
    roots = (
        special.wrightomega(steps / density / (2 * _PER_LOG) + np.log(ratio)) / ratio
    )
    return roots**2, classes
