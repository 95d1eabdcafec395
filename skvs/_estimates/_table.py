"""Problems with a trend: tables under the automatic rule, and categories under any other."""

from dataclasses import replace

import numpy as np

from .._arrays import Array
from .._data._coordinates import find_coordinates
from .._data._sample import Sample
from .._lazy import lazy
from .._progress import report
from .._theory._skewing import VarianceCurve
from ..kernels import Kernel, shape_of, variance_curve
from ..weights import (
    BEND,
    FLAT,
    LEVELS,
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
from ._several import additive_noise
from ._trend import Trend, fit_trend
from ._window import bandwidth_of, choose_window, leave_out, widen_window

# The waves of a bend and the degree of an interaction. The local stage takes what is finer.
WAVES, DEGREE = 12, 4


class _TrendProblem(Problem):
    def __init__(
        self,
        sample: Sample,
        kernel: Kernel,
        clip: bool = True,
        trend: Trend | None = None,
        model: NoiseModel = INDEPENDENT,
    ) -> None:
        super().__init__(sample, kernel, clip, model=model)
        self.trend = trend or fit_trend(sample, find_coordinates(sample), WAVES, DEGREE, model)

    def residuals(self, X: Array, y: Array) -> Array:
        return y - self.trend.basis.combine(X, self.trend.coefficients)

    @property
    def noise_needs_search(self) -> bool:
        return False

    @lazy
    def to_coefficients(self) -> Array:
        scaled = self.model.whiten(self.sample, self.trend.basis(self.sample.X))
        return self.trend.inverse @ self.model.whiten(self.sample, scaled, transposed=True).T


class TableProblem(_TrendProblem):
    """A trend, and shrunken local planes on its residuals."""

    # No window lowers the trend's own variance, so most points must rise to the target. And a
    # window adds to it only once it is narrow enough to see what the trend does not.
    target_level, narrowing = 0.85, 0.05

    def __init__(
        self,
        sample: Sample,
        kernel: Kernel,
        clip: bool = True,
        trend: Trend | None = None,
        window: Window | None = None,
        model: NoiseModel = INDEPENDENT,
    ) -> None:
        super().__init__(sample, kernel, clip, trend, model)
        self.window, self._share = window, 0.0
        self._gaussian: Window | None = None

    @property
    def curve(self) -> VarianceCurve:
        return variance_curve(self.kernel, min(self.sample.n_features, MOST_SKEWED))

    def cross_validate(self, share: float) -> Array:
        sample = self.sample
        report("choosing the bandwidths")
        left = leave_out(
            sample, self.trend.basis(sample.X), self.to_coefficients, self.model.correlated_rows
        )
        self._gaussian = self._gaussian or choose_window(sample, self.trend, left)
        self.window = widen_window(sample, self._gaussian, left, self.kernel, share)
        self._share = share
        # One that was built for the noise alone had another window.
        vars(self).pop("smoother", None)
        return bandwidth_of(self.window, self.kernel)

    @lazy
    def smoother(self) -> Smoother:
        sample = self.sample
        local = RidgeSmoother(sample.X, sample.observations, self._window, self.kernel, self.clip)
        columns, to_coefficients = self.trend.basis, self.to_coefficients
        return TwoStageSmoother(local, columns, to_coefficients, sample.X, sample.weight)

    def effects(self, bandwidth: Array) -> list[str]:
        return self.trend.effects()

    def reported_bandwidth(self, at: Array, bandwidth: Array) -> Array:
        return joint_bandwidth(self.trend, self.kernel, at, bandwidth)

    @property
    def _window(self) -> Window:
        if self.window is None:
            self.cross_validate(0.0)
        assert self.window is not None
        return self.window

    @lazy
    def _noise_and_freedom(self) -> tuple[Field, float]:
        bandwidth = bandwidth_of(self._window, self.kernel)
        return additive_noise(self.sample, self.smoother, bandwidth, self._share)


class LevelProblem(_TrendProblem):
    """The trend's level effects, and least squares planes in the other features."""

    @lazy
    def _kept(self) -> Array:
        return self.trend.basis.columns_of(self.trend.basis.terms[:, 0] == LEVELS)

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
        if not has_window(self.sample):
            return additive_noise(self.sample, self.smoother, np.full(self.sample.n_features, FLAT))
        return TableProblem(
            self.sample, self.kernel, self.clip, self.trend, model=self.model
        )._noise_and_freedom


def has_window(sample: Sample) -> bool:
    """Whether some feature varies and has a coordinate, which a column of rare levels has not."""
    coordinates = find_coordinates(sample, warped=False)
    return bool(np.any(np.ptp(sample.X, axis=0) * list(map(len, coordinates.knots))))


def joint_bandwidth(
    trend: Trend, kernel: Kernel, at: Array, bandwidth: Array, resolved: Array | bool = False
) -> Array:
    """Return bandwidths in standard units that resolve about what both stages do together.

    The features that are `resolved` by the window alone have no bend in the trend.
    """
    coordinates = trend.basis.coordinates
    notable = np.array(trend.effects()) == "curve"
    freedom = trend.per_feature(trend.freedom, BEND) * notable * ~np.asarray(resolved)
    # A local line has about 0.4 / sd degrees of freedom, beyond those of a global one.
    joint = (bandwidth**-2.0 + (freedom * shape_of(kernel).sd / 0.4) ** 2) ** -0.5
    for j in np.flatnonzero(coordinates.n_levels == 0).tolist():
        joint[:, j] = np.where(
            joint[:, j] < FLAT / 2, coordinates.unwarp_width(j, at[:, j], joint[:, j]), FLAT
        )
    joint[:, coordinates.n_levels > 0] = FLAT
    return joint
