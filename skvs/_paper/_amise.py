"""The asymptotic mean integrated squared error, and the bandwidths that minimize it.

    AMISE = ∫ [B(x)² h(x)⁸ + γ(x) V(λ) / (n h(x))] f(x) dx

The local line, with λ = 0, has the bias κ₂ m″ h² / 2 instead.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ._combination import Array, bias_factor

# A curve without bias has an infinite optimal bandwidth, which is capped at this many ranges of x.
_WIDEST = 10.0


def best_bandwidth(squared_bias: Any, variance: Any, p: int, cap: float) -> Any:
    """Return the h, at most `cap`, that minimizes `squared_bias` h²ᵖ + `variance` / h."""
    least = variance / (2 * p * cap ** (2 * p + 1))
    return (variance / (2 * p * np.maximum(squared_bias, least))) ** (1 / (2 * p + 1))


@dataclass(frozen=True)
class Asymptotics:
    """The functions in the leading terms, at points `x` that have the probabilities `mass`."""

    kappa2: float
    kappa4: float
    n: float
    x: Array
    mass: Array
    gamma: Array
    # These are m″, m⁗ and (2f″m″ + 4f′m‴) / f.
    second: Array
    fourth: Array
    drift: Array

    def terms(self, lam: Any, V: Any) -> tuple[Array, Array, int]:
        """Return the factors of h²ᵖ and of 1 / h in the mean squared error at each x, and p."""
        variance = self.gamma * V / self.n
        if np.all(lam == 0):
            return (self.kappa2 * self.second / 2) ** 2, variance, 2
        return bias_factor(lam, self.kappa2, self.kappa4, self.fourth, self.drift) ** 2, variance, 4

    def best_scale(self, lam: Any, V: Any, shape: Any = 1.0) -> tuple[float, float]:
        """Return the h₀ of least AMISE for h(x) = h₀ `shape`(x), and that AMISE.

        The shape γ(x) gives (8) and (9). One bandwidth and a varying λ(x) give (10) and (11).
        """
        squared_bias, variance, p = self.terms(lam, V)
        bias_integral = self.mass @ (squared_bias * shape ** (2 * p))
        variance_integral = self.mass @ (variance / shape)
        h = best_bandwidth(bias_integral, variance_integral, p, _WIDEST)
        return float(h), float(bias_integral * h ** (2 * p) + variance_integral / h)

    def best_local(self, lam: Array, V: Array, cap: float) -> tuple[Array, Array, float]:
        """Return the h of least error at each x, the index of the best `lam` there, and the AMISE.

        These are methods (d) and (h) of Section 3. Where B(x) crosses zero, h stops at `cap`.
        """
        squared_bias, variance, p = self.terms(lam[:, None], V[:, None])
        h = best_bandwidth(squared_bias, variance, p, cap)
        error = squared_bias * h ** (2 * p) + variance / h
        best = error.argmin(axis=0), np.arange(len(self.x))
        return h[best], best[0], float(self.mass @ error[best])
