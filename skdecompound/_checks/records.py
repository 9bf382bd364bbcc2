"""Doubts about a fit to censored, grouped or truncated totals, or of a family."""

from itertools import compress

import numpy as np

from skdecompound._checks.histogram import doubts_about_histogram
from skdecompound._fitting.estimate import Estimate, point_of
from skdecompound._fitting.misfit import ExpectedFrequencies
from skdecompound._sample.records import on_unit
from skdecompound._sample.sample import BinnedSample
from skdecompound._sample.table import Totals
from skdecompound._utils.doubts import Doubt

_LARGEST_ERROR = 1 / 2  # of the rate, relative: zero is then within two standard errors
_VAGUE = 100.0  # as the deviation of a logarithm: no prior at all, but invertible
_OPEN_ERROR = _VAGUE / 10  # a parameter with a larger error rests on that prior
_OTHER_FAMILY = (
    "The jumps may not be of this family. Compare it with others and with family=None, "
    "by score or aic, and test it with goodness_of_fit."
)


def doubts_about_family(sample: BinnedSample, estimate: Estimate) -> list[Doubt]:
    """List the causes found. A family needs no zeros, and brings its own grid."""
    fit, doubts = estimate.family, []
    assert fit is not None
    if fit.n_impossible:
        message = (
            f"{fit.n_impossible:.0f} total(s) are all but impossible under the fitted "
            f"family, and the fit ignores them. Check them for errors. {_OTHER_FAMILY}"
        )
        doubts.append(Doubt("impossible_totals", message, {"rows": fit.n_impossible}))
    errors = np.sqrt(fit.covariance(_VAGUE).diagonal())
    error = np.inf if fit.is_rate_open else errors[0]
    # With exact totals, such a parameter has run to its limit, which is an answer.
    names = list(compress(fit.family.names, errors[1:] > _OPEN_ERROR))
    if error > _LARGEST_ERROR:
        cause = "more and smaller jumps, or fewer and larger ones, fit about as well"
        if sample.layout.request.truncation is not None:
            cause += ", and it may run to zero, where each total is one jump"
        message = (
            f"The totals do not tell the rate: {cause}. Do not rely on rate_ or on the "
            "family's parameters. Use more rows, or add the totals that are zero, "
            "counted apart."
        )
        if fit.family.names:
            message += " Freeze the family if it is known."
        doubts.append(Doubt("unknown_rate", message, {"relative_error": error}))
    elif names and sample.outcomes.is_interval.any():
        message = (
            f"The totals do not tell the family's {' and '.join(names)}: very "
            "different values fit as well. Use finer classes, a family with fewer "
            "parameters, or a frozen one."
        )
        doubts.append(Doubt("unknown_parameters", message, {"names": names}))
    expected = ExpectedFrequencies.of(sample, point_of(estimate.result))
    return doubts + doubts_about_histogram(expected, _OTHER_FAMILY)


def hidden_zeros(totals: Totals, sample: BinnedSample) -> list[Doubt]:
    """Speak up if no row is known to be without a jump, while some may be."""
    layout = sample.layout
    if totals.bounds is None or layout.kind.is_noisy:
        return []
    drifts = totals.drifts(layout.origin)
    low, high = on_unit(layout.kind, totals.bounds, drifts[:, None]).T
    reach = max(layout.kind.unit, layout.kind.resolution, layout.pilot.zero_below)
    is_zero = np.abs(totals.values - drifts) <= layout.pilot.zero_below
    hides = (
        (low < 0)
        & (high > 0)
        & ((high > reach) | (low < -reach) & layout.grid.is_signed)
    )
    if not hides.any() or totals.weights @ (is_zero & ~hides) > totals.weights @ hides:
        return []
    limit = high[hides].max()
    message = (
        f"The zeros are not counted apart from other totals up to {limit:.4g}, so the "
        "rate of smaller jumps is unknown, and rate_ with it. Read "
        "levy_measure_.rate_beyond(x) for sizes well above that, or give a family."
    )
    return [Doubt("hidden_zeros", message, {"limit": limit})]
