"""Prediction intervals that are set by the errors on held-out rows."""

from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn import get_config
from sklearn.base import MetaEstimatorMixin, RegressorMixin, clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.model_selection import GroupKFold, check_cv
from sklearn.pipeline import Pipeline
from sklearn.utils import Tags, get_tags
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import check_is_fitted

from ._data._containers import take_rows, writable_copy
from ._estimator._blocks import check_in_memory
from ._estimator._new_rows import ExposedRows
from ._estimator._regressor import KernelRegressor
from ._estimator._validation import check_groups, check_weights, read_response
from ._estimator._wrappers import Inner, Recalibrated, is_search, unwrap
from ._model._recalibration import LEVELS, Recalibration
from ._statistics.distributions._base import Distribution
from ._utils._arrays import Array
from ._utils._messages import quietly, warn
from .generalized import GeneralizedRegressor
from .regressors import ConvexCombination

__all__ = ["CalibratedRegressorCV"]

_METADATA = "sample_weight", "groups"


class CalibratedRegressorCV(MetaEstimatorMixin, RegressorMixin, ExposedRows, Recalibrated):
    """A regressor whose prediction intervals are set by its errors on the held-out rows of `cv`.

    A model's own intervals are for new rows like the old ones. Choose a splitter that mimics the
    rows to come, such as `TimeSeriesSplit` for later times or `GroupKFold` for new sites. The
    intervals are stretched or shrunk to hold their share of those rows, and keep their shape along
    x. Predictions, and intervals for the mean, are those of the estimator fitted on all rows.

    Parameters
    ----------
    estimator : regressor or None, default=None
        An skvs regressor, also inside a pipeline, a search or a `TransformedTargetRegressor`. None
        is `ConvexCombination`.
    cv : int, splitter or iterable of (train, test), default=5
        A number means `KFold`, which does not shuffle, or `GroupKFold` if `fit` gets groups.
    n_jobs : int or None, default=None
        The number of folds that are fitted at once.

    Attributes
    ----------
    estimator_ : regressor
        The fit on all rows.
    n_features_in_ : int
        The number of features.
    feature_names_in_ : ndarray of str
        Their names, if X had any.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.model_selection import TimeSeriesSplit
    >>> from skvs import CalibratedRegressorCV
    >>> rng = np.random.default_rng(0)
    >>> X = np.column_stack([np.arange(600.0), rng.random(600)])
    >>> y = 5 * X[:, 1] + np.cumsum(0.2 * rng.normal(size=600)) + rng.normal(size=600)
    >>> model = CalibratedRegressorCV(cv=TimeSeriesSplit(3)).fit(X[:500], y[:500])
    >>> model.predict_interval(X[500:], 0.9, kind="prediction").shape
    (100, 2)
    """

    # Groups that are meant for an outer splitter are not ours, unless `set_fit_request` says so.
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"groups": False}

    def __init__(self, estimator: Any = None, *, cv: Any = 5, n_jobs: int | None = None) -> None:
        self.estimator = estimator
        self.cv = cv
        self.n_jobs = n_jobs

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        **params: Any,
    ) -> Self:
        """Fit the estimator on all rows, and once more for each fold.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The features, in any form that the estimator takes but Dask. For `TimeSeriesSplit` the
            rows must be in the order of time.
        y : array-like of shape (n_samples,)
            The response.
        sample_weight : array-like of shape (n_samples,), default=None
            They weight the held-out rows, and are passed to the estimator.
        groups : array-like of shape (n_samples,), default=None
            Passed to the splitter and to the estimator. Under metadata routing, an `estimator` that
            was given gets it only on request. Inside a search it can get it in no other way.
        **params
            Under metadata routing, whatever else the estimator or the splitter requests, such as
            the weights under an alias. Weights that the regressor gets also weight the held-out
            rows.

        Returns
        -------
        self
            The fitted estimator.
        """
        owner = type(self).__name__
        check_in_memory(owner, X, y, sample_weight, groups)
        if y is None:
            raise ValueError(f"{owner} requires y to be passed, but the target y is None.")
        given = {"sample_weight": sample_weight, "groups": groups, **params}
        given = {name: value for name, value in given.items() if value is not None}
        arguments, for_splitter = self._route(given)
        whole = clone(self._estimator()).fit(writable_copy(X), y, **arguments)
        inner = _inside(whole, X)
        y = read_response(owner, y, len(inner.model._read(inner.rows)))
        sample_weight, groups = (_consumed(inner.model, name, given) for name in _METADATA)
        weight = check_weights(sample_weight, len(y))
        splits = self._splits(X, y, groups, for_splitter)
        weight = np.ones(len(y)) if weight is None else weight
        # A row that a robust fit has set aside is no sign of how far new ones will lie.
        if not inner.is_frozen:
            weight = weight * (getattr(inner.model, "robustness_weights_", 1.0) > 0)
        # The fit on all rows has said what there is to say about the data.
        found = Parallel(n_jobs=self.n_jobs)(
            delayed(_held_out)(clone(self._estimator()), X, y, weight, arguments, train, test)
            for train, test in splits
            if weight[test].any()
        )
        if not found:
            raise ValueError(f"cv holds out no row with a weight above zero, got {self.cv!r}.")
        least = 0.0 if inner.to_inner(y[weight > 0]).min() >= 0 else -np.inf
        has_family = isinstance(inner.model, GeneralizedRegressor)
        most = inner.model._fitted.family.top if has_family else np.inf
        self._fitted = Recalibration.of(found, least, most)
        self.estimator_ = whole
        return self

    def predict(self, X: ArrayLike, return_std: bool = False, **params: Any) -> Any:
        """Return the predictions of `estimator_`.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features)
            The points.
        return_std : bool, default=False
            Whether to return the standard error too.
        **params
            Passed to its `predict`.

        Returns
        -------
        ndarray of shape (n_queries,)
            The fit.
        """
        check_is_fitted(self)
        params |= {"return_std": True} if return_std else {}
        return self.estimator_.predict(writable_copy(X), **params)

    def predict_interval(
        self,
        X: ArrayLike,
        confidence_level: float = 0.95,
        kind: str = "pointwise",
        sample_weight: ArrayLike | None = None,
    ) -> Array:
        """Return calibrated intervals for a new y, or the estimator's own for the mean.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features)
            The points.
        confidence_level : float, default=0.95
            The coverage, between 0 and 1.
        kind : {"pointwise", "simultaneous", "prediction"}, default="pointwise"
            As in the estimator. Only "prediction" is calibrated: no held-out row shows the mean.
        sample_weight : array-like of shape (n_queries,), default=None
            Around a `GeneralizedRegressor`, the exposure or the number of trials of each new y.

        Returns
        -------
        ndarray of shape (n_queries, 2)
            The lower and the upper ends.
        """
        return _inside(self, X).interval(confidence_level, kind, sample_weight)

    def get_metadata_routing(self) -> MetadataRouter:
        """Return which metadata this estimator consumes, and where it passes them."""
        own, router = super().get_metadata_routing(), MetadataRouter(owner=type(self).__name__)
        if self.estimator is not None:
            for request, name in ((own.fit, "sample_weight"), (own.predict, "return_std")):
                if request.requests.get(name) is None:
                    request.add_request(param=name, alias=False)
                own.fit.add_request(param="sample_weight", alias=False)
            methods = MethodMapping().add(caller="fit", callee="fit")
            methods.add(caller="predict", callee="predict")
            router.add(estimator=self.estimator, method_mapping=methods)
        splitting = MethodMapping().add(caller="fit", callee="split")
        return router.add_self_request(own).add(splitter=self.cv, method_mapping=splitting)

    @property
    def n_features_in_(self) -> int:
        return self.estimator_.n_features_in_

    @property
    def feature_names_in_(self) -> Array:
        return self.estimator_.feature_names_in_

    def __sklearn_tags__(self) -> Tags:
        tags, inner = super().__sklearn_tags__(), get_tags(self._estimator())
        tags.input_tags, tags.target_tags = inner.input_tags, inner.target_tags
        return tags

    def _new_rows(self, X: Any, exposure: Any = None) -> Distribution:
        return _inside(self, X).new_rows(exposure)

    def _estimator(self) -> Any:
        return ConvexCombination() if self.estimator is None else self.estimator

    def _route(self, given: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the arguments of the estimator's `fit`, and those that the splitter requests."""
        others = {name: value for name, value in given.items() if name not in _METADATA}
        if not get_config()["enable_metadata_routing"]:
            for name in others:
                raise TypeError(f"fit takes {name!r} only with enable_metadata_routing=True.")
            return {_path(self.estimator, name): value for name, value in given.items()}, {}
        router = self.get_metadata_routing()
        router.validate_metadata(method="fit", params=others)
        routed = router.route_params(caller="fit", params=given)
        if self.estimator is None:
            return {name: given[name] for name in _METADATA if name in given}, routed.splitter.split
        return routed.estimator.fit, routed.splitter.split

    def _splits(
        self, X: Any, y: Array, groups: Any, requested: dict[str, Any]
    ) -> list[tuple[Array, Array]]:
        by_group, rows = groups is not None and isinstance(self.cv, Integral), np.arange(len(y))
        splitter = GroupKFold(self.cv) if by_group else check_cv(self.cv)
        # Splitters cannot read every container, nor labels of mixed types.
        groups = check_groups(requested.get("groups", groups), len(y))
        splits = splitter.split(X, y, **requested | {"groups": groups})
        return [(rows[train], rows[test]) for train, test in splits]


def _consumed(regressor: Any, name: str, given: dict[str, Any]) -> Any:
    """Return the weights or the groups: our own, or else those that the regressor has aliased."""
    return given.get(name, given.get(regressor.get_metadata_routing().fit.requests.get(name)))


def _inside(estimator: Any, X: Any) -> Inner:
    return unwrap(estimator, X, (KernelRegressor, GeneralizedRegressor), "an skvs regressor")


def _path(estimator: Any, name: str) -> str:
    """Return the name under which an argument of `fit` reaches the regressor without routing."""
    if isinstance(estimator, Pipeline):
        step, last = estimator.steps[-1]
        return f"{step}__{_path(last, name)}"
    if isinstance(estimator, TransformedTargetRegressor):
        return _path(estimator.regressor, name)
    if not is_search(estimator):
        return name
    if name != "groups":
        return _path(estimator.estimator, name)
    warn(
        "A search hands groups to its splitter alone, so the regressor inside takes the rows for "
        "independent, and its intervals for the mean may be too narrow. To pass them on, set "
        "enable_metadata_routing=True, and call set_fit_request(groups=True) on the regressor."
    )
    return name


@quietly()
def _held_out(
    estimator: Any,
    X: Any,
    y: Array,
    weight: Array,
    arguments: dict[str, Any],
    train: Array,
    test: Array,
) -> tuple[Array, Array, Array]:
    """Return a fold's quantiles at its held-out rows, their y and their weights."""
    test = test[weight[test] > 0]
    # As in scikit-learn, an argument with one entry a row is split, and any other is passed whole.
    arguments = {
        name: take_rows(value, train) if np.asarray(value).shape[:1] == y.shape else value
        for name, value in arguments.items()
    }
    estimator.fit(take_rows(X, train), y[train], **arguments)
    inner, weight = _inside(estimator, take_rows(X, test)), weight[test]
    has_exposure = isinstance(inner.model, GeneralizedRegressor)
    new_rows = inner.model._new_rows(inner.rows, weight if has_exposure else None)
    quantiles, y = new_rows.quantiles(LEVELS), inner.to_inner(y[test])
    if has_exposure:
        return quantiles, y, np.ones(len(y))
    if inner.model.weight_type_ == "precision":
        # The intervals are for a row of weight 1.
        median = quantiles[:, 0]
        return quantiles, median + (y - median) * np.sqrt(weight), np.ones(len(y))
    return quantiles, y, weight
