"""Error bars, a test of fit and forecasts, for any of the four estimators."""

from skdecompound.inference._bootstrap import BootstrapResult, bootstrap
from skdecompound.inference._forecast import forecast
from skdecompound.inference._goodness import GoodnessOfFitResult, goodness_of_fit

__all__ = [
    "BootstrapResult",
    "GoodnessOfFitResult",
    "bootstrap",
    "forecast",
    "goodness_of_fit",
]
