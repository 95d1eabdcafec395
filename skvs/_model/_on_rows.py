"""The fit and the slope of the routes that apply a smoother of `weights` to all rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from scipy import sparse

from .._utils._arrays import DENSE_BLOCK, Array, in_blocks
from .._utils._lazy import lazy
from ..weights._sums import (
    ContrastSmoother,
    Evaluator,
    Smoother,
    Stencil,
    Summand,
    make_smoother,
    variance_from_weights,
)
from ._contrasts import Slope
from ._fit import Contrast, Fit
from ._intervals import Bias, simulate_independent_errors


@dataclass(frozen=True, eq=False, kw_only=True)
class SmootherFit(Fit):
    @lazy
    def smoother(self) -> Smoother:
        sample = self.sample
        return make_smoother(sample.X, sample.weight, self.kernel, self.clip, sample.period)

    def variance_function(self) -> Evaluator:
        return self.noise_model.variance(self.smoother, self.sample, self.noise)

    def variance_mass(self) -> Array:
        return self.noise_model.variance_mass(self.sample, self.noise)

    def mean(self, X: Array) -> Array:
        return self.smoother.mean(self.sample.y)(self.queries(X))

    def variance(self, X: Array) -> Array:
        return self.variance_function()(self.queries(X))

    def weights(self, X: Array) -> Array:
        return self.smoother.weights(self.queries(X))

    def slope(self, feature: int, order: int) -> Contrast:
        return SmootherSlope(self, Stencil.along(self.sample, feature, order))

    def contrast_variance(self, terms: list[Summand]) -> Array:
        form = self.noise_model.quadratic_form(self.sample, self.noise)

        def evaluate(rows: slice) -> Array:
            return form(np.sum([c[rows, None] * self.weights(X[rows]) for X, c in terms], axis=0))

        size = max(len(self.sample.y), len(self.sample.order))
        return in_blocks(evaluate, len(terms[0].points), DENSE_BLOCK // size)

    def independent_errors(
        self, confidence: float, weights_at: Callable[[Array], Array] | None = None
    ) -> float:
        sd = np.sqrt(self.variance_mass()) / self.sample.weight
        weights = weights_at or self.weights
        return simulate_independent_errors(weights, self.sample, sd, self.calibration, confidence)

    def _estimate_bias(self) -> Bias:
        bias = self.no_bias()
        std = np.sqrt(self.variance_function()(self.queries(bias.points)))
        moved = self._bias_by_widening(bias.points) / std
        return replace(bias, mean=moved).at_least(self._best_squared_bias)

    def _with_bias(
        self, covariance: Array, weights: Array, X: Array, mix: sparse.csr_array
    ) -> Array:
        unsure = np.average(self.bias.variance, weights=self.bias.mass)
        bias = mix @ self._bias_by_widening(X)
        return (1 + unsure) * covariance + np.outer(bias, bias)

    def _bias_by_widening(self, X: Array) -> Array:
        """Estimate the bias from how the fit moves when its windows widen."""
        queries, mean, tuned = self.queries(X), self.smoother.mean(self.sample.y), self.calibration
        moved = mean(replace(queries, bandwidth=tuned.widening * queries.bandwidth)) - mean(queries)
        order = tuned.plain_order if self.plan.path.share == 0 else tuned.skewed_order
        return moved / (tuned.widening**order - 1)


S = TypeVar("S", bound=SmootherFit, covariant=True)


class SmootherSlope(Slope[S]):
    def mean(self, X: Array) -> Array:
        return self._smoother().mean(self.fit.sample.y)(self._queries(X))

    def variance(self, X: Array) -> Array:
        model, sample, noise = self.fit.noise_model, self.fit.sample, self.fit.noise
        if model.offsets:
            form = model.quadratic_form(sample, noise)
            variance = variance_from_weights(self._smoother(), len(sample.order), form)
            return variance(self._queries(X))
        return model.variance(self._smoother(), sample, noise)(self._queries(X))

    def _smoother(self) -> Smoother:
        return ContrastSmoother(self.fit.smoother, self.fit.sample.weight, self.stencil, self._step)

    def _independent_errors(self, confidence: float) -> float:
        return self.fit.independent_errors(
            confidence, lambda X: self._smoother().weights(self._queries(X))
        )
