"""Intervals, quantiles and probabilities from whatever predicts through an skvs regressor."""

from typing import Any

from numpy.typing import ArrayLike

from ._estimator._contrasts import FittedContrast
from ._estimator._new_rows import cdf_at
from ._estimator._regressor import KernelRegressor
from ._estimator._settings import check_quantiles
from ._estimator._wrappers import Inner, unwrap
from ._linked._base import LinkedEstimator
from ._utils._arrays import Array


def predict_interval(
    estimator: Any,
    X: ArrayLike,
    confidence_level: float = 0.95,
    kind: str = "pointwise",
    sample_weight: ArrayLike | None = None,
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
    sample_weight : array-like of shape (n_queries,), default=None
        Around a `GeneralizedRegressor`, the exposure or the number of trials of each new y.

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
    return regressor_inside(estimator, X).interval(confidence_level, kind, sample_weight)


def predict_quantiles(
    estimator: Any, X: ArrayLike, quantiles: ArrayLike, sample_weight: ArrayLike | None = None
) -> Array:
    """Return the quantiles of a new y, from an skvs regressor that lies inside other estimators.

    Parameters
    ----------
    estimator : estimator
        A fitted skvs regressor, alone or in the wrappers that `predict_interval` takes.
    X : array-like of shape (n_queries, n_features)
        The points, as that object's `predict` takes them.
    quantiles : array-like of shape (n_quantiles,)
        The levels, between 0 and 1.
    sample_weight : array-like of shape (n_queries,), default=None
        Around a `GeneralizedRegressor`, the exposure or the number of trials of each new y.

    Returns
    -------
    ndarray of shape (n_queries, n_quantiles)
        One column a level, in the units of that object's `predict`.
    """
    levels = check_quantiles(quantiles)
    return regressor_inside(estimator, X).new_rows(sample_weight).quantiles(levels)


def predict_cdf(
    estimator: Any, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
) -> Array:
    """Return P(Y ≤ y) for a new row, from an skvs regressor that lies inside other estimators.

    Parameters
    ----------
    estimator : estimator
        A fitted skvs regressor, alone or in the wrappers that `predict_interval` takes.
    X : array-like of shape (n_queries, n_features)
        The points, as that object's `predict` takes them.
    y : float or array-like of shape (n_queries,)
        The values, in the units of that object's `predict`.
    sample_weight : array-like of shape (n_queries,), default=None
        Around a `GeneralizedRegressor`, the exposure or the number of trials of each new y.

    Returns
    -------
    ndarray of shape (n_queries,)
        The probabilities. They undo `predict_quantiles`.
    """
    return cdf_at(regressor_inside(estimator, X).new_rows(sample_weight), y, "predict_cdf")


def regressor_inside(estimator: Any, X: Any) -> Inner:
    kinds = KernelRegressor, LinkedEstimator, FittedContrast
    return unwrap(estimator, X, kinds, "an skvs regressor")
