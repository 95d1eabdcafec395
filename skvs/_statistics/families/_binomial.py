"""Shares of trials under a logit link, whose variance is μ (1 − μ)."""

import numpy as np
from scipy import special

from ..._utils._arrays import Array
from ..distributions._laws import Beta, Law, Successes
from ._family import LARGEST_LINK, Family, Labels, Spread, least_mean


class Binomial(Family):
    name = "binomial"
    labels = Labels("logit", "log odds of", "odds ratio")
    top = 1.0

    def allows(self, low: float, high: float) -> tuple[bool, str]:
        return low >= 0 and high <= 1, "from 0 to 1, a share of the trials"

    def link(self, mean: Array) -> Array:
        return special.logit(mean)

    def mean(self, linear: Array) -> Array:
        return special.expit(np.clip(linear, -LARGEST_LINK, LARGEST_LINK))

    def slope(self, linear: Array) -> Array:
        return self.mean(linear) * self.mean(-linear)

    def deviance(self, y: Array, linear: Array, weight: Array) -> float:
        sides = np.array([y, 1 - y]), self.mean(np.outer([1, -1], linear.clip(-100, 100)))
        return float(2 * special.kl_div(*sides).sum(axis=0) @ weight)

    def start(self, y: Array, exposure: Array, trials: Array | float) -> Array:
        return self.link((trials * y + 0.5) / (trials + 1))

    def limits(self, y: Array, total: Array, whole: float, nominal: float | None) -> Array:
        least = [least_mean(side, total, whole, nominal) for side in (y, 1 - y)]
        return self.link(np.array(least)) * [1, -1]

    def law(self, linear: Array, spread: Spread, exposure: Array, is_counted: bool) -> Law:
        linear = linear.clip(-30, 30)
        exposure = np.maximum(exposure.round(), 1.0) if is_counted else exposure
        # No share varies more than a single trial.
        trials = np.maximum(self.slope(linear) / self.variance(linear, spread, exposure), 1 + 1e-9)
        mean = self.mean(linear)
        if not is_counted:
            return Beta(mean, trials)
        trials = np.minimum(trials, exposure)
        return Successes(mean * exposure, exposure**2 / trials, exposure, trials)
