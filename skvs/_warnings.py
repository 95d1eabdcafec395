"""Warnings that point at the caller's line, however deep in the library they arise."""

import inspect
import warnings

# Pipelines, searches and the wrappers of methods lie between the caller and us.
_LIBRARIES = "skvs", "sklearn", "joblib", "contextlib"


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame, depth = inspect.currentframe(), 1
    while (
        frame and frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in _LIBRARIES
    ):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=depth)
