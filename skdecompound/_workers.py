"""Run independent tasks on joblib's workers."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from skdecompound._threads import single_threaded_blas
from skdecompound._typing import Mapper


def workers(n_jobs: int | None, on_done: Callable[[], object] | None = None) -> Mapper:
    """Return a function like `itertools.starmap`; each task calls ``on_done``."""
    if n_jobs is not None and not (isinstance(n_jobs, int | np.integer) and n_jobs):
        raise ValueError(f"n_jobs must be None or a non-zero integer, got {n_jobs!r}.")

    def mapper(function: Callable[..., Any], tasks: Iterable[Any]) -> Iterator[Any]:
        tasks = iter(tasks)
        first = list(islice(tasks, 2))
        # One task is not worth a worker's start. Not every backend can stream its
        # results, and only a progress bar needs that.
        parallel = Parallel(
            n_jobs if len(first) > 1 else 1,
            return_as="generator" if on_done else "list",
        )
        for result in parallel(
            delayed(_run)(function, own) for own in chain(first, tasks)
        ):
            if on_done:
                on_done()
            yield result

    return mapper


def _run(function: Callable[..., Any], arguments: Any) -> Any:
    with single_threaded_blas():
        return function(*arguments)
