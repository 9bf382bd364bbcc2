"""A doubt about a result, and the warning that tells the user of it.

Checks return doubts and raise nothing. Code that must tell one doubt from another reads
its kind and its figures; the message is for the user alone.
"""

import inspect
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

# Unlike the filters of `warnings`, this belongs to one thread.
_messages: ContextVar[list[str]] = ContextVar("messages")


@dataclass(frozen=True)
class Doubt:
    """A reason not to trust a result.

    ``kind`` names the cause, such as "no_zeros". ``message`` gives the cause and the
    remedy in full sentences, and ``figures`` the values behind it, by name.
    """

    kind: str
    message: str
    figures: Mapping[str, Any] = field(default_factory=dict, hash=False)

    def __str__(self) -> str:
        return self.message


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


def warn(doubt: Doubt | str, category: type[Warning] = ReliabilityWarning) -> None:
    """Warn at the line from which the package was called."""
    _messages.get([]).append(str(doubt))
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("skdecompound."):
        frame, level = frame.f_back, level + 1
    warnings.warn(str(doubt), category, stacklevel=level)


@contextmanager
def recorded() -> Iterator[list[str]]:
    """Collect what `warn` says within this block, even if warnings are filtered out."""
    token = _messages.set([])
    try:
        yield _messages.get()
    finally:
        _messages.reset(token)
