"""A fit on one feature: tables for very many queries, and the pilot's knowledge of the bias."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from ..._data._repeats import LEAST_TIES
from ..._model._averages import interpolation
from ..._model._calibration import Calibration
from ..._model._fit import Contrast
from ..._model._intervals import Bias
from ..._model._on_rows import SmootherFit
from ..._paper._shares import offset_from_share
from ..._utils._arrays import Array, evenly_spaced, sort_with_order
from ..._utils._lazy import Deferred, lazy
from ...kernels import shape_of
from ...weights._sums import (
    CyclicSmoother,
    Evaluator,
    LineSmoother,
    Stencil,
    Summand,
    variance_of_sum,
)
from ._band import Band
from ._kinks import KinkPrior, kinked_curve
from ._panels import evaluate_by_panels, evaluate_by_table
from ._pilot import Pilot
from ._risk import CurveTuning, error_maps, pilot_bias
from ._slope import CurveSlope

# From so many queries on, polynomial panels and then a table are faster than direct sums.
_MANY_QUERIES, _VERY_MANY_QUERIES = 500, 100_000
# Under a compact kernel a table may be wrong by this many standard deviations of y. The second
# number is the constant in that error, measured so that nearly all cells pass.
_ROUGH_ERROR, _STRAY = 1.7e-9, 0.35


@dataclass(frozen=True, eq=False, kw_only=True)
class CurveFit(SmootherFit):
    """The fit on one feature, which answers in time linear in rows plus queries."""

    pilot: Deferred[Pilot]
    # The prior of a kink is None where an oracle gives the true curve.
    kinks: KinkPrior | None
    # The bandwidths are this many times those that the rule chose.
    smoothing: float
    band: Band = field(default_factory=Band)
    tuning: CurveTuning = field(default_factory=CurveTuning)
    calibration: Calibration = field(default_factory=lambda: Calibration(residual_rows=20_000))

    @property
    def _line(self) -> LineSmoother | CyclicSmoother:
        assert isinstance(self.smoother, LineSmoother | CyclicSmoother)
        return self.smoother

    def mean(self, X: Array) -> Array:
        evaluate = self.smoother.mean(self.sample.y)
        tolerance = 2e-11 * self._spread_of_y

        def function(x: Array) -> Array:
            return self._evaluate(evaluate, x[:, None], lambda values: tolerance)

        if len(X) > _VERY_MANY_QUERIES:
            n_cells, allowed = self._table_cells(X)
            if 4 * n_cells < len(X):
                span = self.sample.X[0, 0], self.sample.X[-1, 0]
                return evaluate_by_table(function, X[:, 0], span, int(n_cells), allowed)
        return function(X[:, 0])

    def _table_cells(self, X: Array) -> tuple[float, float]:
        """Return the cells that a table of the mean needs, and the error that each is allowed."""
        shape, spread = shape_of(self.kernel), self._spread_of_y
        narrowest = min(self.queries(X[evenly_spaced(len(X), 1000)]).bandwidth.min(), 1 / shape.sd)
        smooth = np.ceil(300 / (narrowest * shape.sd))
        if shape.smooth_width:
            return smooth, 1e-10 * spread
        # The fit has a kink wherever a row passes one of the kernel's, at its rim or its peak. Its
        # slope is then a random walk, which strays from a cubic as the cell's width to the 1.5.
        step = 1e-4 * shape.reach
        places = np.array([1 - 1e-4, 1 - 2e-4, 0, 1e-4]) * shape.reach
        rim, inner, peak, beside = shape.profile(places)
        if 2 * rim - inner > 1e-3 * peak:
            return np.inf, 0.0
        kink = np.hypot(inner - rim, peak - beside) / step
        stray = _STRAY * kink / narrowest**2 / np.sqrt(len(self.sample.y))
        return max(2 * smooth, np.ceil((stray / _ROUGH_ERROR) ** (2 / 3))), _ROUGH_ERROR * spread

    def variance(self, X: Array) -> Array:
        evaluate = self.variance_function()
        if not (self._line.has_exact_variance or self.noise_model.is_exact):
            return self._on_lattice(evaluate, X[:, 0])
        return self._evaluate(evaluate, X, lambda values: 1e-10 * values.min(axis=1))

    def typical_bandwidth(self) -> Array:
        # The middle of very many rows takes time to find, and does not matter here.
        return self.reported_bandwidth(self.sample.X[:1], self.plan.path.bandwidth[None])[0]

    def slope(self, feature: int, order: int) -> Contrast:
        if not (pilot := self.pilot.value).resolved:
            return super().slope(feature, order)
        stencil = Stencil.along(self.sample, feature, order)
        return CurveSlope(self, stencil, pilot, self.tuning, self.smoothing)

    def variance_ratio(self, x: Array) -> float:
        """Return the median factor by which `smoothing` has changed the variance at some points."""
        if self.smoothing == 1:
            return 1.0
        queries, variance = self.queries(x[:, None]), self.variance_function()
        chosen = replace(queries, bandwidth=queries.bandwidth / self.smoothing)
        return float(np.median(variance(queries) / variance(chosen)))

    def contrast_variance(self, terms: list[Summand]) -> Array:
        if self.noise_model.dependence:
            return super().contrast_variance(terms)
        covariance = self._line.covariance(self.variance_mass())
        return variance_of_sum(covariance, [(self.queries(X), c) for X, c in terms])

    def at_own_rows(self, rows: Array) -> tuple[Array, Array, Array]:
        """Leave few rows out in turn: the fit passes near each, and is biased between them."""
        mean, variance, is_left_out = super().at_own_rows(rows)
        if not self._has_few_rows:
            return mean, variance, is_left_out
        sample, own = self.sample, self._own_weights[rows]
        of_row = (self.variance_mass() / sample.weight**2)[rows]
        is_lone, rest = sample.count[rows] <= LEAST_TIES, np.maximum(1 - own, 1e-3)
        left_out = sample.y[rows] + (mean - sample.y[rows]) / rest
        without = left_out, (variance - own**2 * of_row).clip(0.0) / rest**2
        return np.where(is_lone, without[0], mean), np.where(is_lone, without[1], variance), is_lone

    @property
    def residual_freedom(self) -> float:
        if not self._has_few_rows:
            return np.inf
        return max(self.sample.n_effective - float(self._own_weights.sum()), 1.0)

    @property
    def _has_few_rows(self) -> bool:
        are_few = self.sample.count.sum() <= self.calibration.few_rows
        return are_few and not self.noise_model.dependence

    @lazy
    def _own_weights(self) -> Array:
        return self.weights(self.sample.X).diagonal()

    def multiples(self, X: Array, variance: Array, confidence: float, kind: str) -> Array:
        covariance = self._line.covariance(self.variance_mass())
        return self.band.multiples(self, covariance, X, variance, confidence, kind)

    def _estimate_bias(self) -> Bias:
        if not (pilot := self.pilot.value).resolved:
            return super()._estimate_bias()
        points, mass = pilot.x[:, None], np.zeros(len(pilot.x))
        mass[pilot.of_bins] = pilot.bins.weight
        every = np.arange(len(points))
        maps = error_maps(pilot, self.kernel, self.clip, every, self.queries(points))
        mean, bias_variance, variance = pilot_bias(pilot, *maps)
        if kinks := self.kinks:
            kinked, probability = kinked_curve(pilot, kinks)
            # Either curve may be the true one, so the larger bias is used.
            larger = kinks.margin * np.abs(maps.missed @ kinked) - np.abs(mean)
            most = kinks.most_bias * np.sqrt(variance)
            mean += np.sign(mean) * probability * larger.clip(0.0, most)
        bias = Bias(points, mass, mean / np.sqrt(variance), bias_variance / variance)
        return bias.at_least(self._best_squared_bias)

    def _with_bias(
        self, covariance: Array, weights: Array, X: Array, mix: sparse.csr_array
    ) -> Array:
        if not (pilot := self.pilot.value).resolved:
            return super()._with_bias(covariance, weights, X, mix)
        x, at_rows = pilot.x, self.sample.X[:, 0]
        missed = weights @ interpolation(at_rows, x, True) - mix @ interpolation(X[:, 0], x, True)
        bias = missed @ pilot.mean
        return covariance + np.outer(bias, bias) + missed @ pilot.covariance @ missed.T

    @lazy
    def _spread_of_y(self) -> float:
        y = self.sample.y
        return max(float(y[evenly_spaced(len(y), 1000)].std()), (2 * len(y)) ** -0.5)

    def _evaluate(
        self, evaluate: Evaluator, X: Array, tolerance: Callable[[Array], Array | float]
    ) -> Array:
        if len(X) < _MANY_QUERIES:
            return evaluate(self.queries(X))

        def function(x: Array) -> Array:
            return evaluate(self.queries(x[:, None]))

        def scale(x: Array) -> Array:
            return 2.5 * shape_of(self.kernel).sd * self.queries(x[:, None]).bandwidth[:, 0]

        x, order = sort_with_order(X[:, 0])
        result = np.empty(len(x))
        if shape_of(self.kernel).smooth_width:
            result[order] = evaluate_by_panels(function, x, self._kinks(), scale, tolerance)
        else:
            result[order] = function(x)
        return result

    def _kinks(self) -> Array:
        plan = self.plan
        known = plan.kinks()
        low, high = self.sample.bounds
        if self.clip and plan.path.share and not known:
            # Where a tangent point meets the end of the range.
            reach = plan.path.bandwidth * offset_from_share(plan.path.share, self.kernel.kappa2, 1)
            known = [low + reach, high - reach]
        return np.concatenate([low, high, *known])

    def _on_lattice(self, evaluate: Evaluator, x: Array) -> Array:
        """Interpolate between fixed points at most 1/64 of a bandwidth apart."""
        queries = self.queries(x[:, None])
        width = np.minimum(queries.bandwidth[:, 0], self.plan.path.bandwidth[0].clip(max=0.25))
        step = np.exp2(np.floor(np.log2(width * shape_of(self.kernel).sd / 64)))
        (low,), (high,) = self.sample.bounds
        inside = queries.beyond[:, 0] == 0
        left = np.where(inside, np.maximum(np.floor(x / step) * step, low), x)
        right = np.where(inside, np.minimum(np.floor(x / step + 1) * step, high), x)
        lattice = np.union1d(left, right)
        values = evaluate(self.queries(lattice[:, None]))
        first, second = (values[np.searchsorted(lattice, ends)] for ends in (left, right))
        return first + (second - first) * (x - left) / np.maximum(right - left, 1e-300)
