"""A picture of the jumps."""

from typing import Any

import numpy as np
import pandas as pd

from skdecompound._estimators.model import JumpModel
from skdecompound._law.measure import LevyMeasure
from skdecompound._sample.grid import project
from skdecompound._sample.table import Table
from skdecompound._utils import parameters
from skdecompound.inference import BootstrapResult
from skdecompound.plotting import _style

_KINDS = ("atoms", "density", "cdf", "rate_beyond")
_DECADES = 4  # of rates, below the highest, that log axes show


def _between_atoms(measure: LevyMeasure) -> np.ndarray:
    """Return a size just inside each atom: halfway to the next one towards zero."""
    parts = []
    for sign in -1, 1:
        sizes = np.sort(sign * measure.atoms[sign * measure.atoms > 0])
        gaps = np.diff(sizes, prepend=0.0)
        gaps[:1] = gaps[:2].min(initial=np.inf)  # there may be a cut before the first
        parts.append(sign * (sizes - gaps / 2).clip(measure.min_jump))
    return np.sort(np.concatenate(parts))


class LevyMeasureDisplay:
    """The jumps as atoms, a density, a distribution function or rates beyond a size.

    Build it with `from_estimator` or `from_bootstrap`. The axis leaves out the
    outermost hundredth of a long tail: widen it with ``ax_.set_xlim``.

    Parameters
    ----------
    measure : LevyMeasure
        The estimate.
    kind : {"atoms", "density", "cdf", "rate_beyond"}, default="atoms"
        What to draw. The last is `LevyMeasure.rate_beyond` on log axes, with a curve
        for each sign: the view for totals without zeros, and for tails.
    density : Series, default=None
        The density of one jump, needed for ``kind="density"``.
    true_measure : LevyMeasure or scipy.stats distribution, default=None
        Drawn beside the estimate. A distribution is the law of one jump.
    band : DataFrame, default=None
        Columns ``lower`` and ``upper``, indexed by jump size.
    band_label : str, default="Interval"
        The band's name in the legend.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
        Set by `plot`.

    Examples
    --------
    >>> from skdecompound import CombinedDecompounder, LevyMeasure
    >>> from skdecompound.datasets import load_horse_kicks
    >>> from skdecompound.plotting import LevyMeasureDisplay
    >>> model = CombinedDecompounder().fit(load_horse_kicks())
    >>> truth = LevyMeasure([1], [0.61])
    >>> LevyMeasureDisplay.from_estimator(model, true_measure=truth).ax_.get_xlabel()
    'Jump size'
    """

    def __init__(
        self,
        measure: LevyMeasure,
        *,
        kind: str = "atoms",
        density: pd.Series | None = None,
        true_measure: Any = None,
        band: pd.DataFrame | None = None,
        band_label: str = "Interval",
    ) -> None:
        self.measure = measure
        self.kind = kind
        self.density = density
        self.true_measure = true_measure
        self.band = band
        self.band_label = band_label

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        kind: str = "auto",
        true_measure: Any = None,
        ax: Any = None,
    ) -> "LevyMeasureDisplay":
        """Draw a fitted estimator; auto draws atoms if the totals were discrete."""
        return cls._of(estimator, kind, true_measure).plot(ax)

    @classmethod
    def from_bootstrap(
        cls,
        result: BootstrapResult,
        *,
        kind: str = "auto",
        true_measure: Any = None,
        ax: Any = None,
    ) -> "LevyMeasureDisplay":
        """Draw the fit in what `inference.bootstrap` returned, with its intervals."""
        if not isinstance(result, BootstrapResult):
            parameters.refuse("result", result, "what inference.bootstrap returned")
        display = cls._of(result.estimator, kind, true_measure)
        if display.kind == "rate_beyond":
            display.band = result.rate_beyond(_between_atoms(display.measure))
        else:
            name = "masses" if display.kind == "atoms" else display.kind
            display.band = getattr(result, name)
        display.band_label = f"{100 * result.confidence_level:g}% interval"
        return display.plot(ax)

    @classmethod
    def _of(cls, estimator: Any, kind: str, true_measure: Any) -> "LevyMeasureDisplay":
        law = _style.law_of(estimator, JumpModel)
        if parameters.option("kind", kind, ("auto", *_KINDS)) == "auto":
            kind = "atoms" if law.kind.is_discrete else "density"
        density = estimator.smoothed_density() if kind == "density" else None
        return cls(law.measure(), kind=kind, density=density, true_measure=true_measure)

    def plot(self, ax: Any = None) -> "LevyMeasureDisplay":
        """Draw on the given axes, or on new ones, and return the display."""
        parameters.option("kind", self.kind, _KINDS)
        if self.kind == "density" and self.density is None:
            parameters.refuse("density", None, "a Series when kind='density'")
        if not (self.true_measure is None or hasattr(self.true_measure, "cdf")):
            wanted = "a LevyMeasure or a scipy.stats distribution"
            parameters.refuse("true_measure", self.true_measure, wanted)
        ax = _style.new_axes() if ax is None else ax
        if self.kind == "rate_beyond":
            ylabel = self._draw_rate_beyond(ax)
        else:
            low, high = self._view()
            ylabel = getattr(self, f"_draw_{self.kind}")(
                ax, np.linspace(low, high, 800)
            )
            ax.set(xlim=(low, high), ylim=(0, None))
            _style.whole_ticks_if_whole(ax, self.measure.atoms)
        _style.finish(ax, "Jump size", ylabel)
        self.ax_, self.figure_ = ax, ax.figure
        return self

    def _view(self) -> tuple[float, float]:
        ends = [0.0]
        for measure in (self.measure, self.true_measure):
            if isinstance(measure, LevyMeasure):
                low, high = Table(measure.atoms, measure.masses).quantile(
                    np.array([0.01, 0.99])
                )
                margin = 0.4 * (high - low) + 4 * np.abs(measure.atoms).min()
                ends += [
                    max(low - margin, measure.atoms[0]),
                    min(high + margin, measure.atoms[-1]),
                ]
        pad = 0.05 * (max(ends) - min(ends))
        return min(ends) - pad * (min(ends) < 0), max(ends) + pad * (max(ends) > 0)

    def _true_shares(self, atoms: np.ndarray) -> np.ndarray:
        truth = self.true_measure
        if isinstance(truth, LevyMeasure):
            return project(atoms, truth.atoms, truth.masses / (truth.total_mass or 1))
        return np.diff(truth.cdf((atoms[1:] + atoms[:-1]) / 2), prepend=0, append=1)

    def _draw_atoms(self, ax: Any, sizes: np.ndarray) -> str:
        atoms, masses = self.measure.atoms, self.measure.masses
        dot = 6.0 if np.count_nonzero(masses) <= 40 else 2.5
        if self.band is not None:
            ends = self.band.index, self.band["lower"], self.band["upper"]
            ax.vlines(
                *ends, _style.ESTIMATE, lw=2 * dot, alpha=0.25, label=self.band_label
            )
        shown = atoms[masses > 0], masses[masses > 0]
        ax.vlines(shown[0], 0, shown[1], _style.ESTIMATE, lw=dot / 4)
        ax.plot(*shown, "o", ms=dot, color=_style.ESTIMATE, label="Estimate")
        if (truth := self.true_measure) is not None:
            if not isinstance(truth, LevyMeasure):
                truth = LevyMeasure(atoms, self._true_shares(atoms) * masses.sum())
            shown = truth.atoms[truth.masses > 0], truth.masses[truth.masses > 0]
            ax.plot(
                *shown,
                "x",
                ms=1.3 * dot,
                mew=1.5,
                color=_style.REFERENCE,
                label="Truth",
            )
        return "Jumps per unit of time"

    def _draw_density(self, ax: Any, sizes: np.ndarray) -> str:
        self._draw_curve(ax, self.density, step=None)
        if hasattr(self.true_measure, "pdf"):
            ax.plot(
                sizes,
                self.true_measure.pdf(sizes),
                "--",
                color=_style.REFERENCE,
                label="Truth",
            )
        elif self.true_measure is not None:
            atoms = getattr(self.true_measure, "atoms", self.measure.atoms)
            widths = np.gradient(atoms) if len(atoms) > 1 else np.abs(atoms)
            heights = self._true_shares(atoms) / widths
            ax.plot(atoms, heights, "x", color=_style.REFERENCE, label="Truth")
        return "Density of one jump"

    def _draw_cdf(self, ax: Any, sizes: np.ndarray) -> str:
        steps = np.union1d(sizes[[0, -1]], self.measure.atoms)
        self._draw_curve(ax, pd.Series(self.measure.cdf(steps), steps), step="post")
        if self.true_measure is not None:
            ax.plot(
                sizes,
                self.true_measure.cdf(sizes),
                "--",
                color=_style.REFERENCE,
                label="Truth",
            )
        return "Share of jumps up to this size"

    def _draw_rate_beyond(self, ax: Any) -> str:
        sizes, truth, lines = _between_atoms(self.measure), self.true_measure, []
        sides = (1, "Up", "-", _style.ESTIMATE), (-1, "Down", "-.", _style.OTHER_SIDE)
        for sign, name, style, color in sides:
            own = sizes[(sign * sizes > 0) & (self.measure.rate_beyond(sizes) > 0)]
            if not len(own):
                continue
            lines.append(rates := self.measure.rate_beyond(own))
            is_first = len(lines) == 1  # the legend names a band or a truth once
            if self.band is not None:
                band = self.band[sign * self.band.index > 0]
                ends = np.abs(band.index), band["lower"], band["upper"]
                label = self.band_label if is_first else None
                ax.fill_between(*ends, color=color, alpha=0.25, lw=0, label=label)
            ax.plot(np.abs(own), rates, style, color=color, label=name)
            if truth is not None:
                # A distribution is the law of one jump, and takes the fitted rate.
                rate = getattr(truth, "total_mass", self.measure.total_mass)
                shares = truth.sf(own) if sign > 0 else truth.cdf(own)
                label = "Truth" if is_first else None
                ax.plot(
                    np.abs(own),
                    rate * shares,
                    "--",
                    color=_style.REFERENCE,
                    label=label,
                )
        ax.set(xscale="log", yscale="log")
        _style.short_log_ticks(ax)
        if lines:
            rates = np.concatenate(lines)
            top = rates.max() if self.band is None else self.band["upper"].max()
            ax.set_ylim(max(rates.min(), rates.max() / 10**_DECADES) / 2, 2 * top)
        return "Larger jumps per unit of time"

    def _draw_curve(self, ax: Any, curve: pd.Series, step: str | None) -> None:
        if self.band is not None:
            ends = self.band.index, self.band["lower"], self.band["upper"]
            ax.fill_between(
                *ends,
                step=step,
                color=_style.ESTIMATE,
                alpha=0.25,
                lw=0,
                label=self.band_label,
            )
        style = "steps-post" if step else "default"
        ax.plot(
            curve.index, curve, drawstyle=style, color=_style.ESTIMATE, label="Estimate"
        )
