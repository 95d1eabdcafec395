"""What the four regressors share. Each adds only its parameters and its request for h and λ."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.utils import Bunch, Tags
from sklearn.utils.validation import check_is_fitted

from .._arrays import Array
from .._data._gaps import StandIns, stand_in
from .._data._rows import MOST_STORED_ROWS
from .._estimates._problem import Problem
from .._model import _intervals
from .._model._deferred import Deferred
from .._model._fit import Fit
from .._model._support import within_support
from .._progress import reporting
from .._rules._request import Request
from .._theory._skewing import weight_from_share
from ..design import Design
from ..kernels import Kernel
from ._answers import finite, on_own_threads, warn_without_residuals
from ._dask import is_dask, map_blocks
from ._derivative import Derivative
from ._fitting import set_task
from ._kinds import make_choice, make_fit
from ._persistence import PersistentEstimator
from ._settings import check_confidence_level, check_option, check_verbose
from ._validation import check_features

# Entries of the matrix of smoother weights: 2 GB.
_MOST_WEIGHTS = 250_000_000


class KernelRegressor(RegressorMixin, PersistentEstimator):
    """The linear smoother behind every regressor."""

    bandwidth: Any
    kernel: str | Kernel
    extrapolation: str
    oracle: Design | None
    n_jobs: int | None
    weight_type: str
    algorithm: str
    verbose: int

    # The most that a y of counts can be. None for any other y, and in models saved without it.
    _support: float | None = None
    # Groups that are meant for a splitter are not ours, unless `set_fit_request` says so.
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"groups": False}
    _takes_plain_rules = False
    _results = (
        "_support",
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

    @on_own_threads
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
            frames, which are then summed block by block. With several features and the automatic
            bandwidth, X may have missing values.
        y : array-like of shape (n_samples,)
            The response.
        sample_weight : array-like of shape (n_samples,), default=None
            In the mean, weights count as repeated rows, and their scale does not matter.
            `weight_type` tells what they say about the noise. A weight of zero drops the row.
        groups : array-like of shape (n_samples,), default=None
            A label for each row. Rows of one group, such as a patient or a site, may share an
            offset. Predictions are for the mean over groups.

        Returns
        -------
        self
            The fitted estimator.
        """
        with self._draft() as draft, reporting(type(self).__name__, check_verbose(self.verbose)):
            draft._fit_in_place(X, y, sample_weight, groups)
        return self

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
        fit, at = self._prepare(X, mean_only=not return_std)
        if not return_std:
            return _to_units_of_y(fit, at.mean(fit.mean(at.points)))
        warn_without_residuals(fit)
        mean, variance = at.mix(*fit.mean_and_variance(at.points))
        return _to_units_of_y(fit, mean), finite(np.sqrt(variance) * fit.sample.y_scale)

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
            range (with several features, at all training rows); or a new y.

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
        fit, at = self._prepare(X)
        if not fit.errors.has_residuals and fit.sample.n_effective <= 2:
            raise ValueError(
                "Intervals need residual degrees of freedom, and 2 distinct rows leave none: "
                "the line passes through both. Fit on at least 3 rows."
            )
        warn_without_residuals(fit)
        mean, variance = at.mix(*fit.mean_and_variance(at.points))
        spread, multiple = fit.promised(variance), 0.0
        if kind == "prediction":
            spread = variance + at.mean(fit.noise_of_new_row(at.points))
            multiples = _intervals.residual_quantiles(fit, confidence_level)
        else:
            multiple = _intervals.MULTIPLIERS[kind](fit, confidence_level)
            multiples = multiple * np.array([-1, 1])
        ends = _to_units_of_y(fit, mean[:, None] + np.sqrt(spread)[:, None] * multiples)
        if self._support is None:
            return ends
        return within_support(
            fit, self._support, at.mean(fit.noise(at.points)), ends, variance, multiple
        )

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
        fit, at = self._prepare(X)
        sample, points = fit.sample, at.points
        if not len(sample.order):
            raise ValueError(
                "smoother_weights needs the rows, and this model keeps only a summary of them: it "
                f"was fitted from Dask, or on more than {MOST_STORED_ROWS:,} rows of several "
                "features. predict(X, return_std=True) works."
            )
        size = len(points) * sample.n_rows
        if size > _MOST_WEIGHTS:
            raise ValueError(
                f"This is too large: smoother_weights for {len(points):,} × {sample.n_rows:,} rows "
                f"would take {8e-9 * size:,.1f} GB; the limit is {8e-9 * _MOST_WEIGHTS:.0f} GB. "
                f"Ask for at most {_MOST_WEIGHTS // sample.n_rows:,} rows at a time, or use "
                "predict(X, return_std=True), which needs no matrix."
            )
        result = np.zeros((len(points), sample.n_rows))
        step = max(1, (1 << 24) // sample.n_rows)
        for start in range(0, len(points), step):
            weights = fit.weights(points[start : start + step])
            result[start : start + step, sample.order] = fit.problem.model.on_rows(sample, weights)
        return at.mean(result)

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
        fit, at = self._prepare(X)
        queries = fit.queries(at.points)
        bandwidth = (
            fit.problem.reported_bandwidth(queries.at, queries.bandwidth) * fit.sample.x_scale
        )
        result = Bunch(
            bandwidth=at.mean(bandwidth)[:, : self.n_features_in_],
            skew_weight=at.mean(weight_from_share(queries.share, fit.curve.n_features)),
        )
        if fit.target is not None:
            # An average over a gap has more variance than any of its parts.
            is_whole = True if at.count is None else at.count == 1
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
            With `groups`, it includes the variance of their offsets.
        """
        fit, at = self._prepare(X, anywhere=True)
        sample = fit.sample
        warn_without_residuals(fit)
        return finite(at.mean(fit.noise_of_new_row(at.points)) * sample.y_scale * sample.y_scale)

    @property
    def weight_type_(self) -> str:
        """What the weights and copies were taken for: "sampling", "frequency" or "precision"."""
        return self._full_fit().sample.weight_type

    @property
    def feature_effects_(self) -> dict[str, str]:
        """How each feature enters, by its name: "curve", "line", "levels" or "ignored"."""
        fit = self._full_fit()
        names = getattr(self, "feature_names_in_", [f"x{j}" for j in range(self.n_features_in_)])
        effects = fit.problem.effects(fit.plan.path.bandwidth)
        for feature, of_gaps in zip(self._gaps.owners, effects[len(names) :], strict=True):
            # Being missing is a level.
            if effects[feature] == "ignored" != of_gaps:
                effects[feature] = "levels"
        return dict(zip(names, effects[: len(names)], strict=True))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self._takes_gaps
        return tags

    @property
    def _is_automatic(self) -> bool:
        is_auto = isinstance(self.bandwidth, str) and self.bandwidth == "auto"
        return is_auto and str(getattr(self, "stabilization", "")) != "asymptotic"

    @property
    def _takes_gaps(self) -> bool:
        return isinstance(self.bandwidth, str) and self.bandwidth == "auto" and self.oracle is None

    def _full_fit(self) -> Fit:
        check_is_fitted(self)
        return self._fitted.full if isinstance(self._fitted, Deferred) else self._fitted

    def _lazily(self, method: Callable[..., Any], X: Any, *shapes: tuple[int, ...]) -> Any:
        check_is_fitted(self)
        results = map_blocks(method, self, X, list(shapes))
        return results[0] if len(shapes) == 1 else tuple(results)

    def _request(self, problem: Problem) -> Request:
        """Check the class's own parameters, and say what it wants of h(x) and λ(x)."""
        raise NotImplementedError

    def _fit_in_place(self, X: Any, y: Any, sample_weight: Any, groups: Any) -> None:
        check_option("extrapolation", self.extrapolation, ("linear", "constant", "error"))
        task = set_task(self, X, y, sample_weight, groups)
        request = self._request(task.problem)
        choice = make_choice(task.problem, request, task.bandwidth)
        fit = make_fit(task.problem, choice.plan, choice.target)
        self._fitted = task.wrap(fit)

        sample, plan = fit.sample, fit.plan
        chosen = (fit.typical_bandwidth() * sample.x_scale)[: self.n_features_in_]
        self.bandwidth_ = chosen if isinstance(task.bandwidth, str) else task.bandwidth
        y_unit = sample.y_scale * sample.y_scale
        if plan.constant_share is not None:
            self.skew_weight_ = float(weight_from_share(plan.constant_share, fit.curve.n_features))
        if choice.amise is not None:
            self.amise_ = choice.amise * y_unit
        if choice.target is not None:
            self.target_variance_ = choice.target * y_unit
        if choice.zeta is not None and request.share is None:
            self.zeta_ = choice.zeta * y_unit * sample.volume

    def _prepare(
        self, X: Any, anywhere: bool = False, mean_only: bool = False
    ) -> tuple[Fit, StandIns]:
        """Return the fit, and the points in its units, with the extrapolation rule applied."""
        check_is_fitted(self)
        fit = self._fitted
        if isinstance(fit, Deferred):
            fit = fit.quick if mean_only else fit.full
        at = stand_in(fit.sample.standardize(self._gaps.fill(check_features(self, X))), fit.sample)
        points = at.points
        rule = check_option("extrapolation", self.extrapolation, ("linear", "constant", "error"))
        if rule == "linear" or anywhere:
            return fit, at
        inside = np.clip(points, *fit.sample.bounds)
        outside = np.argwhere(np.abs(points - inside) > 1e-14)
        if rule == "error" and len(outside):
            row, feature = outside[0]
            row = row if at.count is None else np.searchsorted(np.cumsum(at.count), row, "right")
            sample = fit.sample
            low, high = (sample.x_centre + sample.x_scale * np.array(sample.bounds))[:, feature]
            raise ValueError(
                f"Row {row} of X lies outside the training range, which for feature {feature} is "
                f"{low:g} to {high:g}, and extrapolation='error'. Use 'linear' or 'constant'."
            )
        return fit, replace(at, points=inside)


def _to_units_of_y(fit: Fit, values: Array) -> Array:
    values *= fit.sample.y_scale
    values += fit.sample.y_centre
    return finite(values)
