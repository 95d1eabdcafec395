"""Our own threads, and BLAS held to one while its calls are small, where more would only spin."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any, TypeVar

from joblib import Parallel, delayed
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")


def map_on_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Yield the results in order. The estimator sets the threads, through joblib's configuration.

    The preference is stated too, since joblib refuses shared memory if the caller has preferred
    processes.
    """
    run = Parallel(prefer="threads", require="sharedmem", return_as="generator")
    return run(map(delayed(function), items))


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class _Limit:
    """The limit is the whole process's. Limits that overlap would put back each other's values.

    So one thread at a time holds it, and the others leave it alone.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.holder: int | None = None
        self.limiter: Any = None

    def after_fork(self) -> None:
        """A child has no thread but the one that forked, so no other will lift the limit."""
        if self.holder not in (None, threading.get_ident()):
            self.limiter.restore_original_limits()
        if self.holder != threading.get_ident():
            self.lock, self.holder = threading.Lock(), None


_limit = _Limit()
if os.name == "posix":
    os.register_at_fork(after_in_child=_limit.after_fork)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    # A library that is on one thread may be held there by other code, which will put it back.
    is_free = any(library["num_threads"] > 1 for library in _blas().info())
    if not (is_free and _limit.lock.acquire(blocking=False)):
        yield
        return
    try:
        with _blas().limit(limits=1) as _limit.limiter:
            _limit.holder = threading.get_ident()
            yield
    finally:
        _limit.holder = None
        _limit.lock.release()


def callers_blas_threads(is_large: bool) -> AbstractContextManager[Any]:
    """Lift the limit for work whose single calls are large."""
    if not is_large or _limit.holder != threading.get_ident():
        return nullcontext()
    return _blas().limit(limits=_limit.limiter.get_original_num_threads()["blas"])
