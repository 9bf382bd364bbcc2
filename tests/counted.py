"""Samples whose numbers of jumps are known."""

import numpy as np
from scipy import stats

from skdecompound import LikelihoodDecompounder

LOG_NORMAL = stats.lognorm(1)
INTEGERS = stats.rv_discrete(values=([1, 2, 5], [0.5, 0.3, 0.2]))
SIGNED = stats.rv_discrete(values=([-1, 1, 2], [0.4, 0.4, 0.2]))
CENTS = stats.rv_discrete(values=([499, 1250, 1999, 4730], [0.4, 0.3, 0.2, 0.1]))


def draw(law, means, n=2000, dispersion=0, nil=0, known=1, sizes=1.0, seed=0):
    """Return totals and counts."""
    rng = np.random.default_rng(seed)
    if dispersion:
        means = means * rng.gamma(1 / dispersion, dispersion, n)
    counts = rng.poisson(means, n)
    rows = np.arange(n).repeat(counts)
    jumps = law.rvs(size=len(rows), random_state=rng) * np.broadcast_to(sizes, n)[rows]
    if hasattr(law, "pmf"):
        jumps = np.ceil(jumps)
    totals = np.bincount(rows, jumps * (rng.random(len(rows)) >= nil), n)
    return totals, np.where(rng.random(n) < known, counts, np.nan)


def fit(totals, counts, **arguments):
    return LikelihoodDecompounder().fit(totals, n_jumps=counts, **arguments)


def cdf_error(model, law):
    sizes = law.ppf(np.linspace(0.025, 0.975, 39))
    return np.abs(model.levy_measure_.cdf(sizes) - law.cdf(sizes)).max()
