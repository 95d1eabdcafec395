"""The interface of a route once it is tuned: a frozen record, and all that it can answer.

Points and results are in the sample's standard units.
"""

from dataclasses import dataclass, field, replace
from typing import Final, Protocol

import numpy as np
from scipy import sparse

from .._data._sample import Sample
from .._paper._shares import VarianceFactor
from .._statistics.fields._field import Field
from .._statistics.fields._profiles import NoiseEstimate
from .._statistics.noise._model import NoiseModel
from .._utils._arrays import DENSE_BLOCK, Array, blocks, evenly_spaced
from .._utils._lazy import Deferred, lazy
from ..kernels import Kernel, shape_of, variance_factor
from ..weights._sums import WIDEST_CYCLIC, Queries, Summand
from ._averages import Averages, on_few_points
from ._calibration import Calibration, Differencing
from ._errors import Errors, Forecast
from ._findings import Finding
from ._intervals import Bias
from ._plans import Plan

# A variance this near to the target counts as stabilized. Standard errors then differ by under
# 2.5%.
STABILIZED_WITHIN: Final = 0.024
# A window whose standard deviation is this share of the range is reported as a line.
_STRAIGHT: Final = 0.3
_MOST_POINTS: Final = 200_000


class Contrast(Protocol):
    """A linear function of the fit, such as a derivative."""

    @property
    def bends_outside(self) -> bool:
        """Whether it knows the curvature past the data, where other fits are straight."""

    def mean(self, X: Array) -> Array: ...

    def variance(self, X: Array) -> Array: ...

    def half_width(self, X: Array, confidence: float, kind: str) -> Array: ...

    def averages(self, X: Array, mix: sparse.csr_array) -> Averages: ...


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit:
    """A tuned fit. A route fills in the methods that raise. What is `lazy` follows from fields."""

    sample: Sample
    kernel: Kernel
    clip: bool
    n_skewed: int
    noise_model: NoiseModel
    noise_estimate: Deferred[NoiseEstimate]
    plan: Plan
    target: float | None
    calibration: Calibration = field(default_factory=Calibration)
    differencing: Differencing = field(default_factory=Differencing)
    # Formats 1 and 2 held the bias, in place of what it follows from.
    saved_bias: Bias | None = None

    def mean(self, X: Array) -> Array:
        raise NotImplementedError

    def variance(self, X: Array) -> Array:
        raise NotImplementedError

    def weights(self, X: Array) -> Array:
        """Return the weight of each distinct row, with one row a point."""
        raise NotImplementedError

    def slope(self, feature: int, order: int) -> Contrast:
        raise NotImplementedError

    def contrast_variance(self, terms: list[Summand]) -> Array:
        """Return the variance of a sum of fitted values."""
        raise NotImplementedError

    def _estimate_bias(self) -> Bias:
        raise NotImplementedError

    def mean_and_variance(self, X: Array) -> tuple[Array, Array]:
        return self.mean(X), self.variance(X)

    def mean_and_error(self, X: Array) -> tuple[Array, Array]:
        """Return the mean, and the squared error that it adds to the noise of a new y."""
        return self.mean_and_variance(X)

    def row_weights(self, X: Array) -> Array:
        """Return the weight of each sorted row's own y, with one row a point."""
        return self.noise_model.on_rows(self.sample, self.weights(X))

    def averages(self, X: Array, mix: sparse.csr_array) -> Averages:
        """Return the sums of the fit at some points, under each row of `mix`."""
        sample, at_points = self.sample, self.mean(X)
        if not (sample.is_curve or len(sample.order)):
            raise ValueError(
                "With a given bandwidth, averages and effects need the rows, and this model keeps "
                "only a summary of them. Fit it again with bandwidth='auto'."
            )
        mean, (X, mix) = mix @ at_points, on_few_points(X, mix) if sample.is_curve else (X, mix)
        weights, columns = np.zeros((mix.shape[0], len(sample.y))), mix.tocsc()
        for rows in blocks(len(X), max(4 * DENSE_BLOCK // len(sample.y), 1)):
            used = np.unique(columns[:, rows].indices)
            weights[used] += columns[:, rows].tocsr()[used] @ self.weights(X[rows])
        covariance = self.noise_model.covariance(sample, self.noise, weights)
        error = self._with_bias(covariance, weights, X, mix)
        return Averages(mean, error, self.usual_freedom, at_points)

    @property
    def may_remember(self) -> bool:
        """Whether the fit has local terms that may be fine enough to interpolate clusters."""
        return False

    @property
    def unstabilized(self) -> "Fit":
        """The fit without what stabilizing adds, where that differs among a cluster's rows."""
        return self

    @property
    def without_planes(self) -> "Fit":
        """The fit of the trend alone, if the route has a trend and any planes beside it."""
        return self

    def without_seasons(self) -> "Fit":
        return self

    @property
    def most_points(self) -> float:
        """The number of points at which an effect can afford to ask the fit."""
        return _MOST_POINTS

    def rough_mean(self, X: Array) -> Array:
        """Return the part of the fit that costs little to compute, if there is one."""
        return np.zeros(len(X))

    def findings(self) -> list[Finding] | None:
        """Return the tests of each column, if the route has its own."""
        return None

    @property
    def directions(self) -> Array:
        """For each column, 1 if the fit is held to rise, −1 if to fall, and otherwise 0."""
        return np.zeros(self.sample.n_features, dtype=np.intp)

    @property
    def is_held(self) -> Array:
        """Which columns are held monotone or straight."""
        return self.directions != 0

    def interval(
        self, X: Array, mean: Array, variance: Array, confidence: float, kind: str
    ) -> Array:
        """Return the ends of the intervals about a mean and a variance that were found at X."""
        half = self.multiples(X, variance, confidence, kind) * np.sqrt(self.promised(variance))
        return mean[:, None] + np.outer(half, [-1, 1])

    def multiples(self, X: Array, variance: Array, confidence: float, kind: str) -> Array:
        """Return the multiple of the standard error that covers the truth, at each point."""
        multiple = self.pointwise_multiple if kind == "pointwise" else self.band_multiple
        return np.full(len(X), multiple(confidence))

    def _with_bias(
        self, covariance: Array, weights: Array, X: Array, mix: sparse.csr_array
    ) -> Array:
        """Add the products of the biases to the covariance of sums that have these `weights`."""
        return (1 + self.bias.mean_square) * covariance

    @property
    def usual_freedom(self) -> float:
        """The degrees of freedom of the noise, as an average over many rows meets it."""
        own = 2 / min(self.residual_freedom, max(self.n_independent - 2, 1.0))
        return max(2 / (own + self.noise_model.sampling_variance), 1.0)

    def held_out_rows(self) -> Array:
        """Return the distinct rows whose errors stand for those of new rows."""
        return np.ones(len(self.sample.y), dtype=bool)

    def at_own_rows(self, rows: Array) -> tuple[Array, Array, Array]:
        """Return the mean and its squared error at such rows, and whether each was left out."""
        return *self.mean_and_variance(self.sample.X[rows]), np.zeros(len(rows), dtype=bool)

    def own_pull(self, rows: Array) -> Array:
        """Return what each distinct row adds to its own local fit."""
        return np.zeros(len(rows))

    @property
    def leverage_odds(self) -> float:
        """h / (1 − h) for a trend's mean leverage h. Leaving a row out adds that to its error."""
        return 0.0

    def queries(self, X: Array) -> Queries:
        """Return the points with their bandwidths and shares."""
        at = np.clip(X, *self.sample.bounds)
        return Queries(at, *self._parameters(X, at), X - at)

    def reported_bandwidth(self, at: Array, bandwidth: Array) -> Array:
        """Return the bandwidths of some queries, in the features' standard units."""
        period = self.sample.period
        widest = np.where(period > 0, WIDEST_CYCLIC * period / shape_of(self.kernel).sd, np.inf)
        return np.minimum(bandwidth, widest)

    def typical_bandwidth(self) -> Array:
        """Return the path's bandwidth at the middle of the data."""
        middle = self.sample.quantiles([0.5])
        return self.reported_bandwidth(middle, self.plan.path.bandwidth[None])[0]

    def effects(self) -> list[str]:
        """Return how each feature enters: "curve", "line", "levels" or "ignored"."""
        sample, width = self.sample, self.plan.path.bandwidth * shape_of(self.kernel).sd
        bends = (width < _STRAIGHT) | (sample.period > 0)
        kinds = [np.ptp(sample.X, axis=0) == 0, sample.n_levels > 0, bends]
        return np.select(kinds, ["ignored", "levels", "curve"], "line").tolist()

    @property
    def variance_factor(self) -> VarianceFactor:
        return variance_factor(self.kernel, self.n_skewed)

    @property
    def noise(self) -> Field:
        return self.noise_estimate.value.variance

    @property
    def n_independent(self) -> float:
        """The number of rows of weight 1 whose mean would be as precise as that of the sample."""
        mass = self.sample.variance_mass * self.noise_model.inflation
        return float(self.sample.weight.sum() ** 2 / np.sum(mass))

    @property
    def residual_freedom(self) -> float:
        """The most degrees of freedom that errors on left-out rows can have."""
        return np.inf

    @property
    def errors_hold_offsets(self) -> bool:
        """Whether the errors at the rows are those of new groups. A summary has lost the groups."""
        model = self.noise_model
        has_offsets = self.calibration.between_groups and model.dependence and model.offsets
        return bool(has_offsets) or model.design_effect is not None

    @lazy
    def bias(self) -> Bias:
        return self.saved_bias or self._estimate_bias()

    @lazy
    def errors(self) -> Errors:
        return errors_at_rows(self)

    def noise_of_new_row(self, X: Array) -> Array:
        return self.noise_model.of_new_row(X, self.noise(X) * self.sample.noise_unit)

    def noise_freedom(self, X: Array) -> Array:
        """Return the degrees of freedom that match the error of the estimated noise."""
        variance = self.noise.sampling_variance(X) + self.noise_model.sampling_variance
        return np.clip(2 / (variance + 1e-7), 1.0, None)

    def stabilized(self, X: Array, queries: Queries) -> Array:
        """Return where the variance, or for the asymptotic rule its leading term, is on target."""
        claimed = self.plan.claims_stable(X, queries.at, self.variance_factor)
        if claimed is not None:
            return claimed
        variance = self.promised(self._variance_of(X, queries))
        return np.abs(variance / self.target - 1) <= STABILIZED_WITHIN

    @property
    def reached_share(self) -> float | None:
        """The share of the rows that can reach the target, if the fit has found that on its way."""
        return None

    @property
    def has_lines(self) -> bool:
        """Whether there are any local lines or planes to skew."""
        return True

    def promised(self, variance: Array) -> Array:
        """Return the variance that intervals use: under a ceiling, no less than that."""
        return variance if self.plan.path.narrows else np.maximum(variance, self.target or 0.0)

    def pointwise_multiple(self, confidence: float) -> float:
        return self.bias.pointwise_multiple(self.noise_freedom(self.bias.points), confidence)

    def band_multiple(self, confidence: float) -> float:
        # The bias is known only roughly, and its largest value is what counts.
        bias = replace(self.bias, mean=self.calibration.bias_margin * self.bias.mean)
        freedom, n_errors = self.noise_freedom(bias.points), self.independent_errors(confidence)
        return bias.band_multiple(freedom, confidence, n_errors)

    def independent_errors(self, confidence: float) -> float:
        """Return how many independent errors would have the same maximum as those at the rows."""
        n_rows, points = self.n_independent, self.no_bias().points
        leverage = np.minimum(self.variance(points) / self.noise(points), 1.0)
        count = self.calibration.errors_per_freedom * n_rows * leverage.mean()
        return float(np.clip(count, 1.0, max(n_rows, len(self._surveyed.y))))

    def no_bias(self, sample: Sample | None = None) -> Bias:
        """Return a bias of zero, at the rows where it is to be estimated."""
        sample = sample or self._surveyed
        rows = evenly_spaced(len(sample.y), self.calibration.bias_rows)
        return Bias(sample.X[rows], sample.weight[rows], np.zeros(len(rows)), np.zeros(len(rows)))

    @property
    def _surveyed(self) -> Sample:
        return self.sample

    @property
    def _best_squared_bias(self) -> float:
        """The squared bias over the variance at the best h: d/4 for local linear, else d/8."""
        return self.plan.path.n_bending / (4 if self.plan.path.share == 0 else 8)

    def _parameters(self, X: Array, at: Array) -> tuple[Array, Array]:
        return self.plan.parameters(X, at, self.variance_factor)

    def _variance_of(self, X: Array, queries: Queries) -> Array:
        return self.variance(X)


def errors_at_rows(fit: Fit) -> Errors:
    """Return the standardized errors of the training rows, as those of new rows would be."""
    sample, repeats, tuned = fit.sample, fit.sample.repeats, fit.calibration
    rows = np.flatnonzero(fit.held_out_rows()[sample.group])
    rows = rows[evenly_spaced(len(rows), tuned.residual_rows)]
    distinct, at = np.unique(sample.group[rows], return_inverse=True)
    X, y = sample.X[distinct], (repeats.row_y if repeats else sample.y)[rows]
    mean, variance, is_left_out = fit.at_own_rows(distinct)
    weight, noise = repeats.row_weight[rows] if repeats else np.ones(len(rows)), fit.noise(X)[at]
    model, between, count = fit.noise_model, np.zeros(len(rows)), sample.n_effective
    if fit.errors_hold_offsets and model.dependence and model.offsets:
        # A new row is of a new group, so these errors get their groups' offsets back.
        y = y + model.dependence.taken_from(sample)[rows]
        count = count / model.dependence.design_effect(count)
        noise, between = model.restored * noise, model.offsets.effects.variance(X)[at]
    elif model.design_effect is not None:
        # The sample counts groups, and these are the errors of their single rows.
        noise, weight = model.restored * noise, weight * model.restored * model.design_effect[rows]
    else:
        variance = np.maximum(variance - model.offset_variance(Summand.whole(X)), 0.0)
    forecast = Forecast(X[at], mean[at], variance[at], noise * sample.noise_unit + between)
    if sample.weight_type == "precision":
        noise, weight = noise / weight, np.ones(len(rows))
    within, noise = noise / (noise + between), noise + between
    is_left_out, ratio = is_left_out[at], forecast.variance / noise
    free = np.where(is_left_out, 1.0, np.maximum(1 - ratio, 0.05) ** tuned.residual_power)
    spread = noise * (free + is_left_out * ratio)
    values = (y - forecast.mean) / np.sqrt(spread)
    # A held-out row has still influenced the estimated noise variance, which shrinks its
    # standardized error.
    influence = is_left_out * tuned.noise_influence * fit.noise.sampling_variance(X)[at] * within**2
    values *= np.exp(np.minimum(influence * (values**2 - 1), 2.0) / 2)
    count = min(count, len(rows)) * np.mean(np.bincount(at, free) / np.bincount(at))
    count, whole = min(count, fit.residual_freedom), noise * (1 + ratio)
    held_out = y - (y - forecast.mean) * np.sqrt(whole / spread)
    return Errors(forecast, rows, y, held_out, whole, values, weight * free, count)
