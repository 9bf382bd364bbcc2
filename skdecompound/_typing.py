"""Type aliases shared by the package."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[Any]
WeightFunction: TypeAlias = Callable[[Array], ArrayLike]
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None
