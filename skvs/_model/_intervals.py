"""The multiples of the standard error that give intervals their stated coverage.

At x the error of an estimate, in standard errors, is Z + β(x), for the bias β. The estimate of the
noise has its own error, which makes Z follow Student's t.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from .._data._sample import Sample
from .._utils._arrays import DENSE_BLOCK, Array, evenly_spaced
from ._calibration import Calibration


@dataclass(frozen=True)
class Bias:
    """The mean and the variance of β, at points of probability `mass`."""

    points: Array
    mass: Array
    mean: Array
    variance: Array

    @property
    def mean_square(self) -> float:
        return float(np.average(self.mean**2 + self.variance, weights=self.mass))

    def at_least(self, squared: float) -> "Bias":
        """Return the bias with at least this mean square, since a smaller one is undetectable."""
        lacking = max(squared - self.mean_square, 0.0)
        return Bias(self.points, self.mass / self.mass.sum(), self.mean, self.variance + lacking)

    def pointwise_multiple(
        self, freedom: Array, confidence: float, widths: Array | float = 1.0
    ) -> float:
        """Return the c for which ± c `widths` standard errors cover, on average over the data."""
        return solve_multiple(lambda c: self._miss_rate(freedom, c * widths), 1 - confidence)

    def band_multiple(self, freedom: Array, confidence: float, n_errors: float) -> float:
        """Return the c for which ± c standard errors cover at so many independent points."""
        return solve_multiple(
            lambda c: -n_errors * np.log1p(-0.999 * self._miss_rate(freedom, c)),
            -np.log(confidence),
        )

    def _miss_rate(self, freedom: Array, multiple: Array | float) -> float:
        room = (np.array([self.mean, -self.mean]) - multiple) / np.sqrt(1 + self.variance)
        return float(self.mass @ special.stdtr(freedom, room).sum(axis=0))


def solve_multiple(falling: Callable[[float], float], value: float) -> float:
    high = 4.0
    while falling(high) > value:
        high *= 4
    return float(optimize.brentq(lambda c: falling(c) - value, 0.0, high, xtol=1e-12))


def simulate_independent_errors(
    weights_at: Callable[[Array], Array],
    sample: Sample,
    sd: Array,
    calibration: Calibration,
    confidence: float,
) -> float:
    """Return how many independent errors would have the same maximum as those at the rows.

    `sd` is that of each row's y.
    """
    size = len(sample.y)
    points = sample.X[evenly_spaced(size, calibration.simulated_rows)]
    n_draws = int(np.clip(2e7 / size, 200, calibration.simulations))
    draws = np.random.default_rng(0).standard_normal((size, n_draws), dtype=np.float32)
    largest = np.zeros(n_draws)
    for part in np.array_split(points, 1 + len(points) * size // DENSE_BLOCK):
        weights = weights_at(part) * sd
        weights /= np.linalg.norm(weights, axis=1, keepdims=True)
        largest = np.maximum(largest, np.abs(weights.astype(np.float32) @ draws).max(axis=0))
    confidence = min(confidence, 1 - 20 / n_draws)
    count = np.log(confidence) / np.log1p(-2 * special.ndtr(-np.quantile(largest, confidence)))
    # Rows that were not simulated count as much as the others, which errs on the safe side.
    return float(np.clip(count, 1.0, len(points)) * size / len(points))
