"""Keep BLAS on one thread while a fit runs.

The matrices are small, and numpy and scipy each bring a thread pool of their own:
left alone, the two pools fight for the same cores.
"""

import threading
from contextlib import ExitStack
from functools import cache

from threadpoolctl import ThreadpoolController  # installed with scikit-learn


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


class _SingleThreadedBlas:
    """Counts its users, so that overlapping fits restore the limit exactly once."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit.enter_context(
                    _controller().limit(limits=1, user_api="blas")
                )
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.close()


single_threaded_blas = _SingleThreadedBlas()
