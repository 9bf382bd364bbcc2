"""Reasons not to trust a fit, each as a message with its cause and its remedy."""

from collections.abc import Callable, Iterator
from functools import cache, partial

import numpy as np
from scipy import special

from skdecompound._binning.lattice import off_lattice
from skdecompound._binning.repeats import misrounded_sums
from skdecompound._binning.sample import BinnedSample
from skdecompound._binning.table import Table, Totals
from skdecompound._fitting.estimate import point_of
from skdecompound._fitting.misfit import ExpectedFrequencies
from skdecompound._losses._likelihood import LikelihoodLoss
from skdecompound.descent import DescentResult


def doubts_about_fit(
    totals: Totals, sample: BinnedSample, result: DescentResult, k: int | None
) -> list[str]:
    """List the causes found; ``k`` is where a final CoF fit cut its series."""
    table = totals.table(sample.layout.origin)
    jumps = table.where(np.abs(table.values) > sample.layout.pilot.zero_below)
    if totals.n < 10 or 0 < jumps.n < 5:
        return [
            f"Too little data: {totals.n:.0f} row(s) with {jumps.n:.0f} non-zero "
            "total(s) are too few samples to tell the jumps. Use more periods."
        ]
    if not jumps.n:
        return []
    rate = float(result.masses.sum())
    expected = cache(partial(ExpectedFrequencies.of, sample, point_of(result)))
    doubts = [
        *(
            list(_noise_around_zero(sample, table))
            or _too_many_jumps(sample, table, rate)
        ),
        *_series_too_short(max(rate, sample.pilot_rate), k, sample.n),
        *_huge_totals(sample, jumps),
        *(list(_beyond_one_lattice(sample)) or _grid_too_coarse(sample, jumps)),
        *_repeats_off_the_grid(sample, jumps),
        *_support_too_narrow(sample, result, expected),
    ]
    if doubts or not result.converged:
        return doubts
    return list(_poor_fit(expected())) or list(_zeros_missed(expected()))


def _noise_around_zero(sample: BinnedSample, table: Table) -> Iterator[str]:
    """Speak up if zero is just one more value amid totals of both signs."""
    zero = np.abs(table.values).argmin()
    if sample.layout.kind.is_noisy or not (
        sample.n_zeros and 2 <= zero < len(table.values) - 2
    ):
        return
    beside = table.weights[zero + np.array([-2, -1, 1, 2])]
    if beside.mean() > 0.75 * sample.n_zeros and beside.min() > 0.3 * sample.n_zeros:
        yield (
            f"The {sample.n_zeros:.0f} zero(s) do not stand out from the totals on "
            "either side, so the rate is unknown. If periods without a jump show noise "
            "around zero, use fit_sigma=True, and fit_drift=True if it is off centre; "
            "CoFEstimator has neither. Too many jumps a step look the same: then use "
            "shorter periods."
        )


def _too_many_jumps(sample: BinnedSample, table: Table, rate: float) -> Iterator[str]:
    layout = sample.layout
    remedy = (
        "With so many jumps in a step, their sizes can't be told from the totals. "
        "Use shorter periods"
    )
    if not layout.kind.is_noisy and sample.n_zeros < max(1, sample.n / 1000):
        common = table.weights.argmax()
        if not layout.request.fit_drift and table.weights[common] >= max(
            3, table.n / 4
        ):
            yield (
                f"The totals have almost no zeros, but {table.values[common]:.4g} "
                f"makes up {table.weights[common] / table.n:.0%} of them. If they "
                "were centred or shifted, their zeros have moved: use "
                "StandardScaler(with_mean=False) or MaxAbsScaler, or fit_drift=True. "
                "If empty periods were dropped, put them back as zeros."
            )
            return
    if not (layout.kind.is_noisy or sample.n_zeros):
        yield (
            f"The totals have no zeros, so the rate of jumps is unknown. {remedy}, and "
            "keep empty periods as zeros. If the totals were centred (StandardScaler) "
            "or cumulated, undo that; if they drift or diffuse, use fit_drift=True "
            "and fit_sigma=True."
        )
        return
    quiet = float(sample.weights @ np.exp(-rate * sample.spans[sample.classes]))
    if layout.kind.is_noisy:
        too_many = quiet < 0.05 * sample.n
    else:
        quiet = min(quiet, sample.n_zeros)
        needed = max(min(15, sample.n / 12), sample.n / 1000)
        if sample.grid.is_signed and layout.kind.is_discrete:
            # Zeros also come from jumps that cancel, so only the transform shows the
            # rate, and it must stand clear of its noise.
            needed = max(needed, min(2 * np.sqrt(sample.n), sample.n / 5))
        too_many = quiet < needed
    if too_many:
        yield (
            f"Too many jumps a step: only about {quiet:.0f} of {sample.n:.0f} periods "
            f"are zeros without any jump. {remedy}, and keep empty periods as zeros."
            + (
                ""
                if layout.kind.is_noisy
                else " If those show noise, use fit_sigma=True."
            )
        )


