"""Fit the jump law by the descent core, to rows restated as totals of that one law.

A total over its size factor has the law of a sum of draws, with the row's mean count in
the place of a time span. So this is `LikelihoodDecompounder`'s fit with exposure. A
fitted rate other than one is a correction to the intercept.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from skdecompound._binning.counted_pilot import choose_pilot
from skdecompound._binning.kinds import Kind, classify
from skdecompound._binning.request import Request
from skdecompound._binning.sample import BinnedSample
from skdecompound._binning.table import Table, Totals, summarise, tells_of_jumps
from skdecompound._fitting.centre import centred_sample
from skdecompound._fitting.estimate import Estimate, nil_rate
from skdecompound._fitting.likelihood import fit_likelihood
from skdecompound._fitting.summary import fitted_law
from skdecompound._jumps.base import BUSY, PseudoRows
from skdecompound._jumps.row_likelihood import MAX_LOG_MEAN, MIN_LOG_MEAN
from skdecompound._law.fitted import FittedLaw
from skdecompound._regression.model import Settings
from skdecompound._regression.panel import Panel
from skdecompound._typing import Array

_RARELY = 1e-3  # a rate at which a row has as good as never two jumps
_ZERO_GROUPS = 32  # to each factor of e in the span
_ENOUGH_ROWS = 1000  # with jumps; the quietest so many are used, however busy


class JumpFit(NamedTuple):
    """A jump law, and what it was fitted from."""

    totals: Totals
    sample: BinnedSample
    estimate: Estimate
    law: FittedLaw
    nil_ratio: float = 0.0


def quiet_rows(rows: PseudoRows) -> PseudoRows:
    """Leave out rows of unknown count that are too busy to tell of the jump law."""
    a, shown = rows.predictors[0], rows.totals != 0
    means = Table.of(a[shown], rows.weights[shown])
    most = max(np.log(BUSY), means.quantile(min(_ENOUGH_ROWS / means.n, 1)))
    return rows.where((a <= most) | ~np.isnan(rows.counts))


def fit_jumps(rows: PseudoRows, settings: Settings, exact_sizes: bool) -> JumpFit:
    """Fit the rows; ``exact_sizes`` says whether to look for a lattice or amounts."""
    a, b = rows.predictors
    means = np.exp(a.clip(MIN_LOG_MEAN, MAX_LOG_MEAN))
    sizes = rows.totals * np.exp(-b * (rows.totals != 0))
    totals = _as_totals(sizes, means, rows.weights, rows.counts)
    return _fitted(totals, settings, exact_sizes)


def fit_as_if_seen(
    sizes: Array, shares: Array, n_jumps: float, settings: Settings, exact_sizes: bool
) -> JumpFit:
    """Fit so many quantiles of a law on sorted sizes, each as a row's only jump."""
    below = np.rint(shares.cumsum() * max(n_jumps, 1) / shares.sum())
    counts = np.diff(below, prepend=0)
    weights = np.append(counts, counts.sum() / _RARELY)
    totals = summarise(np.append(sizes, 0), weights, None, 1.0, exact=False)
    return _fitted(totals, settings, exact_sizes)


def _fitted(totals: Totals, settings: Settings, exact_sizes: bool) -> JumpFit:
    # Hidden factors, not the jump law's own fit, account for unequal rates.
    request = replace(settings.request, may_disperse=False, exact_sizes=exact_sizes)
    sample = centred_sample(totals, request)
    estimate = fit_likelihood(sample, settings.descent, settings.structure)
    law, nil = fitted_law(sample, estimate), nil_rate(sample, estimate) / totals.step
    return JumpFit(totals, sample, estimate, law, nil / law.rate if law.rate else 0.0)


def kind_of_totals(panel: Panel) -> Kind:
    totals = _as_totals(panel.totals, panel.exposures, panel.weights, panel.counts)
    return classify(totals, choose_pilot(totals, Request(may_disperse=False), 0.0), 0.0)


def _as_totals(values: Array, spans: Array, weights: Array, counts: Array) -> Totals:
    # A zero's log-likelihood is linear in its span, so like ones of a count are pooled.
    zero = values == 0
    logs = np.log(spans[zero] / spans[zero].min(initial=np.inf))
    groups = np.rint(_ZERO_GROUPS * logs).astype(int)
    codes, zero_counts = pd.factorize(counts[zero], use_na_sentinel=False)
    width = groups.max(initial=0) + 1
    keys = codes * width + groups
    zeros = Table.pooled(keys, spans[zero], weights[zero])
    used = np.flatnonzero(np.bincount(keys, weights[zero]))
    values = np.append(values[~zero], np.zeros(len(used)))
    spans = np.append(spans[~zero], zeros.values)
    weights = np.append(weights[~zero], zeros.weights)
    counts = np.append(counts[~zero], zero_counts[used // width])
    step = float(np.average(spans, weights=weights))
    # Single precision makes spans equal that differ only by rounding error.
    steps = np.float32(spans / step).astype(float)
    if tells_of_jumps(counts, weights):
        return Totals(values, weights, steps, step, counts=counts).where(weights > 0)
    if np.ptp(spans) < 1e-9 * step:
        return summarise(values, weights, None, step, exact=False)
    return Totals(values, weights, steps, step)
