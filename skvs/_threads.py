"""Holds BLAS to one thread while its calls are small: more only spin, and slow other processes."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

# The limit may be the whole process's, and only the thread that has set it may be able to lift it.
# So one thread at a time holds it, and the others leave it alone.
_lock, _own = threading.Lock(), threading.local()


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    if not _lock.acquire(blocking=False):
        yield
        return
    try:
        with ExitStack() as _own.limit:
            _own.limit.enter_context(_controller().limit(limits=1))
            yield
    finally:
        _own.limit = None
        _lock.release()


@contextmanager
def callers_blas_threads(is_large: bool) -> Iterator[None]:
    """Lift the limit for work whose single calls are large."""
    limit = getattr(_own, "limit", None) if is_large else None
    if limit is None:
        yield
        return
    limit.close()
    try:
        yield
    finally:
        limit.enter_context(_controller().limit(limits=1))
