"""Let pickles name a class by its public name, so that its file is free to move."""

import sys
from typing import Any, SupportsIndex

_PACKAGE = "skdecompound"


def _restore(name: str, *arguments: Any) -> Any:
    """Stored pickles call this as ``skdecompound._restore``: never rename it."""
    cls = getattr(sys.modules[_PACKAGE], name)
    return cls(*arguments) if arguments else cls.__new__(cls)


_restore.__module__ = _PACKAGE


class PickledByPublicName:
    """A base for public classes, whose pickles call `_restore` with their name."""

    __slots__ = ()

    def _constructor_arguments(self) -> tuple[Any, ...]:
        """Return what rebuilds the object, or nothing to restore its attributes."""
        return ()

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        cls, arguments = type(self), self._constructor_arguments()
        if getattr(sys.modules[_PACKAGE], cls.__name__, None) is not cls:  # a subclass
            return (cls, arguments) if arguments else super().__reduce_ex__(protocol)
        state = None if arguments else getattr(self, "__getstate__", vars(self).copy)()
        return _restore, (cls.__name__, *arguments), state
