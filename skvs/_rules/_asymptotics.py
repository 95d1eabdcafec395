"""The papers' formulas for one feature: AMISE, and the bandwidths and weights that minimize it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import Array, weighted_quantile
from .._theory._skewing import SHARE_MAX, VarianceFactor, bias_factor, minimize_on_grid
from ..kernels import Kernel, variance_factor

# A curve without bias has an infinite optimal bandwidth, which is capped at this many ranges of x.
_WIDEST = 10.0
# Where B(x) crosses zero the MSE-minimizing bandwidth is infinite. It stops at this many times
# the best fixed bandwidth.
_LOCAL_CAP = 2.0
# In choosing a target, a window counts as at most this many times the median's. Targets are
# averaged with weights of their loss to minus this power.
_MOST_VOLUME, _SHARPNESS = 3.0, 200
_SHARES = np.geomspace(0.01, SHARE_MAX, 40)


@dataclass(frozen=True)
class Expansion:
    """The functions in the leading terms of bias and variance, at points `x` of probability `mass`.

    `drift` is (2f″m″ + 4f′m‴) / f.
    """

    kernel: Kernel
    n_rows: float
    x: Array
    mass: Array
    gamma: Array
    second: Array
    fourth: Array
    drift: Array

    def best_scale(self, share: Any, shape: Any = 1.0) -> tuple[float, float]:
        """Return the h₀ of least AMISE for h(x) = h₀ · shape(x), and that AMISE."""
        order, squared_bias, variance = self._terms(share)
        bias_integral = self.mass @ (squared_bias * shape ** (2 * order))
        variance_integral = self.mass @ (variance / shape)
        scale = _balance(bias_integral, variance_integral, order, _WIDEST)
        return float(scale), float(bias_integral * scale ** (2 * order) + variance_integral / scale)

    def best_share(self, shape: Any = 1.0) -> float:
        """Return the constant share of least AMISE."""
        return minimize_scalar_function(lambda share: self.best_scale(share, shape)[1], _SHARES)

    def best_local(self, share: float | None) -> tuple[Array, Array, float]:
        """Return the h(x) of least MSE, the share (chosen at each x if None) and the AMISE."""
        cap = _LOCAL_CAP * self.best_scale(self.best_share() if share is None else share)[0]
        lowest = variance_factor(self.kernel, 1).share_min
        shares = np.geomspace(lowest, SHARE_MAX, 200) if share is None else np.array([share])
        order, squared_bias, variance = self._terms(shares[:, None] if share is None else share)
        bandwidth = np.atleast_2d(_balance(squared_bias, variance, order, cap))
        error = squared_bias * bandwidth ** (2 * order) + variance / bandwidth
        best = error.argmin(axis=0), np.arange(len(self.x))
        return bandwidth[best], shares[best[0]], float(self.mass @ error[best])

    def _terms(self, share: Any) -> tuple[int, Array, Array]:
        """Return p, and the factors of h²ᵖ and of 1/h in the mean squared error."""
        kernel, factor = self.kernel, variance_factor(self.kernel, 1)
        if np.all(share == 0):
            bias = kernel.kappa2 * self.second / 2
            return 2, bias**2, self.gamma * kernel.roughness / self.n_rows
        bias = bias_factor(share, kernel.kappa2, kernel.kappa4, self.fourth, self.drift)
        v = factor.lowest * factor.at(share) if np.ndim(share) else factor.exact(np.array([share]))
        return 4, bias**2, self.gamma * v / self.n_rows


def _balance(squared_bias: Any, variance: Any, order: int, cap: float) -> Any:
    least = variance / (2 * order * cap ** (2 * order + 1))
    return (variance / (2 * order * np.maximum(squared_bias, least))) ** (1 / (2 * order + 1))


def minimize_scalar_function(function: Callable[[float], float], grid: Array) -> float:
    """Minimize a function that takes one number at a time."""
    return minimize_on_grid(lambda values: np.array([function(v) for v in values]), grid)


def target_for_flat_bias(
    lowest: Array, mass: Array, limits: tuple[float, float], kernel: Kernel, factor: VarianceFactor
) -> float:
    """Return the target of least AMISE, when nothing is known of where the curve bends most.

    `lowest` is each point's variance at V's minimum and the common bandwidth.
    """
    targets = np.geomspace(*limits, 33)[:, None]
    share = factor.invert(targets / lowest)
    d = factor.n_features
    bias = bias_factor(share, kernel.kappa2, kernel.kappa4, 1.0, n_features=d)
    # At a given variance, the volume of the window goes as γ V.
    volume = np.minimum(lowest / weighted_quantile(lowest, mass, 0.5), _MOST_VOLUME) * factor.at(
        share
    )
    loss = np.log((bias**2 * volume ** (8 / d)) @ mass)
    weights = np.exp(-_SHARPNESS * (loss - loss.min()))
    return float(weights @ targets[:, 0] / weights.sum())
