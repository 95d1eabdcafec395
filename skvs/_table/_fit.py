"""A fit on a table: its mean, variance and weights, at one window or with a levelled variance."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from joblib import Parallel, delayed
from scipy import sparse

from .._arrays import Array, blocks, evenly_spaced
from .._estimates._problem import Problem
from .._lazy import lazy
from .._model._fit import BIAS_ROWS, Errors, Fit
from .._rules._plans import Plan
from .._threads import one_blas_thread
from ..kernels import GaussianKernel, shape_of
from ..weights import Queries
from ._levelling import BlendedPlan, level
from ._problem import NeighborProblem
from ._variance import Contrast, Variance

# The queries that a thread takes at once.
_BLOCK = 1 << 11
# Tuned on the coverage of tables. The step in position by which the planes' bias is judged; the
# least squared bias, in variances; and the independent errors in one degree of freedom's maximum.
_WIDENING, _LEAST_BIAS, _ERRORS_PER_FREEDOM = 0.7, 0.12, 40
# A window that is narrowed by this much counts in full, however little the usual one does.
_FULL_GATE = 0.8


@one_blas_thread()
def in_blocks(evaluate: Callable[[Array], Array], X: Array) -> Array:
    """Evaluate blocks of queries, on as many threads as the estimator has set."""
    if len(X) <= _BLOCK:
        return evaluate(X)
    jobs = (delayed(evaluate)(X[rows]) for rows in blocks(len(X), _BLOCK))
    return np.concatenate(Parallel(require="sharedmem")(jobs))


class NeighborFit(Fit):
    problem: NeighborProblem
    bias_margin = 1.25

    def __init__(
        self, problem: Problem, plan: Plan, target: float | None, errors: Errors | None = None
    ) -> None:
        super().__init__(problem, plan, target, errors)
        self.stages = self.problem.stages

    @lazy
    def variance_of(self) -> Variance:
        return Variance(self.stages, self.sample, self.problem.model, self.noise)

    def mean(self, X: Array) -> Array:
        return in_blocks(lambda part: self.contrast(part)[0], X)

    def variance(self, X: Array) -> Array:
        return self.mean_and_variance(X)[1]

    def mean_and_variance(self, X: Array) -> tuple[Array, Array]:
        def evaluate(part: Array) -> Array:
            mean, contrast, kept = self.contrast(part)
            # What the fence has cut off may have been right.
            cut = (mean - self.stages.trend.coefficients[0]) * (1 / kept - 1)
            doubt = self.stages.trend.doubt(part) + cut**2
            return np.column_stack([mean, self.variance_of(contrast) + doubt])

        mean, variance = in_blocks(evaluate, X).T.copy()
        return mean, variance

    def weights(self, X: Array) -> Array:
        _, contrast, kept = self.contrast(X)
        weights = self.variance_of.weights(contrast) * kept[:, None]
        return weights + np.outer(1 - kept, self.variance_of.weights_of_constant())

    def queries(self, X: Array) -> Queries:
        at, position = np.clip(X, *self.sample.bounds), np.zeros(len(X))
        if isinstance(self.plan, BlendedPlan):
            position = in_blocks(lambda part: self._local(part, self.stages.trend.mean(part))[1], X)
        widening, share, gate = self._settings(position)
        return Queries(at, self.problem.bandwidth(widening, gate), share, X - at)

    def independent_errors(self, level: float) -> float:
        n_rows, points = self.problem.n_independent, self.errors.points
        leverage = np.minimum(self.variance(points) / self.noise(points), 1.0)
        most = max(n_rows, len(self.sample.y))
        return float(np.clip(_ERRORS_PER_FREEDOM * n_rows * leverage.mean(), 1.0, most))

    def contrast(
        self, X: Array, position: float | None = None, left_out: Array | int = -1
    ) -> tuple[Array, Contrast, Array]:
        """Return the mean, the fit before the fence, and the share of it that the fence leaves.

        With a `position` on the path, all points have that window. Each may do without a neighbour.
        """
        stages, trend = self.stages, self.stages.trend.mean(X)
        local = self._local(X, trend, position, left_out)[0]
        mean = trend + local @ stages.neighbors.residuals
        kept = stages.fence.kept_share(stages.trend, X, mean)
        mean += (kept - 1) * (mean - stages.trend.coefficients[0])
        return mean, Contrast([(X, np.ones(len(X)))], local), kept

    def _local(
        self, X: Array, trend: Array, position: float | None = None, left_out: Array | int = -1
    ) -> tuple[sparse.csr_array, Array]:
        """Return the planes' weights, and each point's position on the path."""
        stages, is_gaussian = self.stages, isinstance(self.kernel, GaussianKernel)
        is_levelled = position is None and isinstance(self.plan, BlendedPlan)
        if not (stages.window.gate or is_levelled or position):
            return sparse.csr_array((len(X), len(stages.neighbors.weight))), np.zeros(len(X))
        at, shape = stages.place(X, trend), None if is_gaussian else shape_of(self.kernel)

        def weights_at(position: float, points: Array) -> sparse.csr_array:
            widening, share, gate = (
                float(part[0]) for part in self._settings(np.array([position]))
            )
            window = replace(stages.window.widened(widening), gate=gate)
            return stages.local_weights(
                at[points], window, share, shape, np.broadcast_to(left_out, len(X))[points]
            )

        def variance_of(local: sparse.csr_array, points: Array) -> Array:
            return self.variance_of(Contrast([(X[points], np.ones(len(points)))], local))

        if not (is_levelled and isinstance(self.plan, BlendedPlan)):
            return weights_at(position or 0.0, np.arange(len(X))), np.zeros(len(X))
        return level(self.plan, len(X), weights_at, variance_of)

    def _settings(self, position: Array) -> tuple[Array, Array, Array]:
        """Return the widening, the share of skewed planes, and the gate."""
        path, gate = self.plan.path, self.stages.window.gate
        span = path.span(self.curve)
        widening = (position - np.clip(position, -span, 0.0)) * path.widens
        opened = np.clip(-position / (span or _FULL_GATE), 0.0, 1.0)
        return widening, path.at(position, self.curve)[1], gate + (1 - gate) * opened

    def _variance_of(self, X: Array, queries: Queries) -> Array:
        return self.variance(X)

    def _least_bias(self) -> float:
        return _LEAST_BIAS

    def _bias(self) -> tuple[Array, Array, Array, Array]:
        """The planes' bias is judged by widening them, and the trend's follows from its prior."""
        rows = evenly_spaced(len(self.sample.y), BIAS_ROWS)
        points = self.sample.X[rows]
        variance = self.variance(points)
        moved = self.contrast(points, _WIDENING)[0] - self.contrast(points, 0.0)[0]
        growth = self.stages.window.bias_growth(_WIDENING)
        shrunk = self.stages.trend.shrinkage_variance(points)
        return (
            points,
            self.sample.weight[rows],
            moved / growth / np.sqrt(variance),
            shrunk / variance,
        )
