"""Data to try the estimators on: the horse kicks, and a simulator."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from skdecompound._law.measure import LevyMeasure
from skdecompound._utils import parameters
from skdecompound._utils.columns import as_exposure
from skdecompound._utils.typing import Array, Seed

__all__ = ["load_horse_kicks", "make_compound_poisson"]


def load_horse_kicks() -> pd.Series:
    """Load von Bortkiewicz's (1898) deaths by horse kick in the Prussian cavalry.

    Returns
    -------
    Series of 200 integers
        Deaths in each of 10 corps in each of 20 years, sorted by the count.

    Examples
    --------
    >>> from skdecompound.datasets import load_horse_kicks
    >>> load_horse_kicks().value_counts().tolist()
    [109, 65, 22, 3, 1]
    """
    return pd.Series(np.repeat(np.arange(5), [109, 65, 22, 3, 1]), name="deaths")


def make_compound_poisson(
    n_samples: int = 1000,
    jumps: Any = None,
    *,
    rate: float | None = None,
    time_step: float = 1.0,
    drift: float = 0.0,
    sigma: float = 0.0,
    exposure: ArrayLike | None = None,
    random_state: Seed = None,
) -> Array:
    """Simulate totals of a Poisson number of jumps.

    Parameters
    ----------
    n_samples : int, default=1000
        The number of totals.
    jumps : LevyMeasure or scipy.stats distribution, default=None
        The law of one jump. By default every jump has size 1.
    rate : float, default=None
        Jumps per unit of time: by default a measure's total mass, and otherwise 1.
    time_step : float, default=1.0
        The time span of each total.
    drift : float, default=0.0
        Steady change per unit of time.
    sigma : float, default=0.0
        Standard deviation of the Brownian part over one unit of time.
    exposure : array-like of shape (n_samples,), default=None
        A time span for each total, in place of ``time_step``.
    random_state : int, SeedSequence, Generator or RandomState, default=None
        The seed.

    Returns
    -------
    ndarray of shape (n_samples,)
        The totals.

    Examples
    --------
    >>> from scipy import stats
    >>> from skdecompound.datasets import make_compound_poisson
    >>> totals = make_compound_poisson(10_000, stats.expon(), rate=2, random_state=0)
    >>> round(float(totals.mean()), 1)
    2.0
    """
    n_samples = parameters.whole_number("n_samples", n_samples)
    time_step = parameters.positive_number("time_step", time_step)
    drift = parameters.finite_number("drift", drift)
    sigma = parameters.non_negative_number("sigma", sigma)
    if rate is not None:
        rate = parameters.non_negative_number("rate", rate, ", or None")
    spans = as_exposure(exposure, n_samples)
    if spans is None:
        spans = np.full(n_samples, time_step)
    rng = parameters.random_generator(random_state)

    if jumps is None:
        jumps = LevyMeasure([1.0], [1.0])
    if isinstance(jumps, LevyMeasure):
        if rate and not jumps.total_mass:
            parameters.refuse("jumps", jumps, "a measure with mass, given a rate")
        factor = 1.0 if rate is None else rate / (jumps.total_mass or 1.0)
        totals = _sum_atoms(jumps.atoms, factor * jumps.masses, spans, rng)
    else:
        counts = rng.poisson((1.0 if rate is None else rate) * spans)
        totals = _sum_by_row(counts, _draw(jumps, counts.sum(), rng))
    if sigma:
        totals += sigma * np.sqrt(spans) * rng.standard_normal(n_samples)
    return totals + drift * spans


def _draw(law: Any, size: int, rng: np.random.Generator) -> Array:
    if hasattr(law, "rvs"):
        return law.rvs(size=size, random_state=rng)
    if hasattr(law, "sample") and hasattr(law, "icdf"):
        return law.sample(size, rng=rng)
    parameters.refuse("jumps", law, "a LevyMeasure or a scipy.stats distribution")


def _sum_by_row(counts: Array, sizes: Array) -> Array:
    rows = np.repeat(np.arange(len(counts)), counts)
    return np.bincount(rows, sizes, minlength=len(counts)).astype(float)


def _sum_atoms(
    atoms: Array, masses: Array, spans: Array, rng: np.random.Generator
) -> Array:
    """Count frequent sizes and draw rare ones, so that long spans cost no more."""
    frequent = masses * spans.mean() > 1
    totals = np.zeros(len(spans))
    for atom, mass in zip(atoms[frequent], masses[frequent], strict=True):
        totals += atom * rng.poisson(mass * spans)
    atoms, masses = atoms[~frequent], masses[~frequent]
    if rate := masses.sum():
        counts = rng.poisson(rate * spans)
        totals += _sum_by_row(counts, rng.choice(atoms, counts.sum(), p=masses / rate))
    return totals
