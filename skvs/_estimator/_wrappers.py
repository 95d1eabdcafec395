"""The way through pipelines, searches and other wrappers to the skvs estimator inside."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .._arrays import Array
from .._messages import warn


@dataclass(frozen=True)
class Inner:
    """The skvs estimator inside some wrappers, and the rows as they reach it."""

    model: Any
    rows: Any
    # This takes a column of the model's predictions to the units of the outermost wrapper.
    to_outer: Callable[[Array], Array] = np.asarray

    def interval(self, confidence_level: float, kind: str) -> Array:
        """Return the model's intervals in the outer units: the image of each."""
        ends = self.model.predict_interval(self.rows, confidence_level, kind)
        if self.to_outer is np.asarray:
            return ends
        low, high = np.asarray(ends).T
        # The inverse of a square root turns round at 0.
        inner = (
            low,
            high,
            np.asarray(self.model.predict(self.rows)).clip(low, high),
            np.clip(0, low, high),
        )
        with np.errstate(all="ignore"):
            outer = np.array([self.to_outer(values) for values in inner])
        is_lost = np.isnan(outer[:2])
        if is_lost.any():
            warn(
                "Some intervals reach past the values that the target's transformer can invert. "
                "They are left open at that end."
            )
            # An end lies on the other side of the fit than the opposite end.
            side = np.nan_to_num(np.sign(outer[2] - outer[1::-1]))
            side = np.where(side, side, [[-1], [1]])
            outer[:2][is_lost] = side[is_lost] * np.inf
        return np.column_stack([np.nanmin(outer, axis=0), np.nanmax(outer, axis=0)])

    def std_in_outer(self, mean: Array, std: Array) -> Array:
        if self.to_outer is np.asarray:
            return std
        return np.abs(self.to_outer(mean + std) - self.to_outer(mean - std)) / 2


def unwrap(estimator: Any, rows: Any, kinds: Any, wanted: str) -> Inner:
    """Follow the rows through pipelines, searches, frozen estimators and transformed targets."""
    if isinstance(estimator, FrozenEstimator):
        return unwrap(estimator.estimator, rows, kinds, wanted)
    if isinstance(estimator, Pipeline):
        for _, step in estimator.steps[:-1]:
            rows = rows if step is None or step == "passthrough" else step.transform(rows)
        return unwrap(estimator[-1], rows, kinds, wanted)
    if isinstance(estimator, TransformedTargetRegressor):
        check_is_fitted(estimator)
        inner = unwrap(estimator.regressor_, rows, kinds, wanted)
        inverse = estimator.transformer_.inverse_transform
        return replace(inner, to_outer=lambda y: np.ravel(inverse(inner.to_outer(y)[:, None])))
    if hasattr(estimator, "refit"):
        check_is_fitted(estimator)
        if not hasattr(estimator, "best_estimator_"):
            raise ValueError("This search has refit=False, so it holds no fitted estimator.")
        return unwrap(estimator.best_estimator_, rows, kinds, wanted)
    if not isinstance(estimator, kinds):
        raise ValueError(
            f"This needs {wanted}, alone or in a pipeline, a search, a FrozenEstimator "
            f"or a TransformedTargetRegressor, got {estimator!r}."
        )
    if hasattr(estimator, "fit"):
        check_is_fitted(estimator)
    return Inner(estimator, rows)
