"""Checks on parameters, each naming the parameter and what it accepts."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, NoReturn

import numpy as np
from sklearn.utils import check_random_state

from skdecompound._utils.columns import as_numbers, as_vector
from skdecompound._utils.typing import Array, Seed, WeightFunction

_LEVEL = "between 0 and 1, such as 0.995 for 99.5%"
_ROUNDING = 1e-12  # relative to a grid's largest atom


def refuse(name: str, value: Any, wanted: str) -> NoReturn:
    raise ValueError(f"{name} must be {wanted}; got {value!r}.")


def is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def _is_finite(value: Any) -> bool:
    return (
        isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    )


def finite_number(name: str, value: Any) -> float:
    if not _is_finite(value):
        refuse(name, value, "a finite number")
    return float(value)


def positive_number(name: str, value: Any, alternative: str = "") -> float:
    if not (_is_finite(value) and value > 0):
        refuse(name, value, f"a positive, finite number{alternative}")
    return float(value)


def non_negative_number(name: str, value: Any, alternative: str = "") -> float:
    if not (_is_finite(value) and value >= 0):
        refuse(name, value, f"a finite number, zero or more{alternative}")
    return float(value)


def limit_or_none(name: str, value: Any) -> float:
    """Return a positive limit: infinite for None."""
    if value is None or (isinstance(value, Real) and value == math.inf):
        return math.inf
    return positive_number(name, value, ", or None")


def positive_or_auto(name: str, value: Any) -> float | None:
    return None if is_auto(value) else positive_number(name, value, " or 'auto'")


def non_negative_or_auto(name: str, value: Any) -> float | None:
    return None if is_auto(value) else non_negative_number(name, value, ", or 'auto'")


def whole_number(name: str, value: Any, least: int = 1, alternative: str = "") -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        refuse(name, value, f"an integer, {least} or more{alternative}")
    return int(value)


def whole_or_none(name: str, value: Any) -> int | None:
    return None if value is None else whole_number(name, value, 1, ", or None")


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        refuse(name, value, "True or False")
    return bool(value)


def option(name: str, value: Any, options: Collection[str]) -> str:
    if not (isinstance(value, str) and value in options):
        refuse(name, value, "one of " + ", ".join(map(repr, options)))
    return value


def interval_or_auto(name: str, value: Any) -> tuple[float, float] | None:
    if is_auto(value):
        return None
    ends = list(value) if np.iterable(value) else []
    if not (len(ends) == 2 and all(map(_is_finite, ends)) and ends[0] < ends[1]):
        refuse(name, value, "'auto' or finite numbers (low, high) with low < high")
    return float(ends[0]), float(ends[1])


def atom_positions(grid: Any) -> Array | None:
    """Return the distinct non-zero positions, sorted: a jump of zero is no jump."""
    if grid is None:
        return None
    if np.isscalar(grid):
        refuse("grid", grid, "None or a sequence of jump sizes")
    atoms = np.unique(as_vector(grid, "grid"))
    sizes = np.abs(atoms)
    # np.arange(-1, 1, 0.1) holds 2e-16 where zero was meant.
    atoms = atoms[sizes > _ROUNDING * sizes.max(initial=0)]
    if not len(atoms):
        refuse("grid", grid, "a sequence with at least one non-zero jump size")
    return atoms


@dataclass(frozen=True)
class _CheckedWeight:
    """A user's weight function, with a check of what it returns."""

    name: str
    function: WeightFunction

    def __call__(self, x: Array) -> Array:
        try:
            values = np.asarray(self.function(x), dtype=float)
            values = np.broadcast_to(values, x.shape)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{self.name} must take an array and return one weight for each entry. "
                "Write it with numpy functions, or wrap it in np.vectorize."
            ) from error
        if not (np.isfinite(values).all() and values.min() >= 0 and values.any()):
            raise ValueError(
                f"{self.name} must be finite, non-negative and not all zero between "
                f"{x.min():.4g} and {x.max():.4g}."
            )
        return values


def weight_function(name: str, function: Any) -> WeightFunction | None:
    if function is None:
        return None
    if not callable(function):
        refuse(name, function, "None or a function of an array")
    return _CheckedWeight(name, function)


def probability(name: str, value: Any) -> float:
    if not (_is_finite(value) and 0 < value < 1):
        refuse(name, value, "between 0 and 1, such as 0.95")
    return float(value)


def levels_or_nan(name: str, value: Any) -> Array:
    """Return probabilities. NaN passes, as in scipy's ``ppf``."""
    probabilities = as_numbers(value, name).astype(float)
    if np.any((probabilities < 0) | (probabilities > 1)):
        refuse(name, value, _LEVEL)
    return probabilities


def levels(name: str, value: Any) -> Array:
    probabilities = levels_or_nan(name, value)
    if np.isnan(probabilities).any():
        refuse(name, value, _LEVEL)
    return probabilities


def random_generator(random_state: Seed) -> np.random.Generator:
    """Return a generator; None draws its seed from what ``np.random.seed`` set."""
    if random_state is None or isinstance(random_state, np.random.RandomState):
        seed = check_random_state(random_state).randint(2**31, size=4)
        return np.random.default_rng(seed)
    if not isinstance(random_state, np.random.Generator | np.random.SeedSequence):
        others = ", None, a SeedSequence or a numpy generator"
        whole_number("random_state", random_state, 0, others)
    return np.random.default_rng(random_state)
