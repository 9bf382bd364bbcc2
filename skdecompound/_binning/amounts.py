"""Find the exact amounts among the jumps: prices, caps and round numbers.

A total that recurs is either such an amount, or a sum of several.
"""

import numpy as np
from scipy import special
from scipy.optimize import nnls

from skdecompound._binning.sums import MAX_AMOUNTS, SAME_AMOUNT, Sums, find
from skdecompound._binning.table import Table
from skdecompound._typing import Array

NO_AMOUNTS = Table(np.empty(0), np.empty(0))
_NEIGHBOURS = 8
_MAX_SPIKES = 160
_FEW = 12


def spikes(totals: Table, resolution: float, rounding: float) -> Table:
    """Return the totals that recur too often for a density, the commonest first."""
    values, weights = totals
    if weights.max() < 2:
        return NO_AMOUNTS
    often = np.flatnonzero(weights >= 2)
    if len(values) > _FEW or totals.n < 3 * len(values):
        low = (often - _NEIGHBOURS).clip(0)
        high = (often + _NEIGHBOURS).clip(0, len(values) - 1)
        cumulative = np.append(0.0, weights.cumsum())
        others = cumulative[high + 1] - cumulative[low] - weights[often]
        step = np.maximum(
            resolution, max(rounding, SAME_AMOUNT) * np.abs(values[often])
        )
        chance = others / np.maximum((values[high] - values[low]) / step, 1.0) + 1e-12
        level = 1e-3 / len(values)
        if _sums_recur(totals, resolution):
            level = max(level, 0.05 * (np.median(chance) < 0.2))
        else:  # weights and resampling repeat all values alike
            ordinary = np.sort(weights)[: 1 + int(0.9 * len(weights))]
            chance = np.maximum(chance, max(ordinary.mean() - 1, 0.02))
        often, chance = (v[weights[often] > 1.5 * chance] for v in (often, chance))
        surprise = special.pdtrc(weights[often] - 1, chance) / -np.expm1(-chance)
        often = often[surprise < level]
    return totals.where(often[np.argsort(-weights[often], kind="stable")[:_MAX_SPIKES]])


def _count(totals: Table, sizes: Array, resolution: float) -> Array:
    slack = SAME_AMOUNT * np.maximum(np.abs(sizes), np.abs(totals.values).min())
    position = find(totals.values, sizes, np.minimum(slack, resolution / 2 or np.inf))
    return totals.weights[position] * (position >= 0)


def _sums_recur(totals: Table, resolution: float) -> bool:
    """Say whether sums of the commonest totals occur more than other values do."""
    common = totals.values[np.argsort(-totals.weights, kind="stable")[:_FEW]]
    sums = np.add.outer(common, common).ravel()
    beside = sums + np.sign(sums) * (37 * resolution or 1e-3 * np.abs(sums))
    seen, by_chance = (
        np.mean(_count(totals, s, resolution) > 0) for s in (sums, beside)
    )
    return bool(seen > by_chance + 0.15)


def amounts_among(
    totals: Table, repeated: Table, n_zeros: float, resolution: float
) -> Table:
    """Return the amounts with rough masses, by solving Panjer's identity.

    That is ``x q(x) = sum of a mass(a) q(x - a)``, which is linear in the masses.
    """
    x, counts = repeated
    if not len(x):
        return NO_AMOUNTS
    n_zeros, scale = max(n_zeros, 1.0), np.abs(x).min()
    before = _count(totals, x[:, None] - x, resolution) + n_zeros * np.eye(len(x))
    spread = before @ ((x / scale) ** 2 * np.minimum(counts / n_zeros, 0.5) ** 2)
    errors = np.sqrt((x / scale) ** 2 * counts + spread)
    design = before * (x / scale) / errors[:, None]
    masses = nnls(design, x / scale * counts / errors, maxiter=30 * len(x))[0]
    alone = masses * n_zeros
    evidence = alone / np.sqrt(counts)
    kept = np.argsort(-evidence, kind="stable")[: MAX_AMOUNTS - 16]
    kept = kept[(evidence[kept] > 1.5) | (alone[kept] > counts[kept] / 2)]
    return Table.of(x[kept], masses[kept])


def completed(
    totals: Table, amounts: Table, n_zeros: float, resolution: float, longest: float
) -> tuple[Table, bool]:
    """Add amounts too rare to recur alone; say if all totals are then their sums."""
    found = amounts
    while len(found.values):
        sums = Sums.of(found.values, longest * found.weights, resolution)
        left = totals.values[sums.find(totals.values) < 0]
        if not len(left):
            return found, True
        left = left[np.argsort(np.abs(left))]
        if len(found.values) >= MAX_AMOUNTS:
            break
        # The least total left over is a new amount, alone or with a known one.
        known = np.append(0.0, found.values[np.argsort(-found.weights)[:_FEW]])
        options = (left[:4] - known[:, None]).ravel()
        options = options[
            (options * totals.values[0] > 0) | (options * totals.values[-1] > 0)
        ]
        gains = (sums.find(left[:48] - options[:, None]) >= 0).sum(axis=1)
        by_chance = np.median(gains)
        if gains.max() >= 2 * by_chance + 2:
            amounts = found = _with(found, options[gains.argmax()], n_zeros)
        elif len(left) <= min(_FEW, len(totals.values) / 4):
            found = _with(found, left[0], n_zeros)
        else:
            break
    return amounts, False


def _with(amounts: Table, size: float, n_zeros: float) -> Table:
    mass = min(2 / max(n_zeros, 1.0), amounts.weights.max())
    return Table.of(np.append(amounts.values, size), np.append(amounts.weights, mass))
