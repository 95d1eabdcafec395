"""Atomic fitting, and pickling in the format that `_format` lays down."""

import copy
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from types import MappingProxyType
from typing import Any, Self

from sklearn.base import BaseEstimator

from .._data._gaps import NO_GAPS, Gaps
from . import _format
from ._migrations import upgrade

_RECORDED = {"_fitted", "_gaps"}


class PersistentEstimator(BaseEstimator):
    """An estimator whose fitted internals are all in the attribute `_fitted`."""

    # The public attributes that `fit` may set. A subclass's own are not ours to clear.
    _results: tuple[str, ...] = ()
    # What each column held in `fit`. None in a model that was saved without that knowledge.
    _column_kinds: list[str] | None = None
    # The levels of each categorical column, by its position, in the order of their codes.
    _levels: Mapping[int, list[Any]] = MappingProxyType({})
    _gaps: Gaps = NO_GAPS
    _columns = ("n_features_in_", "feature_names_in_", "_column_kinds", "_levels", "_gaps")

    @property
    def _takes_gaps(self) -> bool:
        """Whether the parameters allow missing values in X, if it has several features."""
        return False

    @contextmanager
    def _draft(self) -> Iterator[Self]:
        """Yield an unfitted twin to be fitted, and take its state in one step if all goes well."""
        draft = object.__new__(type(self))
        stale = {"_fitted", *self._columns, *self._results}
        draft.__dict__ = {name: value for name, value in vars(self).items() if name not in stale}
        yield draft
        self.__dict__ = draft.__dict__

    def _snapshot(self) -> Self:
        """Return a twin with the same fitted state, which `fit` replaces but never changes."""
        twin = object.__new__(type(self))
        twin.__dict__ = dict(vars(self))
        return twin

    def __sklearn_is_fitted__(self) -> bool:
        return "_fitted" in vars(self)

    def __getstate__(self) -> dict[str, Any]:
        # scikit-learn's version is left out: none of its internals are stored.
        state = {**vars(self), "_skvs_format": _format.FORMAT}
        for name in state.keys() & _RECORDED:
            state[name] = _format.encode(state[name])
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = copy.copy(state)
        version = state.pop("_skvs_format")
        if version > _format.FORMAT:
            raise ValueError(
                f"This {type(self).__name__} was saved in format {version} by a newer skvs. This "
                f"release opens formats up to {_format.FORMAT}: upgrade skvs, or fit the model "
                "again."
            )
        upgrade(state, version)
        for name in state.keys() & _RECORDED:
            state[name] = _format.decode(state[name])
        self.__dict__.update(state)
