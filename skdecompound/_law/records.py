"""Score totals as they were recorded: within bounds, or only above a truncation.

An interval scores the logarithm of its probability, and so does a total that the law
takes for rounded. Under a truncation t, every probability and density is divided by
P(total > t). The Cauchy law of `fitted` is mixed in last. Bounds have the shape
(n_rows, 2), with NaN for exact totals.
"""

import numpy as np

from skdecompound._law.fitted import FittedLaw, log_likelihood, over_spans
from skdecompound._sample.records import as_rounded, on_unit
from skdecompound._utils.intervals import moved
from skdecompound._utils.typing import TINY, Array


def record_scores(
    law: FittedLaw, x: Array, spans: float | Array, bounds: Array | None
) -> Array:
    """Return each row's log-likelihood."""
    if law.is_rounded:
        bounds = as_rounded(x, bounds)
    if bounds is None and law.truncation is None:
        return log_likelihood(law, x, spans)
    spans, seen = np.broadcast_to(spans, x.shape), np.ones(len(x))
    if law.truncation is not None:
        above = np.array([moved(law.truncation, 1), np.inf])
        distinct, position = np.unique(spans, return_inverse=True)
        seen = _probabilities(law, np.tile(above, (len(distinct), 1)), distinct)[
            position
        ]
    is_exact = np.ones(len(x), dtype=bool) if bounds is None else np.isnan(bounds[:, 0])
    scores = np.empty(len(x))
    if is_exact.any():
        scores[is_exact] = log_likelihood(
            law, x[is_exact], spans[is_exact], seen[is_exact]
        )
    if bounds is not None and (rows := ~is_exact).any():
        model = np.minimum(
            _probabilities(law, bounds[rows], spans[rows]) / seen[rows], 1
        )
        ends = on_unit(law.kind, bounds[rows], law.drift * spans[rows, None])
        cauchy = np.diff(np.arctan(ends / law.typical_size))[:, 0] / np.pi
        scores[rows] = np.log((law.n_rows * model + cauchy + TINY) / (law.n_rows + 1))
    return scores


def _probabilities(law: FittedLaw, bounds: Array, spans: Array) -> Array:
    return np.exp(over_spans(law, np.zeros(len(spans)), spans, bounds=bounds)[0])
