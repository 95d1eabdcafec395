"""Counts and amounts under a log link, whose variance is a power of the mean."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
from sklearn.metrics import mean_tweedie_deviance

from ..._utils._arrays import Array
from ..distributions._laws import Amounts, Counts, Law
from ._family import LARGEST_LINK, Family, Labels, Spread, least_mean


class _LogLink(Family):
    labels = Labels("log", "log", "ratio")
    top = np.inf

    def allows(self, low: float, high: float) -> tuple[bool, str]:
        if self.power < 2:
            return low >= 0, "0 or more"
        return low > 0, "above 0 (family='tweedie' with a power below 2 takes 0)"

    def link(self, mean: Array) -> Array:
        return np.log(mean)

    def mean(self, linear: Array) -> Array:
        return np.exp(np.clip(linear, -LARGEST_LINK, LARGEST_LINK))

    def slope(self, linear: Array) -> Array:
        return self.mean(linear)

    def deviance(self, y: Array, linear: Array, weight: Array) -> float:
        mean = self.mean(linear.clip(-100, 100))
        return weight.sum() * mean_tweedie_deviance(y, mean, sample_weight=weight, power=self.power)

    def start(self, y: Array, exposure: Array, trials: Array | float) -> Array:
        mean = np.average(y, weights=exposure)
        near_zero = (y.min() == 0) * min(mean, np.min(y, where=y > 0, initial=1e300)) / 2
        return np.log(y + near_zero + (mean == 0))

    def limits(self, y: Array, total: Array, whole: float, nominal: float | None) -> Array:
        low = np.log(least_mean(y, total, whole, nominal))
        return np.array([low, max(np.log(2 * y.max() + 1e-300), low)])

    def law(self, linear: Array, spread: Spread, exposure: Array, is_counted: bool) -> Law:
        linear = linear.clip(-150, 150)
        mean, variance = self.mean(linear), self.variance(linear, spread, exposure)
        if is_counted:
            return Counts(mean * exposure, variance * exposure**2, exposure)
        events = spread.event_rate * exposure * mean ** (2 - self.power)
        return Amounts(mean, variance, -np.expm1(-events))


class Poisson(_LogLink):
    name = "poisson"


@dataclass(frozen=True)
class Gamma(_LogLink):
    power: float = 2.0
    name = "gamma"


class Tweedie(_LogLink):
    name = "tweedie"

    @classmethod
    def of(cls, power: Any) -> Self:
        if not (isinstance(power, Real) and 1 <= float(power) <= 3):
            raise ValueError(f"power must be a number from 1 to 3, got {power!r}.")
        return cls(float(power))
