"""A family's likelihood, as a quadratic about some values of the link."""

from dataclasses import dataclass, replace

import numpy as np

from ..._utils._arrays import Array
from ..families import Family
from ._trend import Trend

# The quadratic approximation to the likelihood is trusted within this distance, on the scale of the
# link.
LONGEST_STEP = 2.0
# The deviance of an amount grows as fast as y / μ, so one held-out row could decide a blend. Past
# so many standard deviations, it grows only as the logarithm.
_WILD = 6.0


@dataclass(frozen=True)
class Expansion:
    """Says that a sample's y is the working response about `linear`, less any `offset`."""

    family: Family
    # Each distinct row has one value of these two.
    linear: Array
    offset: Array
    # The likelihood is never expanded outside these values of the link.
    limits: Array
    # This is the variance of a working response of weight 1.
    noise: float
    # This is the trend of greatest penalized likelihood, whose terms a table takes over.
    trend: Trend | None = None

    def take(self, rows: Array) -> "Expansion":
        return replace(self, linear=self.linear[rows], offset=self.offset[rows])

    def observed(self, response: Array) -> Array:
        """Return the y that has this working response."""
        residual = response + self.offset - self.linear
        return self.family.mean(self.linear) + self.family.slope(self.linear) * residual

    def centred(self, trend: Array, pattern: Array, weight: Array) -> Array:
        """Return a pattern about a trend, less the level at which it leaves the mean of y as it is.

        A new row that lies far from all others then gets that mean, and not a geometric one.
        """
        ends = np.clip([trend, trend + pattern], *self.limits)
        rise, slope = np.diff(self.family.mean(ends) @ weight), self.family.slope(ends) @ weight
        return pattern - rise / slope.mean()

    def trusted(self, response: Array) -> Array:
        """Return the working response as far as one step may follow it. A rare event's is huge."""
        middle = self.linear - self.offset
        return response.clip(middle - LONGEST_STEP, middle + LONGEST_STEP)

    def moved(self, response: Array, weight: Array, fitted: Array) -> tuple[Array, Array]:
        """Return the working response and its weight for a Newton step from other fitted values."""
        family, slope = self.family, self.family.slope(self.linear)
        linear = (fitted + self.offset).clip(*self.limits)
        residual, precision = family.working(self.observed(response), linear)
        if family.power > 1:
            variance = self.noise * slope ** (2 - family.power) / (weight * precision)
            residual = np.minimum(residual, _WILD * np.sqrt(variance))
        # Where an amount lies above its fit, the observed information exceeds the expected.
        bend = 1 + (family.power - 1) * residual.clip(0.0)
        growth = bend * precision / slope ** (2 - family.power)
        return linear + residual / bend - self.offset, weight * growth
