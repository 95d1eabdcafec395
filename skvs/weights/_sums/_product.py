"""The route for several features: a product kernel, summed directly in blocks of queries.

A line is exact least squares unless its window cannot fix a plane. Then its share passes smoothly
to the central line, and the central line's slopes to those of the global least squares plane.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from ... import _paper as paper
from ..._paper._shares import weight_from_share
from ..._utils._arrays import MOST_ENTRIES, Array, ramp
from ..._utils._threads import callers_blas_threads
from ...kernels import GaussianKernel, Kernel, shape_of
from ._interface import (
    FLAT,
    Evaluator,
    Queries,
    fade_by_leverage,
    independent_form,
    refuse_excess,
    sum_in_blocks,
)

# From this size on, BLAS's threads save time.
_LARGE_TABLE = 2e6
_WAY_OUT = (
    "With several features the cost is rows × queries. Fit on a subsample, drop features, or "
    "predict fewer rows at a time; LocalLinear is the cheapest estimator."
)


@dataclass(frozen=True)
class _Plane:
    """One plane for each query of a block. Row i has the weight Wᵢ Kᵢ (intercept + tilt · Zᵢ)."""

    kernel: Array
    intercept: Array
    tilt: Array
    means: Array
    covariance: Array
    trust: Array


class ProductSmoother:
    """The smoother on distinct rows `X` of any number of features."""

    def __init__(self, X: Array, weight: Array, kernel: Kernel, clip: bool = True) -> None:
        self.X, self.clip = X, clip
        self.weight = weight / weight.mean()
        self._weight_unit = float(weight.mean())
        self._kernel, self._shape = kernel, shape_of(kernel)
        self._low, self._high = X.min(axis=0), X.max(axis=0)
        self._basis = _independent_directions(X)
        self._Z = Z = X @ self._basis
        self.rank = Z.shape[1]
        self._pairs = np.triu_indices(self.rank)
        refuse_large_table(len(X), self.rank)
        self._table = np.empty((len(X), 1 + self.rank + len(self._pairs[0])))
        self._table[:, 0], self._table[:, 1 : 1 + self.rank] = self.weight, self.weight[:, None] * Z
        for column, (a, b) in enumerate(zip(*self._pairs, strict=True), start=1 + self.rank):
            self._table[:, column] = self._table[:, 1 + a] * Z[:, b]
        self._with_one = np.vstack([np.ones(len(X)), Z.T])
        root = np.sqrt(self.weight)
        centred = root[:, None] * (Z - np.average(Z, axis=0, weights=self.weight))
        self._spread = (centred**2).mean(axis=0)
        self._slope_weights = np.linalg.pinv(centred) * root

    def mean(self, y: Array) -> Evaluator:
        return partial(self._map, partial(self._mean, *self._detrend(y)))

    def leave_out(self, y: Array) -> Callable[[Array, Queries], Array]:
        return lambda rows, queries: self._map(
            partial(self._mean, *self._detrend(y)), queries, rows
        )

    def variance(self, mass: Array) -> Evaluator:
        form = independent_form(self.weight * self._weight_unit, mass)
        return partial(self._map, lambda queries: form(self._weights(queries)))

    def weights(self, queries: Queries) -> Array:
        return self._map(self._weights, queries)

    def leave_out_gradient(self, y: Array, rows: Array, bandwidth: Array) -> tuple[Array, Array]:
        """Return local linear predictions of left-out rows, and their derivatives in log h.

        For the Gaussian kernel. The fading of thin windows is taken as fixed.
        """
        slope, residual, columns = self._detrend(y)

        def evaluate(queries: Queries, left_out: Array) -> Array:
            plane = next(self._planes(queries, left_out))[1]
            sums = plane.kernel @ columns
            fitted = plane.intercept * sums[:, 0] + (plane.tilt * sums[:, 1:]).sum(axis=1)
            means = sums / (plane.kernel @ self.weight)[:, None]
            moments = means[:, 1:] - means[:, :1] * plane.means
            local = plane.trust[:, None] * _solve(plane.covariance, moments)
            constant = means[:, 0] - (local * plane.means).sum(axis=1)
            # d(fit) / d(log Kᵢ) is row i's weight times its residual from the local plane.
            pull = self._spread_over_rows(plane)
            pull *= residual - np.column_stack([constant, local]) @ self._with_one
            pull *= self.weight
            at = queries.at
            squares = (
                pull @ self.X**2 - 2 * at * (pull @ self.X) + at**2 * pull.sum(axis=1)[:, None]
            )
            return np.column_stack([fitted + at @ self._basis @ slope, squares / bandwidth**2])

        result = self._map(evaluate, Queries.of(self.X[rows], bandwidth, 0.0), rows)
        return result[:, 0], result[:, 1:]

    def _detrend(self, y: Array) -> tuple[Array, Array, Array]:
        slope = self._slope_weights @ y
        residual = y - self._Z @ slope
        return slope, residual, self._table[:, : 1 + self.rank] * residual[:, None]

    def _map(self, evaluate: Callable[..., Array], queries: Queries, *extras: Array) -> Array:
        n_lines = 1 + 2 * len(self._active(queries)) * bool(queries.share.any())
        refuse_excess(
            float(len(queries)) * len(self.X) * n_lines * (1 + self.rank**2 / 64), _WAY_OUT
        )
        with callers_blas_threads(self._table.size > _LARGE_TABLE):
            return sum_in_blocks(evaluate, len(self.X), queries, *extras)

    def _mean(
        self,
        slope: Array,
        _: Array,
        columns: Array,
        queries: Queries,
        left_out: Array | None = None,
    ) -> Array:
        result = (queries.at + queries.beyond) @ self._basis @ slope
        for portion, plane in self._planes(queries, left_out):
            sums = plane.kernel @ columns
            of_slopes = (plane.tilt * sums[:, 1:]).sum(axis=1)
            result += portion * (plane.intercept * sums[:, 0] + of_slopes)
        return result

    def _weights(self, queries: Queries) -> Array:
        weights = np.zeros((len(queries), len(self.X)))
        for portion, plane in self._planes(queries):
            weights += self._spread_over_rows(plane, portion[:, None])
        weights *= self.weight
        missed = (queries.at + queries.beyond) @ self._basis - weights @ self._Z
        weights += missed @ self._slope_weights
        return weights

    def _spread_over_rows(self, plane: _Plane, portion: Array | float = 1.0) -> Array:
        weights = (portion * np.column_stack([plane.intercept, plane.tilt])) @ self._with_one
        weights *= plane.kernel
        return weights

    def _active(self, queries: Queries) -> Array:
        bends = (queries.bandwidth < FLAT).any(axis=0)
        return np.flatnonzero(bends & (self._high > self._low))

    def _planes(
        self, queries: Queries, left_out: Array | None = None
    ) -> Iterator[tuple[Array, _Plane]]:
        """Yield each plane with its share: the skewed ones, then the central with what is left."""
        n_features = self.X.shape[1]
        active = self._active(queries)
        gaussian = isinstance(self._kernel, GaussianKernel)
        kernels = GaussianWindows if gaussian else ProductWindows
        window = kernels(
            self._kernel,
            self.X[:, active],
            queries.at[:, active],
            queries.bandwidth[:, active],
            left_out,
        )
        remainder = np.ones(len(queries))
        if queries.share.any():
            skew_weight = weight_from_share(queries.share, n_features)
            offset = paper.offset(skew_weight, self._shape.sd**2, n_features)
            for axis, feature in enumerate(active):
                for sign in (-1, 1):
                    tangent = queries.at[:, feature] + sign * offset * window.bandwidth[:, axis]
                    if self.clip:
                        tangent = np.clip(tangent, self._low[feature], self._high[feature])
                    plane = self._fit(queries, *window.skewed(axis, tangent), fade_slopes=False)
                    portion = plane.trust * paper.blend(skew_weight, n_features)[1]
                    remainder = remainder - portion
                    yield portion, plane
        yield remainder, self._fit(queries, *window.central(), fade_slopes=True)

    def _fit(self, queries: Queries, kernel: Array, peak: Array, fade_slopes: bool) -> _Plane:
        """Fit the planes. `peak` turns Σ W K into a number of rows at the kernel's peak."""
        sums = kernel @ self._table
        filled = sums[:, 0] > 0
        inverse = filled / np.where(filled, sums[:, 0], 1.0)
        rows = sums[:, 0] * peak
        sums *= inverse[:, None]
        means = sums[:, 1 : 1 + self.rank]
        covariance = np.empty((len(sums), self.rank, self.rank))
        upper, lower = self._pairs
        covariance[:, upper, lower] = covariance[:, lower, upper] = sums[:, 1 + self.rank :]
        diagonal = np.arange(self.rank)
        # The ridge is just above rounding, so that a feature that is constant in the window drops
        # out.
        covariance[:, diagonal, diagonal] *= 1 + 1e-14
        covariance[:, diagonal, diagonal] += 1e-30 * self._spread
        covariance -= means[:, :, None] * means[:, None, :]

        distance = queries.at @ self._basis - means
        direction = _solve(covariance, distance)
        trust = fade_by_leverage(1 + np.abs((direction * distance).sum(axis=1)), rows) * filled
        if queries.beyond.any():
            # Outside the range a slope is all there is, so an unsupported one is ridged away.
            width = np.minimum(
                (queries.bandwidth * self._shape.sd) ** 2 @ self._basis**2, self._spread
            )
            ridged = covariance.copy()
            ridged[:, diagonal, diagonal] += 1e-5 * width
            direction += _solve(ridged, queries.beyond @ self._basis)
        if fade_slopes:
            direction *= trust[:, None]
        elif self._shape.bounded:
            trust *= ramp(rows, 0.0, 1e-9)
        tilt = direction * inverse[:, None]
        intercept = inverse - (tilt * means).sum(axis=1)
        return _Plane(kernel, intercept, tilt, means, covariance, trust)


