"""Categories under a given bandwidth: the trend's level effects, and planes in the numbers."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._data._sample import Sample
from ..._model._problem import Choice
from ..._statistics.fields._profiles import NoiseEstimate
from ..._statistics.trend import Observations, Trend, additive_basis, fit_trend
from ..._utils._arrays import Array
from ..._utils._lazy import lazy
from ...weights._sums import (
    Evaluator,
    Queries,
    Smoother,
    independent_form,
    make_smoother,
    variance_from_weights,
)
from ..table import TableProblem
from ._fit import ProductFit
from ._problem import ProductProblem


class TwoStageSmoother:
    """The weights are S(x) + (φ(x) − S(x) Φ) A, for the columns φ and the coefficients A y.

    The local smoother S does not see the `hidden` features.
    """

    def __init__(
        self,
        local: Smoother,
        columns: Callable[[Array], Array],
        to_coefficients: Array,
        X: Array,
        weight: Array,
        hidden: Array | bool = False,
    ) -> None:
        self._local, self._columns, self._to_coefficients = local, columns, to_coefficients
        self._at_rows, self._weight, self._seen = columns(X), weight, ~np.asarray(hidden)

    def mean(self, y: Array) -> Evaluator:
        coefficients = self._to_coefficients @ y
        local = self._local.mean(y - self._at_rows @ coefficients)
        return lambda queries: self._at(queries) @ coefficients + local(self._visible(queries))

    def weights(self, queries: Queries) -> Array:
        weights = self._local.weights(self._visible(queries))
        weights += (self._at(queries) - weights @ self._at_rows) @ self._to_coefficients
        return weights

    def variance(self, mass: Array) -> Evaluator:
        return variance_from_weights(self, len(mass), independent_form(self._weight, mass))

    def _at(self, queries: Queries) -> Array:
        return self._columns(queries.at + queries.beyond)

    def _visible(self, queries: Queries) -> Queries:
        return replace(queries, at=queries.at * self._seen, beyond=queries.beyond * self._seen)


@dataclass(frozen=True, eq=False, kw_only=True)
class LevelFit(ProductFit):
    trend: Trend

    @lazy
    def smoother(self) -> Smoother:
        sample, basis, kept = self.sample, self.trend.basis, self.trend.basis.level_columns
        numbers = _numbers(sample)
        local = make_smoother(numbers, sample.weight, self.kernel, self.clip, sample.period, False)
        rows = sample.X, sample.weight, sample.n_levels > 0
        return TwoStageSmoother(
            local, lambda X: basis(X)[:, kept], self._to_coefficients()[kept], *rows
        )

    def _to_coefficients(self) -> Array:
        whiten = partial(self.noise_model.whiten, self.sample)
        solved = whiten(whiten(self.trend.basis(self.sample.X)), transposed=True)
        return self.trend.inverse @ solved.T


class LevelProblem(ProductProblem):
    def cross_validate(self, share: float) -> Array:
        sample, basis = self.sample, self._trend.basis
        kept = basis.level_columns
        y = sample.y - basis(sample.X)[:, kept] @ self._trend.coefficients[kept]
        plain = replace(sample, X=_numbers(sample), y=y, n_levels=0 * sample.n_levels)
        return ProductProblem(plain, self.kernel, self.clip, self.noise_model).cross_validate(share)

    def residuals(self, X: Array, y: Array) -> Array:
        return y - self._trend.mean(X)

    def measure_noise(self) -> NoiseEstimate:
        return TableProblem(self.sample, self.kernel, noise_model=self.noise_model).measure_noise()

    def _fit(self, choice: Choice) -> LevelFit:
        return LevelFit(**self._common_fields(choice), trend=self._trend)

    @lazy
    def _trend(self) -> Trend:
        rows = Observations(self.sample, whiten=self.noise_model.whitener(self.sample))
        return fit_trend(rows, additive_basis(self.sample, dense=True))[0]


def _numbers(sample: Sample) -> Array:
    return sample.X * (sample.n_levels == 0)
