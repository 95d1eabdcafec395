"""The shrunken planes on cells with which large tables of format 2 answer."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Final

import numpy as np

from ..._model._fit import Contrast
from ..._routes.cells import CellFit, CellSlope, CellVariance, GridSmoother, Lattice
from ..._utils._arrays import Array
from ..._utils._lazy import lazy
from ...kernels import shape_of
from ...weights._sums import Stencil

# Directions of the trend that hold less of a degree of freedom are left out. They cost time.
_LEAST_FREEDOM: Final = 0.1
_COARSE_POINTS: Final = 350
# The widest window, in ranges.
_WIDEST: Final = 0.25


@dataclass(frozen=True)
class CodedLattice(Lattice):
    """Some axes are categorical. Their levels lie at places that need not rise."""

    is_coded: Array

    def _value_at(self, axis: int, place: Array) -> Array:
        if not self.is_coded[axis]:
            return super()._value_at(axis, place)
        order = 1 + np.argsort(self.values[axis][1:], kind="stable")
        nearest = np.interp(place, self.values[axis][order], np.arange(len(order))).round()
        return self.knots[axis][order[nearest.astype(np.intp)]]


@dataclass(frozen=True, eq=False, kw_only=True)
class RidgeCellFit(CellFit):
    # This is the bandwidth of local linear planes, and whether they explained enough to be
    # reported.
    best_bandwidth: Array
    planes_matter: bool

    def effects(self) -> list[str]:
        effects, sd = self.summary.trend.effects(), shape_of(self.kernel).sd
        for j in self.summary.cells.lattice.axes:
            if self.planes_matter and self.best_bandwidth[j] * sd < _WIDEST / 1.01:
                effects[j] = "levels" if self.sample.n_levels[j] else "curve"
        return effects

    def reported_bandwidth(self, at: Array, bandwidth: Array) -> Array:
        return self.summary.trend.joint_bandwidth(self.kernel, at, bandwidth)

    def slope(self, feature: int, order: int) -> Contrast:
        return _Slope(self, Stencil.along(self.sample, feature, order))

    def _ridge(self, bandwidth: Array) -> float:
        # A window is narrowed only to raise the variance, which the ridge would hold down.
        return self.resolution.ridge * min(bandwidth.min() / self.best_bandwidth.min(), 1.0)

    def _variances(self) -> CellVariance:
        return _Variance(
            self.summary, self._surveyed, self.noise, self.noise_model, self.resolution.noise_reach
        )


class _Slope(CellSlope):
    def _narrowing(self) -> float:
        # Measured on the weights, skewed lines on a trend's residuals act as a narrower window.
        return 0.75 if self._plan.path.share else 1.0


class _Variance(CellVariance):
    @property
    def _own_columns(self) -> Array:
        return np.ones(len(self._basis.term))

    def of_planes(self, grid: GridSmoother) -> Callable[[Array], Array]:
        """Return the function that gives what smoothing the residuals adds to the trend's variance.

        With the trend H and the planes S, that is Var S(1 − H)y + 2 Cov(Hy, S(1 − H)y). The planes
        see only those terms of the trend that lie along the axes.
        """
        root, covariance, response = self._along_axes
        # All but Var Sy is a slowly changing share of the trend's variance, and costs the most.
        coarse = grid.coarser(round(_COARSE_POINTS ** (1 / len(grid.sizes))))
        own = self._basis.combine(self._lattice.points(coarse.sizes), root)
        smoothed, shared = np.split(coarse.apply(response)[:, 0].astype(float), 2, axis=1)
        carried = smoothed @ covariance
        overlap = (smoothed * (carried - 2 * shared) + 2 * own * (shared - carried)).sum(axis=1)
        trend = ((own @ covariance) * own).sum(axis=1) + 1e-300
        overlap = coarse.on_grid(overlap / trend, grid.sizes)
        if coarse is not grid:
            own = self._basis.combine(self._lattice.points(grid.sizes), root)
            trend = ((own @ covariance) * own).sum(axis=1) + 1e-300
        added = grid.covariance(self._ratio)[:, 0, 0] + overlap * trend
        # The logarithm keeps a steep rise from ringing.
        offset = np.median(trend)
        spline = grid.spline(np.log(np.maximum(added, 0.0) + offset))
        return lambda X: np.maximum(np.exp(spline(self._lattice.place(X))) - offset, 0.0)

    @lazy
    def _along_axes(self) -> tuple[Array, Array, Array]:
        """The trend's terms along the axes, as the directions R that make H = Φ R Rᵀ Φᵀ W.

        Then the covariance of Rᵀ Φᵀ W y, and the cells' sums for Φ R, without and with the noise.
        """
        summary, lattice = self._summary, self._lattice
        inside = self._basis.columns_of(lambda term: set(term.features) <= set(lattice.axes))
        kept = np.append(0, np.flatnonzero(inside))
        block = np.ix_(kept, kept)
        penalized = np.linalg.inv(summary.trend.inverse)[block]
        values, vectors = np.linalg.eigh(penalized)
        whitening = vectors / np.sqrt(np.maximum(values, 1e-13 * values[-1]))
        freedom, directions = np.linalg.eigh(whitening.T @ summary.gram[block] @ whitening)
        root = np.zeros((len(summary.gram), (freedom > _LEAST_FREEDOM).sum()))
        root[kept] = whitening @ directions[:, freedom > _LEAST_FREEDOM]
        at_nodes = self._basis.combine(lattice.points(lattice.sizes), root)
        at_nodes = np.hstack([at_nodes, at_nodes * self._ratio[:, None]]).astype(np.float32)
        firsts = summary.cells.moments[:, : lattice.n_regressors, None].astype(np.float32)
        return root, root.T @ self._meat @ root, firsts * at_nodes[:, None]
