"""What the displays share: the way through wrappers to an skvs estimator, and new figures."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .._arrays import Array


@dataclass(frozen=True)
class Inner:
    """The skvs estimator inside some wrappers, and the rows as they reach it."""

    model: Any
    rows: Any
    # Takes a column of its predictions to the units of the outermost wrapper's.
    to_outer: Callable[[Array], Array] = np.asarray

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
            raise ValueError("This search has refit=False, so it holds no estimator to draw.")
        return unwrap(estimator.best_estimator_, rows, kinds, wanted)
    if not isinstance(estimator, kinds):
        raise ValueError(f"This display needs {wanted}, got {estimator!r}.")
    if hasattr(estimator, "fit"):
        check_is_fitted(estimator)
    return Inner(estimator, rows)


def new_axes(n_panels: int) -> Array:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from error
    size = (7, 4.5) if n_panels == 1 else (4.2 * n_panels, 3.8)
    return pyplot.subplots(1, n_panels, figsize=size, layout="constrained", squeeze=False)[1][0]
