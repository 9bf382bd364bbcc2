"""The posterior predictive law of a future total.

Over a horizon h, it is the compound Poisson law averaged over the posterior of the
Levy measure nu, which has tails beyond the largest jump seen:

    P(total <= x) = sum_i w_i * P(total <= x | h * nu_i),

for 256 draws nu_i with weights w_i. A Brownian part adds a normal law. Its variance is
sigma**2 * h * (1 + h / time), since the noise observed is in the fitted mean.
If the drift is given, it is sigma**2 * h.

A limit or a layer maps the sizes of each draw, so it keeps all the doubt of the whole.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from skdecompound._estimators.likelihood import LikelihoodDecompounder
from skdecompound._law.forecast import Cover, Forecast, MixedLaw, as_forecast
from skdecompound._law.increment import check_horizon
from skdecompound._law.measure import ALL_SIZES, check_known
from skdecompound._sample.table import Totals
from skdecompound._tails.family import FamilyPosterior
from skdecompound._tails.posterior import MeasurePosterior, measure_posterior
from skdecompound._utils import parameters
from skdecompound._utils.doubts import Doubt, warn
from skdecompound._utils.parallel import single_threaded_blas
from skdecompound._utils.typing import Seed
from skdecompound.inference._bootstrap import Resampler, check_estimator

_BATCHES, _DRAWS = 4, 64  # batches run in parallel; Sobol draws come in powers of 2
_LEVEL = 1e-3  # of the test that counts are Poisson
_MOST_MISSED = 0.2  # of the variance, and so a tenth of the deviation
_SHARED_SETTINGS = [
    "time_step",
    "grid_spacing",
    "support",
    "grid",
    "fit_drift",
    "fit_sigma",
    "min_jump",
    "drift",
    "sigma",
]


def forecast(
    estimator: Any,
    X: ArrayLike,
    *,
    horizon: float | None = None,
    max_jump: float | None = None,
    sample_weight: ArrayLike | None = None,
    exposure: ArrayLike | None = None,
    random_state: Seed = None,
    n_jobs: int | None = None,
    progress: bool = False,
    layer: tuple[float, float | None] | None = None,
    n_jumps: ArrayLike | None = None,
    censored: ArrayLike | None = None,
) -> Forecast:
    """Return the predictive law of a future total.

    The largest jumps get a generalised Pareto tail, from the lowest threshold above
    which it agrees with the fit. The law is averaged over the rates, bodies and tails
    that the data allow. Nothing lies beyond a cap that the data show, and small integer
    jumps get at most an exponential tail. A ``family`` has its own tail, and the law is
    averaged over its parameters.

    Parameters
    ----------
    estimator : estimator
        Any of the four, fitted or not. It gives the grid, the time step, and any drift
        and sigma. The fit itself is always by likelihood, which alone says
        how much the data tell.
    X : array-like of shape (n,) or (n, 1)
        Past totals.
    horizon : float, default=None
        The future time span, in the units of ``time_step``; by default one step.
    max_jump : float, default=None
        A limit, as of a policy: a larger jump of either sign counts as this size.
        Give it whether or not the jumps behind X were limited already.
    sample_weight, exposure : array-like
        As for the estimator's ``fit``.
    random_state, n_jobs, progress
        As for `bootstrap`.
    layer : (float, float), default=None
        An attachment and a limit, for the law of what the jumps put into that layer.
        Each, once cut at ``max_jump``, pays its excess over the attachment, up to the
        limit. Negative jumps, drift and noise count only in a layer from zero, so
        ``(0, inf)`` gives the gross law.
    n_jumps : array-like of shape (n,), default=None
        As for `LikelihoodDecompounder.fit`. Future counts are taken to be Poisson.
    censored : array-like of bool, of shape (n,), default=None
        As for `LikelihoodDecompounder.fit`.

    Returns
    -------
    Forecast
        With the methods of `IncrementDistribution`, and the tails.

    Warns
    -----
    ReliabilityWarning
        As a fit does; if ``n_jumps`` varies much more than Poisson counts; and if a
        layer begins among jumps that count as noise; and if the result rests on sizes
        that censoring hid.

    Examples
    --------
    >>> from scipy import stats
    >>> from skdecompound import LikelihoodDecompounder, datasets
    >>> from skdecompound.inference import forecast
    >>> daily = datasets.make_compound_poisson(1825, stats.gamma(2), random_state=0)
    >>> year = forecast(LikelihoodDecompounder(), daily, horizon=365, random_state=0)
    >>> round(float(year.ppf(0.995)), -2)
    900.0

    What 3 in excess of 4, on each jump, costs in a mean year:

    >>> settings = {"horizon": 365, "layer": (4, 3), "random_state": 0}
    >>> round(forecast(LikelihoodDecompounder(), daily, **settings).mean(), -1)
    40.0
    """
    check_estimator(estimator, exposure, censored)
    cover = Cover.of(max_jump, layer)
    span = estimator.time_step if horizon is None else horizon
    span = parameters.positive_number(
        "time_step" if horizon is None else "horizon", span
    )
    resampler = Resampler(_BATCHES, random_state, n_jobs, progress)
    settings = estimator.get_params()
    if not isinstance(estimator, LikelihoodDecompounder):
        settings = {
            name: settings[name] for name in _SHARED_SETTINGS if name in settings
        }
    model = LikelihoodDecompounder(**settings)
    record = model._fit(X, None, sample_weight, exposure, n_jumps, censored)
    check_horizon(model.rate_, span)
    for doubt in *_uneven_counts(record.totals, model), *_layer_in_noise(cover, model):
        warn(doubt)
    # The cover needs no hidden size if it pays the same for all of them.
    law, ends = model._law(), np.array(ALL_SIZES)
    first_hidden = law.known_sizes + np.sign(ends) * law.spacing
    check_known(law.known_sizes, ends[cover.paid(first_hidden) != cover.paid(ends)])
    posterior: MeasurePosterior | FamilyPosterior
    with single_threaded_blas():
        if fit := record.estimate.family:
            posterior = FamilyPosterior(fit, record.sample.grid, record.totals.step)
        else:
            posterior = measure_posterior(
                record.sample, record.estimate, cover.max_jump
            )
        tails = posterior.table()
    parts = resampler.run(partial(_some_draws, posterior, span, cover))
    if cover.attachment:
        return as_forecast(parts, tails, cover, span)
    time = record.totals.n * record.totals.step
    variance = model.sigma_**2 * span * (1 + (model.drift is None) * span / time)
    return as_forecast(parts, tails, cover, span, model.drift_ * span, variance**0.5)


def _some_draws(
    posterior: MeasurePosterior | FamilyPosterior,
    span: float,
    cover: Cover,
    rng: np.random.Generator,
) -> MixedLaw:
    jumps = cover.applied(posterior.draw(_DRAWS, rng))
    jumps = jumps._replace(draws=jumps.draws * span)
    return jumps, jumps.law()


def _uneven_counts(totals: Totals, model: LikelihoodDecompounder) -> Iterator[Doubt]:
    """Speak up if known counts vary so much that the forecast is too narrow.

    Counts of variance phi * m add (phi - 1) * m * E[jump]**2 to a total's variance,
    which for Poisson counts is m * E[jump**2]. Pearson's statistic estimates phi.
    """
    if totals.counts is None or not model.rate_:
        return
    known = totals.where(~np.isnan(totals.counts))
    weights, spans, counts = known.weights, known.spans, known.counts
    assert spans is not None and counts is not None
    if not weights @ counts or (freedom := weights.sum() - 1) <= 0:
        return
    means = spans * (weights @ counts) / (weights @ spans)
    phi = weights @ ((counts - means) ** 2 / means) / freedom
    jump = model.levy_measure_
    missed = (phi - 1) * jump.mean() ** 2 / (jump.mean() ** 2 + jump.var())
    missed *= 1 - model.nil_share_
    if missed > _MOST_MISSED and special.chdtrc(freedom, phi * freedom) < _LEVEL:
        yield Doubt(
            "uneven_counts",
            f"n_jumps varies {phi:.1f} times as much as Poisson counts, which the "
            "forecast assumes, so it is too narrow. Leave n_jumps out, so that a burst "
            "counts as one large jump, or use DecompoundingRegressor with entity or "
            "time.",
            {"dispersion": phi},
        )


def _layer_in_noise(cover: Cover, model: LikelihoodDecompounder) -> Iterator[Doubt]:
    if 0 < cover.attachment < model.min_jump_ and (model.drift_ or model.sigma_):
        yield Doubt(
            "layer_in_noise",
            f"Jumps below min_jump_={model.min_jump_:.4g} count as drift and noise, so "
            "the layer lacks what they pay. Raise the attachment, or lower min_jump.",
        )
