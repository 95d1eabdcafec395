"""The way through pipelines, searches and other wrappers to the skvs estimator inside."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import FixedThresholdClassifier, TunedThresholdClassifierCV
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .._data._containers import writable_copy
from .._model._model import Model
from .._model._recalibration import Recalibration
from .._statistics.distributions._base import Distribution
from .._utils._arrays import Array
from ._images import Transformed, image_of_intervals
from ._settings import central_levels, check_confidence_level
from .saving._format import PersistentEstimator


class Recalibrated(PersistentEstimator):
    """A wrapper that sets the prediction intervals of the estimator inside it."""

    estimator_: Any
    _fitted: Recalibration


@dataclass(frozen=True)
class Inner:
    """The skvs estimator inside some wrappers, and the rows as they reach it."""

    model: Any
    rows: Any
    # These are the transformers that y has passed on its way to the model.
    transformers: tuple[Any, ...] = ()
    recalibration: Recalibration | None = None
    is_frozen: bool = False

    @property
    def smooth(self) -> "Inner":
        """The same without what rows share, which would put needles into a plot."""
        has_parts = hasattr(self.model, "_with_model")
        model = self.model._with_model(Model.without_shared) if has_parts else self.model
        return replace(self, model=model)

    def to_inner(self, y: Array) -> Array:
        for transformer in self.transformers:
            y = np.ravel(transformer.transform(np.array(y)[:, None]))
        return y

    def to_outer(self, values: Array) -> Array:
        """Take a column of the model's predictions to the units of the outermost wrapper."""
        for transformer in self.transformers[::-1]:
            values = np.ravel(transformer.inverse_transform(np.array(values)[:, None]))
        return np.asarray(values)

    def interval(self, confidence_level: float, kind: str, exposure: Any = None) -> Array:
        """Return the model's intervals, in the outer units."""
        if kind == "prediction" and (exposure is not None or self.recalibration):
            check_confidence_level(confidence_level)
            return self.new_rows(exposure).quantiles(central_levels(confidence_level))
        ends = self.model.predict_interval(self.rows, confidence_level, kind)
        return image_of_intervals(self.to_outer, np.asarray(ends)) if self.transformers else ends

    def new_rows(self, exposure: Any = None) -> Distribution:
        """Return the distribution of a new y, in the outer units."""
        if not hasattr(self.model, "_new_rows"):
            raise ValueError(f"{type(self.model).__name__} has no distribution of a new y.")
        found = self.model._new_rows(self.rows, exposure)
        found = self.recalibration.of_new_rows(found) if self.recalibration else found
        return Transformed(found.size, found, self.to_outer) if self.transformers else found

    def std_in_outer(self, mean: Array, std: Array) -> Array:
        if not self.transformers:
            return std
        return np.abs(self.to_outer(mean + std) - self.to_outer(mean - std)) / 2


def is_search(estimator: Any) -> bool:
    """Whether it is a search of any library. scikit-learn's base class for those is private."""
    names = estimator.get_params(deep=False) if isinstance(estimator, BaseEstimator) else {}
    return {"estimator", "refit"} <= names.keys()


def unwrap(estimator: Any, rows: Any, kinds: Any, wanted: str) -> Inner:
    """Follow the rows through pipelines, searches and the other wrappers that the error names."""
    if isinstance(estimator, FrozenEstimator):
        return replace(unwrap(estimator.estimator, rows, kinds, wanted), is_frozen=True)
    if isinstance(estimator, Pipeline):
        steps = [step for _, step in estimator.steps[:-1] if step not in (None, "passthrough")]
        # A transformer with copy=False would overwrite the caller's rows.
        rows = writable_copy(rows) if steps else rows
        for step in steps:
            rows = step.transform(rows)
        return unwrap(estimator[-1], rows, kinds, wanted)
    if isinstance(estimator, FixedThresholdClassifier | TunedThresholdClassifierCV):
        # A threshold leaves the probabilities as they are.
        check_is_fitted(estimator)
        return unwrap(getattr(estimator, "estimator_", estimator.estimator), rows, kinds, wanted)
    is_wrapper = isinstance(estimator, TransformedTargetRegressor | Recalibrated)
    if not (is_wrapper or is_search(estimator) or isinstance(estimator, kinds)):
        raise ValueError(
            f"This needs {wanted}, alone or in a pipeline, a search, a CalibratedRegressorCV, a "
            f"FrozenEstimator or a TransformedTargetRegressor, got {estimator!r}."
        )
    if isinstance(estimator, BaseEstimator):
        check_is_fitted(estimator)
    if isinstance(estimator, TransformedTargetRegressor):
        inner = unwrap(estimator.regressor_, rows, kinds, wanted)
        return replace(inner, transformers=(estimator.transformer_, *inner.transformers))
    if isinstance(estimator, Recalibrated):
        inner = unwrap(estimator.estimator_, rows, kinds, wanted)
        return replace(inner, recalibration=estimator._fitted)
    if not is_search(estimator):
        return Inner(estimator, rows)
    if not hasattr(estimator, "best_estimator_"):
        cause = "no best_estimator_" if estimator.refit else "refit=False"
        raise ValueError(f"This search has {cause}, so it holds no fitted estimator.")
    return unwrap(estimator.best_estimator_, rows, kinds, wanted)
