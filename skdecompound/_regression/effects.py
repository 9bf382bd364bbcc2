"""A fitted regressor's effects in the user's units, and the tables that show them.

The interval of a coefficient is ``centre +- z * error``, where the centre is the effect
without its penalty. It is widened, if need be, to hold the coefficient itself.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from skdecompound._regression.fit.panel import Panel
from skdecompound._regression.inputs.curves import Curve
from skdecompound._regression.inputs.features import Encoding
from skdecompound._regression.inputs.labels import as_given
from skdecompound._regression.shares import shared_between
from skdecompound._utils import parameters
from skdecompound._utils.doubts import Doubt, warn
from skdecompound._utils.typing import TINY, Array

_LARGEST_LOG_FACTOR = 20.0  # half a billion, which no tariff can show
_LINE_POINTS = 51  # at which a straight line is listed by default
_EXPOSURE_NODES = 33  # over a number's range, among which its rows' exposure is shared


class Effects(NamedTuple):
    """The effects of the features. Pairs of rows are for the rate and the size.

    Attributes
    ----------
    coefficients : ndarray of shape (2, 1 + n_features)
        The first column is the intercept.
    centres, errors, freedoms : ndarray of shape (2, n_features)
        Of the intervals; and each coefficient's degrees of freedom.
    covariance : ndarray of shape (1 + n_features, 1 + n_features)
        Of the sums of the two rows. For rounded jumps, that overstates the log mean's.
        Its intercept is the log mean at ``origin``, so that no digits cancel.
    of_curves : dict of int to ndarray of shape (2, k, k)
        The covariances of each curve's k coefficients, by its column of X.
    seen : dict of ndarrays
        The `training_range`. A stored model may lack any of its entries.
    """

    coefficients: Array
    centres: Array
    errors: Array
    freedoms: Array
    covariance: Array
    of_curves: dict[int, Array]
    seen: dict[str, Array]
    origin: Array | float = 0.0

    @classmethod
    def exact(cls, coefficients: Array, encoding: Encoding) -> "Effects":
        """Return these coefficients, with errors of zero."""
        width, curves = coefficients.shape[1], encoding.curve_terms.items()
        of_curves = {j: np.zeros((2, len(own), len(own))) for j, own in curves}
        centres, errors, freedoms = np.zeros((3, 2, width - 1))
        covariance = np.zeros((width, width))
        return cls(coefficients, centres, errors, freedoms, covariance, of_curves, {})

    def as_fields(self) -> dict[str, Any]:
        return self._asdict()

    @property
    def slopes(self) -> Array:
        return self.coefficients[:, 1:]

    def bounds(self, confidence_level: float) -> Array:
        """Return the intervals' lower and upper ends, (2, 2, n_features)."""
        margins = _deviations(confidence_level) * self.errors
        lower = np.minimum(self.centres - margins, self.slopes)
        return np.array([lower, np.maximum(self.centres + margins, self.slopes)])

    def relative_variance(self, features: Any, volumes: Array) -> float:
        """Return what the slopes' errors add to that of a book's expected total."""
        shares, both = volumes / (volumes.sum() or 1.0), self.covariance
        book = np.append(1.0, shares @ features - self.origin)
        # The least variance of any row is the error of the measure and the hidden law.
        scales = np.sqrt(both.diagonal().clip(TINY))
        unit_free = np.linalg.pinv(both / scales / scales[:, None], hermitian=True)
        least = both[0, 0] / (unit_free[0, 0] or 1.0)
        return float(max(book @ both @ book - least, 0.0))


def summary_table(
    effects: Effects, encoding: Encoding, confidence_level: float
) -> pd.DataFrame:
    """Return a row for each coefficient that is no curve's bend."""
    lower, upper = effects.bounds(confidence_level)
    columns = {
        "coef": effects.slopes.copy(),
        "std_error": effects.errors,
        "lower": lower,
        "upper": upper,
    }
    if encoding.fills is not None:
        columns["df"] = effects.freedoms.copy()
        for j, bends in encoding.bends.items():
            of_bends = effects.freedoms[:, bends].sum(axis=1)
            columns["df"][:, encoding.starts[j]] += of_bends
    table = {
        prefix + name: values[part]
        for part, prefix in enumerate(["", "size_"])
        for name, values in columns.items()
    }
    n_bends = sum(map(len, encoding.bends.values()))
    index = pd.Index(encoding.names, name="feature")
    return pd.DataFrame(table, index).iloc[: len(index) - n_bends]


