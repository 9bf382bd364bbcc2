"""Two classical decompounders, written from their formulas as baselines."""

import numpy as np

from skdecompound import LevyMeasure


def panjer_inversion(totals):
    """Solve Panjer's recursion for the masses, truncated as Buchmann and Grubel do.

    The recursion is k q[k] = sum over j of j mass[j] q[k - j]. Each mass is kept
    between zero and what remains of the rate, -log q[0].
    """
    shares = np.bincount(np.rint(totals).astype(int)) / len(totals)
    sizes, masses = np.arange(len(shares)), np.zeros(len(shares))
    remaining = -np.log(shares[0])
    for k in sizes[1:]:
        explained = (sizes[1:k] * masses[1:k]) @ shares[k - 1 : 0 : -1] / k
        masses[k] = np.clip((shares[k] - explained) / shares[0], 0, remaining)
        remaining = max(remaining - masses[k], 0)
    return LevyMeasure(sizes, masses)


def spectral_densities(totals, x, bandwidth):
    """Return the spectral estimate: plain, and reflected where the jumps begin.

    Totals of one sign allow reflection at zero, and at the least total.
    """
    plain = _spectral_density(totals, x, bandwidth)
    if totals.min() < 0:
        return [plain] * 3
    return [plain] + [
        (plain + _spectral_density(totals, 2 * edge - x, bandwidth)) * (x > edge)
        for edge in (0, totals[totals > 0].min())
    ]


def _spectral_density(totals, x, bandwidth):
    """Invert the log of the smoothed transform, after van Es, Gugushvili and Spreij.

    The kernel's transform is (1 - t^2)^3. The result is clipped at zero.
    """
    rate = -np.log(np.mean(totals == 0))
    t = (np.arange(400) + 0.5) / 400 / bandwidth
    transform = np.exp(1j * np.outer(t, totals[totals != 0])).mean(axis=1)
    inner = 1 + np.expm1(rate) * transform * (1 - (bandwidth * t) ** 2) ** 3
    # The continuous branch of the logarithm that vanishes at high frequencies.
    logarithm = np.log(np.abs(inner)) + 1j * np.unwrap(np.angle(inner)[::-1])[::-1]
    integral = (np.exp(-1j * np.outer(x, t)) @ logarithm).real * (t[1] - t[0])
    return (integral / (np.pi * rate)).clip(0)
