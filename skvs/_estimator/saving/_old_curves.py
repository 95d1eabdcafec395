"""The band of a curve that was saved in formats 1 to 5: one multiple of the standard error."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import interpolate, special

from ..._data._repeats import LEAST_TIES
from ..._routes.curve import Band, CurveFit, pilot_bias
from ..._utils._arrays import Array, mesh_over
from ...weights._sums import make_smoother


@dataclass(frozen=True)
class CommonBand(Band):
    def multiples(
        self, fit: Any, covariance: Any, X: Array, variance: Array, confidence: float, kind: str
    ) -> Array:
        multiple = fit.pointwise_multiple(confidence)
        if kind != "pointwise":
            tube = self.tube_multiple(fit, covariance, np.ones(len(fit.bias.mass)), confidence)
            at_worst = self._largest_bias_on_steps(fit) + float(special.ndtri(confidence))
            multiple = max(tube, multiple, at_worst)
        return np.full(len(X), multiple)

    def _largest_bias_on_steps(self, fit: CurveFit) -> float:
        """Return a bound on the bias, in standard errors, at and between tied values of x.

        There the bias can peak within a fraction of the window, which the tube formula overlooks.
        """
        pilot, sample = fit.pilot.value, fit.sample
        if not pilot.resolved or len(pilot.bins) < 4 or np.median(sample.count) < LEAST_TIES:
            return 0.0
        x = mesh_over((bins := pilot.bins).x, self.mesh_size)
        on_bins = make_smoother(bins.x[:, None], bins.weight, fit.kernel, fit.clip, pilot.period)
        weights = on_bins.weights(fit.queries(x[:, None]))
        curve = interpolate.CubicSpline(bins.x, np.eye(len(bins)))(x)
        bias, bias_variance, variance = pilot_bias(pilot, weights, weights - curve)
        return float(np.max((np.abs(bias) + np.sqrt(bias_variance)) / np.sqrt(variance)))
