"""Keep BLAS on one thread while a fit runs.

The matrices are small, and numpy and scipy each bring a thread pool of their own:
left alone, the two pools fight for the same cores.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_owner = threading.Lock()


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Limit BLAS, unless an overlapping fit already does.

    threadpoolctl ignores a restore from any thread but the one that set the limit,
    so the first fit in owns the limit and lifts it itself.
    """
    if not _owner.acquire(blocking=False):
        yield
        return
    try:
        with _controller().limit(limits=1, user_api="blas"):
            yield
    finally:
        _owner.release()
