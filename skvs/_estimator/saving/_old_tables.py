"""The terms, planes and variances that only tables of format 3 or older have."""

from dataclasses import dataclass

import numpy as np

from ..._model._fit import Contrast
from ..._paper._shares import offset_from_share
from ..._routes.table import Combination, Planes, TableFit, TableSlope, Variance, Window
from ..._statistics.trend import Inputs, Pair, products
from ..._utils._arrays import DENSE_BLOCK, Array, in_blocks
from ..._utils._kernel_shape import KernelShape
from ..._utils._lazy import lazy
from ...weights._sums import Stencil


@dataclass(frozen=True, eq=False, kw_only=True)
class OldTableFit(TableFit):
    """A table of format 3. With groups, its trend was fitted to what their offsets had left."""

    # If this is true, the trend and the variances follow any dependence between the rows.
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

    @property
    def _leverage_counts(self) -> bool:
        return False

    def _unknown_to_trend(self, X: Array, leverage: Array) -> Array:
        return self.stages.trend.extrapolation_variance(X, leverage)


@dataclass(frozen=True, kw_only=True)
class TiltedWindow(Window):
    """Its skewed planes are fitted in full, under weights that are tilted by the paper's offset."""

    # The number of axes that the shares are for.
    n_skewed: int
    # Rows farther along an axis than so many standard deviations get no more of its tilt.
    longest_tilt: float

    def planes(self, offsets: Array, weight: Array, shape: KernelShape | None = None) -> Planes:
        return _TiltedPlanes(self, offsets, weight, shape)


class _TiltedPlanes(Planes):
    window: TiltedWindow

    def weights(self, share: float = 0.0) -> Array:
        n_skewed, longest = self.window.n_skewed, self.window.longest_tilt
        skewed, each = self.window.skewed if share else (), share / (2 * n_skewed)
        weights = (1 - 2 * len(skewed) * each) * self._under(self.kernel)
        total = self.kernel.sum(axis=1, keepdims=True) + 1e-300
        for axis in skewed:
            along = self.columns[:, :, 1 + axis]
            spread = np.sqrt((self.kernel * along**2).sum(axis=1, keepdims=True) / total) + 1e-9
            z = longest * np.tanh(along / (longest * spread))
            tilt = np.exp(offset_from_share(share, 1.0, n_skewed) * z)
            for kernel in (self.kernel * tilt, self.kernel / tilt):
                kernel *= total / (kernel.sum(axis=1, keepdims=True) + 1e-300)
                weights += each * self._under(kernel)
        return weights

    def _under(self, kernel: Array) -> Array:
        return kernel * (self.columns @ self.solve(kernel))[:, :, 0]


@dataclass(frozen=True)
class FinePair(Pair):
    """The products of a pair that the pair of half its sizes lacks."""

    def columns(self, inputs: Inputs) -> Array:
        (first, second), coarse = self.factors(inputs), self.size // 2
        parts = [(first[:coarse], second[coarse:]), (first[coarse:], second)]
        is_level = inputs.coordinates.n_levels[self.other] > 0
        return np.vstack([products(*part) for part in parts[int(is_level) :]])

    def combine(self, inputs: Inputs, coefficients: Array) -> Array:
        return self.columns(inputs).T @ coefficients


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
