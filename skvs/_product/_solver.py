"""Levels the variance under a product kernel."""

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array
from .._model._path import Path
from .._rules._limits import Limits, within
from .._rules._solver import solve_positions
from .._theory._skewing import VarianceFactor
from ..weights import Evaluator, Queries


@dataclass(frozen=True)
class PointSolver:
    """Each point solves for the position at which its variance is `target`."""

    target: float
    limits: Limits
    # Whether λ(x) is kept continuous. Format 1 did not.
    steady_share: bool
    # In the log variance.
    tolerance: float = 1e-4
    # Outside a domain a fit rests on at least this many rows. Fewer would be interpolation.
    fewest_rows: float = 3.0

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
        position = solve_positions(
            excess_at_share, position, (low + span).clip(max=0.0), high, self.tolerance
        )[0]
        return scaling.at(position, factor)[0], share
