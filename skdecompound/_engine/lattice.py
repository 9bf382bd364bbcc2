"""P(total = n) on one lattice, by FFT, with its derivatives by the masses.

For a class with count law G and exposure s, the total's generating function is

    P(z) = G(s * psi(z) + K(z)) * exp(L(z)),    psi(z) = sum_j nu_j * (z**j - 1),

where z**j stands for the transform of mass j on the lattice. K and L are linear in the
point. L holds the Brownian part, and one of them the correction for sharing jumps
between cells, r * s * c(z), that `transform` describes. Put

    Q(z) = G'(s * psi(z) + K(z)) * exp(L(z)),

the law q of the other jumps, given that there is one. For Poisson counts, q = p. With s
held fixed, dP = s * dpsi * Q + dK * Q + dL * P, whose first term gives

    dp[n] / dnu_j = s * (q[n - j] - q[n]).

So the gradient of sum_n w[n] * p[n] is s * (a[j] - a[0]), with the cross-correlation
a[j] = sum_n w[n] * q[n - j]: one more FFT gives it for all masses at once. For Poisson
counts, the Hessian is s**2 * (a[i + j] - a[i] - a[j] + a[0]).
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft

from skdecompound._engine.count_laws import NEGLIGIBLE, CountLaw, KnownCount
from skdecompound._engine.projection import Projection
from skdecompound._engine.transform import (
    Directions,
    JumpTransform,
    Positions,
    angles,
    correctable_share,
    correctable_shares,
    fft_length,
)
from skdecompound._utils.limits import ENTRIES_AT_ONCE, check_transform
from skdecompound._utils.typing import TINY, Array

# Undoing the tilt may multiply rounding errors by exp(8), from 1e-16 to 3e-13.
_MAX_UNTILT = 8.0
_CLASSES_PER_LIMIT = 4  # so many transforms of the greatest length fit in memory


class Diffusion(NamedTuple):
    """The Brownian part, in cells.

    Attributes
    ----------
    shifts, variances : ndarray of shape (n_scalars,)
        The mean and the variance that one unit of each scalar adds in a step.
    padding : ndarray of shape (n_classes,)
        A fixed variance for each class, as from rounding.
    """

    shifts: Array
    variances: Array
    padding: Array


class Lattice(NamedTuple):
    """One lattice, and what is known of the totals on it.

    Attributes
    ----------
    projection : Projection
    side : float
        The one sign of all totals, or zero.
    precision : float
        What wraps around stays below ``exp(-precision)``.
    diffusion : Diffusion or None
        In this lattice's cells, with a padding for each of its classes.
    is_coarse : bool
        Whether the noise may be narrower than a cell.
    """

    projection: Projection
    side: float
    precision: float
    diffusion: Diffusion | None
    is_coarse: bool


class _LinearTerm(NamedTuple):
    """K or L has the term ``(weights @ point) * outer(multiples, spectrum)``."""

    weights: Array  # (n_parameters,)
    multiples: Array  # (n_classes,)
    spectrum: Array  # (n_frequencies,)
    is_inside: bool = False  # of G: a term of K


class LatticePass(NamedTuple):
    """What one evaluation leaves for its derivatives."""

    values: Array  # p at the positions: (n_positions,)
    exposures: Array  # s: (n_classes,)
    p_spectra: Array  # P: (n_classes, n_frequencies)
    q_spectra: Array  # Q: the same shape
    q: Array  # still tilted: (n_classes, size)
    linear: list[_LinearTerm]

    def spectra_for(self, term: _LinearTerm) -> Array:
        """Return the derivative of P by that term."""
        return self.q_spectra if term.is_inside else self.p_spectra


class LatticeProbabilities:
    """The probabilities of some positions, jointly with "no jump is left out".

    The pilot is a point near those that will be asked of. It sets the FFT's length and
    the corrected share of the excess variance, which then stay fixed.
    """

    def __init__(self, lattice: Lattice, positions: Positions, pilot: Array) -> None:
        self.lattice, self.positions, self.counts = lattice, positions, positions.counts
        self.n_atoms, self.n_parameters = len(lattice.projection.starts), len(pilot)
        masses = pilot[: self.n_atoms]
        if lattice.side:
            self.jumps = self._tilted_transform()
        else:
            self.jumps = self._plain_transform(*self._window(pilot, self.counts))
        size = self.jumps.size
        check_transform(size * len(self.counts.spans) / _CLASSES_PER_LIMIT)
        self._places = positions.classes * size + positions.cells % size
        self._untilt = np.exp(-self.jumps.tilt * positions.cells)
        self._corrected = correctable_shares(lattice.projection, masses, self.counts)
        self._brownian, self._padding = self._brownian_terms(size)
        self._design_exponents: tuple[Array, Array] | None = None

    def _tilted_transform(self) -> JumpTransform:
        """Totals of one sign wrap from beyond only, so a tilt can damp them."""
        projection, side, precision = self.lattice[:3]
        reach = max(np.abs(self.positions.cells).max(), np.abs(projection.cells).max())
        size = fft_length((reach + 1) * precision / _MAX_UNTILT)
        return JumpTransform(projection, size, -side * precision / size)

    def _window(self, point: Array, counts: CountLaw) -> tuple[int, int]:
        """Return the least and the greatest total that any class is likely to have."""
        projection, _, precision, diffusion, _ = self.lattice
        masses, scalars = point[: self.n_atoms], point[self.n_atoms :]
        variance = 0.0
        if diffusion:  # a fit may raise the pilot's variance, so allow for twice that
            variance = 2 * (diffusion.variances @ scalars) * self.counts.spans.max()
            variance += diffusion.padding.max()
        least, most = counts.exposure_range(masses.sum(), precision)
        ends = [
            projection.window(masses * exposure, precision, variance)
            for exposure in {least.min(), most.max()}
        ]
        return int(np.min(ends)), int(np.max(ends))

    def _plain_transform(self, low: int, high: int) -> JumpTransform:
        """Take a length at which no total from low to high wraps onto a position."""
        projection, cells = self.lattice.projection, self.positions.cells
        reach = max(max(high, 0) - cells.min(), cells.max() - min(low, 0))
        widest = max(np.ptp(cells), np.ptp(projection.cells))
        return JumpTransform(projection, fft_length(max(reach, widest)))

    def _brownian_terms(self, size: int) -> tuple[list[_LinearTerm], Array | float]:
        """Return the Brownian part of L: the terms of the scalars, and the padding."""
        if not self.lattice.diffusion:
            return [], 0.0
        shifts, variances, padding = self.lattice.diffusion
        theta = angles(size)
        shift, spread = -1j * theta, -(theta**2) / 2
        if self.lattice.is_coarse:  # a narrow normal would ring; a random walk cannot
            shift, spread = -1j * np.sin(theta), np.cos(theta) - 1
        terms = [
            _LinearTerm(np.pad(weights, (self.n_atoms, 0)), self.counts.spans, spectrum)
            for weights, spectrum in ((shifts, shift), (variances, spread))
            if weights.any()
        ]
        return terms, np.outer(padding, spread)

    def _linear_terms(self, exposures: Array) -> list[_LinearTerm]:
        """Return the terms of K and L. The correction is in L for a known count."""
        if not self._corrected.any():
            return self._brownian
        scalars = np.zeros(self.n_parameters - self.n_atoms)
        multiples, is_known = self._corrected * exposures, self.counts.is_known
        return self._brownian + [
            _LinearTerm(np.append(weights, scalars), multiples * own, spectrum, inside)
            for weights, spectrum in self.jumps.corrections
            for inside, own in ((True, ~is_known), (False, is_known))
            if own.any()
        ]

    def _at_positions(self, spectra: Array) -> Array:
        return fft.irfft(spectra).take(self._places) * self._untilt

    def evaluate(self, point: Array, nil_share: float | None = None) -> LatticePass:
        """Return p at the positions; ``nil_share`` replaces that of known counts."""
        masses = point[: self.n_atoms]
        exposures = self.counts.with_nil_share(nil_share).exposures(masses.sum())
        x = exposures[:, None] * self.jumps.exponent(masses)
        terms = self._linear_terms(exposures)
        x += _summed([term for term in terms if term.is_inside], point)
        linear = _summed([t for t in terms if not t.is_inside], point) + self._padding
        p_spectra = q_spectra = _exp(self.counts.log_pgf(x) + linear)
        p = q = fft.irfft(p_spectra)
        if not self.counts.is_poisson:
            q_spectra = np.exp(self.counts.log_pgf_derivative(x) + linear)
            q = fft.irfft(q_spectra)
        values = p.take(self._places) * self._untilt
        return LatticePass(values, exposures, p_spectra, q_spectra, q, terms)

    def change(self, forward: LatticePass, direction: Array) -> Array:
        """Return the derivative of the values along one direction."""
        exponent = self.jumps.exponent(direction[: self.n_atoms])
        spectra = forward.q_spectra * (forward.exposures[:, None] * exponent)
        for term in forward.linear:
            spectra += forward.spectra_for(term) * _summed([term], direction)
        return self._at_positions(spectra)

    def _weight_spectra(self, forward: LatticePass, weights: Array) -> Array:
        """Return the transform of w, with the factors that undo the tilt."""
        on_cells = np.zeros(forward.q.shape)
        on_cells.flat[self._places] = weights * self._untilt
        return fft.rfft(on_cells)

    @cached_property
    def _parseval(self) -> Array:
        """Weights that turn a sum over half of the frequencies into one over cells."""
        weights = np.full(self.jumps.size // 2 + 1, 2 / self.jumps.size)
        weights[[0, -1]] /= 2
        return weights

    def gradient(self, forward: LatticePass, weights: Array) -> Array:
        """Return the gradient of ``weights @ values``."""
        spectra = self._weight_spectra(forward, weights)
        a = fft.irfft(forward.exposures @ (spectra * forward.q_spectra.conj()))
        gradient = np.zeros(self.n_parameters)
        gradient[: self.n_atoms] = self.jumps.adjoint(a) - a[0]
        for term in forward.linear:
            summed = term.multiples @ (spectra.conj() * forward.spectra_for(term))
            gradient += term.weights * (self._parseval @ (summed * term.spectrum).real)
        return gradient

    def jacobian(self, forward: LatticePass, directions: Directions) -> Array:
        """Return the values' derivatives, of shape (n_positions, n_directions)."""
        if directions.design is None:
            jacobian = self._differences(forward, directions.coordinates)
        else:
            jacobian = self._design_differences(forward, directions.design)
        jacobian *= (forward.exposures[self.positions.classes] * self._untilt)[:, None]
        for term in forward.linear:
            spectra = forward.spectra_for(term) * np.outer(
                term.multiples, term.spectrum
            )
            slopes = directions.slopes(term.weights)
            jacobian += np.outer(self._at_positions(spectra), slopes)
        return jacobian

    def _columns(self, coordinates: Array) -> tuple[Array, Array, Array | None]:
        """Return the cells and tilted shares of these masses, and where each starts.

        The starts are None if each mass has one cell.
        """
        projection = self.jumps.projection
        atoms = coordinates[coordinates < self.n_atoms]
        lengths, entries = projection.lengths[atoms], projection.starts[atoms]
        starts = None
        if lengths.max(initial=1) > 1:
            starts = lengths.cumsum() - lengths
            entries = (entries - starts).repeat(lengths) + np.arange(lengths.sum())
        return projection.cells[entries], self.jumps.shares[entries], starts

    def _two_periods(self, forward: LatticePass) -> tuple[Array, Array]:
        """Return q twice over, and each position's index n in the second period.

        Then n - j needs no modulo, for any j from zero to the size.
        """
        (classes, cells, _), size = self.positions, self.jumps.size
        return np.tile(forward.q, 2), (2 * classes + 1) * size + cells % size

    def _differences(self, forward: LatticePass, coordinates: Array) -> Array:
        """Return q[n - j] - q[n], for each position n and each of these masses."""
        q, n = self._two_periods(forward)
        j, shares, starts = self._columns(coordinates)
        result, j = np.zeros((len(n), len(coordinates))), j % self.jumps.size
        step = max(1, ENTRIES_AT_ONCE // max(len(j), 1))
        for row in range(0, len(n) if len(j) else 0, step):
            rows = slice(row, row + step)
            block = q.take(n[rows, None] - j) * shares
            if starts is not None:
                block = np.add.reduceat(block, starts, axis=1)
            result[rows, : block.shape[1]] = block - q.take(n[rows, None])
        return result

    def _design_differences(self, forward: LatticePass, design: Array) -> Array:
        """Return sum_j design[j] * (q[n - j] - q[n]), for each position and column."""
        q, n = self._two_periods(forward)
        on_cells = self.jumps.on_cells(design[: self.n_atoms])
        filled = on_cells != 0
        # A column on few cells is summed directly; for the others an FFT is quicker.
        # Direct columns share their cells, so all may be quicker that way together.
        cells_per_fft = forward.q.size / len(n) / 2
        direct = filled.sum(axis=0) <= max(cells_per_fft, 2)
        if filled.any(axis=1).sum() <= cells_per_fft * np.sum(~direct):
            direct[:] = True
        j = np.flatnonzero(filled[:, direct].any(axis=1))
        result = np.empty((len(direct), len(n)))
        result[direct] = on_cells[j][:, direct].T @ q.take(n - j[:, None])
        result[direct] -= np.outer(design[: self.n_atoms, direct].sum(0), q.take(n))
        if not direct.all():
            laws = fft.irfft(forward.q_spectra * self._exponents(design)[~direct, None])
            result[~direct] = laws.reshape(len(laws), -1).take(self._places, axis=1)
        return result.T

    def _exponents(self, design: Array) -> Array:
        """Return psi of each column. The Jacobian and the Hessian both ask for it."""
        if self._design_exponents is None or self._design_exponents[0] is not design:
            exponents = self.jumps.exponents(design[: self.n_atoms])
            self._design_exponents = design, np.ascontiguousarray(exponents)
        return self._design_exponents[1]

    def hessian(
        self, forward: LatticePass, weights: Array, directions: Directions
    ) -> Array:
        """Return the Hessian of ``weights @ values``, for Poisson counts.

        It leaves out the derivatives of K, so it is approximate where r is not zero.
        """
        spectra = self._weight_spectra(forward, weights) * forward.p_spectra.conj()
        spectrum = forward.exposures**2 @ spectra
        if directions.design is not None:  # by Parseval's identity
            exponents = self._exponents(directions.design)
            weighted = (exponents * (spectrum.conj() * self._parseval)).conj()
            return weighted.view(float) @ exponents.view(float).T
        a = fft.irfft(spectrum)
        j, shares, starts = self._columns(directions.coordinates)
        pairs = a.take(j[:, None] + j, mode="wrap") * shares * shares[:, None]
        if starts is not None:
            pairs = np.add.reduceat(np.add.reduceat(pairs, starts), starts, axis=1)
        single = self.jumps.adjoint(a)[directions.coordinates] - a[0] / 2
        return pairs - single - single[:, None]

    def given_counts(self, point: Array, counts: Array) -> Array:
        """Return the values given k jumps, of shape (n_counts, n_positions).

        With one jump's transform phi = 1 + psi / rate, P(z) is phi**k * exp(L(z)).
        """
        masses, (classes, cells, _) = point[: self.n_atoms], self.positions
        shares = masses / (masses.sum() or 1.0)
        corrected = counts * correctable_shares(
            self.lattice.projection, shares, KnownCount.of(counts)
        )
        values = np.zeros((len(counts), len(cells)))
        for jumps, rows in self._transforms_for(point, counts):
            phi = jumps.spectrum(shares)
            # |phi| is greatest at theta = 0. If its power is negligible there, the
            # totals of so many jumps lie beyond this lattice.
            rows = rows[counts[rows] * np.log(phi[0].real + TINY) > NEGLIGIBLE]
            correction = jumps.correction(shares) if corrected[rows].any() else 0 * phi
            # Without a Brownian part, all classes have the same law.
            noises = [(classes >= 0, np.ones(1))]
            if self.lattice.diffusion:
                terms, padding = self._brownian_terms(jumps.size)
                factors = np.exp(_summed(terms, point) + padding)
                noises = [(classes == i, factor) for i, factor in enumerate(factors)]
            spectra = np.zeros((len(rows), len(phi)), complex)
            powers = _powers(phi, np.asarray(correction), counts[rows], corrected[rows])
            for spectrum, power in zip(spectra, powers, strict=True):
                spectrum[: len(power)] = power
            for own, noise in noises:
                laws = fft.irfft(spectra * noise, jumps.size)
                values[np.ix_(rows, own)] = laws[:, cells[own] % jumps.size]
        return values * self._untilt

    def _transforms_for(
        self, point: Array, counts: Array
    ) -> Iterator[tuple[JumpTransform, Array]]:
        """Yield transforms, each with the indices of the counts that it serves."""
        if self.lattice.side:
            yield self.jumps, np.arange(len(counts))
            return
        # Without a tilt, more jumps need a longer FFT: one for each factor of four.
        masses, cells = point[: self.n_atoms], self.positions.cells
        kept = self.lattice.projection.rates(masses).sum() / (masses.sum() or 1.0)
        possible = counts * np.log(kept + TINY) > NEGLIGIBLE
        groups = np.frexp(counts)[1] // 2
        for group in np.unique(groups[possible]):
            rows = np.flatnonzero(possible & (groups == group))
            low, high = self._window(point, KnownCount.of(counts[rows]))
            if low <= cells.max() and cells.min() <= high:
                yield self._plain_transform(low, high), rows

    def mixed(
        self, draws: Array, shares: Array, log_pgf: Callable[[Array], Array]
    ) -> Array:
        """Return the values under a `Mixture`, whose log G is given.

        The draws have the shape (n_draws, n_classes, n_atoms). The positions must all
        be of one class, and the lattice have no Brownian part.
        """
        size = self.jumps.size
        corrected = correctable_share(self.lattice.projection, draws, log_pgf)
        spectrum = np.zeros(size // 2 + 1, dtype=complex)
        step = max(1, ENTRIES_AT_ONCE // (size * draws.shape[1]))
        for start in range(0, len(draws), step):
            masses, r = draws[start : start + step], corrected[start : start + step]
            psi = self.jumps.exponents(masses.reshape(-1, self.n_atoms).T)
            psi = psi.reshape(*masses.shape[:2], -1)
            c = self.jumps.correction(r[:, None, None] * masses) if r.any() else 0.0
            spectrum += shares[start : start + step] @ _exp(log_pgf(psi + c))
        return self._at_positions(spectrum)


def _summed(terms: list[_LinearTerm], point: Array) -> Array | float:
    """Return the sum of these terms, of shape (n_classes, n_frequencies)."""
    return sum(np.outer((t.weights @ point) * t.multiples, t.spectrum) for t in terms)


def _exp(logs: Array) -> Array:
    """Exponentiate, skipping the frequencies that many jumps have damped away."""
    return np.exp(logs, out=np.zeros_like(logs), where=logs.real > NEGLIGIBLE)


def _powers(
    phi: Array, correction: Array, counts: Array, multiples: Array
) -> Iterator[Array]:
    """Yield ``phi**k * exp(multiple * correction)``, up to its last live frequency."""
    log_phi, power, last = None, np.ones_like(phi), 0
    for count, multiple in zip(counts, multiples, strict=True):
        if count == last + 1 and not multiple:  # a product is quicker than exp
            power, last = power * phi[: len(power)], count
            yield power
            continue
        if log_phi is None:
            log_phi = np.log(np.abs(phi) + TINY) + 1j * np.angle(phi)
        moduli = count * log_phi.real + multiple * correction.real
        live = slice(np.flatnonzero(moduli > NEGLIGIBLE).max(initial=0) + 1)
        spectrum = _exp(count * log_phi[live] + multiple * correction[live])
        if not multiple:
            power, last = spectrum, count
        yield spectrum
