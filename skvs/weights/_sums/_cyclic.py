"""Features on a circle: the rows are laid out again on either side, and smoothed as usual."""

from collections.abc import Callable
from dataclasses import replace
from itertools import product
from typing import Final

import numpy as np

from ..._paper._shares import offset_from_share
from ..._utils._arrays import DENSE_BLOCK, Array, in_blocks, membership
from ..._utils._kernel_shape import KernelShape
from ._interface import Evaluator, LocalSmoother, Queries, independent_form, variance_from_weights
from ._line import LineSmoother

# A window's standard deviation is at most this share of the period. It then takes in the circle.
WIDEST_CYCLIC: Final = 0.35
# Rows more than this many standard deviations from a window's centre weigh under 1e-12 of its peak.
_REACH = 7.5
# Up to here the variance along one feature is summed row by row.
_FOLDED_ROWS = 300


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
        self._X = X
        self._weight = weight
        self._period = period
        self._shape = shape
        self._make = make
        self._widest = np.where(period > 0, WIDEST_CYCLIC * period / shape.sd, np.inf)
        self._layouts: dict[tuple[float, ...], tuple[LocalSmoother, Array, Array]] = {}

    def mean(self, y: Array) -> Evaluator:
        made: dict[int, Evaluator] = {}

        def evaluate(queries: Queries) -> Array:
            queries, (smoother, source, _) = self._lay_out(queries)
            if id(smoother) not in made:
                made[id(smoother)] = smoother.mean(y[source])
            return made[id(smoother)](queries)

        return evaluate

    def leave_out(self, y: Array) -> Callable[[Array, Queries], Array]:
        def evaluate(rows: Array, queries: Queries) -> Array:
            queries, (smoother, source, original) = self._lay_out(queries)
            return smoother.leave_out(y[source])(original[rows], queries)

        return evaluate

    def weights(self, queries: Queries) -> Array:
        queries, (smoother, source, _) = self._lay_out(queries)
        fold = membership(source, np.ones(len(source)), len(self._X))

        def folded(rows: slice) -> Array:
            return (fold @ smoother.weights(queries[rows]).T).T

        return in_blocks(folded, len(queries), DENSE_BLOCK // len(source))

    def variance(self, mass: Array) -> Evaluator:
        if self._X.shape[1] > 1 or len(self._X) <= _FOLDED_ROWS:
            return variance_from_weights(self, len(mass), independent_form(self._weight, mass))
        covariance = self.covariance(mass)

        def evaluate(queries: Queries) -> Array:
            result = covariance(queries, queries)
            # A window that reaches round the circle meets a row on several turns.
            for turns in (1, 2):
                wraps = 2 * self._reach(queries, 4.5)[:, 0] > turns
                if len(wide := queries[wraps]):
                    ends = (replace(wide, at=wide.at + shift) for shift in (turns - 1, -1))
                    result[wraps] += 2 * covariance(*ends, 1)
            return result

        return evaluate

    def covariance(self, mass: Array) -> Callable[..., Array]:
        """Return the function that gives the covariance of close queries, within one turn."""
        made: dict[int, Callable[[Queries, Queries], Array]] = {}

        def evaluate(first: Queries, second: Queries, more_turns: int = 0) -> Array:
            capped, (smoother, source, _) = self._lay_out(first, more_turns)
            assert isinstance(smoother, LineSmoother)
            if id(smoother) not in made:
                made[id(smoother)] = smoother.covariance(mass[source])
            return made[id(smoother)](capped, capped if second is first else self._capped(second))

        return evaluate

    @property
    def has_exact_variance(self) -> bool:
        return bool(self._shape.smooth_width) or len(self._X) <= _FOLDED_ROWS

    def _capped(self, queries: Queries) -> Queries:
        return replace(queries, bandwidth=np.minimum(queries.bandwidth, self._widest))

    def _reach(self, queries: Queries, sds: float) -> Array:
        shape = self._shape
        offset = offset_from_share(queries.share, shape.sd**2, len(self._period))[:, None]
        reach = offset + min(shape.reach, sds * shape.sd)
        return np.minimum(queries.bandwidth, self._widest) * reach

    def _lay_out(
        self, queries: Queries, more_turns: int = 0
    ) -> tuple[Queries, tuple[LocalSmoother, Array, Array]]:
        """Return the queries, and a smoother with its rows' sources and their originals."""
        period, X = self._period, self._X
        reach = self._reach(queries, _REACH).max(axis=0, initial=0.0)
        reach = reach / np.where(period, period, np.inf)
        margin = (np.exp2(np.ceil(np.log2(reach.clip(0.25, 8)))) + more_turns) * (period > 0)
        if tuple(margin) not in self._layouts:
            turns = product(*(range(-int(np.ceil(m)), int(np.ceil(m)) + 1) for m in margin))
            copies = np.concatenate([X + period * turn for turn in turns])
            near = (np.abs(copies - period / 2) <= period * (margin + 0.5)) | (period == 0)
            kept = np.flatnonzero(near.all(axis=1))
            middle = len(copies) // len(X) // 2 * len(X)
            original = np.searchsorted(kept, middle + np.arange(len(X)))
            source = kept % len(X)
            smoother = self._make(copies[kept], self._weight[source])
            self._layouts.setdefault(tuple(margin), (smoother, source, original))
        return self._capped(queries), self._layouts[tuple(margin)]
