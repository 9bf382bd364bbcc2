"""How many jumps lie behind a total."""

from collections.abc import Iterator

import numpy as np
from scipy import signal, special

from skdecompound._law.compound import chernoff
from skdecompound._law.fitted import FittedLaw, chunks
from skdecompound._limits import check_transform
from skdecompound._typing import Array

_MAX_EXTRA_COUNTS = 1000
_SPAN_RATIO = 1.01


def count_probabilities(law: FittedLaw, x: Array, spans: float | Array) -> Array:
    table = _CountTable(law, x, spans)
    result = np.empty((len(x), len(table.counts)))
    for rows, posterior, choice in table.posteriors():
        result[rows] = posterior[choice]
    return result


def most_probable_counts(law: FittedLaw, x: Array, spans: float | Array) -> Array:
    result = np.empty(len(x), dtype=int)
    for rows, posterior, choice in _CountTable(law, x, spans).posteriors():
        result[rows] = posterior.argmax(axis=1)[choice]
    return result


class _CountTable:
    """The law of the sum of j jumps, for each j, over the cells that x needs."""

    def __init__(self, law: FittedLaw, x: Array, spans: float | Array) -> None:
        self.law, self.spans = law, spans
        self.sizes = x - law.drift * spans if law.drift else x
        cells, masses = law.jumps
        longest = max(float(np.max(spans)), law.longest_span)
        expected = np.array([law.rate * longest])
        n_counts = 2 + int(chernoff(np.ones(1), expected, 36.0)[0]) if law.rate else 2
        blur = int(9 * np.sqrt(law.cell_variance(longest)))

        # The table grows beyond the training totals only for x that need it.
        ends, needed = [], 0
        for side, seen in ((-1, law.lowest_cell), (1, law.highest_cell)):
            largest = int((side * cells).max(initial=0))
            farthest = side * float(self.sizes.max() if side > 0 else self.sizes.min())
            if len(law.far_atoms):
                farthest = min(farthest, abs(seen) * law.cell * 2)
            trained = max(abs(seen) * law.refinement, 1)
            asked = min(farthest / law.fine_cell + 1, largest * _MAX_EXTRA_COUNTS)
            end = max(trained, int(min(asked, max(3 * trained, 2048))))
            needed = max(needed, end // largest if largest else 0)
            returning = 3 * largest if np.any(side * cells < 0) else 0
            ends.append(side * (end + returning + blur))
        self.low, self.high = ends
        if needed > 0.75 * n_counts:
            n_counts += min(needed, _MAX_EXTRA_COUNTS)
        check_transform(
            n_counts * (self.high - self.low) / 8,
            "The rows hold too many jumps to count; use shorter periods",
        )
        self.counts = np.arange(n_counts)
        self.powers = self._convolution_powers(cells, masses / (law.rate or 1.0))

    def _convolution_powers(self, cells: Array, shares: Array) -> Array:
        powers = np.zeros((len(self.counts), self.high - self.low + 1))
        zero = -self.low
        powers[0, zero] = 1.0
        start = int(cells.min(initial=0))
        one_jump = np.bincount(cells - start, shares, 1 - start).astype(float)
        for j in self.counts[1:]:
            powers[j] = _convolve(powers[j - 1], one_jump)[-start:][: powers.shape[1]]
        if self.law.cancels:
            powers[1:, zero - 1 : zero + 2] += powers[1:, [zero]] * [0.5, -1.0, 0.5]
        return powers

    def _log_likelihoods(self, span: float) -> Array:
        """Return a row for each cell, then one for a total with a far jump in it."""
        powers = self.powers
        if variance := self.law.cell_variance(span):
            half = int(8 * np.sqrt(variance))
            normal = np.exp(-(np.arange(-half, half + 1) ** 2) / (2 * variance))
            powers = np.array([_convolve(row, normal)[half:-half] for row in powers])
        # A total the model cannot produce counts as the nearest one it can.
        possible = powers.max(axis=0) > 0
        zero = -self.low
        possible[zero] = self.law.noisy
        known = np.flatnonzero(possible)
        table = np.eye(1, len(self.counts), 1).repeat(len(possible) + 1, axis=0)
        if len(known):
            nearest = np.interp(np.arange(len(possible)), known, np.arange(len(known)))
            table[:-1] = powers.T[known[np.rint(nearest).astype(int)]]
        table[zero], table[-1] = powers[:, zero], self.counts
        with np.errstate(divide="ignore"):
            return np.log(table)

    def _rows_of(self, sizes: Array) -> Array:
        law = self.law
        inside = sizes.astype(float).clip(
            self.low * law.fine_cell, self.high * law.fine_cell
        )
        rows = (law.cells_of(inside) - self.low).astype(np.intp)
        if law.far_masses.any():
            has_far_atoms = np.isin(np.sign(sizes), np.sign(law.far_atoms))
            rows[(inside != sizes) & has_far_atoms] = -1
        return rows

    def _normalised(self, log_likelihoods: Array, spans: float | Array) -> Array:
        expected = np.maximum(self.law.rate * np.atleast_1d(spans), 1e-300)
        log_prior = np.outer(np.log(expected), self.counts)
        log_prior -= special.gammaln(self.counts + 1)
        return special.softmax(log_likelihoods + log_prior, axis=1)

    def posteriors(self) -> Iterator[tuple[slice | Array, Array, slice | Array]]:
        """Yield rows of x, a table of posteriors, and which of them each row has."""
        if not isinstance(self.spans, np.ndarray):
            table = self._normalised(self._log_likelihoods(self.spans), self.spans)
            pieces = [
                self._rows_of(self.sizes[part]) for part in chunks(len(self.sizes))
            ]
            yield slice(None), table, np.concatenate(pieces)
            return
        # Only the Brownian part makes the table depend on the span.
        groups = np.rint(np.log(self.spans) / np.log(_SPAN_RATIO)) * self.law.noisy
        for group in np.unique(groups):
            members = np.flatnonzero(groups == group)
            table = self._log_likelihoods(float(self.spans[members].mean()))
            for piece in chunks(len(members)):
                rows = members[piece]
                likelihoods = table[self._rows_of(self.sizes[rows])]
                yield rows, self._normalised(likelihoods, self.spans[rows]), slice(None)


def _convolve(first: Array, second: Array) -> Array:
    """Convolve exactly if that is cheap, and otherwise clear the FFT's noise."""
    if min(len(first), len(second)) <= 256:
        return np.convolve(first, second)
    result = signal.fftconvolve(first, second)
    noise = 1e-15 * np.linalg.norm(first) * np.linalg.norm(second)
    return np.where(result > noise, result, 0.0)
