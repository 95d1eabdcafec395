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

import numpy as np
from sklearn.base import BaseEstimator

from ._deferred import Deferred
from ._field import Field
from ._fit import Errors, Fit
from ._plan import Path, Plan
from ._repeats import Repeats
from ._sample import Sample
from ._tuning import Problem
from .kernels import KERNEL_NAMES, Kernel, get_kernel

FORMAT = 2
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

    # The public attributes that `fit` may set. A subclass's own are not ours to clear.
    _results: tuple[str, ...] = ()
    # What each column held in `fit`. None in a model that was saved without that knowledge.
    _column_kinds: list[str] | None = None

    @contextmanager
    def _draft(self) -> Iterator[Self]:
        """Yield an unfitted twin to be fitted, and take its state in one step if all goes well."""
        draft = object.__new__(type(self))
        stale = {"_fitted", "_column_kinds", "n_features_in_", "feature_names_in_", *self._results}
        draft.__dict__ = {name: value for name, value in vars(self).items() if name not in stale}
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
        if version == 1:
            _upgrade_format_1(state)
        if "_fitted" in state:
            state["_fitted"] = _decode(state["_fitted"])
        self.__dict__.update(state)


def _upgrade_format_1(state: dict[str, Any]) -> None:
    state["weight_type"] = "auto"
    if "_fitted" not in state:
        return
    fitted = state["_fitted"] = dict(state["_fitted"])
    if "sample" not in fitted:
        fitted["kernel"], state["weight_type_"] = state["kernel"], "sampling"
        return
    del fitted["n_jobs"]
    sample = fitted["sample"] = {**fitted["sample"], "weight_type": "sampling"}
    if repeats := sample["repeats"]:
        sample["repeats"] = {**repeats, "unit": 1.0, "noise_mass": repeats["weight"]}
        if np.array_equal(repeats["variance_mass"], repeats["weight"]):
            sample["weight_type"] = "frequency"


def _encode(value: Any) -> Any:
    if isinstance(value, Deferred):
        # In full, so that a saved model does not depend on how a later release estimates.
        return _encode(value.full)
    if isinstance(value, Fit):
        parts = {name: getattr(value, name) for name in ("sample", "kernel", "clip", "plan")}
        errors = None if value.errors_need_search else value.errors
        return {"record": "fit", **_encode({**parts, "errors": errors})}
    if isinstance(value, Kernel):
        return next((name for name in KERNEL_NAMES if get_kernel(name) is value), value)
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
    if "kernel" in parts:
        parts["kernel"] = get_kernel(parts["kernel"])
    record = parts.pop("record", None)
    if record == "fit":
        errors = parts.pop("errors") or Problem(parts["sample"], parts["kernel"], parts["clip"])
        return Fit(**parts, errors=errors)
    return parts if record is None else _RECORDS[record](**parts)
