"""What kind of totals these are. It is decided once, here."""

from dataclasses import dataclass

import numpy as np

from skdecompound._binning.amounts import NO_AMOUNTS, amounts_among, completed, spikes
from skdecompound._binning.lattice import lattice_unit, recording_unit
from skdecompound._binning.pilot import PilotEstimate
from skdecompound._binning.sums import SAME_AMOUNT, Sums
from skdecompound._binning.table import Table, Totals

_LEAST_VALUES_FOR_HEAPS = 32


@dataclass(frozen=True, eq=False)
class Kind:
    unit: float = 0.0  # of the totals' lattice, if it can carry an atom at each point
    resolution: float = 0.0  # a finer unit that they are recorded in, such as cents
    amounts: Table = NO_AMOUNTS  # exact sizes that recur, with their rough masses
    noise: float = 0.0  # a first estimate of a step's Brownian deviation


class Discrete(Kind):
    """Every total has a probability of its own."""


class OnLattice(Discrete):
    """Small multiples of a unit; the amounts are those that they heap on."""


class FewAmounts(Discrete):
    """Sums of a few exact amounts, as from a price list."""


class Continuous(Kind):
    """Zero and the sums of any exact amounts, amid a density."""


class Noisy(Kind):
    """Blurred by a Brownian part, so that not even zero is exact."""


KINDS = {kind.__name__: kind for kind in (OnLattice, FewAmounts, Continuous, Noisy)}


def classify(totals: Totals, pilot: PilotEstimate, noise: float) -> Kind:
    if noise:
        whole = totals.table()
        recorded = whole.where(whole.values != 0).magnitudes()
        return Noisy(unit=lattice_unit(recorded, 0.0), noise=noise)
    table = pilot.totals
    unit = lattice_unit(pilot.sizes, totals.slack)
    if table.weights.max() < 2 or (
        unit and len(table.values) < _LEAST_VALUES_FOR_HEAPS
    ):
        return OnLattice(unit=unit) if unit else Continuous()
    resolution = unit or (
        0.0 if totals.rounding else recording_unit(pilot.sizes.values)
    )
    repeated = spikes(table, resolution, totals.rounding)
    if resolution:
        multiples = np.rint(repeated.values / resolution) * resolution
        # Only float32's error is mended: 19.99 stays as it was typed.
        mended = np.abs(multiples / repeated.values - 1)
        is_off = (mended > 1e-10) & (mended < SAME_AMOUNT)
        repeated = Table(np.where(is_off, multiples, repeated.values), repeated.weights)
    amounts = amounts_among(table, repeated, pilot.n_zeros, resolution)
    if unit:
        return OnLattice(unit=unit, amounts=amounts)
    amounts, is_all = completed(
        table, amounts, pilot.n_zeros, resolution, pilot.longest
    )
    if is_all:
        return FewAmounts(resolution=resolution, amounts=amounts)
    return Continuous(
        resolution=resolution, amounts=_that_matter(amounts, pilot, resolution)
    )


def _that_matter(amounts: Table, pilot: PilotEstimate, resolution: float) -> Table:
    """Leave to the density a heap that is lost in sampling error, unless it is a cap.

    Such heaps are mostly ties from rounding, whose sums would be met by chance.
    """
    sizes, masses = pilot.measure
    beyond = (sizes / amounts.values[:, None] > 1.02) @ masses
    is_cap = beyond < 2 * np.exp(pilot.rate) * amounts.weights
    is_cap &= (beyond < pilot.rate / 10) & (amounts.weights * pilot.n_zeros > 2.5)
    least = min(pilot.cdf_error / 2, 0.03) * pilot.rate
    kept = (amounts.weights > least) | is_cap
    # A heap on a sum of kept amounts would be taken for several jumps.
    while kept.any():
        sums = Sums.of(amounts.values[kept], amounts.weights[kept], resolution)
        if not (more := (sums.find(amounts.values) >= 0) & ~kept).any():
            break
        kept |= more
    return amounts.where(kept)
