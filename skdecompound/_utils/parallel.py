"""Run independent tasks on joblib's workers, each with BLAS on one thread.

The matrices are small, and numpy and scipy each bring a thread pool of their own:
left alone, the two pools fight for the same cores.

Some builds of BLAS have a limit for each thread, and others one for the process. A fit
that finds BLAS limited by another fit shares that limit, and the last to end lifts it.
"""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from itertools import chain, islice
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from threadpoolctl import ThreadpoolController

from skdecompound._utils.typing import Mapper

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


def workers(n_jobs: int | None, on_done: Callable[[], object] | None = None) -> Mapper:
    """Return a function like `itertools.starmap`; each task calls ``on_done``."""
    if n_jobs is not None and not (isinstance(n_jobs, int | np.integer) and n_jobs):
        raise ValueError(f"n_jobs must be None or a non-zero integer, got {n_jobs!r}.")

    def mapper(function: Callable[..., Any], tasks: Iterable[Any]) -> Iterator[Any]:
        tasks = iter(tasks)
        first = list(islice(tasks, 2))
        calls = (delayed(_run)(function, own) for own in chain(first, tasks))
        count = n_jobs if len(first) > 1 else 1  # one task is not worth a worker
        for result in (_streaming(count) if on_done else Parallel(count))(calls):
            if on_done:
                on_done()
            yield result

    return mapper


def _streaming(n_jobs: int | None) -> Parallel:
    """Return workers whose results come in order, without waiting for the last."""
    try:
        return Parallel(n_jobs, return_as="generator")
    except ValueError:  # the multiprocessing backend returns only lists
        return Parallel(n_jobs)


def _run(function: Callable[..., Any], arguments: Any) -> Any:
    with single_threaded_blas():
        return function(*arguments)


def tqdm() -> Any:
    """Return the class of progress bars, which an optional package has."""
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm: pip install tqdm") from error
    return tqdm


@contextmanager
def ticks(
    is_shown: bool, unit: str, total: int | None = None
) -> Iterator[Callable[[], object] | None]:
    """Yield the function that moves a bar on by one, or None if no bar is wanted."""
    with tqdm()(unit=unit, total=total) if is_shown else nullcontext() as bar:
        yield None if bar is None else bar.update
