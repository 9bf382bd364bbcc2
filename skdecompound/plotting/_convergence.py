"""A picture of the descent, and of the optimality conditions where it ended."""

from typing import Any

import numpy as np

from skdecompound._utils.typing import Array
from skdecompound.plotting import _style


class ConvergenceDisplay:
    """The loss at each iteration, beside the final gradient function.

    At a minimum over all measures, the gradient is nowhere negative, and is zero
    wherever there is mass. Sparse and smooth fits give that up by design.

    Parameters
    ----------
    loss_curve : ndarray of shape (n_iter + 1,)
        The loss at the start and after each iteration.
    atoms, masses, gradient : ndarray of shape (n_atoms,)
        The grid, and the measure and gradient function on it.

    Attributes
    ----------
    axes_, figure_ : two matplotlib Axes, and their Figure
        Set by `plot`.

    Examples
    --------
    >>> from skdecompound import CombinedDecompounder
    >>> from skdecompound.datasets import load_horse_kicks
    >>> from skdecompound.plotting import ConvergenceDisplay
    >>> model = CombinedDecompounder().fit(load_horse_kicks())
    >>> [ax.get_ylabel() for ax in ConvergenceDisplay.from_estimator(model).axes_]
    ['Loss', 'Gradient function']
    """

    def __init__(
        self, loss_curve: Array, atoms: Array, masses: Array, gradient: Array
    ) -> None:
        self.loss_curve = loss_curve
        self.atoms = atoms
        self.masses = masses
        self.gradient = gradient

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, axes: Any = None
    ) -> "ConvergenceDisplay":
        """Draw a fitted estimator's descent."""
        measure = _style.law_of(estimator).measure()
        display = cls(
            estimator.loss_curve_, measure.atoms, measure.masses, estimator.gradient_
        )
        return display.plot(axes)

    def plot(self, axes: Any = None) -> "ConvergenceDisplay":
        """Draw on the two given axes, or on new ones, and return the display."""
        history, conditions = _style.new_axes(2) if axes is None else axes
        curve = np.asarray(self.loss_curve)
        history.plot(
            curve, marker="o" if len(curve) <= 60 else "", ms=4, color=_style.ESTIMATE
        )
        if 0 < 10 * curve.min() < curve.max():
            history.set_yscale("log")
        _style.whole_ticks_if_whole(history, np.arange(len(curve)))
        _style.finish(history, "Iteration", "Loss")

        atoms, full = np.asarray(self.atoms), np.asarray(self.masses) > 0
        conditions.axhline(0, color="0.6", lw=0.8)
        conditions.plot(atoms, self.gradient, ".-", ms=4, lw=1, color=_style.ESTIMATE)
        conditions.plot(
            atoms[full],
            self.gradient[full],
            "o",
            ms=5,
            color=_style.REFERENCE,
            label="Atoms with mass",
        )
        _style.whole_ticks_if_whole(conditions, atoms)
        _style.finish(conditions, "Jump size", "Gradient function")
        self.axes_, self.figure_ = (history, conditions), history.figure
        return self
