"""The variance and the bias of a table's fit, at points and in sums over points."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Final

import numpy as np
from scipy import sparse

from ..._data._repeats import LEAST_TIES
from ..._data._rows import SEARCHED_ROWS, subsample
from ..._model._intervals import Bias
from ..._utils._arrays import Array, evenly_spaced, in_blocks
from ..._utils._lazy import lazy
from ...weights._sums import Summand
from ._surface import QUERY_BLOCK, Evaluated, TableSurface
from ._variance import Combination, scaled
from ._wandering import wandering_rate

_MOST_LEVERAGE: Final = 0.99
# An extrapolated fit gets a standard error of at least this share of its distance from the mean of
# y, before the cap applies.
_FAR_ERROR: Final = 0.5


@dataclass(frozen=True, eq=False, kw_only=True)
class UncertainSurface(TableSurface):
    @property
    def n_independent(self) -> float:
        return self.stages.n_independent

    @property
    def residual_freedom(self) -> float:
        return max(self.stages.total_weight - self.stages.trend.blended_freedom, 1.0)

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

        return in_blocks(evaluate, len(terms[0].points), QUERY_BLOCK, threaded=True)

    def sum_of(self, terms: list[Summand], position: float | None = None) -> "Sum":
        """Return Σ c · fit(X) over the terms, as a difference or a slope is."""
        return Sum(self, terms, [self.evaluate(X, position) for X, _ in terms])

    def held_out_rows(self) -> Array:
        return np.isin(np.arange(len(self.sample.y)), self.stages.held_out)

    def at_own_rows(self, rows: Array) -> tuple[Array, Array, Array]:
        # A tied row is not left out, since a new row at that x would have the same ties.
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

    def pointwise_multiple(self, confidence: float) -> float:
        shrunk, of_planes = self._squared_biases
        of_planes *= self.tuning.pointwise_margin
        if self.stages.is_pooled:
            of_planes = max(of_planes, self.tuning.leaf_bias + of_planes / 2)
        bias = replace(self.bias, variance=shrunk + of_planes)
        bias = bias.at_least(self.tuning.least_pointwise_bias)
        return bias.pointwise_multiple(self.noise_freedom(bias.points), confidence)

    def unknown(self, X: Array, found: Evaluated, leverage: Array) -> Array:
        """Return the variance that far points and unseen levels add to the sampling variance."""
        # Count the clipped amount as squared bias.
        cut = (found.mean - self.stages.trend.coefficients[0]) * (1 / found.kept - 1)
        unknown = self._unknown_to_trend(X, leverage) + cut**2
        if not self.stages.window.shrinkage:
            return unknown
        usual_sum, pattern = self._usual_planes
        faded = 1 - found.combination.local.sum(axis=1) / (self.tuning.faded * usual_sum)
        return unknown + pattern * faded.clip(0.0, 1.0) ** 2

    def _mean_and(
        self,
        variance_of: Callable[[Array, Evaluated, Array], Array],
        X: Array,
        left_out: Array | int,
    ) -> tuple[Array, Array, Array]:
        """Return the mean, a variance with the extrapolation error, and the trend's leverage."""

        def evaluate(rows: slice) -> Array:
            at, leverage = X[rows], self.stages.trend.leverage(X[rows])
            found = self.evaluate(at, None, np.broadcast_to(left_out, len(X))[rows], leverage)
            own, unknown = variance_of(at, found, leverage), self.unknown(at, found, leverage)
            # The error of extrapolating and the wandering are two measures of one thing.
            variance, wandered = self._bounded(at, found.mean, own + unknown), self._wandered(at)
            variance = np.maximum(variance, (wandered + np.minimum(own, variance)))
            return np.column_stack([found.mean, variance, leverage])

        mean, variance, leverage = in_blocks(evaluate, len(X), QUERY_BLOCK, threaded=True).T.copy()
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
            limit += (_FAR_ERROR * (mean[far] - trend.coefficients[0])) ** 2
            limit += trend.lost_variance(X[far]) + beyond * trend.along_sure_lines(X[far]) ** 2
            variance[far] = np.minimum(variance[far], limit)
        return variance

    def _unknown_to_trend(self, X: Array, leverage: Array) -> Array:
        trend = self.stages.trend
        unseen = trend.unseen_pair_variance(X) + trend.turning_variance(X)
        return trend.extrapolation_variance(X, leverage) + unseen

    def _wandered(self, X: Array) -> Array | float:
        past = np.abs(X - X.clip(*self.sample.bounds)).clip(max=1.0) * self.tuning.wandering
        # A walk's chance drift has entered the trend's slope, which adds the square.
        return (past + past**2) @ self._wandering if past.any() else 0.0

    @lazy
    def _wandering(self) -> Array:
        few = subsample(self.sample, SEARCHED_ROWS)
        return np.array([wandering_rate(few, self.stages.trend, j) for j in range(few.n_features)])

    @lazy
    def _usual_planes(self) -> tuple[float, float]:
        """The median sum of the planes' weights at a new row, and the mean square of their fit."""
        stages, rows = self.stages, evenly_spaced(len(self.sample.y), self.calibration.bias_rows)
        local = self.evaluate(self.sample.X[rows], 0.0, stages.own_neighbor(rows)).combination.local
        pattern = np.mean((local @ stages.neighbors.residuals) ** 2)
        return float(np.median(local.sum(axis=1))) + 1e-300, float(pattern)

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

    fit: UncertainSurface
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
        # Treat the extrapolation error as perfectly correlated across points.
        pairs = zip(self.terms, self.found, strict=True)
        leverage = self.fit.stages.trend.leverage
        unknown = sum(c * np.sqrt(self.fit.unknown(X, own, leverage(X))) for (X, c), own in pairs)
        return self.sampling_variance + unknown**2
