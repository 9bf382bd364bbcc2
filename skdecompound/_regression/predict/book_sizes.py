"""Lay the jumps of rows with many size factors on atoms that they have in common.

Size factors are merged on rungs 1% apart. A `Resizing` is a sparse array M of the shape
(n_rungs, n_sources, n_atoms). The *sources* are the sizes of a jump before a factor is
applied. With a measure nu for one jump on them, a class that expects ``counts[k]``
jumps at rung k has the masses

    sum_k counts[k] * nu @ M[k].

Jumps that scale are multiplied. Rounded ones have their own fitted law at each rung; a
forecast's sources are matched to it by rank, so a draw changes the masses of its sizes.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from skdecompound._engine.mixture import Mixture
from skdecompound._law.fitted import FittedLaw
from skdecompound._regression.jumps.base import JumpLaw
from skdecompound._tails.posterior import SIGNS, MeasurePosterior
from skdecompound._utils.groups import group_codes
from skdecompound._utils.typing import TINY, Array

_RUNGS = 100  # to each factor of e in size, as a law's totals are 1% apart


class Resizing(NamedTuple):
    """The entries of M; all but ``atoms`` have the shape (n_entries,)."""

    atoms: Array
    rungs: Array
    sources: Array
    targets: Array
    shares: Array

    def by_source(self, counts: Array) -> tuple[Array, Array]:
        """Return the number and the sum of the jumps that are not zero, at nu = 1.

        ``counts`` is (n_rungs,), and the results are (n_sources,).
        """
        sizes = self.atoms[self.targets]
        jumps = self.shares * counts[self.rungs] * (sizes != 0)
        return np.bincount(self.sources, jumps), np.bincount(
            self.sources, jumps * sizes
        )

    def measures(self, draws: Array, counts: sparse.csr_array) -> tuple[Array, Array]:
        """Return the distinct atoms but zero, and masses (n_draws, n_classes, n_atoms).

        ``draws`` (n_draws, n_sources) holds nu, and ``counts`` is (n_classes, n_rungs).
        """
        atoms, targets = np.unique(self.atoms, return_inverse=True)
        shape = counts.shape[1], len(atoms)
        places = np.ravel_multi_index((self.rungs, targets[self.targets]), shape)
        masses = np.empty((len(draws), counts.shape[0], np.count_nonzero(atoms)))
        for own, draw in zip(masses, draws, strict=True):
            by_rung = np.bincount(
                places, self.shares * draw[self.sources], np.prod(shape)
            )
            own[:] = counts @ by_rung.reshape(shape)[:, atoms != 0]
        return atoms[atoms != 0], masses


class Sizes(NamedTuple):
    """The rungs: `JumpLaw.split`'s two parts, and their expected jumps; (n_rungs,)."""

    inner: Array
    factors: Array
    counts: Array

    @classmethod
    def of(cls, inner: Array, factors: Array, counts: Array) -> tuple["Sizes", Array]:
        """Merge like sizes; also return the rung of each, in the shape given."""
        if not inner.any():
            merged, totals, rungs = _on_rungs(factors.ravel(), counts.ravel())
            return cls(0 * merged, merged, totals), rungs.reshape(counts.shape)
        # The factors are then entities' units, which stay exact.
        merged, _, rungs = _on_rungs(np.exp(inner).ravel(), counts.ravel())
        inner, factors = np.log(merged)[rungs], factors.ravel()
        rungs, first = group_codes(factors, inner)
        totals = np.bincount(rungs, counts.ravel())
        return cls(inner[first], factors[first], totals), rungs.reshape(counts.shape)

    @property
    def has_own_laws(self) -> bool:
        """Whether each rung has a jump law of its own, not a multiple of one law."""
        return bool(self.inner.any())

    def typical(self, jumps: JumpLaw) -> tuple[FittedLaw, float]:
        """Return the law at the mean size, and the factor on its jumps."""
        inner, factor = np.average([np.exp(self.inner), self.factors], 1, self.counts)
        return jumps.at(np.log(inner) * self.has_own_laws)[0], factor

    def resizing(
        self, jumps: JumpLaw, jump: Mixture, evidence: MeasurePosterior | None
    ) -> Resizing:
        if self.has_own_laws:
            return _by_rank(jumps, jump, self, evidence)
        return _scaled(jump, self.factors, self.counts + TINY)


