"""The families: their range, their link and their variance function."""

from dataclasses import dataclass
from typing import Final

import numpy as np
from scipy import special
from sklearn.metrics import mean_tweedie_deviance

from .._arrays import Array

# Beyond this, the exponential leaves the floats.
_LARGEST: Final = 700.0


@dataclass(frozen=True)
class Family:
    """The variance is μ^`power` under a log link, and μ (1 − μ) under the binomial's logit."""

    name: str
    power: float

    @property
    def is_share(self) -> bool:
        return self.name == "binomial"

    def check_range(self, y: Array) -> None:
        low, high = y.min(), y.max()
        if self.is_share:
            allowed, is_inside = "from 0 to 1, a share of the trials", low >= 0 and high <= 1
        elif self.power < 2:
            allowed, is_inside = "0 or more", low >= 0
        else:
            allowed, is_inside = "above 0 (family='tweedie' with a power below 2 takes 0)", low > 0
        if not is_inside:
            raise ValueError(
                f"With family={self.name!r}, y must be {allowed}, but it runs from {low:g} to "
                f"{high:g}."
            )

    def link(self, mean: Array) -> Array:
        return special.logit(mean) if self.is_share else np.log(mean)

    def mean(self, linear: Array) -> Array:
        return inverse_link(self.name, linear)

    def slope(self, linear: Array) -> Array:
        """Return the derivative of the mean in the link."""
        mean = self.mean(linear)
        return mean * self.mean(-linear) if self.is_share else mean

    def deviance(self, y: Array, linear: Array, weight: Array) -> float:
        sides = [(y, linear), (1 - y, -linear)][: 1 + self.is_share]
        return weight.sum() * sum(
            mean_tweedie_deviance(
                own, self.mean(link.clip(-100, 100)), sample_weight=weight, power=self.power
            )
            for own, link in sides
        )

    def working(self, y: Array, linear: Array) -> tuple[Array, Array]:
        """Return y − μ on the scale of the link, and its precision at a weight of 1."""
        slope = self.slope(linear)
        return (y - self.mean(linear)) / slope, slope ** (2 - self.power)


def inverse_link(family: str, linear: Array) -> Array:
    linear = np.clip(linear, -_LARGEST, _LARGEST)
    return special.expit(linear) if family == "binomial" else np.exp(linear)
