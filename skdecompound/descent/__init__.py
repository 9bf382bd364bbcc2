"""Minimise a differentiable functional over non-negative measures on a grid.

The estimators of one sample run on this core, and it knows nothing of decompounding:
give `minimize` an object with ``value`` and ``gradient`` methods, and get the masses
back. Read ``_minimize.py`` first; ``_steepest.py`` and ``_newton.py`` make its steps.
"""

from skdecompound.descent._minimize import DescentResult, minimize
from skdecompound.descent._protocol import Functional
from skdecompound.descent._steepest import make_step

__all__ = ["DescentResult", "Functional", "make_step", "minimize"]
