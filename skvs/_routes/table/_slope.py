"""The derivatives of a table's fit."""

from dataclasses import dataclass, replace

import numpy as np

from ..._data._sample import SUPPORTED
from ..._model._contrasts import Slope
from ..._model._intervals import Bias
from ..._statistics.trend import Season, Trend
from ..._utils._arrays import Array
from ...weights._sums import Queries, Summand
from ._surface import in_threads
from ._uncertainty import Sum, UncertainSurface


class TableSlope(Slope[UncertainSurface]):
    """Differences of the fit, with the planes at a wider window."""

    bends_outside = True

    def mean(self, X: Array) -> Array:
        return in_threads(lambda part: self._sum(part).mean, X)

    def variance(self, X: Array) -> Array:
        return in_threads(self._variance, X)

    def _variance(self, X: Array) -> Array:
        return self._sum(X).variance + self._carried_over(X)

    def _carried_over(self, X: Array) -> Array:
        """Return the variance of a slope past the data, where it carries the error of the mean."""
        distance = np.abs(self._queries(X).beyond[:, self.stencil.feature])
        order = self.stencil.order
        variance, outside = np.zeros(len(X)), np.flatnonzero(distance)
        if len(outside):
            factor = order * distance[outside] / (distance[outside] + SUPPORTED) ** (order + 1)
            variance[outside] = self.fit.variance(X[outside]) * factor**2
        return variance

    def _step(self, queries: Queries) -> Array:
        tuning = self.fit.tuning
        shrinkage = self.fit.stages.window.shrinkage
        order = self.stencil.order - 1
        step = tuning.slope_step[order] * self._width(queries)
        step = np.minimum(step, tuning.longest_step[order])
        return shrinkage * step + (1 - shrinkage) * super()._step(queries)

    def _estimate_bias(self) -> Bias:
        bias, widening = self.fit.no_bias(), self.fit.tuning.widening
        usual = self._sum(bias.points)
        moved = self._sum(bias.points, widening).mean - usual.mean
        moved /= self.fit.stages.window.bias_growth(widening)
        return replace(bias, mean=moved / np.sqrt(usual.sampling_variance))

    def _sum(self, X: Array, wider: float = 0.0) -> Sum:
        queries, stencil = self._queries(X), self.stencil
        inside = stencil.terms(queries.at, self._step(queries))
        terms = [Summand(at + queries.beyond, c) for at, c in inside]
        for at, _ in terms if stencil.cyclic else ():
            at[:, stencil.feature] %= 1
        return self.fit.sum_of(terms, self.fit.tuning.slope_position[stencil.order - 1] + wider)


@dataclass(frozen=True, eq=False)
class SeasonalSlope(TableSlope):
    """The slope of a fit without seasons, plus theirs. They turn far within the usual step."""

    trend: Trend

    def mean(self, X: Array) -> Array:
        return super().mean(X) + self._of_seasons(X) @ self.trend.coefficients

    def variance(self, X: Array) -> Array:
        columns = self._of_seasons(X)
        own = np.einsum("ij,ij->i", columns @ self.trend.inverse, columns)
        return super().variance(X) + self.trend.noise * own

    def _of_seasons(self, X: Array) -> Array:
        """Return the derivatives of the trend's seasonal columns, and zeros for the others."""
        basis, along = self.trend.basis, replace(self.stencil, low=-np.inf, high=np.inf)
        seasons = (term.cycles for term in basis.terms if isinstance(term, Season))
        fastest = max(cycles.frequency.max() for cycles in seasons)
        terms = along.terms(X, np.full(len(X), 0.01 / fastest))
        columns = np.sum([c[:, None] * basis(at) for at, c in terms], axis=0)
        return columns * basis.columns_of(lambda term: isinstance(term, Season))