def factor_table(
    effects: Effects, encoding: Encoding, j: int, at: Any, level: float
) -> pd.DataFrame:
    """Return the factors of column j of X at some values, with their intervals."""
    at = _usual_values(effects, encoding, j) if at is None else at
    values = pd.Series(at if np.ndim(at) else [at], name=encoding.columns[j])
    own, features = encoding.of_column(j, values)
    logs = effects.slopes[:, own] @ features.T
    if not (j in encoding.levels or j in encoding.curves) and effects.seen:
        features = features - effects.seen["means"][own]
        if np.abs(logs).max(initial=0) > _LARGEST_LOG_FACTOR:
            message = (
                f"A line is measured from zero, and these values of {values.name} "
                "lie so far from it that their factors are too large or too small "
                "to use. Subtract a base value, such as a base year, and refit."
            )
            warn(Doubt("far_from_zero", message))
    is_curve = np.isin(own, encoding.curve_terms.get(j, []))
    below, above = _margins(effects, own[~is_curve], features[:, ~is_curve], level)
    if is_curve.any():
        down, up = _band(effects, j, own[is_curve], features[:, is_curve], level)
        below, above = below + down, above + up
    if j in encoding.levels:  # an unknown level may be like any of the known ones
        lower, upper = effects.bounds(level)[..., own]
        is_unknown = ~features.any(axis=1)
        below[:, is_unknown] = -lower.min(axis=1, keepdims=True, initial=0)
        above[:, is_unknown] = upper.max(axis=1, keepdims=True, initial=0)
    ends = {"": logs, "_lower": logs - below, "_upper": logs + above}
    with np.errstate(over="ignore"):  # an effect that nothing tells has no bound
        table = {
            name + end: np.exp(found[part])
            for part, name in enumerate(["rate", "size"])
            for end, found in ends.items()
        }
    return pd.DataFrame(table, pd.Index(values))


def _margins(effects: Effects, own: Array, features: Array, level: float) -> Array:
    """Scale the summary's intervals to margins below and above: (2, 2, n)."""
    down, up = np.abs(effects.bounds(level) - effects.slopes)[..., own]
    rises, falls = features.clip(0).T, (-features).clip(0).T
    return np.array([down @ rises + up @ falls, up @ rises + down @ falls])


def _band(effects: Effects, j: int, own: Array, features: Array, level: float) -> Array:
    """Return a curve's margins likewise; they are widened to hold the curve."""
    variances = np.sum(features @ effects.of_curves[j] * features, axis=2)
    margins = _deviations(level) * np.sqrt(variances.clip(0))
    shifts = (effects.centres - effects.slopes)[:, own] @ features.T
    return np.array([margins - shifts, margins + shifts]).clip(0)


def _usual_values(effects: Effects, encoding: Encoding, j: int) -> Array:
    """Return a category's levels, a curve's knots, or points along a line."""
    if j in encoding.levels:
        return as_given(encoding.levels[j])
    seen, first = effects.seen, encoding.starts[j]
    if j in encoding.curves:
        values = Curve(*encoding.curves[j]).knots
    elif "lows" in seen:
        n_points = 2 if seen["is_indicator"][first] else _LINE_POINTS
        ends = seen["lows"][first], seen["highs"][first]
        values = np.unique(np.linspace(*ends, n_points))
    else:
        raise ValueError("This stored model did not keep the range: pass at=...")
    return np.append(values, [np.nan] * encoding.has_missing(j))


def has_levels(effects: Effects, encoding: Encoding, j: int) -> bool:
    """Say whether a column is a category, or a number with only two values."""
    is_pair = effects.seen.get("is_indicator")
    return j in encoding.levels or bool(
        is_pair is not None and is_pair[encoding.starts[j]]
    )


def exposure_by_value(effects: Effects, encoding: Encoding, j: int) -> pd.Series | None:
    """Return the training exposure at each level, or at values evenly apart."""
    if "exposures" not in (seen := effects.seen):
        return None
    first, values = encoding.starts[j], _usual_values(effects, encoding, j)
    if j in encoding.levels:
        return pd.Series(seen["exposures"][first:, -1][: len(values)], values)
    found = seen["exposures"][first].copy()
    if encoding.has_missing(j):  # those rows were counted at the mean
        at_mean = _on_nodes(seen["means"][[first]], seen, first, np.ones(1))
        found -= seen["exposures"][first + 1, -1] * at_mean
    nodes = np.linspace(np.nanmin(values), np.nanmax(values), _EXPOSURE_NODES)
    return pd.Series(found.clip(0), nodes).groupby(level=0).sum()


def training_range(panel: Panel, slopes: Array) -> dict[str, Array]:
    """Describe each feature, and give the ``ends`` of ``(x - means) @ slopes``."""
    design, found = panel.design, {}
    for name in "means", "lows", "highs", "is_indicator":
        found[name] = np.zeros(design.n_features)
        found[name][design.columns] = getattr(design, name)
    exposures = np.zeros((design.n_features, _EXPOSURE_NODES))
    spans = panel.weights * panel.exposures
    for slope in np.flatnonzero(~design.is_bend):
        feature = design.columns[slope]
        exposures[feature] = _on_nodes(design.feature(slope), found, feature, spans)
    effects = design.matrix @ np.append(0.0, slopes[design.columns] * design.scales)
    effects -= design.shares @ effects
    ends = np.array([effects.min(), effects.max()])
    return found | {"ends": ends, "exposures": exposures}


def _on_nodes(
    values: Array, seen: dict[str, Array], feature: int, spans: Array
) -> Array:
    """Share each span between the two nodes around its value."""
    low, high = seen["lows"][feature], seen["highs"][feature]
    rows = np.flatnonzero(values > low)  # few, for a level of a wide category
    at_low = spans.sum() - spans[rows].sum()
    nodes = np.linspace(low, high, _EXPOSURE_NODES)
    return shared_between(
        nodes, np.append(values[rows], low), np.append(spans[rows], at_low)
    )


def _deviations(confidence_level: float) -> float:
    level = parameters.probability("confidence_level", confidence_level)
    return float(special.ndtri((1 + level) / 2))
