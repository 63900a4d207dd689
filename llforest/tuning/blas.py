"""Keeps BLAS on one thread, whose others would go on spinning while the trees grow."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

# With some builds the limit is the whole process's, and one fit would lift it under another.
_ONE_FIT = threading.RLock()
_CHANGING = threading.Lock()
_controller = cache(ThreadpoolController)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread, and then restore it."""
    with _ONE_FIT, one_blas_thread_here():
        yield


@contextmanager
def one_blas_thread_here() -> Iterator[None]:
    """Do so in a worker, since MKL and OpenMP builds keep a limit for each calling thread.

    Only whoever lowered a limit restores it, so it ends as it began however the workers overlap.
    """
    with _CHANGING:
        libraries = _controller().select(user_api="blas").lib_controllers
        lowered = [(each, count) for each in libraries if (count := each.get_num_threads()) != 1]
        for library, _ in lowered:
            library.set_num_threads(1)
    try:
        yield
    finally:
        with _CHANGING:
            for library, count in lowered:
                library.set_num_threads(count)
