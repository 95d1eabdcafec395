"""Reports the steps of a fit, from any layer, when the estimator is verbose."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_listener: ContextVar[tuple[str, float] | None] = ContextVar("listener", default=None)


@contextmanager
def reporting(name: str, verbose: bool) -> Iterator[None]:
    token = _listener.set((name, time.perf_counter()) if verbose else None)
    try:
        yield
        report("done")
    finally:
        _listener.reset(token)


def report(step: str) -> None:
    if listener := _listener.get():
        name, start = listener
        print(f"[{name}] {time.perf_counter() - start:5.1f} s  {step}", flush=True)
