"""A monotone curve: the isotonic regression of the free fit, and of the ends of its intervals.

Against a monotone truth, that can only lower the error at the rows, and can only raise the coverage
of a band (Chernozhukov, Fernández-Val and Galichon, 2009).
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Final

import numpy as np
from scipy import optimize, sparse

from ..._model._averages import Averages, interpolation
from ..._model._contrasts import Slope
from ..._model._fit import Contrast
from ..._utils._arrays import DENSE_BLOCK, NEGLIGIBLE, Array, blocks, membership, mesh_over
from ..._utils._lazy import lazy
from ._fit import CurveFit

# The curve is linear between so many knots, and between more at these distances past either end.
_KNOTS: Final = 2048
_PAST: Final = 2.0 ** np.arange(-8, 21)


@dataclass(frozen=True, eq=False, kw_only=True)
class MonotoneCurveFit(CurveFit):
    """`weights`, and so all variances, are the free fit's. A flat stretch's would be too small."""

    # This is 1 for a curve that rises, and −1 for one that falls.
    direction: int

    @property
    def directions(self) -> Array:
        return np.array([self.direction])

    def mean(self, X: Array) -> Array:
        return np.interp(X[:, 0], self._knots, self._projected.x)

    def moved(self, X: Array) -> Array:
        """Return what the constraint adds to the free fit."""
        return np.interp(X[:, 0], self._knots, self._projected.x - self._free)

    def interval(
        self, X: Array, mean: Array, variance: Array, confidence: float, kind: str
    ) -> Array:
        knots = self._knots[:, None]
        ends = super().interval(knots, self._free, self._variance, confidence, kind).T
        return np.column_stack([np.interp(X[:, 0], self._knots, self._project(e).x) for e in ends])

    def row_weights(self, X: Array) -> Array:
        """Return the weights under which the same knots are pooled."""
        sizes = np.diff(self._projected.blocks)
        block = np.arange(len(sizes)).repeat(sizes)
        pool = membership(block, self._mass / self._projected.weights[block], len(sizes)).tocsr()
        mix = (interpolation(X[:, 0], self._knots) @ pool[block]).tocsc()
        used, weights = np.flatnonzero(np.diff(mix.indptr)), np.zeros((len(X), len(self.sample.y)))
        for part in blocks(len(used), max(4 * DENSE_BLOCK // len(self.sample.y), 1)):
            weights += mix[:, used[part]] @ self.weights(self._knots[used[part], None])
        return self.noise_model.on_rows(self.sample, weights)

    def slope(self, feature: int, order: int) -> Contrast:
        free = super().slope(feature, order)
        assert isinstance(free, Slope)
        return _MonotoneSlope(self, free)

    @lazy
    def _knots(self) -> Array:
        x = self.sample.X[:, 0]
        return np.unique([*(x[0] - _PAST), *mesh_over(x, _KNOTS), *(x[-1] + _PAST)])

    @lazy
    def _mass(self) -> Array:
        """The share of the rows' weight that lies around each knot."""
        mass = self.sample.weight @ interpolation(self.sample.X[:, 0], self._knots)
        # A knot without rows only follows the others. Far ones count least, as the fit may be huge.
        return mass / mass.sum() + NEGLIGIBLE / (1 + self._knots**2)

    @lazy
    def _free(self) -> Array:
        return super().mean(self._knots[:, None])

    @lazy
    def _variance(self) -> Array:
        return self.variance(self._knots[:, None])

    @lazy
    def _projected(self) -> optimize.OptimizeResult:
        return self._project(self._free)

    def _project(self, values: Array) -> optimize.OptimizeResult:
        rises = self.direction > 0
        return optimize.isotonic_regression(values, weights=self._mass, increasing=rises)


@dataclass(frozen=True)
class _MonotoneSlope:
    """The free fit's derivative, plus that of what the constraint adds to it."""

    fit: MonotoneCurveFit
    free: Slope

    bends_outside: ClassVar[bool] = False

    def mean(self, X: Array) -> Array:
        slope = self.free.mean(X) + sum(c * self.fit.moved(at) for at, c in self.free.terms(X))
        if self.free.stencil.order > 1:
            return slope
        return np.where(self.fit.direction * slope > 0, slope, 0.0)

    def variance(self, X: Array) -> Array:
        return self.free.variance(X)

    def half_width(self, X: Array, confidence: float, kind: str) -> Array:
        return self.free.half_width(X, confidence, kind)

    def averages(self, X: Array, mix: sparse.csr_array) -> Averages:
        found, at_points = self.free.averages(X, mix), self.mean(X)
        return replace(found, mean=mix @ at_points, at_points=at_points)
