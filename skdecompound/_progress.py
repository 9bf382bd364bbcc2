"""Progress bars, which need the optional package tqdm."""

from typing import Any


def tqdm() -> Any:
    """Return the class of the bars."""
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm: pip install tqdm") from error
    return tqdm
