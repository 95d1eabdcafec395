"""Derivatives on a table: differences of the fit, with the planes at a wider window."""

import numpy as np

from .._arrays import Array
from .._model._slopes import Slope
from ..kernels import shape_of
from ..weights import Queries
from ._fit import NeighborFit, in_blocks
from ._variance import Contrast, scaled

# Tuned on the derivative benchmark: the position on the path, for each order.
_WIDENING = {1: 0.7, 2: 1.4}
# And the step, in widths of what the fit resolves and at most. The planes are rough at short range.
_STEP, _LONGEST_STEP = {1: 1.3, 2: 1.8}, {1: 0.15, 2: 0.2}


class NeighborSlope(Slope):
    _fit: NeighborFit

    def mean(self, X: Array) -> Array:
        return in_blocks(lambda part: self._contrast(part)[0], X)

    def variance(self, X: Array) -> Array:
        return in_blocks(lambda part: self._fit.variance_of(self._contrast(part)[1]), X)

    def mean_and_variance(self, X: Array) -> tuple[Array, Array]:
        return self.mean(X), self.variance(X)

    def independent_errors(self, level: float) -> float:
        return self._fit.independent_errors(level)

    def _step(self, queries: Queries) -> Array:
        stencil, gate = self.stencil, self._fit.stages.window.gate
        width = self.problem.reported_bandwidth(queries.at, queries.bandwidth)[:, stencil.feature]
        step = _STEP[stencil.order] * shape_of(self.kernel).sd * width
        return gate * step.clip(max=_LONGEST_STEP[stencil.order]) + (1 - gate) * super()._step(
            queries
        )

    def _bias(self) -> tuple[Array, Array, Array, Array]:
        """The planes' bias is judged by widening them."""
        points, mass, _, doubt = super()._bias()
        value, contrast = self._contrast(points)
        moved = self._contrast(points, _WIDENING[1])[0] - value
        growth = self._fit.stages.window.bias_growth(_WIDENING[1])
        return points, mass, moved / growth / np.sqrt(self._fit.variance_of(contrast)), doubt

    def _contrast(self, X: Array, wider: float = 0.0) -> tuple[Array, Contrast]:
        queries, stencil = self.queries(X), self.stencil
        terms = [
            (at + queries.beyond, c) for at, c in stencil.terms(queries.at, self._step(queries))
        ]
        means, locals_ = [], []
        for at, c in terms:
            if stencil.cyclic:
                at[:, stencil.feature] %= 1
            mean, contrast, _ = self._fit.contrast(at, _WIDENING[stencil.order] + wider)
            means.append(c * mean)
            locals_.append(scaled(c, contrast.local))
        return np.sum(means, axis=0), Contrast(terms, sum(locals_[1:], locals_[0]))
