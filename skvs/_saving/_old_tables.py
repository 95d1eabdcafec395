"""The variances with which tables of format 3 answer. Their means are those of any table."""

from dataclasses import dataclass

import numpy as np

from .._arrays import DENSE_BLOCK, Array, in_blocks
from .._lazy import lazy
from .._model._fit import Contrast
from .._table import Combination, TableFit, TableSlope, Variance
from ..weights import Stencil


@dataclass(frozen=True, eq=False, kw_only=True)
class OldTableFit(TableFit):
    """With groups, its trend was fitted to what their offsets had left."""

    # Whether the trend and the variances follow the links between rows, where there are any.
    follows_dependence: bool

    @lazy
    def variance_of(self) -> Variance:
        kind = (
            _DenseVariance if self.noise_model.dependence and self.follows_dependence else _Variance
        )
        return kind(self.stages, self.sample, self.noise_model, self.noise)

    @property
    def residual_freedom(self) -> float:
        return np.inf

    def slope(self, feature: int, order: int) -> Contrast:
        return _Slope(self, Stencil.along(self.sample, feature, order))

    def _with_shrinkage(self, X: Array, variance: Array) -> tuple[Array, Array]:
        return variance, np.zeros(len(X))

    def _unknown_to_trend(self, X: Array) -> Array:
        return self.stages.trend.extrapolation_variance(X)


class _Slope(TableSlope):
    bends_outside = False

    def _variance(self, X: Array) -> Array:
        return self._sum(X).sampling_variance


class _Variance(Variance):
    def _of(self, contrast: Combination) -> Array:
        return super()._of(contrast) + self._model.offset_variance(contrast.terms)


class _DenseVariance(Variance):
    """Forms the weights on all rows."""

    def _of(self, contrast: Combination) -> Array:
        form, size = self._model.quadratic_form(self._sample, self._noise), contrast.local.shape[0]
        step = DENSE_BLOCK // self._sample.n_rows
        return in_blocks(lambda rows: form(self.weights(contrast[rows])), size, step)

    def _through_columns(self, through: Array) -> Array:
        return through @ self._solved.T

    @lazy
    def _solved(self) -> Array:
        """V⁻¹ Ψ, for the covariance V under which the trend was fitted."""
        sample, columns = self._sample, self._trend.columns(self._sample.X)
        if (whiten := self._model.whitener(sample)) is None:
            return columns * (self._stages.unit * sample.weight)[:, None]
        return self._model.whiten(sample, whiten(columns), transposed=True)
