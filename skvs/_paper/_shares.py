"""λ as the library carries it, and a table of V(λ).

The *share* is the weight of all skewed lines together, 2dλ / (1 + 2dλ). It lies in [0, 1], so that
λ = ∞ is an ordinary point of a table or a search.
"""

from collections.abc import Callable
from typing import Any, Final

import numpy as np
from scipy import optimize

from ._combination import Array, bias_factor, blend, offset, variance_factor
from ._stabilization import stabilizing_weight

# λ is reported to users and must be finite. V is within 0.01% of its limit here.
SHARE_MAX: Final = 0.9999
_SHARES: Final = np.geomspace(0.005, SHARE_MAX, 60)


def share_from_weight(skew_weight: Any, n_features: int) -> Any:
    return 2 * n_features * blend(skew_weight, n_features)[1]


def weight_from_share(share: Any, n_features: int) -> Any:
    return share / (2 * n_features * np.maximum(1 - share, 1e-16))


def offset_from_share(share: Any, kappa2: float, n_features: int) -> Any:
    return offset(weight_from_share(share, n_features), kappa2, n_features)


def minimize_on_grid(function: Callable[[float], Any], grid: Array) -> float:
    """Find the best point of a sorted, positive grid, and refine it between its neighbours."""
    best = int(np.argmin([function(value) for value in grid]))
    low, high = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    result = optimize.minimize_scalar(
        lambda value: function(value * high),
        bounds=(min(low / high, 1.0), 1.0),
        method="bounded",
        options={"xatol": 1e-9},
    )
    return float(result.x * high)


class VarianceFactor:
    """V as a function of the share, for one kernel and number of features."""

    def __init__(
        self,
        K: Callable[[Array], Array],
        reach: float,
        kappa2: float,
        kappa4: float,
        R: float,
        d: int,
    ) -> None:
        self._kernel, self.n_features = (K, reach, kappa2, R), d

        def log_amise(share: float) -> float:
            bias = bias_factor(weight_from_share(share, d), kappa2, kappa4, 1.0, d=d)
            return 8 * np.log(self.exact(share)) + d * np.log(bias**2)

        self.share_min = minimize_on_grid(self.exact, _SHARES)
        # Where the density is locally flat, this share has the least AMISE whatever the curve.
        self.share_mise = minimize_on_grid(log_amise, _SHARES)
        # The table is dense near the minimum, where the inverse is steep.
        self._rising = self.share_min + (1 - self.share_min) * np.linspace(0, 1, 257) ** 2
        values = np.maximum.accumulate(self.exact(self._rising))
        self.lowest, self.highest = float(values[0]), float(values[-1])
        self.ratio, self._relative = self.highest / self.lowest, values / self.lowest

    def exact(self, share: Any) -> Any:
        """Return V by quadrature."""
        lam = weight_from_share(np.ravel(share), self.n_features)
        parts = np.array_split(lam, 1 + len(lam) // 512)
        values = [variance_factor(part, *self._kernel, self.n_features) for part in parts]
        return np.concatenate(values).reshape(np.shape(share))[()]

    def at(self, share: Any) -> Any:
        """Return V / min V on the rising branch, from the table."""
        return np.interp(share, self._rising, self._relative)

    def stabilizing_share(self, gamma: Any, target: Any) -> Any:
        """Return the share at which γ V / min V is the `target`, within the limits of λ."""
        d = self.n_features
        table = weight_from_share(self._rising, d), self._relative
        weight = stabilizing_weight(gamma, target, *table, d)
        return share_from_weight(weight, d).clip(max=SHARE_MAX)
