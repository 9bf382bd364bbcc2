"""The package's own warning, and how warnings are raised."""

import inspect
import warnings


class ReliabilityWarning(UserWarning):
    """A fit ran, but its data or settings make the result hard to trust.

    The message names the cause and the remedy.

    Examples
    --------
    Turn such fits into errors:

    >>> import warnings
    >>> from skdecompound import CombinedDecompounder, ReliabilityWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", ReliabilityWarning)
    ...     try:
    ...         CombinedDecompounder().fit([0, 1, 0])
    ...     except ReliabilityWarning as warning:
    ...         print(str(warning).split(":")[0])
    Too little data
    """


def warn(message: str, category: type[Warning] = ReliabilityWarning) -> None:
    """Warn at the line from which the package was called."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("skdecompound."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
