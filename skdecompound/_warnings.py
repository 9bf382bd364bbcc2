"""The package's own warning."""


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
