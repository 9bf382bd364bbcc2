"""Progress bars, which need the optional package tqdm."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any


def tqdm() -> Any:
    """Return the class of the bars."""
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm: pip install tqdm") from error
    return tqdm


@contextmanager
def ticks(is_shown: bool, unit: str) -> Iterator[Callable[[], object] | None]:
    """Yield the function that moves a bar on by one, or None if no bar is wanted."""
    with tqdm()(unit=unit) if is_shown else nullcontext() as bar:
        yield None if bar is None else bar.update