def _series_too_short(rate: float, k: int | None, n: float) -> Iterator[str]:
    if k is None or not rate:
        return
    beyond = special.pdtrc(k, rate) / -np.expm1(-rate)
    # The bias matters once it stands out from the sampling error of the rate.
    error = np.sqrt((np.expm1(min(rate, 20)) - min(rate, 20)) / n) / rate
    if beyond > np.clip(1.5 * error, 0.008, 0.05):
        yield (
            f"k={k} is too small for a rate of about {rate:.2g} jumps a step: "
            f"{beyond:.0%} of the periods with a jump have more than {k}, so the "
            "truncated series is biased. Raise k, or use k=None for the whole series."
        )


def _huge_totals(sample: BinnedSample, jumps: Table) -> Iterator[str]:
    layout = sample.layout
    if not sample.n_far:
        return
    if not len(layout.far.values):
        yield (
            f"{sample.n_far:.0f} total(s) beyond {layout.ceiling:.4g} were left out: "
            "jumps within the support or grid can't produce such outliers. Check "
            "them, or use support='auto'."
        )
    elif np.abs(layout.far.values).max() > layout.pilot.ceiling:
        outliers = jumps.where(np.abs(jumps.values) > layout.pilot.ceiling)
        yield (
            f"{outliers.n:.0f} total(s), up to {np.abs(outliers.values).max():.4g}, "
            "are outliers, over a thousand times the rest. Each was taken for one "
            "jump, and the rest fitted without them. Check them for errors of entry "
            "or units, and remove codes for missing values."
        )


def _beyond_one_lattice(sample: BinnedSample) -> Iterator[str]:
    """Speak up where the paper's methods lose what nested lattices would keep."""
    layout, grid, pilot = sample.layout, sample.grid, sample.layout.pilot
    if layout.request.nested or layout.kind.is_noisy or not layout.request.is_automatic:
        return
    sizes, masses = pilot.measure
    # The sampling error of the jumps' distribution function, as zeros tell the rate.
    error = np.sqrt(np.expm1(min(pilot.rate, 20)) / sample.n) / pilot.rate
    tolerance = (0.02 + 3.5 * error) * pilot.rate
    inner = np.abs(sizes) < 0.99 * grid.cell
    lost = max(masses[inner & (sizes > 0)].sum(), masses[inner & (sizes < 0)].sum())
    cause = None
    if lost > tolerance:
        cause = f"about {lost / pilot.rate:.0%} of the jumps are smaller than that"
    elif masses[np.abs(sizes) > layout.ceiling].sum() > tolerance:
        cause = f"{sample.n_far:.0f} totals lie beyond it, each taken for one jump"
    if cause:
        yield (
            f"One lattice of spacing {grid.cell:.4g} can't hold jumps of so many "
            f"scales: {cause}. Use LikelihoodDecompounder, which nests lattices."
        )


def _grid_too_coarse(sample: BinnedSample, jumps: Table) -> Iterator[str]:
    layout, grid = sample.layout, sample.grid
    if layout.kind.is_noisy:
        return
    if layout.kind.unit:
        multiples = layout.kind.on_unit(jumps.values) / grid.cell
        missed = off_lattice(multiples) & (
            np.abs(multiples) <= layout.ceiling / grid.cell
        )
        if missed.any() and not (grid.has_blocks and grid.cell < layout.kind.unit):
            yield (
                f"{jumps.weights[missed].sum():.0f} total(s), such as "
                f"{jumps.values[missed][0]:.6g}, are not multiples of the grid's "
                f"spacing {grid.cell:.6g}, so its jumps can't produce them; they were "
                f"rounded. Use grid_spacing={layout.kind.unit:.6g} or 'auto'."
            )
        return
    small = jumps.weights[np.abs(jumps.values) < grid.cell / 2].sum() / jumps.n
    if small > 0.3:
        yield (
            f"The spacing {grid.cell:.4g} is too coarse: {small:.0%} of the non-zero "
            "totals are below half of it, and were rounded up. Lower grid_spacing."
        )


