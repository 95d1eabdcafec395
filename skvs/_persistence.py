"""Atomic fitting, and the format in which fitted estimators are pickled.

A pickle holds the public attributes as they are, and the fitted internals as dictionaries of
arrays and built-in values. No private module is named in it, so those are free to move. To change
what is stored, raise `FORMAT` and convert older states in `__setstate__`.
"""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from typing import Any, Self

from sklearn.base import BaseEstimator

from ._deferred import Deferred
from ._field import Field
from ._fit import Errors, Fit
from ._plan import Path, Plan
from ._sample import Repeats, Sample
from .kernels import KERNEL_NAMES, get_kernel

FORMAT = 1
_RECORDS: dict[str, type] = {
    "errors": Errors,
    "field": Field,
    "path": Path,
    "plan": Plan,
    "repeats": Repeats,
    "sample": Sample,
}
_RECORD_NAMES = {record: name for name, record in _RECORDS.items()}


class PersistentEstimator(BaseEstimator):
    """An estimator whose fitted internals are all in the attribute `_fitted`."""

    @contextmanager
    def _draft(self) -> Iterator[Self]:
        """Yield an unfitted twin to be fitted, and take its state in one step if all goes well."""
        draft = object.__new__(type(self))
        draft.__dict__ = {k: v for k, v in vars(self).items() if not _is_fitted_state(k)}
        yield draft
        self.__dict__ = draft.__dict__

    def __sklearn_is_fitted__(self) -> bool:
        return "_fitted" in vars(self)

    def __getstate__(self) -> dict[str, Any]:
        # scikit-learn's version is left out: none of its internals are stored.
        state = {**vars(self), "_skvs_format": FORMAT}
        if "_fitted" in state:
            state["_fitted"] = _encode(state["_fitted"])
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = copy.copy(state)
        version = state.pop("_skvs_format")
        if version > FORMAT:
            raise ValueError(
                f"This {type(self).__name__} was saved in format {version} by a newer skvs. This "
                f"release opens formats up to {FORMAT}: upgrade skvs, or fit the model again."
            )
        if "_fitted" in state:
            state["_fitted"] = _decode(state["_fitted"])
        self.__dict__.update(state)


def _is_fitted_state(name: str) -> bool:
    return name == "_fitted" or (name.endswith("_") and not name.startswith("_"))


def _encode(value: Any) -> Any:
    if isinstance(value, Deferred):
        # In full, so that a saved model does not depend on how a later release estimates.
        return _encode(value.full)
    if isinstance(value, Fit):
        named = [name for name in KERNEL_NAMES if get_kernel(name) is value.kernel]
        parts = {
            name: getattr(value, name) for name in ("sample", "clip", "plan", "errors", "n_jobs")
        }
        return {"record": "fit", "kernel": named[0] if named else value.kernel, **_encode(parts)}
    if is_dataclass(value) and type(value) in _RECORD_NAMES:
        parts = {field.name: getattr(value, field.name) for field in fields(value)}
        return {"record": _RECORD_NAMES[type(value)], **_encode(parts)}
    if isinstance(value, dict):
        return {name: _encode(part) for name, part in value.items()}
    return value


def _decode(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    parts = {name: _decode(part) for name, part in value.items()}
    record = parts.pop("record", None)
    if record == "fit":
        return Fit(**{**parts, "kernel": get_kernel(parts["kernel"])})
    return parts if record is None else _RECORDS[record](**parts)