def _on_rungs(sizes: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Return the rungs' mean sizes and their weights, and the rung of each size."""
    rungs, first = group_codes(np.rint(_RUNGS * np.log(np.abs(sizes))), sizes > 0)
    totals = np.bincount(rungs, weights)
    offsets = np.bincount(rungs, weights * (sizes - sizes[first][rungs]))
    return sizes[first] + offsets / np.maximum(totals, TINY), totals, rungs


def _scaled(jump: Mixture, factors: Array, counts: Array) -> Resizing:
    """Multiply the sources; ``counts`` at each factor weigh the sizes that merge."""
    atoms = np.outer(factors, jump.atoms).ravel()
    rungs, sources = np.divmod(entries := np.arange(len(atoms)), len(jump.atoms))
    if len(factors) > 1:
        weights = np.outer(counts, jump.shares @ jump.draws).ravel()
        atoms, _, entries = _on_rungs(atoms, weights)
    return Resizing(atoms, rungs, sources, entries, np.ones(len(entries)))


def _by_rank(
    jumps: JumpLaw, jump: Mixture, on: Sizes, evidence: MeasurePosterior | None
) -> Resizing:
    """Give each source the fitted sizes of its ranks.

    In a tail of the evidence, the excess over the threshold is scaled instead, to start
    at the least size of those ranks and to have their mean.
    """
    order = np.argsort(jump.atoms)
    masses = jump.shares @ jump.draws
    ranks, parts = masses[order].cumsum() / masses.sum(), []
    excesses = _relative_excesses(jump.atoms, evidence) if evidence else []
    for inner in np.unique(on.inner):
        measure = jumps.at(inner)[0].measure()
        own = measure.masses.cumsum() / measure.total_mass
        ends = np.union1d(ranks[:-1], own[:-1]).clip(max=1)
        starts, widths = np.append(0, ends), np.diff(ends, prepend=0, append=1)
        sources = order[ranks[:-1].searchsorted(starts, "right")]
        sizes = measure.atoms[own[:-1].searchsorted(starts, "right")] / jumps.lattice
        shares = widths / np.maximum(masses[sources], TINY)
        for sign, members, relative in excesses:
            if (inside := np.isin(sources, members) & (widths > 0)).any():
                least = np.abs(sizes[inside]).min()
                mean = np.average(np.abs(sizes[inside]), weights=widths[inside])
                sources = np.append(sources[~inside], members)
                far = sign * (least + max(mean - least, 0) * relative)
                sizes = np.append(sizes[~inside], far)
                shares = np.append(shares[~inside], np.ones(len(far)) / masses.sum())
                widths = np.append(widths[~inside], np.zeros(len(far)))
        parts += [
            (np.full(len(sizes), rung), sources, on.factors[rung] * sizes, shares)
            for rung in np.flatnonzero(on.inner == inner)
        ]
    rungs, sources, sizes, shares = map(np.concatenate, zip(*parts, strict=True))

    # Each size is shared between the whole numbers on either side, keeping its mean.
    top = np.log(np.abs(sizes).max()) + 2 / _RUNGS
    whole = np.unique(np.rint(np.exp(np.arange(0, top + 1, 1 / _RUNGS))))
    whole = np.union1d(whole, on.factors)  # so that one box stays one box
    whole = np.append(-whole[::-1], whole)
    lower, upper = np.divmod(np.interp(sizes, whole, np.arange(len(whole))), 1)
    targets = (lower.astype(int)[:, None] + [0, 1]).ravel()
    shares = np.column_stack([shares * (1 - upper), shares * upper]).ravel()
    used, targets = np.unique(targets[(kept := shares > 0)], return_inverse=True)
    rungs, sources = rungs.repeat(2)[kept], sources.repeat(2)[kept]
    return Resizing(whole[used] * jumps.lattice, rungs, sources, targets, shares[kept])


def _relative_excesses(
    atoms: Array, evidence: MeasurePosterior
) -> list[tuple[int, Array, Array]]:
    """Return each tail's sign, sources, and their excesses over the fitted mean's."""
    found = []
    for sign, tail in zip(SIGNS, evidence.tails, strict=True):
        if tail:
            fitted = sign * evidence.atoms - tail.threshold
            mean = np.average(fitted, weights=evidence.masses * (fitted > 0))
            members = np.flatnonzero(sign * atoms > tail.threshold)
            excesses = sign * atoms[members] - tail.threshold
            found.append((sign, members, excesses / mean))
    return found
