"""What all fits share: a loss, a procedure's result, and how one fit is preferred.

A loss is a function of a *point*: the masses per step of the grid's m atoms, then the
Brownian scalars (see `Layout`), or the rate of nil jumps, if any are fitted.

Structures, a spline's shapes and its edges are all chosen by the least

    criterion = -2 * log-likelihood + 5 * degrees of freedom.

Five is the 2.5% critical value of chi-square with one degree of freedom, so a
parameter is kept if a likelihood-ratio test at that level would keep it.

One choice needs a higher price. A sparse fit picks each atom as the best of many
places, where a test at a fixed level would let false atoms in at any sample size. It
pays the extended BIC's price, `price_of_atom`.

Two choices are not between likelihoods of the same data, and are explained where they
are made: the origin (`centre`), and a spline's penalty (`smooth`).
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from skdecompound._engine.transform import Directions
from skdecompound._law.family import Family
from skdecompound._sample.sample import BinnedSample
from skdecompound._utils.typing import Array
from skdecompound.descent import DescentResult

PRICE = 5.0  # of a degree of freedom, in deviance
_DECIMALS = 2  # smaller differences are the solver's noise

State = TypeVar("State")


class Loss(Generic[State]):
    """Remembers the last point, where value, gradient and Hessian are all wanted."""

    _last: tuple[bytes, State] | None = None

    def _evaluate(self, point: Array) -> State:
        raise NotImplementedError

    def state(self, point: Array) -> State:
        key = point.tobytes()
        if self._last is None or self._last[0] != key:
            self._last = key, self._evaluate(point)
        return self._last[1]


class CurvedLoss(Protocol):
    """What a spline asks of a loss. Matrices are square, along the ``directions``."""

    sample: BinnedSample
    scalar_floors: Array

    def value(self, point: Array) -> float: ...

    def gradient(self, point: Array) -> Array: ...

    def information(self, point: Array, directions: Directions) -> Array:
        """Return the curvature: a positive semi-definite stand-in for the Hessian."""

    def bend(self, point: Array, directions: Directions) -> Array | None:
        """Return the information less the Hessian, or None if that is not at hand."""

    def scatter(self, point: Array, directions: Directions) -> Array | None:
        """Return the covariance of a row's gradient, or None for a likelihood."""


class FamilyFit(NamedTuple):
    """A fitted family: the parameters of `family`, and the sample's information."""

    family: Family
    parameters: Array
    information: Array
    is_rate_open: bool
    n_impossible: float  # rows

    def covariance(self, prior_deviation: float) -> Array:
        """Invert the information, with a normal prior for what it leaves open."""
        prior = np.eye(len(self.parameters)) / prior_deviation**2
        return np.linalg.inv(self.information + prior)

    @property
    def free(self) -> Array:
        return self.parameters[1 : 1 + len(self.family.names)]


class Estimate(NamedTuple):
    """A descent's result on the sample's grid, with what the procedure chose.

    Attributes
    ----------
    result : DescentResult
        Its masses are per step, of shape (m,).
    loss_scale : float
        The factor that turns the descent's loss into the paper's.
    first_stage : Estimate or None
        The CoF fit that a combined fit started from.
    structure : str
        "free", "sparse" or "smooth"; empty for CoF.
    ranges : ndarray of shape (2, m) or None
        Of a smooth fit: the least and largest size that each mass is spread over.
    degrees_of_freedom : float
        The atoms with mass, or a smooth fit's effective number of parameters.
    min_jump : float or None
        Where a density of all sizes is to be cut; None for any other measure.
    family : FamilyFit or None
    """

    result: DescentResult
    loss_scale: float = 1.0
    first_stage: "Estimate | None" = None
    structure: str = ""
    ranges: Array | None = None
    degrees_of_freedom: float = np.nan
    min_jump: float | None = None
    family: FamilyFit | None = None


# It takes a sample, and by keyword any setting that is to be overruled.
Procedure = Callable[..., Estimate]


class Method(NamedTuple):
    """How an estimator fits a binned sample.

    Attributes
    ----------
    procedure : Procedure
    structure : str
        The structure asked of it, which may be "auto".
    structures : tuple of str
        Those that it can fit.
    quick : Procedure
        A rough fit of free masses on one lattice, by which origins are compared.
    """

    procedure: Procedure
    structure: str
    structures: tuple[str, ...]
    quick: Procedure


def point_of(result: DescentResult) -> Array:
    return np.append(result.masses, result.scalars)


def nil_rate(sample: BinnedSample, estimate: Estimate) -> float:
    """Return the fitted rate of nil jumps, per step."""
    return float(estimate.result.scalars[-1]) if len(sample.first_nil_rate) else 0.0


def on_whole_grid(
    result: DescentResult, point: Array, gradient: Array, n_atoms: int
) -> DescentResult:
    """Restate a descent over other parameters in terms of the grid's masses."""
    return replace(
        result,
        masses=point[:n_atoms],
        scalars=point[n_atoms:],
        gradient=gradient[:n_atoms],
    )


def criterion(log_likelihood: float, degrees_of_freedom: float) -> float:
    """Return the deviance plus the price of the freedom used: lower is better.

    It is rounded, so that a tie goes to the simpler candidate, which is listed first.
    """
    return round(PRICE * degrees_of_freedom - 2 * log_likelihood, _DECIMALS)


def charged_freedom(sample: BinnedSample, estimate: Estimate) -> float:
    """Return the degrees of freedom that a sparse or a smooth measure pays for.

    An atom counts for more than one parameter, since its place was chosen too.
    """
    each = sample.layout.kind.atom_freedom if estimate.structure == "sparse" else 1
    return each * estimate.degrees_of_freedom


def price_of_atom(sample: BinnedSample) -> float:
    """Return log(rows) + log(places where an atom could be), in deviance."""
    places = min(len(sample.grid), len(np.unique(sample.outcomes.cells)))
    return float(np.log(sample.n) + np.log(places))
