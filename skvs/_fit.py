"""A fitted smoother: the sample, the plan for h(x) and λ(x), and the estimate of its errors.

Points and results are in the sample's standard units.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ._arrays import Array, evenly_spaced, sort_with_order
from ._field import Field
from ._lazy import lazy
from ._plan import Plan
from ._sample import Sample
from ._skewing import offset_from_share
from ._tuning import Problem, pilot_bias, solve_at_points
from .kernels import Kernel
from .weights import (
    Evaluator,
    LineSmoother,
    Queries,
    Smoother,
    evaluate_by_panels,
    evaluate_by_table,
    make_smoother,
)

# Standard errors then differ by under 2.5%.
_STABILIZED_WITHIN = 0.024
_MANY_QUERIES, _VERY_MANY_QUERIES = 500, 100_000


@dataclass(frozen=True)
class Errors:
    """The noise variance, and the bias in standard errors at points of probability `mass`."""

    noise: Field
    has_residuals: bool
    points: Array
    mass: Array
    bias_mean: Array
    bias_variance: Array


class Fit:
    """Evaluates the smoother. Given a `Problem`, it estimates the errors when first needed."""

    def __init__(
        self,
        sample: Sample,
        kernel: Kernel,
        clip: bool,
        plan: Plan,
        errors: Errors | Problem,
    ) -> None:
        self.sample, self.kernel, self.clip, self.plan = sample, kernel, clip, plan
        self._errors = errors

    @lazy
    def errors(self) -> Errors:
        if isinstance(self._errors, Errors):
            return self._errors
        return _estimate_errors(self, self._errors)

    @lazy
    def smoother(self) -> Smoother:
        if isinstance(self._errors, Problem):
            return self._errors.smoother
        return make_smoother(self.sample.X, self.sample.weight, self.kernel, self.clip)

    @property
    def errors_need_search(self) -> bool:
        return isinstance(self._errors, Problem) and self._errors.noise_needs_search

    @property
    def noise(self) -> Field:
        return self._errors.noise

    @property
    def solves_each_point(self) -> bool:
        plan = self.plan
        return plan.target is not None and plan.knots is None and plan.gamma is None

    def variance_mass(self) -> Array:
        return self.sample.variance_mass * self.noise(self.sample.X)

    def queries(self, X: Array) -> Queries:
        """Return the points with their bandwidths and shares."""
        plan, curve = self.plan, self.kernel._curve(self.sample.n_features)
        at = np.clip(X, *self.sample.bounds)
        if plan.knots is not None and plan.positions is not None:
            position = np.interp(X[:, 0], plan.knots, plan.positions)
        elif plan.gamma is not None:
            position = self._asymptotic_position(at)
        elif self.solves_each_point:
            variance = self.smoother.variance(self.variance_mass())
            solution = solve_at_points(plan, self.sample, curve, self.noise, variance, at)
            return Queries(at, *solution, X - at)
        else:
            position = np.zeros(len(X))
        bandwidth, share = plan.path.at(position, curve)
        if plan.knots is not None and plan.shares is not None:
            share = np.interp(X[:, 0], plan.knots, plan.shares)
        if plan.knots is not None and plan.trims is not None:
            bandwidth *= np.exp(np.interp(X, plan.knots, plan.trims))
        return Queries(at, bandwidth, share, X - at)

    def mean(self, X: Array) -> Array:
        evaluate = self.smoother.mean(self.sample.y)
        tolerance = 2e-11 * self._spread_of_y

        def function(x: Array) -> Array:
            return self._evaluate(evaluate, x[:, None], lambda values: tolerance)

        if not (self.sample.is_curve and self.kernel._shape.smooth_width):
            return self._evaluate(evaluate, X, lambda values: tolerance)
        if len(X) > _VERY_MANY_QUERIES:
            narrowest = self.queries(X[evenly_spaced(len(X), 1000)]).bandwidth.min()
            n_cells = np.ceil(100 / min(narrowest * self.kernel._shape.sd, 1.0))
            if 30 * n_cells < len(X):
                span = self.sample.X[0, 0], self.sample.X[-1, 0]
                return evaluate_by_table(function, X[:, 0], span, int(n_cells), 5 * tolerance)
        return function(X[:, 0])

    def variance(self, X: Array) -> Array:
        evaluate = self.smoother.variance(self.variance_mass())
        if isinstance(self.smoother, LineSmoother) and not self.smoother.has_exact_variance:
            return self._on_lattice(evaluate, X[:, 0])
        return self._evaluate(evaluate, X, lambda values: 1e-10 * values.min(axis=1))

    def mean_and_variance(self, X: Array) -> tuple[Array, Array]:
        if not self.solves_each_point:
            return self.mean(X), self.variance(X)
        queries = self.queries(X)
        variance = self.smoother.variance(self.variance_mass())
        return self.smoother.mean(self.sample.y)(queries), variance(queries)

    def stabilized(self, X: Array, queries: Queries) -> Array:
        """Return where the variance, or for the asymptotic rule its leading term, is on target."""
        plan = self.plan
        if plan.gamma is not None and plan.domain is not None:
            low, high = plan.domain + np.array([[-1e-12], [1e-12]])
            inside = ((low <= X) & (high >= X)).all(axis=1)
            span = plan.path.span(self.kernel._curve(X.shape[1]))
            position = self._asymptotic_position(queries.at)
            return inside & (plan.path.widens | (np.abs(position + span / 2) <= span / 2 + 1e-9))
        if self.solves_each_point:
            variance = self.smoother.variance(self.variance_mass())(queries)
        else:
            variance = self.variance(X)
        return np.abs(variance / plan.target - 1) <= _STABILIZED_WITHIN

    def _asymptotic_position(self, at: Array) -> Array:
        plan = self.plan
        assert plan.gamma is not None and plan.domain is not None
        return np.clip(plan.gamma.log(np.clip(at, *plan.domain)) - plan.log_reference, -30.0, 30.0)

    @lazy
    def _spread_of_y(self) -> float:
        y = self.sample.y
        return max(float(y[evenly_spaced(len(y), 1000)].std()), (2 * len(y)) ** -0.5)

    def _evaluate(
        self, evaluate: Evaluator, X: Array, tolerance: Callable[[Array], Array | float]
    ) -> Array:
        if not self.sample.is_curve or len(X) < _MANY_QUERIES:
            return evaluate(self.queries(X))

        def function(x: Array) -> Array:
            return evaluate(self.queries(x[:, None]))

        def scale(x: Array) -> Array:
            return 2.5 * self.kernel._shape.sd * self.queries(x[:, None]).bandwidth[:, 0]

        x, order = sort_with_order(X[:, 0])
        result = np.empty(len(x))
        if self.kernel._shape.smooth_width:
            result[order] = evaluate_by_panels(function, x, self._kinks(), scale, tolerance)
        else:
            result[order] = function(x)
        return result

    def _kinks(self) -> Array:
        plan = self.plan
        tables = [plan.knots, plan.domain, None if plan.gamma is None else plan.gamma.knots[0]]
        known = [np.ravel(table) for table in tables if table is not None]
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
        step = np.exp2(np.floor(np.log2(width * self.kernel._shape.sd / 64)))
        low, high = self.sample.X[[0, -1], 0]
        inside = queries.beyond[:, 0] == 0
        left = np.where(inside, np.maximum(np.floor(x / step) * step, low), x)
        right = np.where(inside, np.minimum(np.floor(x / step + 1) * step, high), x)
        lattice = np.union1d(left, right)
        values = evaluate(self.queries(lattice[:, None]))
        first, second = (values[np.searchsorted(lattice, ends)] for ends in (left, right))
        return first + (second - first) * (x - left) / np.maximum(right - left, 1e-300)


def _estimate_errors(fit: Fit, problem: Problem) -> Errors:
    sample, path = fit.sample, fit.plan.path
    # At the bandwidth of least error, squared bias over variance is d/4 for local linear and d/8
    # for the convex combination. No estimate of the bias is trusted to be below that.
    least = path.n_bending / (4 if path.share == 0 else 8)
    if sample.is_curve and problem.pilot.resolved:
        bins = problem.pilot.bins
        points, mass = bins.x[:, None], bins.weight
        queries = fit.queries(points)
        mean, doubt, variance = pilot_bias(
            problem.pilot,
            fit.kernel,
            fit.clip,
            np.arange(len(bins)),
            queries.bandwidth[:, 0],
            queries.share,
        )
        mean, doubt = mean / np.sqrt(variance), doubt / variance
    else:
        rows = evenly_spaced(len(sample.y), 400)
        points, mass = sample.X[rows], sample.weight[rows]
        mean, doubt = _bias_by_widening(fit, points), np.zeros(len(rows))
    doubt += max(least - np.average(mean**2 + doubt, weights=mass), 0.0)
    return Errors(problem.noise, problem.has_residuals, points, mass / mass.sum(), mean, doubt)


def _bias_by_widening(fit: Fit, points: Array) -> Array:
    """Return the bias in standard errors, from how the fit moves when its windows widen."""
    queries, factor = fit.queries(points), 1.5
    mean = fit.smoother.mean(fit.sample.y)
    moved = mean(replace(queries, bandwidth=factor * queries.bandwidth)) - mean(queries)
    # The bias grows as h², or inside as h⁴, only until the window nears the size of the range,
    # and with several features it soon does. Lower orders err on the safe side.
    order = 1.5 if fit.plan.path.share == 0 else 2.0
    return (
        moved / (factor**order - 1) / np.sqrt(fit.smoother.variance(fit.variance_mass())(queries))
    )
