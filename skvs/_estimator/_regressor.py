"""What the four regressors share. Each adds only its parameters and the settings they give."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.utils import Bunch, Tags
from sklearn.utils.validation import check_is_fitted

from .._data._containers import is_dask
from .._model._summary import held_out_r2
from .._paper._shares import weight_from_share
from .._statistics.distributions._base import Distribution, Joined
from .._utils._arrays import Array
from .._utils._messages import reporting
from ..design import Design
from ..kernels import Kernel
from ._answers import (
    finite,
    mean_intervals,
    means,
    means_and_errors,
    new_rows,
    noise_variances,
    row_weights,
    warn_without_residuals,
)
from ._base import EXTRAPOLATIONS, FittedSmoother, on_own_threads
from ._blocks import beside_rows_in_memory
from ._contrasts import Derivative, Difference
from ._dask import map_blocks, score_blocks
from ._fitting import FitResult, fit_model
from ._new_rows import cdf_at, draws_from
from ._settings import (
    Settings,
    central_levels,
    check_confidence_level,
    check_option,
    check_quantiles,
    check_verbose,
    settings_of,
)
from ._summary import Summary, held_out_scores, summarize


@dataclass(eq=False, repr=False, kw_only=True)
class KernelRegressor(RegressorMixin, FittedSmoother):
    """The parameters and the methods that every regressor has."""

    bandwidth: str | ArrayLike = "auto"
    kernel: str | Kernel = "gaussian"
    extrapolation: str = "linear"
    oracle: Design | None = None
    n_jobs: int | None = None
    weight_type: str = "auto"
    categorical_features: str | ArrayLike | None = "from_dtype"
    algorithm: str = "auto"
    correlation: str | None = "auto"
    robust: bool | str = "auto"
    period: Any = None
    verbose: int = 0
    smoothing: float | Mapping[Any, float] = 1.0
    interactions: bool = True
    monotonic_cst: Mapping[Any, int] | ArrayLike | None = None
    clusters: str | None = "auto"
    seasons: Any = "auto"

    # Groups that are meant for a splitter are not ours, unless `set_fit_request` says so.
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"groups": False}
    _results = (
        "algorithm_",
        "correlation_",
        "robustness_weights_",
        "bandwidth_",
        "skew_weight_",
        "amise_",
        "target_variance_",
        "zeta_",
        "feasibility_",
    )

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Choose the bandwidths and weights, and store the data.

        A fit that fails or is interrupted leaves the estimator as it was.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The features. Dates and durations are counted in seconds. X and y may be Dask arrays or
            frames, which are then summed block by block. With the automatic bandwidth, X may have
            missing values.
        y : array-like of shape (n_samples,)
            The response.
        sample_weight : array-like of shape (n_samples,), default=None
            In the mean, weights count as repeated rows, and their scale does not matter.
            `weight_type` tells what they say about the noise. A weight of zero drops the row.
        groups : array-like of shape (n_samples,), default=None
            A label for each row. Rows of one group, such as a patient or a site, may share a
            level, slopes or a spread. Predictions are for the mean over groups.

        Returns
        -------
        self
            The fitted estimator.
        """
        return self._fit(self._settings(), X, y, sample_weight, groups)

    @on_own_threads
    def predict(self, X: ArrayLike, return_std: bool = False) -> Any:
        """Return the fitted mean of y.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features)
            The points.
        return_std : bool, default=False
            Whether to return the standard error too.

        Returns
        -------
        mean : ndarray of shape (n_queries,)
            The fit.
        std : ndarray of shape (n_queries,)
            Its standard error, without the noise of a new y. Only with `return_std`.
        """
        if is_dask(X):
            method = functools.partial(KernelRegressor.predict, return_std=return_std)
            return self._lazily(method, X, *[()] * (1 + bool(return_std)))
        if not return_std:
            return self._answer(self._read(X), means, mean_only=True)
        return tuple(self._answer(self._read(X), means_and_errors).T.copy())

    @on_own_threads
    def predict_interval(
        self, X: ArrayLike, confidence_level: float = 0.95, kind: str = "pointwise"
    ) -> Array:
        """Return intervals that allow for uneven noise and for the bias of the fit.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features)
            The points.
        confidence_level : float, default=0.95
            The coverage, between 0 and 1.
        kind : {"pointwise", "simultaneous", "prediction"}, default="pointwise"
            What is covered: the true mean at a point; the true curve over the whole training
            range (with several features, at all training rows); or a new y, between two of
            `predict_quantiles`.

        Returns
        -------
        ndarray of shape (n_queries, 2)
            The lower and the upper ends.
        """
        check_option("kind", kind, ("pointwise", "simultaneous", "prediction"))
        check_confidence_level(confidence_level)
        if is_dask(X):
            arguments: dict[str, Any] = {"confidence_level": confidence_level, "kind": kind}
            method = functools.partial(KernelRegressor.predict_interval, **arguments)
            return self._lazily(method, X, (2,))
        if kind == "prediction":
            return self.predict_quantiles(X, central_levels(confidence_level))
        return self._answer(
            self._read(X),
            lambda fit, at: mean_intervals(fit, self._fitted.support, at, confidence_level, kind),
        )

    @on_own_threads
    def predict_quantiles(self, X: ArrayLike, quantiles: ArrayLike) -> Array:
        """Return quantiles of a new y. Their spread and skew follow x, and they never cross.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features)
            The points.
        quantiles : array-like of shape (n_quantiles,)
            The levels, between 0 and 1.

        Returns
        -------
        ndarray of shape (n_queries, n_quantiles)
            One column a level, in the order given.
        """
        levels = check_quantiles(quantiles)
        if is_dask(X):
            method = functools.partial(KernelRegressor.predict_quantiles, quantiles=levels)
            return self._lazily(method, X, levels.shape)
        with np.errstate(over="ignore"):
            return finite(self._new_rows(X).quantiles(levels))

    def predict_cdf(self, X: ArrayLike, y: ArrayLike) -> Array:
        """Return the probability that a new y is at most this one. It undoes `predict_quantiles`.

        ``scipy.special.ndtri`` of the result is a z-score. For a continuous y that is finite and
        rising however far y lies from the rows, though past 3 or 4 it is only an extrapolation.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features)
            The points. A Dask collection is computed.
        y : float or array-like of shape (n_queries,)
            The values.

        Returns
        -------
        ndarray of shape (n_queries,)
            P(Y ≤ y).
        """
        return cdf_at(self._new_rows(X), y, type(self).__name__)

    def sample_y(self, X: ArrayLike, n_samples: int = 1, random_state: Any = None) -> Array:
        """Draw new values of y, independently at each point.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features)
            The points. A Dask collection is computed.
        n_samples : int, default=1
            The number of draws at each.
        random_state : int, RandomState, Generator or None, default=None
            The source of randomness.

        Returns
        -------
        ndarray of shape (n_queries, n_samples)
            The draws.
        """
        return draws_from(self._new_rows(X), n_samples, random_state)

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return R², the share of the variance of y that the fit explains.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The features. They may be a Dask collection, which is then scored block by block.
        y : array-like of shape (n_samples,)
            The response.
        sample_weight : array-like of shape (n_samples,), default=None
            The weight of each row.

        Returns
        -------
        float
            1 for a perfect fit, and 0 for one that is no better than the mean of y.
        """
        if not is_dask(X):
            return super().score(X, *beside_rows_in_memory(y, sample_weight))
        check_is_fitted(self)
        self._check_names(X)
        return score_blocks(self._snapshot(), X, y, sample_weight)

    def derivative(self, feature: int | str = 0, order: int = 1) -> Derivative:
        """Return the slope or the curvature of the mean, with a bandwidth of its own.

        Parameters
        ----------
        feature : int or str, default=0
            The feature, by position or name.
        order : {1, 2}, default=1
            The first or the second derivative.

        Returns
        -------
        Derivative
            An object with `predict` and `predict_interval`. Results are per unit of X, and per
            second for dates.
        """
        return Derivative(self, feature, order)

    def difference(self, reference: Mapping[Any, Any]) -> Difference:
        """Return the mean at a point, less the mean with some features set to a reference.

        Parameters
        ----------
        reference : mapping
            From features, by position or name, to their values, such as ``{"arm": "placebo"}``.

        Returns
        -------
        Difference
            An object with `predict` and `predict_interval`.
        """
        return Difference(self, reference)

    @on_own_threads
    def summary(self) -> Summary:
        """Return which features matter, and how.

        The tests allow for the terms having been chosen on the same rows.

        Returns
        -------
        Summary
            It prints as a table, and its `to_dict` has the columns.
        """
        fit = self._full_fit()
        warn_without_residuals(fit)
        rows = fit.no_bias()
        noise = np.average(fit.noise_of_new_row(rows.points), weights=rows.mass)
        head = {"noise sd": noise**0.5 * fit.sample.y_scale}
        of_known = held_out_r2(known) if (known := self._fitted.known) else None
        head |= held_out_scores([self], "R²", held_out_r2(fit), of_known)
        return summarize(type(self).__name__, [self], head)

    @on_own_threads
    def smoother_weights(self, X: ArrayLike) -> Array:
        """Return the matrix W for which ``W @ y`` is ``predict(X)``.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features)
            The points.

        Returns
        -------
        ndarray of shape (n_queries, n_samples)
            The weights, with columns in the order of the rows given to `fit`.
        """
        return self._answer(self._read(X), row_weights)

    @on_own_threads
    def local_parameters(self, X: ArrayLike) -> Bunch:
        """Return the bandwidth and the weight that are used at each point.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features)
            The points.

        Returns
        -------
        Bunch
            `bandwidth` of shape (n_queries, n_features) and `skew_weight` of shape (n_queries,).
            The two variance-stabilizing classes add the boolean `stabilized`: whether the
            variance is within 2.4% of `target_variance_`, or under ``stabilization="ceiling"``
            no more than that above it. Under "asymptotic" it speaks of the leading term.
        """
        fit, at = self._place(values := self._read(X))
        queries = fit.queries(at.points)
        bandwidth = fit.reported_bandwidth(queries.at, queries.bandwidth)
        bandwidth = bandwidth * fit.sample.lengths_at(queries.at)
        result = Bunch(
            bandwidth=at.mean(bandwidth)[:, : self.n_features_in_],
            skew_weight=at.mean(weight_from_share(queries.share, fit.n_skewed)),
        )
        if fit.target is not None:
            # An average over imputations has another variance, and so has a cluster's own part.
            is_whole = ~self._are_known(values) | bool(self._fitted.neighbours)
            is_whole &= True if at.count is None else at.count == 1
            result.stabilized = is_whole & (at.mean(fit.stabilized(at.points, queries)) == 1)
        return result

    @on_own_threads
    def noise_variance(self, X: ArrayLike) -> Array:
        """Return the estimate of σ²(x), the variance of y at each point.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features)
            The points. Outside the training range the estimate keeps its last value.

        Returns
        -------
        ndarray of shape (n_queries,)
            The noise variance. With ``weight_type="precision"``, that of a row of weight 1.
            With `groups`, or for a new cluster, it includes the variance between those.
        """
        return self._answer(self._read(X), noise_variances, anywhere=True)

    @property
    def weight_type_(self) -> str:
        """What the weights and copies were taken for: "sampling", "frequency" or "precision"."""
        return self._full_fit().sample.weight_type

    @property
    def feature_effects_(self) -> dict[str, str]:
        """How each feature enters, by its name: "curve", "line", "levels" or "ignored"."""
        fit = self._full_fit()
        names = getattr(self, "feature_names_in_", [f"x{j}" for j in range(self.n_features_in_)])
        effects = fit.effects()
        owners = self._features.missing.owners
        for feature, of_missing in zip(owners, effects[len(names) :], strict=True):
            # Being missing is a level.
            if effects[feature] == "ignored" != of_missing:
                effects[feature] = "levels"
        return dict(zip(names, effects[: len(names)], strict=True))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self._takes_missing
        return tags

    @property
    def _takes_missing(self) -> bool:
        return isinstance(self.bandwidth, str) and self.bandwidth == "auto" and self.oracle is None

    @on_own_threads
    def _fit(self, settings: Settings, X: Any, y: Any, weight: Any, groups: Any) -> Self:
        with reporting(type(self).__name__, check_verbose(self.verbose)):
            result = fit_model(settings, X, y, weight, groups)
            self._adopt(result.features, result.model, self._attributes(result))
        return self

    @on_own_threads
    def _new_rows(self, X: Any, exposure: Any = None) -> Distribution:
        if exposure is not None:
            raise ValueError("A new y has a sample_weight only in a GeneralizedRegressor.")
        parts = self._parts(values := self._read(X))
        found = [(rows, new_rows(fit, self._fitted, at)) for rows, fit, at in parts]
        return Joined(len(values), found)

    def _lazily(self, method: Callable[..., Any], X: Any, *shapes: tuple[int, ...]) -> Any:
        check_is_fitted(self)
        self._check_names(X)
        results = map_blocks(method, self, X, list(shapes))
        return results[0] if len(shapes) == 1 else tuple(results)

    def _settings(self) -> Settings:
        """Check the parameters that need no data. A subclass adds its own."""
        check_option("extrapolation", self.extrapolation, EXTRAPOLATIONS)
        return settings_of(self)

    def _attributes(self, result: FitResult) -> dict[str, Any]:
        return result.attributes
