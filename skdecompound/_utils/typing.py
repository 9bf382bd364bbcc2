"""Type aliases shared by the package, and the limits of its floats."""

from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[Any]
WeightFunction: TypeAlias = Callable[[Array], ArrayLike]
# It applies a function to each tuple of arguments, here or on workers.
Mapper: TypeAlias = Callable[[Callable[..., Any], Iterable[Any]], Iterable[Any]]
Seed: TypeAlias = (
    int | np.random.SeedSequence | np.random.Generator | np.random.RandomState | None
)

# Added to what may be zero, before a division or a logarithm.
TINY = 1e-300
# exp overflows beyond 709; this leaves room for factors of up to 1e47.
LARGEST_EXPONENT = 600.0
