"""Estimates the derivatives that the papers' formulas need."""

import numpy as np
from scipy import special

from .._arrays import Array
from .._data._bins import Bins
from .._fields._bayes import PriorFamily
from .._fields._field import Field
from .._fields._oracle import Derivatives

# A fourth derivative needs this many distinct x.
FEWEST_DIFFERENTIATED = 12
# The shortest correlation length: in steps between bins, at most, and the density's over that.
_SHORTEST, _SHORTEST_AT_MOST, _SMOOTHER_DENSITY = 2, 0.1, 4
# The precision is trusted as if from so many observations.
_CERTAINTY = 20.0


def estimate_derivatives(bins: Bins, noise: Field, density: Field, x: Array) -> Derivatives:
    points = bins.x[:, None]
    shortest = min(_SHORTEST * np.median(np.diff(bins.x)), _SHORTEST_AT_MOST)
    second, third, fourth = _derivatives(
        bins.x, bins.y, bins.precision / noise(points), shortest, x, (2, 3, 4)
    )
    slope, bend = _derivatives(
        bins.x, density.log(points), bins.count, _SMOOTHER_DENSITY * shortest, x, (1, 2)
    )
    return Derivatives(second, third, fourth, slope, bend + slope**2)


def _derivatives(
    x: Array, y: Array, precision: Array, shortest: float, at: Array, orders: tuple[int, ...]
) -> list[Array]:
    """Differentiate a Gaussian process with squared exponential covariance, plus a line."""
    lengths = np.geomspace(shortest, 1.0, 10)[:, None, None]

    def covariance(points: Array, order: int) -> Array:
        t = np.clip((points[:, None] - x) / lengths, -20, 20)
        return special.eval_hermitenorm(order, t) * np.exp(-t * t / 2) / (-lengths) ** order

    line = np.column_stack([np.ones(len(x)), x])
    family = PriorFamily(precision, line, covariance(x, 0))
    posterior = family.fit(y, _CERTAINTY)
    coefficients = family.coefficients(posterior)[:, :, None]

    def process(points: Array, order: int) -> Array:
        return (covariance(points, order) @ coefficients).sum(axis=0)[:, 0]

    rest = posterior.mean - process(x, 0)
    slope = (rest[-1] - rest[0]) / (x[-1] - x[0])
    return [process(at, order) + slope * (order == 1) for order in orders]
