"""One term of the law, read at some cells, with its derivatives by the masses.

A point holds the masses per step, then any Brownian scalars. A *tap* is a cell under
one class of spans.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft, sparse, special

from skdecompound._binning.sums import Sums
from skdecompound._engine.projection import Circle
from skdecompound._typing import Array

_ENTRIES_AT_ONCE = 2**21


class Taps(NamedTuple):
    classes: Array
    cells: Array
    spans: Array  # one for each class


class Directions(NamedTuple):
    """Coordinates of a point, or with a design, one combination of all per column."""

    coordinates: Array
    design: Array | None = None


class Laws(NamedTuple):
    values: Array  # at the taps
    whole: Array  # a row for each class
    spectra: Array


def log_poisson(counts: Array, means: Array) -> Array:
    return special.xlogy(counts, means) - means - special.gammaln(counts + 1)


class LatticeSheet:
    """The law on one lattice, on the event that no jump is left out of it.

    Each of ``extras`` adds ``(weights @ point) * slopes`` to the exponent, with a row
    of slopes for each class.
    """

    def __init__(
        self,
        circle: Circle,
        taps: Taps,
        extras: list[tuple[Array, Array]],
        blur: Array | float,
    ) -> None:
        self.circle, self.taps, self.extras, self.blur = circle, taps, extras, blur
        self.n_atoms = len(circle.projection.counts)
        self.places = taps.classes * circle.size + taps.cells % circle.size
        self.untilt = np.exp(-circle.tilt * taps.cells)
        self.tap_spans = taps.spans[taps.classes]
        self._directed: tuple[Array, Array] | None = None

    def _exponent(self, point: Array) -> Array:
        masses = point[: self.n_atoms]
        power = self.taps.spans[:, None] * (
            self.circle.transform(masses) - masses.sum()
        )
        for weights, slopes in self.extras:
            power += (weights @ point) * slopes
        return power

    def _read(self, spectra: Array) -> Array:
        return fft.irfft(spectra).take(self.places) * self.untilt

    def evaluate(self, point: Array) -> Laws:
        spectra = np.exp(self._exponent(point) + self.blur)
        whole = fft.irfft(spectra)
        return Laws(whole.take(self.places) * self.untilt, whole, spectra)

    def averaged(self, points: Array, shares: Array) -> Array:
        powers = self._along(points.T)[:, None] * self.taps.spans[:, None]
        for weights, slopes in self.extras:
            powers += (points @ weights)[:, None, None] * slopes
        # Under many jumps, most frequencies have died out.
        live = np.flatnonzero(powers.real.max(axis=(0, 1)) > -50)
        spectra = np.zeros(powers.shape[1:], dtype=complex)
        spectra[:, live] = np.tensordot(shares, np.exp(powers[..., live]), 1)
        return self._read(spectra * np.exp(self.blur))

    def change(self, laws: Laws, direction: Array) -> Array:
        return self._read(laws.spectra * self._exponent(direction))

    def _pulled(self, laws: Laws, factors: Array) -> Array:
        circles = np.zeros(laws.whole.shape)
        circles.flat[self.places] = factors * self.untilt
        return fft.rfft(circles) * laws.spectra.conj()

    def gradient(self, laws: Laws, factors: Array, size: int) -> Array:
        """Return the gradient of ``factors @ values``."""
        pulled, gradient = self._pulled(laws, factors), np.zeros(size)
        shifted = fft.irfft(self.taps.spans @ pulled)
        gradient[: self.n_atoms] = self.circle.gather(shifted) - shifted[0]
        for weights, slopes in self.extras:
            gradient += weights * (
                self._parseval @ (pulled * slopes.conj()).sum(0).real
            )
        return gradient

    @cached_property
    def _parseval(self) -> Array:
        weights = np.full(self.circle.size // 2 + 1, 2 / self.circle.size)
        weights[[0, -1]] /= 2
        return weights

    def _entries(self, index: Array) -> tuple[Array, Array, Array | None]:
        """Return these masses' cells and shares, and where each mass's start."""
        projection = self.circle.projection
        atoms = index[index < self.n_atoms]
        counts, entries, starts = (
            projection.counts[atoms],
            projection.starts[atoms],
            None,
        )
        if counts.max(initial=1) > 1:
            starts = counts.cumsum() - counts
            entries = (entries - starts).repeat(counts) + np.arange(counts.sum())
        return projection.cells[entries], self.circle.shares[entries], starts

    def _along(self, design: Array) -> Array:
        """Return the exponent of a step along each column, per unit of span."""
        if self._directed is None or self._directed[0] is not design:
            on_cells, rates = self.circle.spread(design[: self.n_atoms])
            self._directed = design, fft.rfft(on_cells.T) - rates[:, None]
        return self._directed[1]

    def _shifted(self, laws: Laws, index: Array) -> Array:
        """Return what one more jump from each of these masses adds to the taps."""
        (classes, cells, _), size = self.taps, self.circle.size
        jumps, shares, starts = self._entries(index)
        added, twice = np.zeros((len(cells), len(index))), np.tile(laws.whole, 2)
        ends, jumps = classes * 2 * size + cells % size + size, jumps % size
        step = max(1, _ENTRIES_AT_ONCE // max(len(jumps), 1))
        for row in range(0, len(cells) * bool(len(jumps)), step):
            rows = slice(row, row + step)
            block = twice.take(ends[rows, None] - jumps) * shares
            if starts is not None:
                block = np.add.reduceat(block, starts, axis=1)
            added[rows, : block.shape[1]] = block - twice.take(ends[rows, None])
        return added

    def _designed(self, laws: Laws, design: Array) -> Array:
        """Return what one more jump from each column's masses adds to the taps."""
        (classes, cells, _), size = self.taps, self.circle.size
        on_cells, rates = self.circle.spread(design[: self.n_atoms])
        filled = on_cells != 0
        # A column on few cells is a few shifts; for the others a transform is quicker.
        budget = laws.whole.size / len(cells) / 2
        few = filled.sum(axis=0) <= max(budget, 2)
        if filled.any(axis=1).sum() <= budget * np.sum(~few):
            few[:] = True
        used = np.flatnonzero(filled[:, few].any(axis=1))
        ends = classes * 2 * size + cells % size + size
        twice = np.tile(laws.whole, 2)
        added = np.empty((len(few), len(cells)))
        added[few] = on_cells[used][:, few].T @ twice.take(ends - used[:, None])
        added[few] -= np.outer(rates[few], twice.take(ends))
        if not few.all():
            moved = fft.irfft(laws.spectra * self._along(design)[~few, None])
            added[~few] = moved.reshape(len(moved), -1).take(self.places, axis=1)
        return added.T

    def jacobian(self, laws: Laws, directions: Directions) -> Array:
        index, design = directions
        jacobian = (
            self._shifted(laws, index)
            if design is None
            else self._designed(laws, design)
        )
        jacobian *= (self.tap_spans * self.untilt)[:, None]
        for weights, slopes in self.extras:
            along = weights[index] if design is None else weights @ design
            jacobian += np.outer(self._read(laws.spectra * slopes), along)
        return jacobian

    def hessian(self, laws: Laws, factors: Array, directions: Directions) -> Array:
        """Return the Hessian of ``factors @ values``, but for the extras."""
        pulled = self.taps.spans**2 @ self._pulled(laws, factors)
        if directions.design is not None:
            along = np.ascontiguousarray(self._along(directions.design))
            weighted = (along * (pulled.conj() * self._parseval)).conj()
            return weighted.view(float) @ along.view(float).T
        shifted = fft.irfft(pulled)
        jumps, shares, starts = self._entries(directions.coordinates)
        pairs = (
            shifted.take(jumps[:, None] + jumps, mode="wrap") * shares * shares[:, None]
        )
        if starts is not None:
            pairs = np.add.reduceat(np.add.reduceat(pairs, starts), starts, axis=1)
        single = self.circle.gather(shifted)[directions.coordinates] - shifted[0] / 2
        return pairs - single - single[:, None]

    def by_count(self, point: Array, counts: Array) -> Iterator[Array]:
        """Yield the values' part from each of a run of numbers of jumps."""
        masses = point[: self.n_atoms]
        spans, rate = self.taps.spans[:, None], masses.sum()
        one_jump = (self._exponent(point) / spans + rate) / rate
        noise = np.exp(self.blur)
        for weights, slopes in self.extras:
            if not weights[: self.n_atoms].any():  # Brownian, so it comes just once
                one_jump -= (weights @ point) * slopes / spans / rate
                noise = noise * np.exp((weights @ point) * slopes)
        power = noise * one_jump ** counts[0]
        for chances in np.exp(log_poisson(counts[:, None], rate * self.taps.spans)):
            yield self._read(power) * chances[self.taps.classes]
            power = power * one_jump

    def given_counts(self, point: Array, counts: Array) -> Iterator[Array]:
        """Yield the values given each number of jumps."""
        masses = point[: self.n_atoms]
        one_jump = self.circle.transform(masses / masses.sum())[None]
        power = np.ones_like(one_jump)
        for step in np.diff(counts, prepend=0):
            power = power * (one_jump if step == 1 else one_jump**step)
            yield self._read(power)


