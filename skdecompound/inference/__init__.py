"""Error bars and a test of fit, for any of the four estimators."""

from skdecompound.inference._bootstrap import BootstrapResult, bootstrap
from skdecompound.inference._goodness import GoodnessOfFitResult, goodness_of_fit

__all__ = ["BootstrapResult", "GoodnessOfFitResult", "bootstrap", "goodness_of_fit"]
