"""Keep BLAS on one thread while any fit runs.

The matrices are small, and numpy and scipy each bring a thread pool of their own:
left alone, the two pools fight for the same cores.

Some builds of BLAS have a limit for each thread, and others one for the process. A fit
that finds BLAS limited by another fit shares that limit, and the last to end lifts it.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limit_of_thread: dict[int, Any] = {}


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Limit BLAS until this block, and all that overlap with it, have ended."""
    thread = threading.get_ident()
    if thread in _limit_of_thread:
        yield
        return
    with _lock:
        _limit_of_thread[thread] = _shared_or_new_limit()
    try:
        yield
    finally:
        with _lock:
            limit = _limit_of_thread.pop(thread)
            if limit not in _limit_of_thread.values():
                with limit:  # leaving the block restores BLAS
                    pass


def _shared_or_new_limit() -> Any:
    if _limit_of_thread and all(pool["num_threads"] == 1 for pool in _blas().info()):
        return next(iter(_limit_of_thread.values()))
    limit = _blas().limit(limits=1)
    # threadpoolctl lets no other thread change OpenBLAS until this one leaves a block.
    with _blas().limit(limits=1):
        return limit
