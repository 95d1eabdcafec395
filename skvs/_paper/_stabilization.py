"""Nishida's two ways to make the variance γ(x) V(λ) / (n h) the same at every x."""

from typing import Any

import numpy as np

from ._combination import Array, blend


def stabilizing_bandwidth(h0: Any, gamma: Any, d: int = 1) -> Any:
    """Return h(x) = h₀ γ(x) of (8). With d features, the window's volume hᵈ goes as γ."""
    return h0 * gamma ** (1 / d)


def stabilizing_weight(gamma: Any, zeta: float, lam: Array, V: Array, d: int = 1) -> Any:
    """Return the λ(x) for which γ(x) V(λ) = ζ (Proposition 1), or the nearest that there is.

    V is tabulated at `lam`, from its minimum upward. Of two solutions that gives the larger one,
    which keeps λ(x) continuous.
    """
    # V is nearly straight in the lines' weights, which stay finite as λ grows.
    central, skewed = (np.interp(zeta / gamma, V, weights) for weights in blend(lam, d))
    return skewed / central


def is_feasible(gamma_ratio: float, V_ratio: float) -> bool:
    """Return whether λ alone can do it (12): max γ / min γ ≤ max V / min V."""
    return gamma_ratio <= V_ratio


def zeta_range(gamma: Array, V_min: float, V_max: float) -> tuple[float, float]:
    """Return the least and the greatest ζ that every x can reach. Unless feasible, they cross.

    The least has the least variance (13). That of least AMISE is sought between them (14).
    """
    return float(V_min * gamma.max()), float(V_max * gamma.min())
