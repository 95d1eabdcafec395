"""Keeps a fit near the values that y took, unless a line that is pinned down leads away."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from .._trend import Trend


@dataclass(frozen=True)
class Fence:
    low: float
    high: float
    # In ranges of y: how far past its values the fit goes freely, and how much farther at most.
    free: float = 0.25
    room: float = 0.5
    # Both halve at this leverage, which marks a point that the rows say little about.
    leverage: float = 1.0

    def clip(self, values: Array) -> Array:
        margin = self.free * (self.high - self.low)
        return values.clip(self.low - margin, self.high + margin)

    def kept_share(self, trend: Trend, X: Array, mean: Array) -> Array:
        """Return the share that is left of a fit's distance from the trend's constant."""
        share, centre = np.ones(len(X)), trend.coefficients[0]
        low, high = min(self.low, centre), max(self.high, centre)
        if len(far := np.flatnonzero((mean < low) | (mean > high))):
            X, mean = X[far], mean[far]
            scale = (high - low + 1e-9) / (1 + (trend.leverage(X) / self.leverage) ** 2)
            margin, room = self.free * scale + trend.pinned(X), self.room * scale
            inside = mean.clip(low - margin, high + margin)
            lost = mean - inside - room * np.tanh((mean - inside) / room)
            share[far] -= lost / (mean - centre)
        return share
