"""Our own threads, and BLAS held to one while its calls are small, where more would only spin."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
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
def _libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


class _Limit:
    """The limit may be the whole process's, and only the thread that set it may be able to lift it.

    So one thread at a time holds it, and the others leave it alone.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.holder: int | None = None
        self._before: list[tuple[Any, int]] = []

    def impose(self) -> None:
        # A library that is on one thread may be held there by other code, which will put it back.
        self._before = [(each, n) for each in _libraries() if (n := each.num_threads) > 1]
        for library, _ in self._before:
            library.set_num_threads(1)

    def lift(self) -> None:
        for library, n_threads in self._before:
            if library.num_threads == 1:
                library.set_num_threads(n_threads)
        self._before = []

    def after_fork(self) -> None:
        """A child has no thread but the one that forked, so no other will lift the limit."""
        if self.holder != threading.get_ident():
            self.lift()
            self.lock, self.holder = threading.Lock(), None


_limit = _Limit()
if os.name == "posix":
    os.register_at_fork(after_in_child=_limit.after_fork)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    if not _limit.lock.acquire(blocking=False):
        yield
        return
    try:
        _limit.holder = threading.get_ident()
        _limit.impose()
        yield
    finally:
        _limit.lift()
        _limit.holder = None
        _limit.lock.release()


@contextmanager
def callers_blas_threads(is_large: bool) -> Iterator[None]:
    """Lift the limit for work whose single calls are large."""
    if not is_large or _limit.holder != threading.get_ident():
        yield
        return
    _limit.lift()
    try:
        yield
    finally:
        _limit.impose()
