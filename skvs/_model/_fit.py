"""A fitted smoother: the sample, the plan for h(x) and λ(x), and the estimate of its errors.

Points and results are in the sample's standard units.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .._arrays import Array, evenly_spaced
from .._data._sample import Sample
from .._estimates._field import Field
from .._estimates._problem import Problem
from .._lazy import lazy
from .._rules._plans import STABILIZED_WITHIN, Plan
from .._theory._skewing import VarianceCurve
from ..kernels import Kernel
from ..weights import Evaluator, Queries, Smoother

# The rows at which the bias is estimated. More cost time, and barely move the multiples.
BIAS_ROWS = 400
# The bias is judged by widening the windows this much: less is lost in noise, more saturates.
WIDENING = 1.5
_SIMULATED_ROWS, _SIMULATIONS = 1000, 1000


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
    """Evaluates the smoother. Unless `errors` are given, it estimates them when first needed."""

    # A band takes the bias to be this many times its estimate. Tuned on the coverage benchmark.
    bias_margin = 1.6

    def __init__(
        self, problem: Problem, plan: Plan, target: float | None, errors: Errors | None = None
    ) -> None:
        self.problem, self.plan, self.target, self._errors = problem, plan, target, errors
        self.sample: Sample = problem.sample
        self.kernel: Kernel = problem.kernel

    @property
    def smoother(self) -> Smoother:
        return self.problem.smoother

    @property
    def curve(self) -> VarianceCurve:
        return self.problem.curve

    @property
    def noise(self) -> Field:
        return (self._errors or self.problem).noise

    @lazy
    def errors(self) -> Errors:
        return self._errors or self._estimate_errors()

    @property
    def known_errors(self) -> Errors | None:
        """The errors, unless finding them would start a search for bandwidths."""
        return None if self._errors is None and self.problem.noise_needs_search else self.errors

    def variance_mass(self) -> Array:
        return self.problem.model.variance_mass(self.sample, self.noise)

    def noise_of_new_row(self, X: Array) -> Array:
        return self.problem.model.of_new_row(self.noise(X) * self.sample.noise_unit)

    def variance_function(self) -> Evaluator:
        return self.problem.model.variance(self.smoother, self.sample, self.noise)

    def queries(self, X: Array) -> Queries:
        """Return the points with their bandwidths and shares."""
        at = np.clip(X, *self.sample.bounds)
        return Queries(at, *self.plan.parameters(X, at, self), X - at)

    def typical_bandwidth(self) -> Array:
        """Return the path's bandwidth at the middle of the data, in standard units."""
        middle = self.sample.X[:1] if self.sample.is_curve else self.sample.quantiles([0.5])
        return self.problem.reported_bandwidth(middle, self.plan.path.bandwidth[None])[0]

    def mean(self, X: Array) -> Array:
        return self.smoother.mean(self.sample.y)(self.queries(X))

    def weights(self, X: Array) -> Array:
        return self.smoother.weights(self.queries(X))

    def variance(self, X: Array) -> Array:
        return self.variance_function()(self.queries(X))

    def mean_and_variance(self, X: Array) -> tuple[Array, Array]:
        queries = self.queries(X)
        return self.smoother.mean(self.sample.y)(queries), self.variance_function()(queries)

    def stabilized(self, X: Array, queries: Queries) -> Array:
        """Return where the variance, or for the asymptotic rule its leading term, is on target."""
        claimed = self.plan.claims_stable(X, queries.at, self.curve)
        if claimed is not None:
            return claimed
        variance = self.promised(self._variance_of(X, queries))
        return np.abs(variance / self.target - 1) <= STABILIZED_WITHIN

    def promised(self, variance: Array) -> Array:
        """Return the variance that intervals use: under a ceiling, no less than that."""
        return variance if self.plan.path.narrows else np.maximum(variance, self.target or 0.0)

    def independent_errors(self, level: float) -> float:
        """Return how many independent errors would have the same maximum as those at the rows."""
        sample = self.sample
        size = len(sample.y)
        rows = evenly_spaced(size, _SIMULATED_ROWS)
        queries = self.queries(sample.X[rows])
        sd = np.sqrt(self.variance_mass()) / sample.weight
        n_draws = int(np.clip(2e7 / size, 200, _SIMULATIONS))
        draws = np.random.default_rng(0).standard_normal((size, n_draws), dtype=np.float32)
        largest = np.zeros(n_draws)
        for block in np.array_split(np.arange(len(rows)), 1 + len(rows) * size // (1 << 22)):
            weights = self.smoother.weights(queries[block]) * sd
            weights /= np.linalg.norm(weights, axis=1, keepdims=True)
            largest = np.maximum(largest, np.abs(weights.astype(np.float32) @ draws).max(axis=0))
        level = min(level, 1 - 20 / n_draws)
        count = np.log(level) / np.log1p(-2 * special.ndtr(-np.quantile(largest, level)))
        # Rows that were not simulated count as much as the others, which errs on the safe side.
        return float(np.clip(count, 1.0, len(rows)) * size / len(rows))

    def _variance_of(self, X: Array, queries: Queries) -> Array:
        return self.variance_function()(queries)

    def _estimate_errors(self) -> Errors:
        points, mass, mean, doubt = self._bias()
        doubt += max(self._least_bias() - np.average(mean**2 + doubt, weights=mass), 0.0)
        return Errors(
            self.noise, self.problem.has_residuals, points, mass / mass.sum(), mean, doubt
        )

    def _least_bias(self) -> float:
        """Return the mean squared bias, in variances, below which no estimate is trusted."""
        # At the bandwidth of least error it is d/4 for local linear and d/8 for the combination.
        path = self.plan.path
        return path.n_bending / (4 if path.share == 0 else 8)

    def _bias(self) -> tuple[Array, Array, Array, Array]:
        """Return points, their mass, and the mean and variance of the bias in standard errors.

        The bias is judged by how the fit moves when its windows widen.
        """
        rows = evenly_spaced(len(self.sample.y), BIAS_ROWS)
        points, mean = self.sample.X[rows], self.smoother.mean(self.sample.y)
        queries = self.queries(points)
        moved = mean(replace(queries, bandwidth=WIDENING * queries.bandwidth)) - mean(queries)
        # The bias grows as h², or inside as h⁴, only until the window nears the size of the range,
        # and with several features it soon does. Lower orders err on the safe side.
        order = 1.5 if self.plan.path.share == 0 else 2.0
        bias = moved / (WIDENING**order - 1) / np.sqrt(self.variance_function()(queries))
        return points, self.sample.weight[rows], bias, np.zeros(len(rows))


class TableFit(Fit):
    """A fit of format 2 with a trend, which was always saved with its errors."""

    bias_margin = 1.25
