"""The log-likelihood of rows with their own rates and size factors."""

import numpy as np
from scipy import special

from skdecompound._law.fitted import FittedLaw
from skdecompound._law.scoring import over_spans, with_floor
from skdecompound._regression.hidden import HiddenRates
from skdecompound._regression.terms import likelihood_terms
from skdecompound._typing import Array


def row_scores(
    law: FittedLaw, totals: Array, means: Array, factors: Array, shapes: Array | None
) -> Array:
    """Score each total, under a gamma mean count of that shape if one is given."""
    sizes, means = totals / factors, means.clip(1e-20, 1e7)
    spans = means / law.rate if law.rate else np.ones(len(means))
    logs, is_exact = over_spans(law, sizes, spans)
    if shapes is not None and law.rate:
        logs = _mixed(law, sizes, means, shapes)
    scores = with_floor(law, sizes, np.exp(logs), is_exact)
    return scores if law.unit else scores - ~is_exact * np.log(factors)


def _mixed(law: FittedLaw, sizes: Array, means: Array, shapes: Array) -> Array:
    # Where jumps can cancel exactly, a zero may hide some.
    may_cancel = law.kind.is_discrete and not law.sign_of_totals
    jumped = np.flatnonzero((sizes != 0) | may_cancel)
    if not len(jumped):
        return -special.xlog1py(shapes, means / shapes)
    hidden = HiddenRates(np.arange(len(sizes)), np.ones(len(sizes)), jumped)
    for _ in range(3):
        at_nodes = (means[jumped] * hidden.nodes(means, shapes)).clip(1e-20, 1e7)
        terms = likelihood_terms(law, sizes[jumped], at_nodes, by_size=False)
        logs = hidden.posterior(terms).log_evidence
    return logs
