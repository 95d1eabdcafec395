"""Kernel weights of all rows for a block of queries, with several features.

Each method returns the weights, and the factor that turns their sum into a number of rows.
"""

from functools import reduce

import numpy as np

from .._arrays import Array
from ..kernels import Kernel, shape_of


class GaussianWindows:
    """Gaussian windows from one matrix product, scaled so that none is ever empty."""

    def __init__(
        self, kernel: Kernel, X: Array, at: Array, bandwidth: Array, left_out: Array | None
    ) -> None:
        self.bandwidth, self._at, self._left_out = bandwidth, at, left_out
        self._terms = np.vstack([X.T, -0.5 * X.T**2])

    def central(self) -> tuple[Array, Array]:
        return self._around(self._at)

    def skewed(self, axis: int, tangent: Array) -> tuple[Array, Array]:
        centre = self._at.copy()
        centre[:, axis] = tangent
        return self._around(centre)

    def _around(self, centre: Array) -> tuple[Array, Array]:
        precision = self.bandwidth**-2.0
        exponent = np.hstack([centre * precision, precision]) @ self._terms
        if self._left_out is not None:
            exponent[np.arange(len(centre)), self._left_out] = -np.inf
        largest = exponent.max(axis=1)
        exponent -= largest[:, None]
        # The floor keeps subnormal numbers, which are slow, out of the products.
        np.maximum(exponent, -200.0, out=exponent)
        nearest = largest - 0.5 * (centre**2 * precision).sum(axis=1)
        return np.exp(exponent, out=exponent), np.exp(np.clip(nearest, -200.0, 0.0))


class ProductWindows:
    """Windows of any kernel, widened until the central one holds enough rows for a plane."""

    def __init__(
        self, kernel: Kernel, X: Array, at: Array, bandwidth: Array, left_out: Array | None
    ) -> None:
        self._profile, self._columns = shape_of(kernel).profile, np.ascontiguousarray(X.T)
        self._peak = np.full(len(at), shape_of(kernel).peak ** -float(X.shape[1]))
        self._base = np.ones((len(at), len(X)))
        distance = np.zeros_like(self._base)
        if left_out is not None:
            self._base[np.arange(len(at)), left_out] = 0.0
            distance[np.arange(len(at)), left_out] = np.inf
        self.bandwidth = bandwidth
        for axis in range(X.shape[1]):
            np.maximum(distance, np.abs(self._scaled(axis, at[:, axis])), out=distance)
        rank = min(X.shape[1] + 1, len(X) - 1 - (left_out is not None))
        needed = np.partition(distance, rank, axis=1)[:, rank]
        self.bandwidth = bandwidth * np.maximum(needed / shape_of(kernel).trusted[0], 1.0)[:, None]
        self._factors = [
            self._profile(self._scaled(axis, at[:, axis])) for axis in range(X.shape[1])
        ]

    def central(self) -> tuple[Array, Array]:
        weights = reduce(np.multiply, self._factors, self._base)
        # A kernel with a hole at zero can miss every row; then all rows count alike.
        empty = ~weights.any(axis=1)
        weights[empty] = self._base[empty]
        return weights, self._peak

    def skewed(self, axis: int, tangent: Array) -> tuple[Array, Array]:
        weights = self._profile(self._scaled(axis, tangent))
        for factor in [self._base, *self._factors[:axis], *self._factors[axis + 1 :]]:
            weights *= factor
        return weights, self._peak

    def _scaled(self, axis: int, centre: Array) -> Array:
        scaled = self._columns[axis] - centre[:, None]
        scaled /= self.bandwidth[:, axis, None]
        return scaled
