"""A fit on a table, and what it claims: its tests, averages and slopes."""

from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any, Final

import numpy as np
from scipy import sparse

from ..._model._averages import Averages
from ..._model._findings import Finding
from ..._model._fit import Contrast
from ..._statistics.trend import Season
from ..._utils._arrays import Array, blocks, membership
from ..._utils._lazy import lazy
from ..._utils._threads import map_on_threads
from ...weights._sums import Stencil
from ._reference import Reference
from ._significance import examine_columns, one_hot_groups, plane_scores
from ._slope import SeasonalSlope, TableSlope
from ._stages import used_features
from ._surface import QUERY_BLOCK
from ._uncertainty import UncertainSurface
from ._unseen import Unseen
from ._variance import Variance

# An effect first asks the fit at so many points.
_MOST_POINTS: Final = 3000


@dataclass(frozen=True, eq=False, kw_only=True)
class TableFit(UncertainSurface):
    @property
    def may_remember(self) -> bool:
        return self.stages.has_planes or bool(self.stages.trend.has_bumps.any())

    @property
    def unstabilized(self) -> "TableFit":
        return replace(self, blend=None, target=None) if self.blend else self

    @property
    def reached_share(self) -> float | None:
        return self.blend.reached if self.blend else None

    @property
    def has_lines(self) -> bool:
        return self.stages.has_planes or self.blend is not None

    @lazy
    def without_planes(self) -> "TableFit":
        stages = replace(self.stages, window=replace(self.stages.window, shrinkage=0.0))
        return replace(self, stages=stages) if self.stages.has_planes else self

    def without_seasons(self) -> "TableFit":
        if not self.sample.seasons:
            return self
        stages = replace(self.stages, trend=self.stages.trend.without(Season))
        return replace(self, sample=replace(self.sample, seasons=[]), stages=stages)

    @property
    def most_points(self) -> float:
        return _MOST_POINTS

    def averages(self, X: Array, mix: sparse.csr_array) -> Averages:
        trend, reference, shares = self.stages.trend, self._reference, mix.tocsc()
        size = len(trend.levels.inverse) if trend.levels else 0

        def add_up(rows: slice) -> list[Any]:
            at, own, leverage = X[rows], shares[:, rows].toarray(), trend.leverage(X[rows])
            found = self.evaluate(at, leverage=leverage)
            levels = membership(trend.level_index(at), np.ones(len(at)), size) if size else None
            # Treat the extrapolation error as perfectly correlated across points.
            unknown = own @ np.sqrt(self.unknown(at, found, leverage))
            at_levels = 0.0 if levels is None else own @ levels.T
            means[rows] = found.mean
            columns = own @ reference.plain.columns(at)
            return [columns, at_levels, own @ found.combination.local, unknown]

        means = np.empty(len(X))
        parts = map_on_threads(add_up, blocks(len(X), QUERY_BLOCK))
        columns, levels, local, unknown = reduce(lambda a, b: list(map(add, a, b)), parts)
        asked = reference.features_in(columns, levels)
        local = sparse.csr_array(local)
        shift, error = self._of_reference.error_of_sums(columns, levels, local, reference, asked)
        found = Averages(mix @ means, error, self.usual_freedom, means, shift).biased_by(unknown)
        # An effect of one feature gets no allowance for missed interactions, so that it agrees with
        # its test.
        return found.biased_by(mix @ self._unseen(X)) if asked.sum() > 1 else found

    def findings(self) -> list[Finding] | None:
        return None if self.stages.products is None else self._findings

    @lazy
    def _findings(self) -> list[Finding]:
        stages, reference, dependence = self.stages, self._reference, self.noise_model.dependence
        explaining, size = reference.explaining, self.tuning.n_shuffled
        of_planes = plane_scores(stages, self.sample, dependence, explaining, size)
        known = self._of_reference, of_planes, self.usual_freedom, one_hot_groups(self.sample)
        return examine_columns(stages, reference, *known)

    @lazy
    def _unseen(self) -> Unseen:
        return Unseen.of(self.stages, self.sample)

    @lazy
    def _reference(self) -> Reference:
        return Reference.of(self.stages, self.sample, self.noise_model.dependence)

    @lazy
    def _of_reference(self) -> Variance:
        return self.variance_of.of_reference(self._reference)

    def slope(self, feature: int, order: int) -> Contrast:
        stencil = Stencil.along(self.sample, feature, order)
        if any(cycles.feature == feature for cycles in self.sample.seasons):
            return SeasonalSlope(self.without_seasons(), stencil, self.stages.trend)
        return TableSlope(self, stencil)

    def effects(self) -> list[str]:
        return self.stages.trend.effects(self._used_by_planes)

    @lazy
    def _used_by_planes(self) -> Array:
        return used_features(self.stages, self.tuning.n_shuffled, self.tuning.least_rise)
