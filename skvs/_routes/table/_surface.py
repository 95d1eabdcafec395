"""The mean of a table's fit and its weights, at one window or with a constant variance."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from ..._model._calibration import Calibration
from ..._model._fit import Fit
from ..._utils._arrays import Array, in_blocks
from ..._utils._lazy import lazy
from ...kernels import GaussianKernel, shape_of
from ...weights._sums import Summand
from ._monotone import N_KNOTS, Knots, rising_path
from ._stabilization import Blend, blend_weights
from ._stages import Stages
from ._variance import Combination, DependentVariance, Variance

# A thread takes this many queries at once.
QUERY_BLOCK = 1 << 11


@dataclass(frozen=True)
class TableTuning:
    """The numbers behind a table's intervals and slopes. Squared biases are in variances."""

    # The planes' bias is estimated by widening the window by this step in the log of its
    # neighbours. The squared bias is at least the second number.
    widening: float = 0.7
    least_bias: float = 0.12
    # Pointwise intervals have their own least squared bias, and multiply that of the planes.
    least_pointwise_bias: float = 0.2
    pointwise_margin: float = 2.2
    # The curvature within a leaf adds this squared bias, which widening does not show.
    leaf_bias: float = 0.5
    # Past the rows, a fit is as unsure as this multiple of what its levels have wandered.
    wandering: float = 1.0
    # The planes have faded where their weights add up to less than this share of the usual sum.
    faded: float = 0.5
    # A window that is narrowed by this much counts in full, however little the usual one does.
    unshrunk_from: float = 0.8
    # These are the arguments of `used_features`.
    n_shuffled: int = 600
    least_rise: float = 3.5
    # Planes are rough at short range, so the first and the second derivative widen the window by
    # these steps. They are differences over so many widths of the window, or at most over this
    # share of the range.
    slope_position: tuple[float, float] = 0.7, 1.4
    slope_step: tuple[float, float] = 1.3, 1.8
    longest_step: tuple[float, float] = 0.15, 0.2


class Evaluated(NamedTuple):
    mean: Array
    # This is the fit before the fence, of which the fence leaves the share `kept`.
    combination: Combination
    kept: Array


def in_threads(evaluate: Callable[[Array], Array], X: Array) -> Array:
    return in_blocks(lambda rows: evaluate(X[rows]), len(X), QUERY_BLOCK, threaded=True)


