"""Doubts that the grid can hold the jumps: its reach, its spacing and its support.

A non-zero total is never binned to zero, so a jump smaller than one cell is moved out
to it. The share of such jumps is therefore an error in the jumps' distribution
function, and the pilot estimate, which needs no grid, tells that share.
"""

from collections.abc import Callable, Iterator

import numpy as np

from skdecompound._fitting.log_likelihood import LikelihoodLoss
from skdecompound._fitting.misfit import ExpectedFrequencies
from skdecompound._sample.pilot import outlier_threshold
from skdecompound._sample.sample import BinnedSample
from skdecompound._sample.table import Table, off_lattice
from skdecompound._utils.doubts import Doubt
from skdecompound.descent import DescentResult

NEGLIGIBLE = 0.02  # an error of a share, or a relative error, not worth a warning
_STANDARD_ERRORS = 3.5  # that a share must exceed: a one-sided test at about 0.02%
_ON_FIRST_CELL = 0.99  # cells; a size this large is the first atom's own
# The share of the jumps that a lattice may lose, however small the sample. On laws of
# one scale, an automatic grid loses less than 12%.
_MOST_LOST = 0.15
_MOST_ROUNDED_UP = 0.3  # of the non-zero totals, on a spacing that the user chose
# Between the largest totals without zeros. Even Cauchy's tail has it in 1 sample of 20.
_WILD_GAP = 20
_EXTRA_RATE = 0.01  # spread over the grid, so that every atom can occur


def doubts_about_grid(
    sample: BinnedSample,
    jumps: Table,
    result: DescentResult,
    expected: Callable[[], ExpectedFrequencies],
) -> list[Doubt]:
    """List the causes; ``jumps`` are the non-zero totals, less any drift."""
    return [
        *_huge_totals(sample, jumps),
        *(list(_beyond_one_lattice(sample)) or _grid_too_coarse(sample, jumps)),
        *_impossible(sample, result, expected),
    ]


def _huge_totals(sample: BinnedSample, jumps: Table) -> Iterator[Doubt]:
    """Speak up if totals were left out, or set aside as outliers."""
    layout = sample.layout
    if sample.n_far and not len(layout.far.values):
        yield Doubt(
            "left_out",
            f"{sample.n_far:.0f} total(s) beyond {layout.ceiling:.4g} were left out: "
            "jumps within the support or grid can't produce such outliers. Check "
            "them, or use support='auto'.",
            {"rows": sample.n_far, "beyond": layout.ceiling},
        )
        return
    ceiling, times = layout.pilot.ceiling, "a thousand"
    if layout.kind.has_all_sizes and sample.n_far:
        ceiling = min(ceiling, outlier_threshold(jumps.magnitudes(), _WILD_GAP))
        times = str(_WILD_GAP)
    if np.abs(layout.far.values).max(initial=0) > ceiling:
        outliers = jumps.where(np.abs(jumps.values) > ceiling)
        yield Doubt(
            "outliers",
            f"{outliers.n:.0f} total(s), up to {np.abs(outliers.values).max():.4g}, "
            f"are outliers, over {times} times the rest. Each was taken for one "
            "jump, and so counts in every mean. Check them for errors of entry or "
            "units, and remove codes for missing values.",
            {"rows": outliers.n, "beyond": ceiling},
        )


