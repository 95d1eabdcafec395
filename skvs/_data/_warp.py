"""The coordinate in which a curve is smoothed, where its rows crowd at one place."""

from dataclasses import dataclass, replace

import numpy as np

from .._utils._arrays import Array


@dataclass(frozen=True)
class Warp:
    """The map arcsinh((x − `centre`) / `width`), scaled to take [`low`, `high`] onto itself.

    It is straight within a width of the centre, and a logarithm far from it. Past the data it goes
    on as a line, so that a fit which is extrapolated as a line is one in x too.
    """

    centre: float
    width: float
    low: float
    high: float

    def __call__(self, x: Array) -> Array:
        inside = x.clip(self.low, self.high)
        rise = self._scale * (self._arcsinh(inside) - self._arcsinh(self.low))
        return self.low + rise + (x - inside) * self.slope(inside)

    def widened(self, factor: float) -> "Warp":
        """Return the warp that is straight over a longer stretch, by this factor."""
        inside = min(max(self.centre, self.low), self.high)
        centre = inside + factor * (self.centre - inside)
        return replace(self, centre=centre, width=factor * self.width)

    def inverse(self, u: Array) -> Array:
        inside = u.clip(self.low, self.high)
        x = np.sinh((inside - self.low) / self._scale + self._arcsinh(self.low))
        x = self.centre + self.width * x
        return x + (u - inside) / self.slope(x)

    def slope(self, x: Array) -> Array:
        """Return du/dx."""
        return self._scale / np.hypot(x.clip(self.low, self.high) - self.centre, self.width)

    def bend(self, x: Array) -> Array:
        """Return d²u/dx², within the data."""
        return -((self.slope(x) / self._scale) ** 2) * self.slope(x) * (x - self.centre)

    @property
    def _scale(self) -> float:
        return float((self.high - self.low) / (self._arcsinh(self.high) - self._arcsinh(self.low)))

    def _arcsinh(self, x: Array | float) -> Array:
        return np.arcsinh((x - self.centre) / self.width)
