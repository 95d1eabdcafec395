"""On cells a fit costs the same for one point as for all, so it is made at only a few bandwidths.

Each is a rung of a ladder. A point whose bandwidth lies between two rungs blends their fits.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._model._plans import Path
from ..._model.rules._stabilization import Limits
from ..._paper._shares import VarianceFactor
from ..._utils._arrays import Array
from ..._utils._lazy import Deferred, lazy
from ...weights._sums import Queries, Summand
from ._grid import GridSmoother
from ._lattice import Resolution
from ._variance import CellVariance


@dataclass(frozen=True)
class Rung:
    """The planes at one bandwidth and share. Their variance adds to the trend's."""

    grid: GridSmoother
    variances: Deferred[CellVariance]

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
        self, make_grid: Callable[[Array, float], GridSmoother], variances: Deferred[CellVariance]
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
        """Return the variance of the fit, for queries that all have the same parameters."""
        rung = self.at(queries.bandwidth[0], float(queries.share[0]))
        return self.trend_variance(Summand.whole(queries.at)) + rung.variance(queries.at)


class Part(NamedTuple):
    """A rung, the points that it takes part in, and its share of each."""

    rung: Rung
    points: Array
    share: Array


@dataclass(frozen=True)
class Ladder:
    rungs: Rungs
    path: Path
    factor: VarianceFactor
    resolution: Resolution
    # Log h can fall by this much before the lattice is too coarse for every axis.
    room: float

    @lazy
    def positions(self) -> Array:
        path, tuned = self.path, self.resolution
        step, n_steps = tuned.rung_step * path.n_bending, round(tuned.reach / tuned.rung_step)
        steps = step * np.arange(n_steps + 1 if path.widens else 1)
        room = min(path.n_bending * max(self.room, 0.0), steps[-1])
        narrower = np.linspace(0, room, 1 + round(room / step))
        return np.union1d(-path.span(self.factor) - narrower, steps)

    def rung(self, index: int) -> Rung:
        bandwidth, share = self.path.at(self.positions[[index]], self.factor)
        return self.rungs.at(bandwidth[0], float(share[0]))

    def blend(self, position: Array) -> list[Part]:
        index = np.interp(position, self.positions, np.arange(len(self.positions)))
        parts = []
        for rung in range(int(index.min()), int(np.ceil(index.max())) + 1):
            share = 1 - np.abs(index - rung)
            if len(points := np.flatnonzero(share > 0)):
                parts.append(Part(self.rung(rung), points, share[points]))
        return parts

    def climb(self, at: Array, target: float, limits: Limits) -> Array:
        """Return where each point's variance passes the target, going from the middle rung."""
        low, high = limits.positions(self.path, self.factor, at)
        power = self.resolution.blended_power
        wanted = np.maximum(target - self.rungs.trend_variance(Summand.whole(at)), 0.0) ** power
        middle = int(np.searchsorted(self.positions, 0.0))
        first = self.rung(middle).variance(at) ** power - wanted
        position = np.zeros(len(at))
        for sign, limit in ((-1, low), (1, high)):
            points = np.flatnonzero((sign * first > 0) & (sign * limit > 0))
            excess, index = first[points], middle
            while len(points) and 0 <= index + sign < len(self.positions):
                here, there = self.positions[[index, index + sign]]
                index += sign
                after = self.rung(index).variance(at[points]) ** power - wanted[points]
                passed = sign * after <= 0
                part = np.where(passed, excess, 1.0) / np.where(passed, excess - after, 1.0)
                position[points] = here + part * (there - here)
                going = ~passed & (sign * limit[points] > sign * there)
                points, excess = points[going], after[going]
        return np.clip(position, low, high)
