"""What the estimators share: their columns, their fitted state, and the way to answer a query."""

import functools
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace
from typing import Any, TypeVar, cast

import numpy as np
from joblib import parallel_config
from scipy import special
from sklearn.utils.validation import check_is_fitted, validate_data

from .._arrays import Array
from .._data._containers import column_names, is_dask
from .._data._features import Features, feature_names
from .._data._missing import Imputations
from .._data._sample import Sample
from .._messages import warn
from .._model._fit import Fit
from .._model._model import Model, Support
from .._model._quantiles import Forecast
from .._saving._format import PersistentEstimator
from .._threads import one_blas_thread
from ._blocks import empty_frame, in_memory
from ._settings import check_n_jobs, check_option


class TabularEstimator(PersistentEstimator):
    _features: Features
    # `fit` may set these public attributes. A subclass's own are not ours to clear.
    _results: tuple[str, ...] = ()

    @property
    def _takes_missing(self) -> bool:
        """Whether the parameters allow missing values in X."""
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
        names, known = feature_names(X), self._features.names
        are_named = names is not None and known is not None
        if not column_names(X) or (
            are_named and np.array_equal(np.asarray(names), np.asarray(known))
        ):
            return
        with warnings.catch_warnings(action="ignore") if are_named else nullcontext():
            validate_data(
                self, empty_frame(X) if is_dask(X) else X, reset=False, skip_check_array=True
            )
        if are_named:
            # scikit-learn has a fuller message, but only for the frames that it knows.
            raise ValueError(
                "The feature names should match those that were passed during fit, in the same "
                f"order: {known}. Got {names}."
            )

    def _read(self, X: Any) -> Array:
        """Return X as floats, if its columns are those of `fit`."""
        X = in_memory(X)
        self._check_names(X)
        values = self._features.read(X, type(self).__name__)
        if not column_names(X):
            validate_data(self, values, reset=False, skip_check_array=True)
        self._features.check_finite(values, self._takes_missing)
        self._features.warn_of_unknown_levels(values)
        return values


EXTRAPOLATIONS = "linear", "constant", "error"


class FittedSmoother(TabularEstimator):
    """The fitted state of a regressor, as its own methods and its contrasts read it."""

    extrapolation: str
    n_jobs: int | None
    _fitted: Model

    def _full_fit(self) -> Fit:
        check_is_fitted(self)
        return self._fitted.fit.value

    def _prepare(
        self,
        X: Any,
        anywhere: bool = False,
        mean_only: bool = False,
        complete_in: int | None = None,
    ) -> tuple[Fit, Imputations]:
        """Return the fit, and the points in its units, with the extrapolation rule applied."""
        check_is_fitted(self)
        values = self._read(X)
        if complete_in is not None:
            self._features.check_complete(values, complete_in, "a derivative")
        return self._place(values, anywhere, mean_only)

    def _place(
        self, values: Array, anywhere: bool = False, mean_only: bool = False
    ) -> tuple[Fit, Imputations]:
        """Do the same for rows that have been read."""
        fit = (self._fitted.quick if mean_only else None) or self._fitted.fit.value
        at = self._features.missing.impute(values, fit.sample)
        rule = check_option("extrapolation", self.extrapolation, EXTRAPOLATIONS)
        return fit, at if anywhere else within_range(fit.sample, at, rule)


Method = TypeVar("Method", bound=Callable[..., Any])


@contextmanager
def own_threads(n_jobs: int | None) -> Iterator[None]:
    check_n_jobs(n_jobs)
    with ExitStack() as stack:
        stack.enter_context(one_blas_thread())
        if n_jobs is not None:
            stack.enter_context(parallel_config(backend="threading", n_jobs=n_jobs))
        yield


def on_own_threads(method: Method) -> Method:
    """Run a method with the estimator's `n_jobs` as it is now, whatever it was in `fit`."""

    @functools.wraps(method)
    def run(self: Any, *args: Any, **kwargs: Any) -> Any:
        with own_threads(self.n_jobs):
            return method(self, *args, **kwargs)

    return cast(Method, run)


def within_range(sample: Sample, at: Imputations, rule: str) -> Imputations:
    """Apply the rule of `extrapolation`."""
    if rule == "linear":
        return at
    inside = np.clip(at.points, *sample.bounds)
    outside = np.argwhere(np.abs(at.points - inside) > 1e-14)
    if rule == "error" and len(outside):
        row, feature = outside[0]
        row = row if at.count is None else np.searchsorted(np.cumsum(at.count), row, "right")
        low, high = (sample.x_centre + sample.x_scale * np.array(sample.bounds))[:, feature]
        raise ValueError(
            f"Row {row} of X lies outside the training range, which for feature {feature} is "
            f"{low:g} to {high:g}, and extrapolation='error'. Use 'linear' or 'constant'."
        )
    return replace(at, points=inside)


def mean_intervals(
    fit: Fit, support: Support, at: Imputations, confidence: float, kind: str
) -> Array:
    _check_residuals(fit)
    mean, variance = at.mix(*fit.mean_and_variance(at.points))
    multiple = (fit.pointwise_multiple if kind == "pointwise" else fit.band_multiple)(confidence)
    ends = in_units_of_y(fit, fit.interval(at.points, mean, variance, multiple))
    return support.confine(fit, at.mean(fit.noise(at.points)), ends, variance, multiple)


def new_row_quantiles(fit: Fit, support: Support, at: Imputations, levels: Array) -> Array:
    _check_residuals(fit)
    shape, points = fit.error_shape, at.points
    noise = fit.noise_of_new_row(points)
    known = noise if fit.errors_hold_offsets else fit.noise(points) * fit.sample.noise_unit
    own = Forecast(points, *fit.mean_and_error(points), known)
    mean, variance = at.mix(own.mean, own.variance)
    spread = variance + at.mean(noise)
    multiples = at.mean(shape.quantiles(own, levels))
    multiples = shape.with_unknowns(multiples, 1 - at.mean(own.noise) / spread, levels)
    values = in_units_of_y(fit, shape.values(mean, variance, spread, multiples))
    if support.piles_at_zero:
        values = shape.at_zero(values, mean, levels)
    return support.clip(
        fit, values, np.outer(np.sqrt(variance) * fit.sample.y_scale, special.ndtri(levels))
    )


def in_units_of_y(fit: Fit, values: Array) -> Array:
    values *= fit.sample.y_scale
    values += fit.sample.y_centre
    return finite(values)


def _check_residuals(fit: Fit) -> None:
    if not fit.noise_estimate.value.has_residuals and fit.sample.n_effective <= 2:
        raise ValueError(
            "Intervals need residual degrees of freedom, and 2 distinct rows leave none: "
            "the line passes through both. Fit on at least 3 rows."
        )
    warn_without_residuals(fit)


def finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise ValueError(
            "The result overflows: X lies too far outside the training range, or y is too large."
        )
    return values


def warn_without_residuals(fit: Fit) -> None:
    if not fit.noise_estimate.value.has_residuals:
        warn(
            "No residual degrees of freedom are left: the fit passes through every row. The "
            "variance of y stands in for the noise. Use more rows or fewer features."
        )