def _repeats_off_the_grid(sample: BinnedSample, jumps: Table) -> Iterator[str]:
    layout, grid = sample.layout, sample.grid
    if not layout.kind.amounts.n or grid.exact.any():
        return
    if layout.kind.unit or layout.request.atoms is not None:
        return
    missed = misrounded_sums(jumps, grid.cell)
    if missed.n > max(3, 0.03 * jumps.n):
        yield (
            "The jumps seem to have a few exact sizes that are not multiples of the "
            f"spacing {grid.cell:.6g}, so the grid can't produce their sums, such as "
            f"{missed.values[missed.weights.argmax()]:.6g}, and the rate may be too "
            "low. Use LikelihoodDecompounder with its default grid, or pass the sizes "
            "as grid."
        )


def _support_too_narrow(
    sample: BinnedSample,
    result: DescentResult,
    expected: Callable[[], ExpectedFrequencies],
) -> Iterator[str]:
    masses, kind = result.masses, sample.layout.kind
    request, atoms = sample.layout.request, sample.grid.atoms
    if not (request.bounds_sizes or request.min_jump):
        return
    impossible = np.zeros(len(sample.weights), dtype=bool)
    if not result.converged or expected().rules_out_a_total():
        # A little mass everywhere tells what the grid rules out from what the fit does.
        likelihood = LikelihoodLoss(sample)
        generous = np.append(masses + 0.01 / len(masses), likelihood.first_scalars)
        impossible = likelihood.impossible(generous)
    remedy = "Widen support or grid, lower min_jump, or leave them at 'auto'."
    # A density always has a few totals below the sizes that a grid's first atom covers.
    stray = 0.02 * (sample.n - sample.n_zeros) * kind.has_density
    if sample.weights[impossible].sum() > stray:
        example = (
            sample.outcomes.cells[impossible][0] * sample.grid.cell
            + sample.layout.origin
        )
        yield (
            f"{sample.weights[impossible].sum():.0f} total(s), such as {example:.4g}, "
            "are impossible or nearly so for jumps in the support, from "
            f"{atoms[0]:.4g} to {atoms[-1]:.4g}: the grid can't produce them. {remedy}"
        )
    elif kind.has_density and not kind.amounts.n and len(masses) > 3:
        eighths = np.histogram(atoms, 8, weights=masses)[0]
        for end, inner in ((0, slice(1, 4)), (-1, slice(-4, -1))):
            outward = (atoms[end] > 0) == bool(end)
            piled = eighths[end] > max(0.1 * masses.sum(), 1.5 * eighths[inner].sum())
            stops = any(
                np.abs(sample.outcomes.cells * sample.grid.cell) > 2 * abs(atoms[end])
            )
            if outward and piled and stops:
                yield (
                    f"Mass piles up at {atoms[end]:.4g}, the end of the support: the "
                    f"totals come from larger jumps than it allows. {remedy}"
                )


def _poor_fit(expected: ExpectedFrequencies) -> Iterator[str]:
    distance = expected.kolmogorov_distance()
    if distance > 0.025 + 1.3 / np.sqrt(expected.sample.n):
        yield (
            f"The fit is poor: its distribution function misses the totals' by "
            f"{distance:.2f}. Either support, grid_spacing or k keeps it from "
            "producing them, or the totals are not compound Poisson (shifted, "
            "cumulated or dependent). Try the defaults, then goodness_of_fit."
        )


def _zeros_missed(fit: ExpectedFrequencies) -> Iterator[str]:
    sample = fit.sample
    if sample.layout.kind.is_noisy:
        return
    expected = max(sample.n * float(fit.shares[fit.outcomes.cells == 0].sum()), 0.5)
    miss = abs(np.log(expected / sample.n_zeros))
    error = np.sqrt(max(1 / max(expected, sample.n_zeros) - 1 / sample.n, 1e-12))
    if miss > max(4 * error, 0.1 * sample.pilot_rate):
        yield (
            f"The fit expects {expected:.0f} zeros, but the totals have "
            f"{sample.n_zeros:.0f}, so its rate is doubtful. Small jumps may be lost "
            "beside large ones: use LikelihoodDecompounder with its default grid. "
            "Otherwise the totals may not be compound Poisson: try goodness_of_fit."
        )
