"""A fit on a table: its mean, variance and weights, at one window or with a constant variance."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add
from typing import Any, Final, NamedTuple

import numpy as np
from scipy import sparse

from .._arrays import Array, blocks, evenly_spaced, in_blocks, membership
from .._data._repeats import LEAST_TIES
from .._lazy import lazy
from .._model._averages import Averages
from .._model._calibration import Calibration
from .._model._contrasts import Slope
from .._model._findings import Finding
from .._model._fit import Contrast, Fit
from .._model._intervals import Bias
from .._threads import map_on_threads
from .._trend import Bumps
from ..kernels import GaussianKernel, shape_of
from ..weights import Queries, Stencil, Summand
from ._monotone import N_KNOTS, Knots, rising_path
from ._reference import Reference
from ._significance import examine_columns, plane_scores
from ._stabilization import Blend, blend_weights
from ._stages import Stages, used_features
from ._unseen import Unseen
from ._variance import Combination, DependentVariance, Variance, scaled

# A thread takes this many queries at once.
_BLOCK = 1 << 11
_MOST_POINTS: Final = 3000
_MOST_LEVERAGE: Final = 0.99
# A fit that lies far from the usual y may be wrong by this share of that distance.
_FAR_DOUBT: Final = 0.5
# Within this share of a feature's range past the data, a slope still rests on them.
_NEAR: Final = 0.05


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


def _threaded(evaluate: Callable[[Array], Array], X: Array) -> Array:
    return in_blocks(lambda rows: evaluate(X[rows]), len(X), _BLOCK, threaded=True)


@dataclass(frozen=True, eq=False, kw_only=True)
class TableFit(Fit):
    """The answers of a table's two stages. `sample` may be a subsample of the rows."""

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

    @property
    def n_independent(self) -> float:
        return self.stages.n_independent

    @property
    def may_remember(self) -> bool:
        terms = self.stages.trend.basis.terms
        return self.stages.has_planes or any(isinstance(term, Bumps) for term in terms)

    @property
    def unstabilized(self) -> "TableFit":
        return replace(self, blend=None, target=None) if self.blend else self

    @property
    def most_points(self) -> float:
        return _MOST_POINTS

    def mean(self, X: Array) -> Array:
        return _threaded(lambda part: self.evaluate(part).mean, X)

    def rough_mean(self, X: Array) -> Array:
        return self.stages.trend.mean(X)

    def variance(self, X: Array) -> Array:
        return self.mean_and_variance(X)[1]

    def mean_and_variance(self, X: Array, left_out: Array | int = -1) -> tuple[Array, Array]:
        def variance(X: Array, found: Evaluated, leverage: Array) -> Array:
            return self.variance_of(found.combination)

        return self._mean_and(variance, X, left_out)[:2]

    def mean_and_error(self, X: Array) -> tuple[Array, Array]:
        return self._mean_and(self._squared_error, X, -1)[:2]

    def contrast_variance(self, terms: list[Summand]) -> Array:
        def evaluate(rows: slice) -> Array:
            return self.sum_of([Summand(X[rows], c[rows]) for X, c in terms]).variance

        return in_blocks(evaluate, len(terms[0].points), _BLOCK, threaded=True)

    def sum_of(self, terms: list[Summand], position: float | None = None) -> "Sum":
        """Return Σ c · fit(X) over the terms, as a difference or a slope is."""
        return Sum(self, terms, [self.evaluate(X, position) for X, _ in terms])

    def averages(self, X: Array, mix: sparse.csr_array) -> Averages:
        trend, reference, shares = self.stages.trend, self._reference, mix.tocsc()
        size = len(trend.levels.inverse) if trend.levels else 0

        def add_up(rows: slice) -> list[Any]:
            at, own, leverage = X[rows], shares[:, rows].toarray(), trend.leverage(X[rows])
            found = self.evaluate(at, leverage=leverage)
            levels = membership(trend.level_index(at), np.ones(len(at)), size) if size else None
            # What no row tells is taken to be the same error at each point.
            unknown = own @ np.sqrt(self._unknown(at, found, leverage))
            at_levels = 0.0 if levels is None else own @ levels.T
            means[rows] = found.mean
            columns = own @ reference.plain.columns(at)
            return [columns, at_levels, own @ found.combination.local, unknown]

        means = np.empty(len(X))
        parts = map_on_threads(add_up, blocks(len(X), _BLOCK))
        columns, levels, local, unknown = reduce(lambda a, b: list(map(add, a, b)), parts)
        asked = reference.features_in(columns, levels)
        shift, error = self._of_reference.error_of_sums(
            columns, levels, sparse.csr_array(local), reference, asked
        )
        found = Averages(mix @ means, error, self.usual_freedom, means, shift).biased_by(unknown)
        # The effect of one feature must have the error on which its test rests.
        return found.biased_by(mix @ self._unseen(X)) if asked.sum() > 1 else found

    def findings(self) -> list[Finding] | None:
        return None if self.stages.products is None else self._findings

    @lazy
    def _findings(self) -> list[Finding]:
        stages, reference, dependence = self.stages, self._reference, self.noise_model.dependence
        of_planes = plane_scores(stages, self.sample, dependence, reference.explaining)
        return examine_columns(stages, reference, self._of_reference, of_planes, self.usual_freedom)

    @lazy
    def _unseen(self) -> Unseen:
        return Unseen.of(self.stages, self.sample)

    @lazy
    def _reference(self) -> Reference:
        return Reference.of(self.stages, self.sample, self.noise_model.dependence)

    @lazy
    def _of_reference(self) -> Variance:
        return self.variance_of.of_reference(self._reference)

    def held_out_rows(self) -> Array:
        return np.isin(np.arange(len(self.sample.y)), self.stages.held_out)

    def at_own_rows(self, rows: Array) -> tuple[Array, Array, Array]:
        # A new row would have the same ties, so a row with ties stays in.
        X, stages, is_lone = self.sample.X[rows], self.stages, self.sample.count[rows] <= LEAST_TIES
        left_out = np.where(is_lone, stages.own_neighbor(rows), -1)
        mean, variance, leverage = self._mean_and(self._squared_error, X, left_out)
        prediction = stages.predictions[np.searchsorted(stages.held_out, rows)]
        if self.blend:
            prediction += mean - self.evaluate(X, 0.0, left_out).mean
        leverage = self._blended(X, leverage) * self._leverage_counts
        # Without the row, the trend's variance there grows from h to h / (1 − h) of its noise.
        own = np.minimum(stages.unit * self.sample.weight[rows] * leverage, _MOST_LEVERAGE)
        variance += is_lone * self.noise(X) * leverage * own / (1 - own)
        return np.where(is_lone, prediction, mean), variance, is_lone

    def own_pull(self, rows: Array) -> tuple[Array, float]:
        X, trend, own = self.sample.X[rows], self.stages.trend, self.stages.own_neighbor(rows)
        local = self._planes(X, fitted := trend.mean(X))[1] - self._planes(X, fitted, None, own)[1]
        return local, min(trend.blended_freedom / self.sample.count.sum(), 0.5)

    @property
    def residual_freedom(self) -> float:
        return max(self.stages.total_weight - self.stages.trend.blended_freedom, 1.0)

    def pointwise_multiple(self, confidence: float) -> float:
        shrunk, of_planes = self._squared_biases
        of_planes *= self.tuning.pointwise_margin
        if self.stages.is_pooled:
            of_planes = max(of_planes, self.tuning.leaf_bias + of_planes / 2)
        bias = replace(self.bias, variance=shrunk + of_planes)
        bias = bias.at_least(self.tuning.least_pointwise_bias)
        return bias.pointwise_multiple(self.noise_freedom(bias.points), confidence)

    def row_weights(self, X: Array) -> Array:
        (mean, combination, kept), stages = self.evaluate(X), self.stages
        if stages.projection is None:
            return self.variance_of.row_weights(combination * kept, 1 - kept)
        projected = replace(stages, trend=stages.trend.after(stages.projection))
        weights = replace(self, stages=projected).variance_of.row_weights(combination, 0 * kept)
        # What keeps the planes in order is a fixed pattern, times an estimate of its size: 1.
        rows, dependence = self.sample.rows, self.noise_model.dependence
        y = rows.y + (dependence.taken_from(self.sample) if dependence else 0.0)
        size = rows.weights * (y - np.average(y, weights=rows.weights))
        return weights + np.outer(mean - weights @ y, size / (size @ y + 1e-300))

    @property
    def directions(self) -> Array:
        directions = self.stages.trend.basis.coordinates.directions
        return super().directions if directions is None else directions

    @property
    def is_held(self) -> Array:
        return super().is_held | self.stages.trend.basis.coordinates.is_straight

    def slope(self, feature: int, order: int) -> Contrast:
        return TableSlope(self, Stencil.along(self.sample, feature, order))

    def reported_bandwidth(self, at: Array, bandwidth: Array) -> Array:
        return self.stages.trend.joint_bandwidth(self.kernel, at, bandwidth)

    def effects(self) -> list[str]:
        return self.stages.trend.effects(self._used_by_planes)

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
        local, pattern, _ = self._planes(X, trend, position, left_out)
        mean = trend + pattern
        kept = stages.fence.kept_share(stages.trend, X, mean, leverage)
        mean += (kept - 1) * (mean - stages.trend.coefficients[0])
        return Evaluated(mean, Combination(Summand.whole(X), local), kept)

    def _mean_and(
        self,
        variance_of: Callable[[Array, Evaluated, Array], Array],
        X: Array,
        left_out: Array | int,
    ) -> tuple[Array, Array, Array]:
        """Return the mean, a variance with that of what no row tells, and the trend's leverage."""

        def evaluate(rows: slice) -> Array:
            at, leverage = X[rows], self.stages.trend.leverage(X[rows])
            found = self.evaluate(at, None, np.broadcast_to(left_out, len(X))[rows], leverage)
            variance = variance_of(at, found, leverage) + self._unknown(at, found, leverage)
            return np.column_stack([found.mean, self._bounded(at, found.mean, variance), leverage])

        mean, variance, leverage = in_blocks(evaluate, len(X), _BLOCK, threaded=True).T.copy()
        return mean, variance, leverage

    def _squared_error(self, X: Array, found: Evaluated, leverage: Array) -> Array:
        """Return the trend's posterior variance, plus the sampling variance of the planes.

        The first holds the bias of shrinking, which is most of the error at a level with few rows.
        The sum need not be exact, since held-out errors are measured against the same sum.
        """
        if not self._leverage_counts:
            return self.variance_of(found.combination)
        of_planes = self.variance_of.of_planes(found.combination.local)
        return self.noise(X) * self._blended(X, leverage).clip(1e-300, 1.0) + of_planes

    def _blended(self, X: Array, leverage: Array) -> Array:
        """Turn the whole trend's leverage into that of the blend of its stages."""
        trend = self.stages.trend
        return leverage if trend.blend is None else trend.leverage(X, blended=True)

    @property
    def _leverage_counts(self) -> bool:
        """Whether σ²(x) times the leverage is the trend's variance. Under dependence it is not."""
        return not self.noise_model.dependence

    def _bounded(self, X: Array, mean: Array, variance: Array) -> Array:
        """Cap the variance at about that of y: the fence holds the fit within the range of y."""
        trend, fence = self.stages.trend, self.stages.fence
        far = np.flatnonzero(variance > fence.deviation**2)
        if len(far):
            beyond = (X[far] != np.clip(X[far], *self.sample.bounds)).any(axis=1)
            limit = fence.deviation**2 + self.noise_of_new_row(X[far])
            limit += (_FAR_DOUBT * (mean[far] - trend.coefficients[0])) ** 2
            limit += trend.lost_variance(X[far]) + beyond * trend.pinned(X[far]) ** 2
            variance[far] = np.minimum(variance[far], limit)
        return variance

    def _unknown(self, X: Array, found: Evaluated, leverage: Array) -> Array:
        """Return the variance that far points and unseen levels add to the sampling variance."""
        # What the fence has cut off may have been right.
        cut = (found.mean - self.stages.trend.coefficients[0]) * (1 / found.kept - 1)
        unknown = self._unknown_to_trend(X, leverage) + cut**2
        if not self.stages.window.shrinkage:
            return unknown
        usual_sum, pattern = self._usual_planes
        faded = 1 - found.combination.local.sum(axis=1) / (self.tuning.faded * usual_sum)
        return unknown + pattern * faded.clip(0.0, 1.0) ** 2

    def _unknown_to_trend(self, X: Array, leverage: Array) -> Array:
        trend = self.stages.trend
        unseen = trend.unseen_pair_variance(X) + trend.turning_variance(X)
        return trend.extrapolation_variance(X, leverage) + unseen

    @lazy
    def _usual_planes(self) -> tuple[float, float]:
        """The median sum of the planes' weights at a new row, and the mean square of their fit."""
        stages, rows = self.stages, evenly_spaced(len(self.sample.y), self.calibration.bias_rows)
        local = self.evaluate(self.sample.X[rows], 0.0, stages.own_neighbor(rows)).combination.local
        pattern = np.mean((local @ stages.neighbors.residuals) ** 2)
        return float(np.median(local.sum(axis=1))) + 1e-300, float(pattern)

    @lazy
    def _used_by_planes(self) -> Array:
        return used_features(self.stages, self.tuning.n_shuffled, self.tuning.least_rise)

    def _parameters(self, X: Array, at: Array) -> tuple[Array, Array]:
        position = np.zeros(len(X))
        if self.blend:
            position = _threaded(
                lambda part: self._planes(part, self.stages.trend.mean(part))[2], X
            )
        widening, share, shrinkage = self._settings(position)
        return self.stages.bandwidth(self.kernel, widening, shrinkage), share

    def _planes(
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
            widening, share, shrinkage = (
                float(part[0]) for part in self._settings(np.array([position]))
            )
            window = replace(stages.window.widened(widening), shrinkage=shrinkage)
            return stages.local_weights(
                at[points], window, share, shape, np.broadcast_to(left_out, len(X))[points]
            )

        def variance_of(local: sparse.csr_array, points: Array) -> Array:
            # The blend must not vary along a straight feature, so that is held at its mean.
            held = np.where(stages.trend.basis.coordinates.is_straight, self._centre, X[points])
            return self.variance_of(Combination(Summand.whole(held), local))

        if blend is None:
            return weights_at(position or 0.0, np.arange(len(X))), np.zeros(len(X))
        return blend_weights(blend, len(X), weights_at, variance_of)

    def _settings(self, position: Array) -> tuple[Array, Array, Array]:
        """Return the widening, the share of skewed planes and their shrinkage at each position."""
        path, shrinkage = self.plan.path, self.stages.window.shrinkage
        span = path.span(self.variance_factor)
        widening = (position - np.clip(position, -span, 0.0)) * path.widens
        opened = np.clip(-position / (span or self.tuning.unshrunk_from), 0.0, 1.0)
        return (
            widening,
            path.at(position, self.variance_factor)[1],
            shrinkage + (1 - shrinkage) * opened,
        )

    def _estimate_bias(self) -> Bias:
        shrunk, of_planes = self._squared_biases
        return replace(self.no_bias(), variance=shrunk + of_planes).at_least(self.tuning.least_bias)

    @lazy
    def _squared_biases(self) -> tuple[Array, float]:
        """The squared biases in variances: the trend's by its prior, the planes' by widening."""
        bias, widening, window = self.no_bias(), self.tuning.widening, self.stages.window
        points, variance = bias.points, self.variance(bias.points)
        usual, wider = (self.evaluate(points, at).combination.local for at in (0.0, widening))

        def excess_square(local: sparse.csr_array) -> float:
            null_variance = self.variance_of(Combination([Summand(points, 0 * variance)], local))
            excess = ((local @ self.stages.neighbors.residuals) ** 2 - null_variance) / variance
            return max(float(np.average(excess, weights=bias.mass)), 0.0)

        squared = excess_square((wider - usual) / window.bias_growth(widening))
        if 0 < window.shrinkage < 1:
            # Shrinking the planes leaves out a part of their fit, which is bias too.
            squared += excess_square(usual * (1 / window.shrinkage - 1))
        of_trend = self.stages.trend.shrinkage_variance(points) + self.stages.displacement
        return of_trend / variance, squared


@dataclass(frozen=True)
class Sum:
    """A weighted sum of a fit's values at some points, for each query."""

    fit: TableFit
    terms: list[Summand]
    found: list[Evaluated]

    @property
    def mean(self) -> Array:
        return np.sum([c * own.mean for (_, c), own in zip(self.terms, self.found, strict=True)], 0)

    @property
    def sampling_variance(self) -> Array:
        pairs = zip(self.terms, self.found, strict=True)
        planes = [scaled(c, own.combination.local) for (_, c), own in pairs]
        return self.fit.variance_of(Combination(self.terms, sum(planes[1:], planes[0])))

    @property
    def variance(self) -> Array:
        # What no row tells is taken to be the same error at each point.
        pairs = zip(self.terms, self.found, strict=True)
        leverage = self.fit.stages.trend.leverage
        unknown = sum(c * np.sqrt(self.fit._unknown(X, own, leverage(X))) for (X, c), own in pairs)
        return self.sampling_variance + unknown**2


class TableSlope(Slope[TableFit]):
    """Differences of the fit, with the planes at a wider window."""

    bends_outside = True

    def mean(self, X: Array) -> Array:
        return _threaded(lambda part: self._sum(part).mean, X)

    def variance(self, X: Array) -> Array:
        return _threaded(self._variance, X)

    def _variance(self, X: Array) -> Array:
        return self._sum(X).variance + self._carried_over(X)

    def _carried_over(self, X: Array) -> Array:
        """Return the variance of a slope past the data, where it carries the error of the mean."""
        distance = np.abs(self._queries(X).beyond[:, self.stencil.feature])
        order = self.stencil.order
        variance, outside = np.zeros(len(X)), np.flatnonzero(distance)
        if len(outside):
            factor = order * distance[outside] / (distance[outside] + _NEAR) ** (order + 1)
            variance[outside] = self.fit.variance(X[outside]) * factor**2
        return variance

    def _step(self, queries: Queries) -> Array:
        tuning = self.fit.tuning
        shrinkage = self.fit.stages.window.shrinkage
        order = self.stencil.order - 1
        step = np.minimum(
            tuning.slope_step[order] * self._width(queries), tuning.longest_step[order]
        )
        return shrinkage * step + (1 - shrinkage) * super()._step(queries)

    def _estimate_bias(self) -> Bias:
        bias, widening = self.fit.no_bias(), self.fit.tuning.widening
        usual = self._sum(bias.points)
        moved = self._sum(bias.points, widening).mean - usual.mean
        moved /= self.fit.stages.window.bias_growth(widening)
        return replace(bias, mean=moved / np.sqrt(usual.sampling_variance))

    def _sum(self, X: Array, wider: float = 0.0) -> Sum:
        queries, stencil = self._queries(X), self.stencil
        terms = [
            Summand(at + queries.beyond, c)
            for at, c in stencil.terms(queries.at, self._step(queries))
        ]
        for at, _ in terms if stencil.cyclic else ():
            at[:, stencil.feature] %= 1
        return self.fit.sum_of(terms, self.fit.tuning.slope_position[stencil.order - 1] + wider)
