"""Minimise a differentiable functional over non-negative measures on a grid.

Every estimator runs on this core, and it knows nothing of decompounding: give
`minimize` an object with ``value`` and ``gradient`` methods.
"""

from skdecompound.descent._minimize import DescentResult, minimize
from skdecompound.descent._protocol import Functional
from skdecompound.descent._steepest import make_step

__all__ = ["DescentResult", "Functional", "make_step", "minimize"]
