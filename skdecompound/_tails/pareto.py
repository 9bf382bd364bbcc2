"""The posterior of a generalised Pareto tail, from expected numbers of jumps."""

from typing import NamedTuple

import numpy as np
from scipy import special

from skdecompound._binning.table import Table
from skdecompound._typing import Array

_SHAPES = np.linspace(-0.9, 2.5, 69)
# Two deviations reach from a tail with an end to one whose mean barely exists.
_PRIOR_MEAN, _PRIOR_DEVIATION = 0.1, 0.4
_LEAST_LOG_DENSITY = -25.0


def log_survival(excesses: Array, shapes: Array) -> Array:
    """Return the log chance of exceeding so many scales."""
    growth = np.maximum(shapes * excesses, -1 + 1e-15)
    safe = np.where(np.abs(shapes) < 1e-9, 1.0, shapes)
    logs = np.where(np.abs(shapes) < 1e-9, -excesses, -np.log1p(growth) / safe)
    return np.where(shapes * excesses <= -1, -np.inf, logs)


class TailPosterior(NamedTuple):
    """The shape's distribution function, and the log scale's law given each shape."""

    shapes: Array
    below: Array
    log_scales: Array
    scale_errors: Array
    median: float  # of the excesses seen

    @classmethod
    def of(cls, excesses: Array, counts: Array, stays_light: bool) -> "TailPosterior":
        median = float(Table(excesses, counts).quantile(0.5))
        shapes = _SHAPES[_SHAPES < 1e-9] if stays_light else _SHAPES
        # Each shape has its own grid of scales, around the one that fits the median.
        centres = -np.log(np.log(2) * special.exprel(shapes * np.log(2)))
        reach = 7 / np.sqrt(counts.sum() + 4)
        log_scales = centres[:, None] + reach * np.linspace(-1, 1, 29)
        scaled = excesses / median * np.exp(-log_scales[..., None])
        densities = (1 + shapes[:, None, None]) * log_survival(
            scaled, shapes[:, None, None]
        )
        logs = (
            np.maximum(densities, _LEAST_LOG_DENSITY * (1 + np.log1p(scaled))) @ counts
        )
        logs -= log_scales * counts.sum()
        logs -= ((shapes[:, None] - _PRIOR_MEAN) / _PRIOR_DEVIATION) ** 2 / 2
        given = special.softmax(logs, axis=1)
        means = (given * log_scales).sum(axis=1)
        errors = np.sqrt((given * (log_scales - means[:, None]) ** 2).sum(axis=1))
        chances = special.softmax(special.logsumexp(logs, axis=1)) + 1e-14
        below = np.append(0.0, (chances[1:] + chances[:-1]).cumsum())
        return cls(shapes, below / below[-1], means + np.log(median), errors, median)

    def shape_at(self, levels: Array | list[float]) -> Array:
        return np.interp(levels, self.below, self.shapes)

    def draw(self, levels: Array, normals: Array) -> tuple[Array, Array]:
        """Return shapes and scales. Each has the moments that the 95% interval has."""
        most = float(self.shape_at([0.975])[0])
        if most < 1:
            most = (most + 1 / min(np.ceil(1 / max(most, 0.2)) - 1, 4)) / 2
        shapes = np.minimum(self.shape_at(levels), most if most < 1 else np.inf)
        means, errors = (np.interp(shapes, self.shapes, v) for v in self[2:4])
        return shapes, np.exp(means + errors * normals)
