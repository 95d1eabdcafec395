"""Features on a circle: the rows are laid out again on either side, and smoothed as usual."""

from collections.abc import Callable
from dataclasses import replace
from itertools import product

import numpy as np

from .._arrays import Array
from .._theory._kernel_shape import KernelShape
from .._theory._skewing import offset_from_share
from ._interface import Evaluator, LocalSmoother, Queries, variance_from_weights

# The widest window, as a standard deviation in periods. It takes in the whole circle.
WIDEST_CYCLIC = 0.35
# In standard deviations. Rows farther from a window's centre weigh under 1e-12 of its peak.
_REACH = 7.5


class CyclicSmoother:
    """The smoother on rows in [0, period) for each feature that has one."""

    def __init__(
        self,
        X: Array,
        weight: Array,
        period: Array,
        shape: KernelShape,
        make: Callable[[Array, Array], LocalSmoother],
    ) -> None:
        self._X, self._weight, self._period, self._shape, self._make = (
            X,
            weight,
            period,
            shape,
            make,
        )
        self._widest = np.where(period > 0, WIDEST_CYCLIC * period / shape.sd, np.inf)
        self._layouts: dict[tuple[float, ...], tuple[LocalSmoother, Array, Array]] = {}

    def mean(self, y: Array) -> Evaluator:
        def evaluate(queries: Queries) -> Array:
            queries, (smoother, source, _) = self._lay_out(queries)
            return smoother.mean(y[source])(queries)

        return evaluate

    def leave_out(self, y: Array) -> Callable[[Array, Queries], Array]:
        def evaluate(rows: Array, queries: Queries) -> Array:
            queries, (smoother, source, original) = self._lay_out(queries)
            return smoother.leave_out(y[source])(original[rows], queries)

        return evaluate

    def weights(self, queries: Queries) -> Array:
        queries, (smoother, source, _) = self._lay_out(queries)
        folded = [np.bincount(source, row, len(self._X)) for row in smoother.weights(queries)]
        return np.reshape(folded, (len(queries), len(self._X)))

    def variance(self, mass: Array) -> Evaluator:
        row_variance = mass / self._weight**2
        folded = variance_from_weights(self, len(mass), lambda w: np.square(w) @ row_variance)

        def evaluate(queries: Queries) -> Array:
            # Only a window that reaches round the circle meets a row twice.
            wraps = (2 * self._reach(queries, 4.5) > self._period)[:, self._period > 0].any(axis=1)
            result = np.empty(len(queries))
            if wraps.any():
                result[wraps] = folded(queries[wraps])
            if not wraps.all():
                rest, (smoother, source, _) = self._lay_out(queries[~wraps])
                result[~wraps] = smoother.variance(mass[source])(rest)
            return result

        return evaluate

    def _reach(self, queries: Queries, sds: float) -> Array:
        shape = self._shape
        offset = offset_from_share(queries.share, shape.sd**2, len(self._period))[:, None]
        return np.minimum(queries.bandwidth, self._widest) * (
            offset + min(shape.reach, sds * shape.sd)
        )

    def _lay_out(self, queries: Queries) -> tuple[Queries, tuple[LocalSmoother, Array, Array]]:
        """Return the queries, and a smoother with its rows' sources and their originals."""
        period, X = self._period, self._X
        reach = self._reach(queries, _REACH).max(axis=0, initial=0.0) / np.where(
            period, period, np.inf
        )
        margin = np.exp2(np.ceil(np.log2(reach.clip(0.25, 8)))) * (period > 0)
        if tuple(margin) not in self._layouts:
            turns = product(*(range(-int(np.ceil(m)), int(np.ceil(m)) + 1) for m in margin))
            copies = np.concatenate([X + period * turn for turn in turns])
            near = (np.abs(copies - period / 2) <= period * (margin + 0.5)) | (period == 0)
            kept = np.flatnonzero(near.all(axis=1))
            original = np.searchsorted(
                kept, len(copies) // len(X) // 2 * len(X) + np.arange(len(X))
            )
            source = kept % len(X)
            smoother = self._make(copies[kept], self._weight[source])
            self._layouts[tuple(margin)] = smoother, source, original
        capped = replace(queries, bandwidth=np.minimum(queries.bandwidth, self._widest))
        return capped, self._layouts[tuple(margin)]
