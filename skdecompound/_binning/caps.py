"""Recognise a cap, such as a policy limit: a size that jumps reach but never pass.

A size c is a cap if several jumps are expected at exactly c, and less than one beyond
it. An estimate that knows of no cap spills jumps past it, so a caller may allow more:

    heap > 3.5  and  beyond < max(1, min(spill * heap, all jumps / 10)).

With such an allowance, a common fee with a few larger losses passes too. The spline and
the forecast therefore go on to compare the likelihoods with and without the cap.
"""

import numpy as np

from skdecompound._typing import Array

SPLINE_SPILL = 0.5  # a spline can't end at once: its jumps past a cap, for each on it
_LEAST_HEAP = 3.5  # four jumps or more; two or three tie by chance in rounded data
_BEYOND = 1.02  # times the cap; an atom any nearer may stand for the cap itself
_MOST_SPILLED = 0.1  # of all jumps; a size with more beyond it is in the law's body


def is_cap(
    candidates: Array, heaps: Array, sizes: Array, counts: Array, spill: float = 0.0
) -> Array:
    """Say which of some exact sizes are caps.

    ``heaps`` (k,) are the expected numbers of jumps at ``candidates`` (k,), and
    ``counts`` (m,) those at all ``sizes`` (m,), in the whole sample. Beyond means
    further from zero, on the candidate's side.

    An estimate that does not know of a cap puts some jumps beyond it. ``spill`` says
    how many at most, for each jump on the cap; these are not held against it.
    """
    order = np.argsort(sizes)
    sizes, below = sizes[order], np.append(0.0, counts[order].cumsum())
    edges = _BEYOND * candidates
    beyond = np.where(
        candidates > 0,
        below[-1] - below[sizes.searchsorted(edges, side="right")],
        below[sizes.searchsorted(edges)],
    )
    spilled = np.minimum(spill * heaps, _MOST_SPILLED * below[-1])
    return (heaps > _LEAST_HEAP) & (beyond < np.maximum(1.0, spilled))