class SumSheet:
    """The chances of exact sums, on the event that every jump is an exact amount.

    A tap's cell is a position among the sums; ``atoms`` says which masses they are of.
    """

    def __init__(self, sums: Sums, atoms: Array, n_atoms: int, taps: Taps) -> None:
        self.sums, self.atoms, self.n_atoms, self.taps = sums, atoms, n_atoms, taps
        self.tap_spans = taps.spans[taps.classes]
        self.before = sums.before[:, taps.cells]

    def _powers(self, point: Array, n_counts: int) -> Array:
        """Return the law of the sum of 0, 1, 2, ... jumps; the last cell is nowhere."""
        size = len(self.sums.values) + 1
        used = np.flatnonzero(point[self.atoms])
        powers = np.zeros((n_counts if len(used) else 1, size))
        powers[0, self.sums.find(np.zeros(1))] = 1.0
        if len(used):
            shares = point[self.atoms[used]] / point[: self.n_atoms].sum()
            columns = self.sums.before[used].T.ravel() % size
            ends = np.arange(size + 1) * len(used)
            add_one = sparse.csr_array(
                (np.tile(shares, size), columns, ends), (size, size)
            )
            for count in range(1, n_counts):
                powers[count] = add_one @ powers[count - 1]
        return powers

    def evaluate(self, point: Array) -> Laws:
        expected = min(point[self.atoms].sum() * self.taps.spans.max(), 50)
        powers = self._powers(point, int(expected + 7 * np.sqrt(expected) + 8))
        means = point[: self.n_atoms].sum() * self.taps.spans[:, None]
        whole = np.exp(log_poisson(np.arange(len(powers)), means)) @ powers
        return Laws(whole[self.taps.classes, self.taps.cells], whole, powers)

    def _shifted(self, laws: Laws) -> Array:
        return laws.whole[self.taps.classes, self.before]

    def change(self, laws: Laws, direction: Array) -> Array:
        added = direction[self.atoms] @ self._shifted(laws)
        return self.tap_spans * (added - direction[: self.n_atoms].sum() * laws.values)

    def gradient(self, laws: Laws, factors: Array, size: int) -> Array:
        factors, gradient = factors * self.tap_spans, np.zeros(size)
        gradient[: self.n_atoms] = -factors @ laws.values
        gradient[self.atoms] += self._shifted(laws) @ factors
        return gradient

    def _split(self, directions: Directions) -> tuple[Array, Array, Array]:
        """Return the amounts that move, how each does, and how the rate does."""
        index, design = directions
        if design is None:
            moves, rate = (
                1.0 * (self.atoms[:, None] == index),
                1.0 * (index < self.n_atoms),
            )
        else:
            moves, rate = design[self.atoms], design[: self.n_atoms].sum(axis=0)
        moving = np.flatnonzero(moves.any(axis=1))
        return moving, moves[moving], rate

    def jacobian(self, laws: Laws, directions: Directions) -> Array:
        moving, moves, rate = self._split(directions)
        jacobian = self._shifted(laws)[moving].T @ moves - np.outer(laws.values, rate)
        return jacobian * self.tap_spans[:, None]

    def hessian(self, laws: Laws, factors: Array, directions: Directions) -> Array:
        moving, moves, rate = self._split(directions)
        factors, links = factors * self.tap_spans**2, self.sums.before[moving]
        # Pull the factors back by one amount, then read the law before another.
        places = self.taps.classes * laws.whole.shape[1] + self.before[moving]
        rows, taps = np.nonzero(self.before[moving] >= 0)
        used, columns = np.unique(places[rows, taps], return_inverse=True)
        classes, cells = np.divmod(used, laws.whole.shape[1])
        pulled = np.zeros((len(moving), len(used)))
        pulled[rows, columns] = factors[taps]
        pairs = pulled @ laws.whole[classes, links[:, cells]].T
        single = self._shifted(laws)[moving] @ factors @ moves
        cross = np.outer(single - factors @ laws.values * rate / 2, rate)
        return moves.T @ pairs @ moves - cross - cross.T

    def by_count(self, point: Array, counts: Array) -> Iterator[Array]:
        powers = self._powers(point, int(counts.max()) + 1)
        means = point[: self.n_atoms].sum() * self.tap_spans
        for count in counts:
            at_taps = powers[min(count, len(powers) - 1), self.taps.cells]
            yield at_taps * (count < len(powers)) * np.exp(log_poisson(count, means))

    def given_counts(self, point: Array, counts: Array) -> Iterator[Array]:
        """Yield the values given each number of jumps."""
        powers = self._powers(point, int(min(counts.max(), 100)) + 1)
        for count in counts:
            at_taps = powers[min(count, len(powers) - 1), self.taps.cells]
            yield at_taps * (count < len(powers))
