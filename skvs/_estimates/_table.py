"""Problems with a trend: categories under a given bandwidth, and the tables of format 2."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._arrays import Array
from .._data._sample import Sample
from .._lazy import lazy
from .._theory._skewing import VarianceCurve
from .._trend import Bend, Bumps, Levels, Trend, fit_trend
from ..kernels import Kernel, shape_of, variance_curve
from ..weights import (
    FLAT,
    MOST_SKEWED,
    RidgeSmoother,
    Smoother,
    TwoStageSmoother,
    Window,
    make_smoother,
)
from ._field import Field
from ._noise_model import INDEPENDENT, NoiseModel
from ._problem import Problem

# Returns the noise that the automatic rule leaves, and its degrees of freedom.
MeasureNoise = Callable[[Sample, NoiseModel], tuple[Field, float]]


class _TrendProblem(Problem):
    trend: Trend

    def residuals(self, X: Array, y: Array) -> Array:
        return y - self.trend.mean(X)

    @property
    def noise_needs_search(self) -> bool:
        return False

    @lazy
    def to_coefficients(self) -> Array:
        scaled = self.model.whiten(self.sample, self.trend.basis(self.sample.X))
        return self.trend.inverse @ self.model.whiten(self.sample, scaled, transposed=True).T


class TableProblem(_TrendProblem):
    """The automatic rule of format 2: a trend, and shrunken planes in one window on all rows."""

    narrowing = 0.05

    def __init__(
        self,
        sample: Sample,
        kernel: Kernel,
        clip: bool,
        trend: Trend,
        window: Window,
        model: NoiseModel,
    ) -> None:
        super().__init__(sample, kernel, clip, model=model)
        self.trend, self.window = trend, window

    @property
    def curve(self) -> VarianceCurve:
        return variance_curve(self.kernel, min(self.sample.n_features, MOST_SKEWED))

    @lazy
    def smoother(self) -> Smoother:
        sample = self.sample
        local = RidgeSmoother(sample.X, sample.observations, self.window, self.kernel, self.clip)
        columns, to_coefficients = self.trend.basis, self.to_coefficients
        return TwoStageSmoother(local, columns, to_coefficients, sample.X, sample.weight)

    def effects(self, bandwidth: Array) -> list[str]:
        return self.trend.effects()

    def reported_bandwidth(self, at: Array, bandwidth: Array) -> Array:
        return joint_bandwidth(self.trend, self.kernel, at, bandwidth)


class LevelProblem(_TrendProblem):
    """The trend's level effects, and least squares planes in the other features."""

    def __init__(
        self,
        sample: Sample,
        kernel: Kernel,
        clip: bool = True,
        trend: Trend | None = None,
        model: NoiseModel = INDEPENDENT,
        measure_noise: MeasureNoise | None = None,
    ) -> None:
        super().__init__(sample, kernel, clip, model=model)
        self.trend = trend or fit_trend(sample, model.whitener(sample), dense=True)[0]
        self._measure_noise = measure_noise

    @lazy
    def _kept(self) -> Array:
        return self.trend.basis.columns_of(lambda term: isinstance(term, Levels))

    @lazy
    def _numbers(self) -> Array:
        return self.sample.X * (self.sample.n_levels == 0)

    def cross_validate(self, share: float) -> Array:
        sample = self.sample
        y = sample.y - self._columns(sample.X) @ self.trend.coefficients[self._kept]
        plain = replace(sample, X=self._numbers, y=y, n_levels=0 * sample.n_levels)
        return Problem(plain, self.kernel, self.clip, model=self.model).cross_validate(share)

    @lazy
    def smoother(self) -> Smoother:
        sample, to_coefficients = self.sample, self.to_coefficients[self._kept]
        local = make_smoother(
            self._numbers, sample.weight, self.kernel, self.clip, sample.period, False
        )
        return TwoStageSmoother(
            local, self._columns, to_coefficients, sample.X, sample.weight, sample.n_levels > 0
        )

    def _columns(self, X: Array) -> Array:
        return self.trend.basis(X)[:, self._kept]

    @lazy
    def _noise_and_freedom(self) -> tuple[Field, float]:
        assert self._measure_noise is not None
        return self._measure_noise(self.sample, self.model)


def joint_bandwidth(trend: Trend, kernel: Kernel, at: Array, bandwidth: Array) -> Array:
    """Return bandwidths in standard units that resolve about what both stages do together."""
    coordinates = trend.basis.coordinates
    notable = np.array(trend.effects()) == "curve"
    freedom = trend.per_feature(trend.freedom, Bend, Bumps) * notable
    # A local line has about 0.4 / sd degrees of freedom, beyond those of a global one.
    joint = (bandwidth**-2.0 + (freedom * shape_of(kernel).sd / 0.4) ** 2) ** -0.5
    for j in np.flatnonzero(coordinates.n_levels == 0).tolist():
        joint[:, j] = np.where(
            joint[:, j] < FLAT / 2, coordinates.unwarp_width(j, at[:, j], joint[:, j]), FLAT
        )
    joint[:, coordinates.n_levels > 0] = FLAT
    return joint
