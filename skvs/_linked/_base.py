"""What `GeneralizedRegressor` and `KernelClassifier` share: a regressor on the scale of a link."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, get_tags
from sklearn.utils.metadata_routing import MetadataRequest

from .._data._missing import Imputations
from .._data._rows import SEARCHED_ROWS, subsample
from .._data._sample import Sample, build_sample
from .._estimator._answers import finite, mean_intervals
from .._estimator._base import SmoothingEstimator, on_own_threads, own_threads
from .._estimator._blocks import check_in_memory
from .._estimator._input import read_input
from .._estimator._regressor import KernelRegressor
from .._estimator._settings import Settings, check_verbose
from .._estimator._setup import check_arguments, check_size
from .._estimator._structure import with_table_structure
from .._model._errors import Forecast
from .._model._fit import Fit
from .._model._link import Held, Link
from .._model._responses import NewResponses
from .._statistics.distributions._base import Distribution, Joined
from .._statistics.distributions._profiles import total
from .._statistics.trend import additive_basis
from .._utils._arrays import Array
from .._utils._messages import reporting, warn
from ..regressors import ConvexCombination
from ._iteration import Progress, Scoring


class LinkedEstimator(SmoothingEstimator):
    estimator: KernelRegressor | None
    max_iter: int
    tol: float

    # Groups that are meant for a splitter are not ours, unless `set_fit_request` says so.
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"groups": False}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        if self.estimator is None or isinstance(self.estimator, KernelRegressor):
            tags.input_tags.allow_nan = get_tags(self._inner()).input_tags.allow_nan
        return tags

    def get_metadata_routing(self) -> MetadataRequest:
        """Return the metadata that `fit` asks for, with whatever the inner regressor asks for."""
        request = super().get_metadata_routing()
        if isinstance(self.estimator, KernelRegressor):
            for name, alias in self.estimator.get_metadata_routing().fit.requests.items():
                if alias and not request.fit.requests.get(name):
                    request.fit.add_request(param=name, alias=alias)
        return request

    @property
    def _takes_missing(self) -> bool:
        return self._smoothers[0]._takes_missing

    def _inner(self) -> KernelRegressor:
        if self.estimator is None:
            return ConvexCombination()
        if not isinstance(self.estimator, KernelRegressor):
            raise ValueError(
                "estimator must be None, or one of LocalLinear, ConvexCombination, VSBandwidthCC "
                f"and VSWeightingCC, got {self.estimator!r}. A pipeline goes outside."
            )
        return self.estimator

    def _settings(self, X: Any, y: Any, weight: Any, groups: Any) -> Settings:
        """Check the parameters, and what can be told of the arguments without reading them."""
        settings = replace(self._inner()._settings(), owner=(owner := type(self).__name__))
        if not (isinstance(self.max_iter, Integral) and self.max_iter >= 1):
            raise ValueError(f"max_iter must be an integer of at least 1, got {self.max_iter!r}.")
        if not (isinstance(self.tol, Real) and self.tol >= 0):
            raise ValueError(f"tol must be a number of at least 0, got {self.tol!r}.")
        if settings.robust:
            raise ValueError(f"robust=True has no meaning in {owner}: it would set events aside.")
        if settings.oracle is not None:
            raise ValueError(f"oracle has no meaning in {owner}: it describes no working response.")
        check_arguments(settings, y, groups)
        check_in_memory(owner, X, y, weight, groups)
        return settings

    def _scoring(
        self, settings: Settings, X: Any, y: Any, weight: Any, groups: Any
    ) -> tuple[Scoring, Sample]:
        """Read and sort the rows, and find the terms that each trend starts from."""
        given = read_input(settings, X, y, weight, groups)
        check_size(settings, given.rows.counted.X)
        sample = build_sample(given.rows, given.schema)
        given, sample, key = with_table_structure(settings, given, sample, self._responses)
        additive = additive_basis(subsample(sample, SEARCHED_ROWS), asked=given.restrictions)
        return Scoring(settings, given, key, additive, self.max_iter, self.tol), sample

    def _responses(self, sample: Sample) -> Iterator[Sample]:
        """Yield the sample with each response that is searched for clusters."""
        yield sample

    def _count_rounds(self, found: list[Progress]) -> int:
        if not all(one.has_settled for one in found):
            warn(
                f"Local scoring has not settled in max_iter={self.max_iter} rounds. Raise max_iter "
                "or tol, or give the inner regressor a bandwidth.",
                ConvergenceWarning,
            )
        return max(one.n_rounds for one in found)


@contextmanager
def fitting(inner: KernelRegressor, owner: str) -> Iterator[None]:
    """Work on the threads of the inner regressor, and report as it would."""
    with own_threads(inner.n_jobs), reporting(owner, check_verbose(inner.verbose)):
        yield


@on_own_threads
def link_at(estimator: KernelRegressor, link: Link, values: Array) -> Held:
    """Return the fit on the scale of the link, at rows that have been read."""
    found = estimator._answer(
        values, lambda *pair: np.column_stack(link.held(*pair)), mean_only=True
    )
    return Held(finite(found[:, 0]), found[:, 1], found[:, 2])


@on_own_threads
def link_interval(
    estimator: KernelRegressor, link: Link, values: Array, confidence: float, kind: str
) -> tuple[Array, Array]:
    """Return that fit, and its intervals."""

    def answer(fit: Fit, at: Imputations) -> Array:
        ends = mean_intervals(fit, estimator._fitted.support, at, confidence, kind)
        held = link.held(fit, at)
        return np.column_stack([held.linear, link.widened(ends, held)])

    found = estimator._answer(values, answer)
    return found[:, 0], found[:, 1:]


@on_own_threads
def new_responses(
    estimator: KernelRegressor, link: Link, values: Array, exposure: Array
) -> Distribution:
    """Return the distribution of a new y at those rows."""
    found: list[tuple[Array, Distribution]] = []
    for rows, fit, at in estimator._parts(values):
        responses = link.known_responses if fit is estimator._fitted.known else link.responses
        assert responses is not None
        noise = fit.noise(at.points) * fit.sample.noise_unit
        own = Forecast(at.points, *fit.mean_and_error(at.points), noise)
        (mean, variance), linear = at.mix(own.mean, own.variance), link.held(fit, at).linear
        if len(gaps := np.flatnonzero(np.isnan(values[rows]).any(axis=1))):
            # The predictive variance includes the variation over the imputations of missing values.
            missing = estimator._features.missing
            missing = replace(missing, imputed_share=np.ones(len(missing.features)))
            filled = missing.impute(values[rows][gaps], (smooth := estimator._full_fit()).sample)
            variance[gaps] = np.maximum(variance[gaps], filled.spread(smooth.mean(filled.points)))
        # Count the amount that levelling off has removed as squared bias.
        variance = finite(variance + np.square(mean + fit.sample.y_centre - linear))
        logarithms = at.mean(total(responses.profiles, own.columns, 2).T).T
        parts = linear, variance, exposure[rows], at.mean(own.columns), logarithms
        found.append((rows, NewResponses(len(linear), responses, *parts)))
    is_counted = link.responses and link.responses.is_counted
    return Joined(len(values), found, exposure if is_counted else None)
