"""A fit under a product kernel, whose variance each point may stabilize by itself."""

from dataclasses import dataclass, replace
from typing import Final

import numpy as np

from ..._model._on_rows import SmootherFit
from ..._model._plans import Path
from ..._model.rules._stabilization import Limits, solve_positions, within
from ..._paper._shares import VarianceFactor
from ..._utils._arrays import Array
from ...weights._sums import Evaluator, Queries

# An effect takes about so many pairs of a point and a row, which is a few seconds of work.
_MOST_PAIRS: Final = 3e7


@dataclass(frozen=True)
class PointSolver:
    """Each point solves for the position at which its variance is `target`."""

    target: float
    limits: Limits
    # If this is true, λ(x) is kept continuous. In format 1 it was not.
    steady_share: bool
    # The log variance is solved to this tolerance.
    tolerance: float = 1e-4
    # Outside a domain a fit rests on at least this many rows. Fewer would be interpolation.
    fewest_rows: float = 3.0
    # From so many features on, the skewed planes cost too much to be solved for at each step.
    many_features: float = 8

    def parameters(
        self, path: Path, factor: VarianceFactor, variance: Evaluator, at: Array, one_row: Array
    ) -> tuple[Array, Array]:
        """Return bandwidths and shares. `one_row` is the variance of one y at each point."""
        (low, high), position = self.limits.positions(path, factor, at), np.zeros(len(at))
        typical = variance(Queries.of(at, *path.at(position, factor)))
        most = np.maximum(one_row / self.fewest_rows, typical)
        target = np.minimum(self.target, most * 100 ** within(path, self.limits.domain, at))

        def excess(points: Array, position: Array) -> Array:
            queries = Queries.of(at[points], *path.at(position, factor))
            return np.log(variance(queries) / target[points])

        if path.share and at.shape[1] >= self.many_features:
            # The central plane's variance leads the search. The blend's corrects its level, and
            # then its slope too.
            def central(points: Array, position: Array) -> Array:
                queries = Queries.of(at[points], path.at(position, factor)[0], 0.0)
                return np.log(variance(queries)) + gap[points] + slope[points] * position

            every, (gap, slope) = np.arange(len(at)), np.zeros((2, len(at)))
            gap += np.log(typical / target) - central(every, position)
            position, left = solve_positions(central, position, low, high, self.tolerance)
            slope += (excess(every, position) - left) * position / (position**2 + 1e-6)
            position = solve_positions(central, position, low, high, self.tolerance)[0]
            return path.at(position, factor)
        if not self.steady_share:
            return path.at(solve_positions(excess, position, low, high, self.tolerance)[0], factor)

        # Near an edge several λ give one variance, and a solver would leap between them. A fixed
        # number of plain steps is continuous in x, and the bandwidth makes up what they leave.
        for _ in range(2 if path.widens else 6):
            position = np.clip(position + excess(np.arange(len(at)), position), low, high)
        bandwidth, share = path.at(position, factor)
        if not path.widens:
            return bandwidth, share
        span, scaling = path.span(factor), replace(path, share=0.0)

        def excess_at_share(points: Array, position: Array) -> Array:
            queries = Queries.of(at[points], scaling.at(position, factor)[0], share[points])
            return np.log(variance(queries) / target[points])

        position -= np.clip(position, -span, 0.0)
        low = (low + span).clip(max=0.0)
        position = solve_positions(excess_at_share, position, low, high, self.tolerance)[0]
        return scaling.at(position, factor)[0], share


@dataclass(frozen=True, eq=False, kw_only=True)
class ProductFit(SmootherFit):
    # With a solver, each point moves along the plan's path until its variance is the target.
    solver: PointSolver | None = None

    def mean_and_variance(self, X: Array) -> tuple[Array, Array]:
        queries = self.queries(X)
        return self.smoother.mean(self.sample.y)(queries), self.variance_function()(queries)

    @property
    def most_points(self) -> float:
        # Each point sums over all rows, and about ten times if it solves for its bandwidth.
        return _MOST_PAIRS / len(self.sample.y) / (10 if self.solver else 1)

    def _parameters(self, X: Array, at: Array) -> tuple[Array, Array]:
        if self.solver is None:
            return super()._parameters(X, at)
        one_row = self.noise(at) * self.sample.variance_mass.sum() / self.sample.tuning_mass.sum()
        variance = self.variance_function()
        return self.solver.parameters(self.plan.path, self.variance_factor, variance, at, one_row)

    def _variance_of(self, X: Array, queries: Queries) -> Array:
        return self.variance_function()(queries)
