"""Intervals from whatever predicts through an skvs regressor."""

from typing import Any

from numpy.typing import ArrayLike

from ._arrays import Array
from ._estimator._contrasts import FittedContrast
from ._estimator._regressor import KernelRegressor
from ._estimator._wrappers import Inner, unwrap
from ._linked._base import LinkedEstimator


def predict_interval(
    estimator: Any, X: ArrayLike, confidence_level: float = 0.95, kind: str = "pointwise"
) -> Array:
    """Return the intervals of an skvs regressor that lies inside other estimators.

    Parameters
    ----------
    estimator : estimator
        A fitted skvs regressor or classifier; or a pipeline, a search, a `CalibratedRegressorCV`, a
        `FrozenEstimator` or a `TransformedTargetRegressor` around one, nested in any way.
    X : array-like of shape (n_queries, n_features)
        The points, as that object's `predict` takes them.
    confidence_level : float, default=0.95
        The coverage, between 0 and 1.
    kind : {"pointwise", "simultaneous", "prediction"}, default="pointwise"
        As in the regressor's own `predict_interval`.

    Returns
    -------
    ndarray of shape (n_queries, 2)
        The lower and the upper ends, in the units of that object's `predict`. A classifier has a
        pair for each class, in the shape (n_queries, n_classes, 2).

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn.preprocessing import StandardScaler
    >>> import skvs
    >>> X, y = skvs.datasets.make_choi_hall(300, random_state=0)
    >>> pipeline = make_pipeline(StandardScaler(), skvs.ConvexCombination()).fit(X, y)
    >>> skvs.predict_interval(pipeline, X[:5], kind="prediction").shape
    (5, 2)
    """
    return regressor_inside(estimator, X).interval(confidence_level, kind)


def regressor_inside(estimator: Any, X: Any) -> Inner:
    return unwrap(
        estimator, X, (KernelRegressor, LinkedEstimator, FittedContrast), "an skvs regressor"
    )
