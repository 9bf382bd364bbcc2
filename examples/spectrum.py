"""
A charge spectrum
=================

Find how many photons a flash brings, and the charge of one, from the total charges.

Flashes without a photon leave a pedestal of noise, and the others a row of peaks. No
law is assumed for one photon's charge, so the fit also finds its tail of afterpulses.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

from skdecompound import LikelihoodDecompounder

# Two photons a flash, of 60 channels each. One in five brings a late pulse as well.
rng = np.random.default_rng(0)
flashes = np.repeat(np.arange(20_000), rng.poisson(2, 20_000))
late = rng.random(len(flashes)) < 0.2
photons = rng.normal(60, 11, len(flashes)) + late * rng.exponential(40, len(flashes))
charges = np.bincount(flashes, photons, 20_000) + rng.normal(200, 6, 20_000)

model = LikelihoodDecompounder(fit_drift=True, fit_sigma=True).fit(charges)
print(f"Pedestal at {model.drift_:.1f}, with a noise of {model.sigma_:.1f}")
print(f"{model.rate_:.2f} photons a flash")

# A run in the dark gives the pedestal, and then only the photons are left to fit.
known = LikelihoodDecompounder(drift=200, sigma=6).fit(charges)
print(f"{known.rate_:.2f} photons a flash, on the known pedestal")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
edges = np.arange(170, 650, 3)
left.hist(charges, edges, color="lightgrey", label="Flashes")
expected = len(charges) * np.diff(model.increment_distribution().cdf(edges))
left.plot(edges[:-1] + 1.5, expected, label="Fitted law")
left.set(title="Spectrum", xlabel="Charge of a flash (channels)", ylabel="Flashes")

sizes = np.linspace(20, 180, 200)
truth = 0.8 * stats.norm.pdf(sizes, 60, 11)
truth += 0.2 * stats.exponnorm.pdf(sizes, 40 / 11, 60, 11)
# Detail that is finer than the noise can't be told, so a kernel smooths it away.
density = model.smoothed_density(sizes, bandwidth=model.sigma_ / 2)
right.plot(sizes, density, label="Estimate")
right.plot(sizes, truth, "k--", lw=1, label="Truth")
right.set(title="One photon", xlabel="Charge (channels)", ylabel="Density")
for axes in left, right:
    axes.legend(frameon=False)
figure.savefig("spectrum.png", dpi=120)
