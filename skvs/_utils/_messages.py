"""Warnings that point at the caller's line, and reports of progress, from any layer."""

import inspect
import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# Pipelines, searches and the wrappers of methods lie between the caller and us.
_LIBRARIES = "skvs", "sklearn", "joblib", "contextlib"


_is_quiet = ContextVar("is_quiet", default=False)


@contextmanager
def quietly() -> Iterator[None]:
    """Give no warning of ours in this thread. Python's own filters are the whole process's."""
    token = _is_quiet.set(True)
    try:
        yield
    finally:
        _is_quiet.reset(token)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    if _is_quiet.get():
        return
    frame, depth = inspect.currentframe(), 1
    while (
        frame and frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in _LIBRARIES
    ):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=depth)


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


def aligned(rows: list[list[str]], sides: Iterable[str]) -> str:
    """Return cells as a table of text. Each column keeps to its side: "<" or ">"."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    formats = [f"{side}{width}" for side, width in zip(sides, widths, strict=False)]
    return "\n".join("  ".join(map(format, row, formats)).rstrip() for row in rows)
