"""What the displays share: the grid along one feature, pipelines, and new figures."""

from numbers import Integral
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.utils import check_array
from sklearn.utils.validation import check_is_fitted

from .._arrays import Array
from .._validation import column_names, to_numbers


class FeatureAxis:
    """An even `grid` along one feature, and the `rows` that hold the others at their medians."""

    observed: Array
    grid: Array
    rows: Any
    label: str

    def __init__(self, X: Any, feature: int | str, n_points: int) -> None:
        values = check_array(to_numbers(X, "X"), dtype=np.float64, input_name="X")
        names, n_features = column_names(X), values.shape[1]
        if isinstance(feature, str) and feature in names:
            feature = names.index(feature)
        if not (isinstance(feature, int | np.integer) and 0 <= feature < n_features):
            allowed = f"an index below {n_features}" + (f" or one of {names}" if names else "")
            raise ValueError(f"feature must be {allowed}, got {feature!r}.")
        if not (isinstance(n_points, Integral) and n_points >= 2):
            raise ValueError(f"n_points must be an integer of at least 2, got {n_points!r}.")
        self.observed = values[:, feature]
        self.grid = np.linspace(self.observed.min(), self.observed.max(), n_points)
        rows = np.tile(np.median(values, axis=0), (n_points, 1))
        rows[:, feature] = self.grid
        self.rows = type(X)(dict(zip(names, rows.T, strict=True))) if names else rows
        self.label = "x" if n_features == 1 else f"x{feature}"
        if names and isinstance(names[feature], str):
            self.label = names[feature]

        column = X[names[feature]] if names else np.asarray(X)[:, feature]
        if getattr(column.dtype, "tz", None) or np.asarray(column).dtype.kind == "M":
            self.observed, self.grid = (
                (seconds * 1e6).astype("datetime64[us]") for seconds in (self.observed, self.grid)
            )


def final_step(estimator: Any, rows: Any, kinds: Any, wanted: str) -> tuple[Any, Any]:
    """Return the estimator, or a pipeline's last step, with the rows as it will see them."""
    if isinstance(estimator, Pipeline):
        rows = estimator[:-1].transform(rows) if len(estimator) > 1 else rows
        return final_step(estimator[-1], rows, kinds, wanted)
    if not isinstance(estimator, kinds):
        raise ValueError(f"This display needs {wanted}, got {estimator!r}.")
    check_is_fitted(estimator)
    return estimator, rows


def new_axes(n_panels: int) -> Array:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from error
    size = (7, 4.5) if n_panels == 1 else (4.2 * n_panels, 3.8)
    return pyplot.subplots(1, n_panels, figsize=size, layout="constrained", squeeze=False)[1][0]