@dataclass(frozen=True, eq=False, kw_only=True)
class TableSurface(Fit):
    """The trend plus the planes. `sample` may be a subsample of the rows."""

    stages: Stages
    # With a blend, each point moves along the plan's path until its variance is the target.
    blend: Blend | None = None
    tuning: TableTuning = field(default_factory=TableTuning)
    calibration: Calibration = field(
        default_factory=lambda: Calibration(errors_per_freedom=20.0, residual_rows=5000)
    )

    @lazy
    def variance_of(self) -> Variance:
        kind = DependentVariance if self.noise_model.dependence else Variance
        return kind(self.stages, self.sample, self.noise_model, self.noise)

    def stabilized_by(self, blend: Blend) -> Self:
        """Return the fit under a blend. It keeps the sums behind its variances, which are dear."""
        fit = replace(self, target=blend.target, blend=blend)
        vars(fit)["variance_of"] = self.variance_of
        return fit

    def mean(self, X: Array) -> Array:
        return in_threads(lambda part: self.evaluate(part).mean, X)

    def rough_mean(self, X: Array) -> Array:
        return self.stages.trend.mean(X)

    def evaluate(
        self,
        X: Array,
        position: float | None = None,
        left_out: Array | int = -1,
        leverage: Array | None = None,
    ) -> Evaluated:
        """Return the fit, at one `position` on the path or at each point's own.

        Each point does without the neighbour that is `left_out`, if that is not −1.
        """
        stages, trend = self.stages, self.stages.trend.mean(X)
        local, pattern, _ = self.planes(X, trend, position, left_out)
        mean = trend + pattern
        kept = stages.fence.kept_share(stages.trend, X, mean, leverage)
        mean += (kept - 1) * (mean - stages.trend.coefficients[0])
        return Evaluated(mean, Combination(Summand.whole(X), local), kept)

    def row_weights(self, X: Array) -> Array:
        (mean, combination, kept), stages = self.evaluate(X), self.stages
        if stages.projection is None:
            return self.variance_of.row_weights(combination * kept, 1 - kept)
        projected = replace(stages, trend=stages.trend.after(stages.projection))
        weights = replace(self, stages=projected).variance_of.row_weights(combination, 0 * kept)
        # The monotone correction of the planes is not linear in y. It enters as a fixed pattern
        # times a linear estimate of its amplitude, which is 1 on these data.
        rows, dependence = self.sample.rows, self.noise_model.dependence
        y = rows.y + (dependence.taken_from(self.sample) if dependence else 0.0)
        size = rows.weights * (y - np.average(y, weights=rows.weights))
        return weights + np.outer(mean - weights @ y, size / (size @ y + 1e-300))

    def own_pull(self, rows: Array) -> Array:
        X, trend, own = self.sample.X[rows], self.stages.trend, self.stages.own_neighbor(rows)
        return self.planes(X, fitted := trend.mean(X))[1] - self.planes(X, fitted, None, own)[1]

    @property
    def leverage_odds(self) -> float:
        leverage = min(self.stages.trend.blended_freedom / self.sample.count.sum(), 0.5)
        return leverage / (1 - leverage)

    @property
    def directions(self) -> Array:
        directions = self.stages.trend.basis.coordinates.directions
        return super().directions if directions is None else directions

    @property
    def is_held(self) -> Array:
        return super().is_held | self.stages.trend.basis.coordinates.is_straight

    def reported_bandwidth(self, at: Array, bandwidth: Array) -> Array:
        return self.stages.trend.joint_bandwidth(self.kernel, at, bandwidth)

    def _parameters(self, X: Array, at: Array) -> tuple[Array, Array]:
        position = np.zeros(len(X))
        if self.blend:
            trend = self.stages.trend
            position = in_threads(lambda part: self.planes(part, trend.mean(part))[2], X)
        widening, share, shrinkage = self._settings(position)
        return self.stages.bandwidth(self.kernel, widening, shrinkage), share

    def planes(
        self, X: Array, trend: Array, position: float | None = None, left_out: Array | int = -1
    ) -> tuple[sparse.csr_array, Array, Array]:
        """Return the planes' weights, what they add to the trend, and the positions on the path."""
        stages, residuals = self.stages, self.stages.neighbors.residuals
        if not (stages.window.shrinkage or (self.blend if position is None else position)):
            return sparse.csr_array((len(X), len(residuals))), np.zeros(len(X)), np.zeros(len(X))
        if stages.projection is None:
            local, positions = self._local(X, trend, position, left_out)
            return local, local @ residuals, positions
        knots = Knots.of(stages.trend, self._rising_path, X, trend)
        left_out = np.broadcast_to(left_out, len(X)).repeat(N_KNOTS)
        local, positions = self._local(knots.X, knots.trend, position, left_out)
        return knots.mix @ local, knots.rising_pattern(local @ residuals), knots.mix @ positions

    @lazy
    def _centre(self) -> Array:
        return np.average(self.sample.X, axis=0, weights=self.sample.weight)

    @lazy
    def _rising_path(self) -> Array:
        return rising_path(self.sample, self.directions)

    def _local(
        self, X: Array, trend: Array, position: float | None, left_out: Array | int
    ) -> tuple[sparse.csr_array, Array]:
        """Return the planes' weights, and each point's position on the path."""
        stages, is_gaussian = self.stages, isinstance(self.kernel, GaussianKernel)
        blend = self.blend if position is None else None
        at, shape = stages.place(X, trend), None if is_gaussian else shape_of(self.kernel)

        def weights_at(position: float, points: Array) -> sparse.csr_array:
            widening, share, shrinkage = np.ravel(self._settings(np.array([position]))).tolist()
            window = replace(stages.window.widened(widening), shrinkage=shrinkage)
            without = np.broadcast_to(left_out, len(X))[points]
            return stages.local_weights(at[points], window, share, shape, without)

        if blend is None:
            return weights_at(position or 0.0, np.arange(len(X))), np.zeros(len(X))
        # The blend must not vary along a straight feature, so that is held at its mean.
        held = np.where(stages.trend.basis.coordinates.is_straight, self._centre, X)
        columns = stages.trend.columns(held)

        def variance_of(local: sparse.csr_array, rows: Array) -> Array:
            return self.variance_of(Combination(Summand.whole(held[rows]), local, columns[rows]))

        return blend_weights(blend, len(X), weights_at, variance_of)

    def _settings(self, position: Array) -> tuple[Array, Array, Array]:
        """Return the widening, the share of skewed planes and their shrinkage at each position."""
        path, shrinkage = self.plan.path, self.stages.window.shrinkage
        span = path.span(self.variance_factor)
        widening = (position - np.clip(position, -span, 0.0)) * path.widens
        opened = np.clip(-position / (span or self.tuning.unshrunk_from), 0.0, 1.0)
        share = path.at(position, self.variance_factor)[1]
        return widening, share, shrinkage + (1 - shrinkage) * opened
