"""Error bars, a test of fit and forecasts, for any of the four estimators.

An estimator and its totals go in. `bootstrap` refits resampled rows, `goodness_of_fit`
refits rows drawn from the fit, and `forecast` averages the law of a total over the
measures that the data allow. Read `_bootstrap` first.
"""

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
