"""A fit on cells: the trend, and at each point a blend of the local stage's rungs."""

import numpy as np

from .._arrays import Array, evenly_spaced
from .._data._rows import CHUNK_ROWS
from .._estimates._cell_errors import CellErrors
from .._estimates._cells import CellProblem, Rung
from .._estimates._problem import Problem
from .._rules._ladder import BLENDED_POWER, Ladder
from .._rules._plans import Plan
from ..weights import Queries
from ._fit import BIAS_ROWS, WIDENING, Errors, Fit

# Tuned on the coverage of large tables: the independent errors in one degree of freedom's maximum.
_ERRORS_PER_FREEDOM = 40


class CellFit(Fit):
    """The same answers as `Fit`, at a cost that does not depend on the rows."""

    problem: CellProblem
    bias_margin = 1.25

    def __init__(
        self, problem: Problem, plan: Plan, target: float | None, errors: Errors | None = None
    ) -> None:
        super().__init__(problem, plan, target, errors)
        if errors is not None:
            summary, some = self.problem.summary, self.problem.some
            self.problem.errors = CellErrors(summary, some, errors.noise, problem.model)

    def mean(self, X: Array) -> Array:
        return self._mean(X, self._blend(X))

    def variance(self, X: Array) -> Array:
        return self._variance(X, self._blend(X))

    def mean_and_variance(self, X: Array) -> tuple[Array, Array]:
        blend = self._blend(X)
        return self._mean(X, blend), self._variance(X, blend)

    def weights(self, X: Array) -> Array:
        sample, summary = self.sample, self.problem.summary
        basis, weight = summary.trend.basis, summary.unit * sample.weight
        weights = np.zeros((len(X), len(weight)))
        for rung, points, share in self._blend(X):
            weights[points] += share[:, None] * rung.grid.weights(X[points], sample.X, weight)
        chunks = [slice(start, start + CHUNK_ROWS) for start in range(0, len(weight), CHUNK_ROWS)]
        missed = basis(X) - sum(weights[:, rows] @ basis(sample.X[rows]) for rows in chunks)
        missed = missed @ summary.trend.inverse
        for rows in chunks:
            weights[:, rows] += missed @ basis(sample.X[rows]).T * weight[rows]
        return weights

    def independent_errors(self, level: float) -> float:
        some, n_rows = self.problem.some, self.problem.n_independent
        points = some.X[evenly_spaced(len(some.y), BIAS_ROWS)]
        freedom = n_rows * np.mean(self.variance(points) / self.noise(points))
        return float(min(_ERRORS_PER_FREEDOM * freedom, max(n_rows, len(some.y))))

    def _blend(self, X: Array, shift: float = 0.0) -> list[tuple[Rung, Array, Array]]:
        position = self.plan.position(X, np.clip(X, *self.sample.bounds), self)
        return Ladder(self.problem, self.plan.path).blend(position + shift)

    def _mean(self, X: Array, blend: list[tuple[Rung, Array, Array]]) -> Array:
        mean = self.problem.trend_mean(X)
        for rung, points, share in blend:
            mean[points] += share * rung.mean(X[points])
        return mean

    def _variance(self, X: Array, blend: list[tuple[Rung, Array, Array]]) -> Array:
        error = np.zeros(len(X))
        for rung, points, share in blend:
            error[points] += share * rung.variance(X[points]) ** BLENDED_POWER
        return self.problem.trend_variance(X) + error ** (1 / BLENDED_POWER)

    def _variance_of(self, X: Array, queries: Queries) -> Array:
        return self.variance(X)

    def _bias(self) -> tuple[Array, Array, Array, Array]:
        some, path = self.problem.some, self.plan.path
        rows = evenly_spaced(len(some.y), BIAS_ROWS)
        points = some.X[rows]
        mean, variance = self.mean_and_variance(points)
        moved = self._mean(points, self._blend(points, path.n_bending * np.log(WIDENING))) - mean
        bias = moved / (WIDENING**2 - 1) / np.sqrt(variance)
        return points, some.weight[rows], bias, np.zeros(len(rows))
