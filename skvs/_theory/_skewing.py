"""Formulas of the convex combination: its offset, bias and variance as functions of the weight.

Inside the library the weight λ is carried as the *share* of the skewed lines together,
2dλ / (1 + 2dλ) for d features. It lies in [0, 1], so λ = ∞ is an ordinary point.
"""

from collections.abc import Callable
from typing import Any, Final

import numpy as np
from scipy import optimize

from .._arrays import Array
from .._lazy import lazy

# λ is reported to users and must be finite. V is within 0.01% of its limit here.
SHARE_MAX: Final = 0.9999
_SHARES: Final = np.geomspace(0.005, SHARE_MAX, 60)


def share_from_weight(skew_weight: Any, n_features: int) -> Any:
    """Return the share of the skewed lines for a weight λ."""
    scaled = 2 * n_features * np.minimum(skew_weight, 1e100)
    return scaled / (1 + scaled)


def weight_from_share(share: Any, n_features: int) -> Any:
    """Return λ for a share of the skewed lines."""
    return share / (2 * n_features * np.maximum(1 - share, 1e-16))


def offset_from_share(share: Any, kappa2: float, n_features: int) -> Any:
    """Return l, the distance of the tangent points in bandwidths: l² = κ₂ (d + 1/(2λ))."""
    return np.sqrt(kappa2 * n_features / np.where(share > 1e-100, share, np.inf))


def bias_factor(
    share: Any, kappa2: float, kappa4: float, fourth: Any, drift: Any = 0.0, n_features: int = 1
) -> Any:
    """Return B of the bias B h⁴, given `fourth` = m⁗ and `drift` = (2f″m″ + 4f′m‴) / f."""
    skewing = kappa2**2 * (n_features / share - 1)
    return ((kappa2**2 - kappa4) * (drift + fourth) - skewing * fourth) / 8


def target_range(lowest: float, highest: float, median: float, ratio: float) -> tuple[float, float]:
    """Return the sensible common variances, when λ can raise each point's by up to `ratio`.

    All points can reach the targets from `lowest` to `highest`. If that range is empty, the
    sensible targets are those that waste none of λ's range and that the `median` point can reach.
    """
    if lowest > highest:
        lowest, highest = np.clip([highest, lowest], median, median * ratio)
    return float(lowest), float(highest)


def minimize_on_grid(function: Callable[[Array], Array], grid: Array) -> float:
    """Find the best point of a sorted, positive grid, and refine it between its neighbours."""
    best = int(np.argmin(function(grid)))
    low, high = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    result = optimize.minimize_scalar(
        lambda value: function(np.array([value * high]))[0],
        bounds=(min(low / high, 1.0), 1.0),
        method="bounded",
        options={"xatol": 1e-9},
    )
    return float(result.x * high)


class VarianceFactor:
    """V as a function of the share, for one kernel and number of features."""

    def __init__(
        self,
        density: Callable[[Array], Array],
        reach: float,
        kappa2: float,
        kappa4: float,
        roughness: float,
        n_features: int,
    ) -> None:
        self._density, self._reach, self.n_features = density, reach, n_features
        self._kappa2, self._kappa4, self._roughness = kappa2, kappa4, roughness
        self._unit = roughness**n_features
        self.share_min = minimize_on_grid(self._relative, _SHARES)
        # Dense near the minimum, where the inverse is steep.
        self._rising = self.share_min + (1 - self.share_min) * np.linspace(0, 1, 257) ** 2
        self._values = np.maximum.accumulate(self._relative(self._rising))
        self.ratio = float(self._values[-1] / self._values[0])
        self.lowest = float(self._values[0] * self._unit)
        self.highest = float(self._values[-1] * self._unit)

    def exact(self, share: Array) -> Array:
        """Return V by quadrature."""
        parts = np.array_split(share, 1 + len(share) // 512)
        return self._unit * np.concatenate([self._relative(part) for part in parts])

    def at(self, share: Any) -> Any:
        """Return V / min V on the rising branch, from a table."""
        return np.interp(share, self._rising, self._values / self._values[0])

    def invert(self, rise: Any) -> Any:
        """Return the share on the rising branch at which V / min V is `rise`, within limits."""
        return np.minimum(np.interp(rise, self._values / self._values[0], self._rising), SHARE_MAX)

    @lazy
    def share_mise(self) -> float:
        """The share of least AMISE where the density is locally flat, whatever the curve."""
        d = self.n_features

        def log_amise(share: Array) -> Array:
            bias = bias_factor(share, self._kappa2, self._kappa4, 1.0, n_features=d)
            return 8 * np.log(self._relative(share)) + d * np.log(bias**2)

        return minimize_on_grid(log_amise, _SHARES)

    def _relative(self, share: Array) -> Array:
        """Return V / V(0), from the equivalent kernel's integrals along one axis."""
        d = self.n_features
        offset = offset_from_share(share, self._kappa2, d)[:, None]
        t, weights = self._quadrature(offset)
        pair = sum(
            self._density(t - shift) * (1 - shift * (t - shift) / self._kappa2)
            for shift in (offset, -offset)
        )
        cross = (weights * pair * self._density(t)).sum(axis=1) / self._roughness
        square = (weights * pair * pair).sum(axis=1) / self._roughness
        each = share / (2 * d)
        return (1 - share + d * each * cross) ** 2 + d * each**2 * (square - cross**2)

    def _quadrature(self, offset: Array) -> tuple[Array, Array]:
        """Return a rule for even integrands that is split at every kink of the shifted kernels."""
        core = min(4 * self._kappa2**0.5, self._reach / 2)
        kinks = np.array([-self._reach, -core, 0, core, self._reach])
        edges = np.sort(np.abs(np.hstack([kinks[2:] + 0 * offset, kinks + offset])), axis=1)
        widths = np.diff(edges, axis=1)[:, :, None]
        t = edges[:, :-1, None] + widths * _NODES
        size = len(offset), widths.shape[1] * len(_NODES)
        return t.reshape(size), (2 * widths * _WEIGHTS).reshape(size)


def _gauss_legendre(size: int) -> tuple[Array, Array]:
    nodes, weights = np.polynomial.legendre.leggauss(size)
    return (nodes + 1) / 2, weights / 2


_NODES, _WEIGHTS = _gauss_legendre(40)
