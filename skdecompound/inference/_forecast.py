"""The posterior predictive law of a future total.

Over a horizon h, it is the compound Poisson law averaged over the posterior of the
Levy measure nu, which has tails beyond the largest jump seen:

    P(total <= x) = sum_i w_i * P(total <= x | h * nu_i),

for 256 draws nu_i with weights w_i. A Brownian part adds a normal law. Its variance is
sigma**2 * h * (1 + h / time), since the noise observed is in the fitted mean.
"""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skdecompound._estimators.likelihood import LikelihoodDecompounder
from skdecompound._law.forecast import Forecast, MixedLaw, as_forecast, capped
from skdecompound._law.increment import check_horizon
from skdecompound._tails.posterior import MeasurePosterior, measure_posterior
from skdecompound._utils import parameters
from skdecompound._utils.parallel import single_threaded_blas
from skdecompound._utils.typing import Seed
from skdecompound.inference._bootstrap import Resampler, check_estimator

_BATCHES, _DRAWS = 4, 64  # batches run in parallel; Sobol draws come in powers of 2
_SHARED_SETTINGS = [
    "time_step",
    "grid_spacing",
    "support",
    "grid",
    "fit_drift",
    "fit_sigma",
    "min_jump",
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
) -> Forecast:
    """Return the predictive law of a future total.

    The largest jumps get a generalised Pareto tail, from the lowest threshold above
    which it agrees with the fit. The law is averaged over the rates, bodies and tails
    that the data allow. Nothing lies beyond a cap that the data show, and small integer
    jumps get at most an exponential tail.

    Parameters
    ----------
    estimator : estimator
        Any of the four, fitted or not. It gives the grid, the time step and whether to
        fit drift and sigma. The fit itself is always by likelihood, which alone says
        how much the data tell.
    X : array-like of shape (n,) or (n, 1)
        Past totals.
    horizon : float, default=None
        The future time span, in the units of ``time_step``; by default one step.
    max_jump : float, default=None
        A limit, as of a policy: a larger jump of either sign counts as this size.
    sample_weight, exposure : array-like
        As for the estimator's ``fit``.
    random_state, n_jobs, progress
        As for `bootstrap`.

    Returns
    -------
    Forecast
        With the methods of `IncrementDistribution`, and the tails.

    Warns
    -----
    ReliabilityWarning
        As a fit does.

    Examples
    --------
    >>> from scipy import stats
    >>> from skdecompound import LikelihoodDecompounder, datasets
    >>> from skdecompound.inference import forecast
    >>> daily = datasets.make_compound_poisson(1825, stats.gamma(2), random_state=0)
    >>> year = forecast(LikelihoodDecompounder(), daily, horizon=365, random_state=0)
    >>> round(float(year.ppf(0.995)), -2)
    900.0
    """
    check_estimator(estimator, exposure)
    limit = parameters.limit_or_none("max_jump", max_jump)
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
    record = model._fit(X, None, sample_weight, exposure)
    check_horizon(model.rate_, span)
    with single_threaded_blas():
        posterior = measure_posterior(record.sample, record.estimate)
        tails = posterior.table()
    parts = resampler.run(partial(_some_draws, posterior, span, limit))
    time = record.totals.n * record.totals.step
    variance = model.sigma_**2 * span * (1 + span / time)
    return as_forecast(parts, tails, limit, span, model.drift_ * span, variance**0.5)


def _some_draws(
    posterior: MeasurePosterior, span: float, limit: float, rng: np.random.Generator
) -> MixedLaw:
    jumps = capped(posterior.draw(_DRAWS, rng), limit)
    jumps = jumps._replace(draws=jumps.draws * span)
    return jumps, jumps.law()
