"""The shrunken local planes with which tables of format 2 answer.

Where a window holds few rows the plane vanishes, and the trend stands alone.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Final

import numpy as np

from ..._data._coordinates import Coordinates
from ..._paper._shares import offset_from_share
from ..._routes.product import LevelFit, TwoStageSmoother
from ..._utils._arrays import Array
from ..._utils._lazy import lazy
from ...kernels import GaussianKernel, Kernel, shape_of
from ...weights._sums import (
    FLAT,
    Evaluator,
    Queries,
    Smoother,
    independent_form,
    sum_in_blocks,
    variance_from_weights,
)

# The lines are skewed along the features with the narrowest windows. More would cost two planes
# each, and push the tangent points out of the data.
_MOST_SKEWED: Final = 3
# The ridge follows this power of the window's width, so that a narrower window has more variance.
_RIDGE_POWER: Final = 8


@dataclass(frozen=True)
class RidgeWindow:
    """The columns in which planes are fitted, and how much they are shrunk at one bandwidth."""

    coordinates: Coordinates
    # One entry a column: a warped feature, or the indicator of a level.
    feature: Array
    centre: Array
    spread: Array
    relevance: Array
    # For each feature, the standard deviation of the window in warped units, or `FLAT`.
    width: Array
    # The penalties on the fitted value and on the slopes, in rows.
    ridge: Array

    def columns(self, X: Array) -> Array:
        return (
            np.hstack([_columns(self.coordinates, j, X[:, j]) for j in np.unique(self.feature)])
            - self.centre
        )

    def regressors(self, columns: Array) -> Array:
        return np.column_stack([np.ones(len(columns)), columns * (self.relevance / self.spread)])


def _columns(coordinates: Coordinates, feature: int, x: Array) -> Array:
    if n_levels := coordinates.n_levels[feature]:
        return coordinates.indicators(feature, x)[:, : 1 if n_levels == 2 else None]
    u = coordinates.warp(feature, x)[:, None]
    if coordinates.period[feature]:
        return np.hstack([np.cos(2 * np.pi * u), np.sin(2 * np.pi * u)]) / (2 * np.pi)
    return u


class RidgeSmoother:
    """The smoother on rows `X`, whose `weight` counts observations."""

    def __init__(
        self, X: Array, weight: Array, window: RidgeWindow, kernel: Kernel, clip: bool
    ) -> None:
        self.window, self.weight, self._clip = window, weight, clip
        self._shape, self._is_gaussian = shape_of(kernel), isinstance(kernel, GaussianKernel)
        self.U = window.columns(X)
        self.Z = Z = window.regressors(self.U)
        self._pairs = np.triu_indices(Z.shape[1])
        self._table = weight[:, None] * Z[:, self._pairs[0]] * Z[:, self._pairs[1]]
        self._terms = np.vstack([self.U.T, -0.5 * self.U.T**2, np.ones(len(X))])
        self._low, self._high = self.U.min(axis=0), self.U.max(axis=0)
        width, coordinates = window.width[window.feature], window.coordinates
        self._is_plain = (coordinates.n_levels + coordinates.period == 0)[window.feature]
        # A feature with two values has nothing to bend.
        between = ((self._low < self.U) & (self._high > self.U)).any(axis=0)
        skewable = np.flatnonzero(self._is_plain & between & (width < FLAT))
        self._skewed = skewable[np.argsort((width / window.spread)[skewable])[:_MOST_SKEWED]]
        self._n_skewed = min(X.shape[1], _MOST_SKEWED)

    def mean(self, y: Array) -> Evaluator:
        weighted = self.Z * (self.weight * y)[:, None]

        def evaluate(queries: Queries) -> Array:
            parts = [((K @ weighted) * plane).sum(axis=1) for K, plane in self.planes(queries)]
            return np.sum(parts, axis=0)

        return partial(sum_in_blocks, evaluate, len(y))

    def variance(self, mass: Array) -> Evaluator:
        return variance_from_weights(self, len(mass), independent_form(self.weight, mass))

    def weights(self, queries: Queries) -> Array:
        return sum_in_blocks(self._block_weights, len(self.Z), queries)

    def _block_weights(self, queries: Queries) -> Array:
        weights = np.zeros((len(queries), len(self.Z)))
        for kernel, plane in self.planes(queries):
            kernel *= plane @ self.Z.T
            weights += kernel
        weights *= self.weight
        return weights

    def planes(self, queries: Queries) -> Iterator[tuple[Array, Array]]:
        """Yield kernels K and planes c, shares included. Row i has the weight Σ Wᵢ Kᵢ c · Zᵢ."""
        window, sd = self.window, self._shape.sd
        at, bandwidth = window.columns(queries.at), queries.bandwidth[:, window.feature]
        z, bends = window.regressors(at), window.width < FLAT
        widening = np.log(queries.bandwidth[:, bends] * sd / window.width[bends]).mean(axis=1)
        ridge = window.ridge * np.exp(_RIDGE_POWER * widening.clip(-1.5, 3.0))[:, None]
        skewed = self._skewed if queries.share.any() else self._skewed[:0]
        each = queries.share / (2 * self._n_skewed)
        offset = offset_from_share(queries.share, sd**2, self._n_skewed)
        centres = [(1 - 2 * len(skewed) * each, at)]
        for column in skewed:
            for sign in (-1, 1):
                centre = at.copy()
                centre[:, column] += sign * offset * bandwidth[:, column]
                centres.append(
                    (each, np.clip(centre, self._low, self._high) if self._clip else centre)
                )
        for portion, centre in centres:
            kernel = self.kernel(centre, bandwidth)
            plane = np.linalg.solve(self.system(kernel, z, ridge), z[:, :, None])[:, :, 0]
            yield kernel, portion[:, None] * plane

    def kernel(self, centre: Array, bandwidth: Array) -> Array:
        """Return the weight of every row in each window, with a peak of 1."""
        shape, shaped = self._shape, self._is_plain & (not self._is_gaussian)
        precision = ~shaped / (bandwidth * shape.sd) ** 2
        constant = -0.5 * (centre**2 * precision).sum(axis=1, keepdims=True)
        kernel = np.hstack([centre * precision, precision, constant]) @ self._terms
        # The floor keeps subnormal numbers, which are slow, out of the products.
        np.exp(np.maximum(kernel, -60.0, out=kernel), out=kernel)
        for j in np.flatnonzero(shaped & (bandwidth < FLAT).any(axis=0)):
            distance = (self.U[:, j] - centre[:, j, None]) / bandwidth[:, j, None]
            kernel *= shape.profile(distance) / shape.peak
        return kernel

    def system(self, kernel: Array, z: Array, ridge: Array) -> Array:
        """Return the penalized normal equations of planes that will be evaluated at `z`."""
        size, (upper, lower) = z.shape[1], self._pairs
        system = np.empty((len(z), size, size))
        system[:, upper, lower] = system[:, lower, upper] = kernel @ self._table
        system += (ridge[:, :1] * z)[:, :, None] * z[:, None]
        system[:, np.arange(1, size), np.arange(1, size)] += ridge[:, 1:]
        return system


@dataclass(frozen=True, eq=False, kw_only=True)
class RidgeFit(LevelFit):
    """A trend, and those planes in one window on all rows."""

    window: RidgeWindow

    @lazy
    def smoother(self) -> Smoother:
        sample = self.sample
        local = RidgeSmoother(sample.X, sample.observations, self.window, self.kernel, self.clip)
        return TwoStageSmoother(
            local, self.trend.basis, self._to_coefficients(), sample.X, sample.weight
        )

    def effects(self) -> list[str]:
        return self.trend.effects()

    def reported_bandwidth(self, at: Array, bandwidth: Array) -> Array:
        return self.trend.joint_bandwidth(self.kernel, at, bandwidth)
