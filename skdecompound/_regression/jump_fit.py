"""Fit the jump law to rows that are restated as totals of that one law.

A total over its size factor has the law of a sum of draws, with the row's mean count in
the place of a time span. So this is `LikelihoodDecompounder`'s fit with exposure. A
fitted rate other than one is a correction to the intercept.
"""

from typing import NamedTuple

import numpy as np

from skdecompound._binning.kinds import Kind, classify
from skdecompound._binning.pilot import pilot_estimate
from skdecompound._binning.request import Request
from skdecompound._binning.sample import BinnedSample
from skdecompound._binning.table import Table, Totals, summarise
from skdecompound._fitting.centre import centred_sample
from skdecompound._fitting.estimate import Estimate, Procedure
from skdecompound._fitting.summary import fitted_law
from skdecompound._law.fitted import FittedLaw
from skdecompound._regression.likelihood import MAX_LOG_MEAN, MIN_LOG_MEAN
from skdecompound._regression.marginal import PseudoRows
from skdecompound._regression.panel import Panel
from skdecompound._typing import Array

_RARELY = 1e-3  # a rate at which a row has as good as never two jumps
_ZERO_GROUPS = 32  # to each factor of e in the span


class JumpFit(NamedTuple):
    """A jump law, and what it was fitted from."""

    totals: Totals
    sample: BinnedSample
    estimate: Estimate
    law: FittedLaw
    nil_ratio: float = 0.0


def fit_jumps(
    panel: Panel, pseudo: PseudoRows, request: Request, procedure: Procedure
) -> JumpFit:
    rows, (a, b), weights = pseudo
    means = np.exp(a.clip(MIN_LOG_MEAN, MAX_LOG_MEAN))
    sizes = panel.totals[rows] * np.exp(-b * (panel.totals[rows] != 0))
    return _fitted(
        _as_totals(sizes, means, weights, panel.counts[rows]), request, procedure
    )


def fit_as_if_seen(
    law: FittedLaw, n_jumps: float, request: Request, procedure: Procedure
) -> JumpFit:
    """Refit a law on a lattice to so many of its quantiles, each a row's only jump."""
    counts = np.diff(
        np.rint(law.masses.cumsum() * max(n_jumps, 1) / law.rate), prepend=0
    )
    sizes = np.append(law.unit * np.rint(law.atoms / law.unit), 0)
    weights = np.append(counts, counts.sum() / _RARELY)
    return _fitted(
        summarise(sizes, weights, None, 1.0, exact=False), request, procedure
    )


def _fitted(totals: Totals, request: Request, procedure: Procedure) -> JumpFit:
    sample = centred_sample(totals, request)
    estimate = procedure(sample)
    return JumpFit(totals, sample, estimate, fitted_law(sample, estimate))


def kind_of_totals(panel: Panel) -> Kind:
    totals = _as_totals(panel.totals, panel.exposures, panel.weights, panel.counts)
    return classify(totals, pilot_estimate(totals, 0.0, 1.0), 0.0)


def _as_totals(values: Array, spans: Array, weights: Array, counts: Array) -> Totals:
    # A zero's log-likelihood is linear in its span, so like ones are pooled.
    zero = values == 0
    logs = np.log(spans[zero] / spans[zero].min(initial=np.inf))
    zeros = Table.pooled(
        np.rint(_ZERO_GROUPS * logs).astype(int), spans[zero], weights[zero]
    )
    values = np.append(values[~zero], np.zeros(len(zeros.values)))
    spans, weights = (
        np.append(spans[~zero], zeros.values),
        np.append(weights[~zero], zeros.weights),
    )
    step = float(np.average(spans, weights=weights))
    if np.ptp(spans) < 1e-9 * step:
        return summarise(values, weights, None, step, exact=False)
    # Single precision makes spans equal that differ only by rounding error.
    return Totals(values, weights, np.float32(spans / step).astype(float), step)
