"""What the displays share: axes, colours and the fitted model behind them."""

from typing import Any

from skdecompound._estimators.base import FittedModel
from skdecompound._estimators.model import JumpModel
from skdecompound._law.fitted import FittedLaw
from skdecompound._utils.typing import Array

ESTIMATE, REFERENCE, OTHER_SIDE = "C0", "C1", "C4"
AS_TEXT = {"parse_math": False, "usetex": False}  # for users' words, as "$5 to $10"


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plotting needs matplotlib, the extra 'plot': pip install matplotlib"
        ) from error
    return plt


def new_axes(columns: int = 1, height: float = 4.0) -> Any:
    size = (2.4 + 4 * columns, height)
    return _pyplot().subplots(1, columns, figsize=size, layout="constrained")[1]


def new_stacked_axes() -> Any:
    """Return two axes, one above the other, along one axis of time."""
    return _pyplot().subplots(
        2, sharex=True, height_ratios=[3, 2], figsize=(9, 5), layout="constrained"
    )[1]


def finish(ax: Any, xlabel: str, ylabel: str, legend_beside: bool = False) -> None:
    ax.set_xlabel(xlabel, **AS_TEXT)
    ax.set_ylabel(ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    if ax.get_legend_handles_labels()[0]:
        beside = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
        legend = ax.legend(edgecolor="0.85", **(beside if legend_beside else {}))
        for text in legend.get_texts():
            text.set(**AS_TEXT)


def short_dates(ax: Any, zone: Any) -> None:
    from matplotlib import dates

    locator = dates.AutoDateLocator(zone)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))


def short_log_ticks(ax: Any) -> None:
    """Label a log axis of sizes with plain numbers; those with powers overlap."""
    from matplotlib import ticker

    ax.xaxis.set_major_formatter(ticker.LogFormatter())
    ax.xaxis.set_minor_formatter(ticker.LogFormatter(minor_thresholds=(2, 0.4)))


def whole_ticks_if_whole(ax: Any, positions: Array) -> None:
    if (positions == positions.round()).all():
        ax.locator_params(axis="x", integer=True)


def law_of(estimator: Any, cls: type[JumpModel] = FittedModel) -> FittedLaw:
    if not isinstance(estimator, cls):
        names = {
            JumpModel: "one of skdecompound's estimators",
            FittedModel: "one of the four estimators of totals",
        }
        raise TypeError(
            f"estimator must be {names.get(cls, 'a ' + cls.__name__)}, got "
            f"{estimator!r}. From a search, pass best_estimator_; from a pipeline, its "
            "last step."
        )
    return estimator._law()
