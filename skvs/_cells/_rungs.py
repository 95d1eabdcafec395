"""On cells a fit costs the same for one point or all. So it is made at few bandwidths: rungs."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from .._lazy import Later, lazy
from ..weights import Queries, Summand
from ._grid import GridSmoother
from ._variance import CellVariance


@dataclass(frozen=True)
class Rung:
    """The planes at one bandwidth and share. Their variance adds to the trend's."""

    grid: GridSmoother
    variances: Later[CellVariance]

    def mean(self, X: Array) -> Array:
        lattice = self.grid.lattice
        value, slopes = np.split(self._spline(lattice.place(X)), [1], axis=1)
        return value.ravel() + (slopes * X[:, lattice.straight]).sum(axis=1)

    @lazy
    def variance(self) -> Callable[[Array], Array]:
        return self.variances.value.of_planes(self.grid)

    @lazy
    def _spline(self) -> Callable[[Array], Array]:
        return self.grid.spline(self.grid.apply(self.grid.cells.response[:, :, None])[:, :, 0])


class Rungs:
    """The rungs of a fit, each made when first needed."""

    def __init__(
        self, make_grid: Callable[[Array, float], GridSmoother], variances: Later[CellVariance]
    ) -> None:
        self._make_grid, self._variances = make_grid, variances
        self._made: dict[tuple[float, ...], Rung] = {}

    def at(self, bandwidth: Array, share: float) -> Rung:
        key = (*bandwidth.tolist(), share)
        if key not in self._made:
            self._made[key] = Rung(self._make_grid(bandwidth, share), self._variances)
        return self._made[key]

    def trend_variance(self, terms: list[Summand]) -> Array:
        return self._variances.value.of_trend(terms)

    def variance(self, queries: Queries) -> Array:
        """Return the fit's, for queries that have the same parameters."""
        rung = self.at(queries.bandwidth[0], float(queries.share[0]))
        return self.trend_variance(Summand.whole(queries.at)) + rung.variance(queries.at)