def _beyond_one_lattice(sample: BinnedSample) -> Iterator[Doubt]:
    """Speak up where the paper's methods lose what nested lattices would keep.

    That is so if the share of the jumps off either end of the lattice is well above
    the sampling error, or is large in itself.
    """
    layout, cell, pilot = sample.layout, sample.grid.cell, sample.layout.pilot
    if layout.kind.is_noisy or not (
        layout.request.has_one_lattice and layout.request.is_automatic
    ):
        return
    sizes, masses = pilot.measure

    # The sampling error of the jumps' distribution function.
    error = np.sqrt(np.expm1(pilot.rate) / sample.n) / pilot.rate
    tolerance = min(NEGLIGIBLE + _STANDARD_ERRORS * error, _MOST_LOST)
    inner = np.abs(sizes) < _ON_FIRST_CELL * cell
    too_small = max(masses[inner & (s * sizes > 0)].sum() for s in (-1, 1)) / pilot.rate
    if too_small > tolerance:
        cause = f"about {too_small:.0%} of the jumps are smaller than that"
    elif masses[np.abs(sizes) > layout.ceiling].sum() > tolerance * pilot.rate:
        cause = f"{sample.n_far:.0f} totals lie beyond it, each taken for one jump"
    else:
        return
    yield Doubt(
        "many_scales",
        f"One lattice of spacing {cell:.4g} can't hold jumps of so many scales: "
        f"{cause}. Use LikelihoodDecompounder, which nests lattices.",
    )


def _grid_too_coarse(sample: BinnedSample, jumps: Table) -> Iterator[Doubt]:
    """Speak up if totals on a lattice miss the grid's, or many are below its cell."""
    layout, grid = sample.layout, sample.grid
    if layout.kind.is_noisy:
        return
    if layout.kind.unit:
        multiples = layout.kind.on_unit(jumps.values) / grid.cell
        missed = off_lattice(multiples) & (
            np.abs(multiples) <= layout.ceiling / grid.cell
        )
        if missed.any() and not (grid.has_blocks and grid.cell < layout.kind.unit):
            yield Doubt(
                "off_the_spacing",
                f"{jumps.weights[missed].sum():.0f} total(s), such as "
                f"{jumps.values[missed][0]:.6g}, are not multiples of the grid's "
                f"spacing {grid.cell:.6g}, so its jumps can't produce them; they were "
                f"rounded. Use grid_spacing={layout.kind.unit:.6g} or 'auto'.",
            )
        return
    cells = jumps.values / grid.cell
    # Sums of exact amounts are not rounded, however small they are.
    is_exact = grid.exact.any() & (layout.sums.find(cells) >= 0)
    small = jumps.weights[(np.abs(cells) < 1 / 2) & ~is_exact].sum() / jumps.n
    if small > _MOST_ROUNDED_UP:
        yield Doubt(
            "coarse_spacing",
            f"The spacing {grid.cell:.4g} is too coarse: {small:.0%} of the non-zero "
            "totals are below half of it, and were rounded up. Lower grid_spacing.",
        )


def _impossible(
    sample: BinnedSample,
    result: DescentResult,
    expected: Callable[[], ExpectedFrequencies],
) -> Iterator[Doubt]:
    """Speak up if no jumps within the user's bounds could produce some totals."""
    masses, kind = result.masses, sample.layout.kind
    request, atoms = sample.layout.request, sample.grid.atoms
    if not (request.bounds_sizes or (request.min_jump and not kind.has_all_sizes)):
        return
    impossible = np.zeros(len(sample.weights), dtype=bool)
    if not result.converged or expected().rules_out_a_total():
        # A little mass everywhere tells what the grid rules out from what the fit does.
        likelihood = LikelihoodLoss(sample)
        generous = np.append(
            masses + _EXTRA_RATE / len(masses), likelihood.first_scalars
        )
        impossible = likelihood.impossible(generous)
    # A density always has a few totals below the sizes that a grid's first atom covers.
    stray = NEGLIGIBLE * (sample.n - sample.n_zeros) * kind.has_density
    if sample.weights[impossible].sum() > stray:
        example = (
            sample.outcomes.cells[impossible][0] * sample.grid.cell
            + sample.layout.origin
        )
        yield Doubt(
            "impossible_totals",
            f"{sample.weights[impossible].sum():.0f} total(s), such as {example:.4g}, "
            "are impossible or nearly so for jumps in the support, from "
            f"{atoms[0]:.4g} to {atoms[-1]:.4g}: the grid can't produce them. Widen "
            "support or grid, lower min_jump, or leave them at 'auto'.",
        )