def refuse_large_table(n_rows: int, n_features: int) -> None:
    """Raise if the products of features for all rows would not fit in memory."""
    entries = n_rows * (n_features + 1) * (n_features + 2) / 2
    if entries > MOST_ENTRIES:
        raise ValueError(
            f"This is too large: {n_rows:,} rows of {n_features} features need "
            f"{8e-9 * entries:.1f} GB, and the limit is {8e-9 * MOST_ENTRIES:.1f} GB. {_WAY_OUT}"
        )


def _independent_directions(X: Array) -> Array:
    """Return a basis for the slopes: the features themselves, unless some are redundant."""
    varying = np.flatnonzero(np.ptp(X, axis=0) > 0)
    directions = np.empty((0, 0))
    if len(varying):
        centred = (X - X.mean(axis=0))[:, varying]
        _, values, directions = np.linalg.svd(centred, full_matrices=False)
        directions = directions[values > 1e-7 * values[0]]
    basis = np.zeros((X.shape[1], len(directions)))
    basis[varying] = np.eye(len(varying)) if len(directions) == len(varying) else directions.T
    return basis


def _solve(matrices: Array, vectors: Array) -> Array:
    try:
        return np.linalg.solve(matrices, vectors[:, :, None])[:, :, 0]
    except np.linalg.LinAlgError:
        return (np.linalg.pinv(matrices, hermitian=True) @ vectors[:, :, None])[:, :, 0]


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
