"""What the regressors and the checker share: their columns, and a fit that is taken whole."""

from collections.abc import Mapping
from typing import Any

from sklearn.utils.validation import validate_data

from .._arrays import Array
from .._data._columns import column_names
from .._data._features import Features
from .._saving._persistence import PersistentEstimator
from ._blocks import empty_frame, in_memory, is_dask


class TabularEstimator(PersistentEstimator):
    _features: Features
    # The public attributes that `fit` may set. A subclass's own are not ours to clear.
    _results: tuple[str, ...] = ()

    @property
    def _takes_gaps(self) -> bool:
        """Whether the parameters allow missing values in X, if it has several features."""
        return False

    def _adopt(self, features: Features, fitted: object, attributes: Mapping[str, Any]) -> None:
        """Replace the fitted state in one step, so that an interrupted fit changes nothing."""
        stale = {"feature_names_in_", *self._results}
        state = {name: value for name, value in vars(self).items() if name not in stale}
        state.update(attributes, n_features_in_=features.count, _features=features, _fitted=fitted)
        if features.names is not None:
            state["feature_names_in_"] = features.names
        self.__dict__ = state

    def _check_names(self, X: Any) -> None:
        if column_names(X):
            validate_data(
                self, empty_frame(X) if is_dask(X) else X, reset=False, skip_check_array=True
            )

    def _read(self, X: Any) -> Array:
        """Return X as floats, if its columns are those of `fit`."""
        X = in_memory(X)
        self._check_names(X)
        values = self._features.read(X, type(self).__name__)
        if not column_names(X):
            validate_data(self, values, reset=False, skip_check_array=True)
        self._features.check_finite(values, self._takes_gaps)
        self._features.warn_of_unknown_levels(values)
        return values
