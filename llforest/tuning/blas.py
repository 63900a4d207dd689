"""Keeps BLAS on one thread, whose others would go on spinning while the trees grow."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

# The limit is the whole process's, so overlapping fits would restore it wrongly.
_LOCK = threading.RLock()
_controller = cache(ThreadpoolController)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread, and then restore it."""
    with _LOCK, _controller().limit(limits=1, user_api="blas"):
        yield
