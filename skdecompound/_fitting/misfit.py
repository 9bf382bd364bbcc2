"""How far a fitted law is from the sample it was fitted to."""

import numpy as np

from skdecompound._losses._likelihood import LikelihoodLoss
from skdecompound._typing import Array


def _pooled(likelihood: LikelihoodLoss, point: Array) -> tuple[Array, Array]:
    sample = likelihood.sample
    low, laws = likelihood.cell_laws(point)
    fitted = np.bincount(sample.classes, likelihood.shares, len(laws)) @ laws
    observed = np.bincount(sample.cells - low, likelihood.shares, len(fitted))
    if sample.layout.discrete and sample.grid.cell < sample.grid.spacing:
        # Exact sizes are blurred over a few cells: compare whole peaks.
        valleys = (fitted <= np.roll(fitted, 1)) & (fitted <= np.roll(fitted, -1))
        valleys &= fitted < 0.01 / sample.n
        starts = np.union1d(0, np.flatnonzero(valleys))
        return np.add.reduceat(fitted, starts), np.add.reduceat(observed, starts)
    return fitted, observed


def kolmogorov_distance(likelihood: LikelihoodLoss, point: Array) -> float:
    fitted, observed = _pooled(likelihood, point)
    return float(np.abs((fitted - observed).cumsum()).max())


def anderson_darling(likelihood: LikelihoodLoss, point: Array) -> float:
    """Return the statistic, with the tails' weight capped at one row's worth."""
    fitted, observed = _pooled(likelihood, point)
    n, cdf = likelihood.sample.n, fitted.cumsum().clip(0, 1)
    gaps = (fitted - observed).cumsum()
    widths = (fitted + np.roll(fitted, -1)) / 2
    return float(n * np.sum(widths * gaps**2 / (cdf * (1 - cdf) + 1 / n)))
