"""A fit under a product kernel."""

from dataclasses import dataclass

from .._arrays import Array
from .._model._on_rows import SmootherFit
from ..weights import Queries
from ._solver import PointSolver


@dataclass(frozen=True, eq=False, kw_only=True)
class ProductFit(SmootherFit):
    # Levels the finite-sample variance along the plan's path.
    solver: PointSolver | None = None

    def mean_and_variance(self, X: Array) -> tuple[Array, Array]:
        queries = self.queries(X)
        return self.smoother.mean(self.sample.y)(queries), self.variance_function()(queries)

    def _parameters(self, X: Array, at: Array) -> tuple[Array, Array]:
        if self.solver is None:
            return super()._parameters(X, at)
        one_row = self.noise(at) * self.sample.variance_mass.sum() / self.sample.tuning_mass.sum()
        return self.solver.parameters(
            self.plan.path, self.variance_factor, self.variance_function(), at, one_row
        )

    def _variance_of(self, X: Array, queries: Queries) -> Array:
        return self.variance_function()(queries)
