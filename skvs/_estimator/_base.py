"""What the estimators share: their columns, their fitted state, and the way to answer a query."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any, Self, TypeVar, cast

import numpy as np
from joblib import parallel_config
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from .._data._containers import column_names, is_dask
from .._data._features import Features, feature_names
from .._data._missing import Imputations
from .._data._sample import Sample
from .._model._fit import Fit
from .._model._model import Model
from .._utils._arrays import Array
from .._utils._threads import one_blas_thread
from ._blocks import empty_frame, in_memory
from ._settings import check_n_jobs, check_option
from .saving._format import PersistentEstimator


class TabularEstimator(PersistentEstimator):
    _features: Features
    # `fit` may set these public attributes. A subclass's own are not ours to clear.
    _results: tuple[str, ...] = ()

    @property
    def _takes_missing(self) -> bool:
        """Whether the parameters allow missing values in X."""
        return False

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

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
        is_same = are_named and np.array_equal(np.asarray(names), np.asarray(known))
        if is_same or not column_names(X):
            return
        validate_data(self, empty_frame(X) if is_dask(X) else X, reset=False, skip_check_array=True)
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


class SmoothingEstimator(TabularEstimator):
    """An estimator that rests on regressors: on itself, on that of its link, or on one a class."""

    @property
    def _smoothers(self) -> Sequence["FittedSmoother"]:
        raise NotImplementedError

    def _with_model(self, change: Callable[[Model], Model]) -> Self:
        raise NotImplementedError

    def smooth_part(self) -> Self:
        """Return the fit without its seasons, and without what neighbours or clusters share.

        Returns
        -------
        estimator
            A fitted estimator of the same class, which predicts the trend alone.
        """
        check_is_fitted(self)
        return self._with_model(lambda model: model.without_shared().without_seasons())

    @property
    def seasons_(self) -> list[Array]:
        """The periods of each feature's seasons, in the units of X, or in seconds for dates."""
        check_is_fitted(self)
        each = [one._fitted.periods for one in self._smoothers]
        found = ([p for own in each for p in own.get(j, ())] for j in range(self._features.count))
        # Rounding undoes that of the standard units.
        return [np.unique([float(f"{period:.12g}") for period in own]) for own in found]

    @property
    def cluster_features_(self) -> list[Any]:
        """The columns whose values the rows of a cluster repeat, by name or position, if any."""
        check_is_fitted(self)
        clusters, features = self._smoothers[0]._fitted.clusters, self._features
        key = [] if clusters is None else clusters.key[clusters.key < features.count].tolist()
        return key if features.names is None else features.names[key].tolist()


class FittedSmoother(SmoothingEstimator):
    """The fitted state of a regressor, as its own methods and its contrasts read it."""

    extrapolation: str
    n_jobs: int | None
    _fitted: Model

    @property
    def _smoothers(self) -> Sequence["FittedSmoother"]:
        return [self]

    def _full_fit(self) -> Fit:
        check_is_fitted(self)
        return self._fitted.whole

    def _read(self, X: Any) -> Array:
        check_is_fitted(self)
        return super()._read(X)

    def _prepare(
        self, X: Any, anywhere: bool = False, complete_in: int | None = None
    ) -> tuple[Fit, Imputations]:
        """Return the smooth fit, and the points in its units under the rule of `extrapolation`."""
        values = self._read(X)
        if complete_in is not None:
            self._features.check_complete(values, complete_in, "a derivative")
        return self._place(values, anywhere)

    def _place(
        self, values: Array, anywhere: bool = False, mean_only: bool = False
    ) -> tuple[Fit, Imputations]:
        """Do the same for rows that have been read."""
        fit = (self._fitted.quick if mean_only else None) or self._fitted.whole
        at = self._features.missing.impute(values, fit.sample)
        rule = check_option("extrapolation", self.extrapolation, EXTRAPOLATIONS)
        return fit, at if anywhere else within_range(fit.sample, at, rule)

    def _answer(
        self,
        values: Array,
        answer: Callable[[Fit, Imputations], Array],
        anywhere: bool = False,
        mean_only: bool = False,
    ) -> Array:
        """Answer for each row by the smooth part, plus its cluster's own part if that is known."""
        parts = self._parts(values, anywhere, mean_only)
        found = [answer(fit, at) for _, fit, at in parts]
        if len(parts) == 1:
            return found[0]
        result = np.empty((len(values), *found[0].shape[1:]))
        result[parts[0][0]], result[parts[1][0]] = found
        return result

    def _parts(
        self, values: Array, anywhere: bool = False, mean_only: bool = False
    ) -> list[tuple[Array, Fit, Imputations]]:
        """Return the rows of new and of known clusters, if any: as a mask, a fit and its points."""
        (smooth, at), is_known = self._place(values, anywhere, mean_only), self._are_known(values)
        if (known := self._fitted.known) is None or not is_known.any():
            return [(~is_known, smooth, at)]
        fits = (~is_known, smooth), (is_known, known)
        return [(rows, fit, at.take(rows)) for rows, fit in fits if rows.any()]

    def _are_known(self, values: Array) -> Array:
        """Return which rows get more than the smooth fit: those with neighbours or a cluster."""
        known, clusters = self._fitted.known, self._fitted.clusters
        if known is None or clusters is None or self._fitted.neighbours:
            return np.full(len(values), known is not None)
        points = known.sample.standardize(self._features.missing.fill(values))
        return clusters.of_points(points) >= 0

    def _with_model(self, change: Callable[[Model], Model]) -> Self:
        twin = self._snapshot()
        twin._fitted = change(self._fitted)
        return twin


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
        low, high = sample.in_units_of_x(np.array(sample.bounds))[:, feature]
        raise ValueError(
            f"Row {row} of X lies outside the training range, which for feature {feature} is "
            f"{low:g} to {high:g}, and extrapolation='error'. Use 'linear' or 'constant'."
        )
    return replace(at, points=inside)
