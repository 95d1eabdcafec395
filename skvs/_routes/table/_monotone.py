"""Keeps the planes of a table from undoing the order of its monotone trend.

The planes see the monotone features only through the trend's value t. For given values z of the
other features, the fit is then a function t + r(t, z) of one variable, however many are monotone.
It is taken at a few knots, is made to rise there, and is joined by a monotone cubic.
"""

from dataclasses import dataclass
from typing import Final

import numpy as np
from scipy import interpolate, sparse

from ..._data._sample import Sample
from ..._model._averages import interpolation
from ..._statistics.trend import Trend
from ..._utils._arrays import Array

# Each knot costs a query the time of one more plane.
N_KNOTS: Final = 7
_SHARES: Final = np.linspace(0.0, 1.0, N_KNOTS)


@dataclass(frozen=True)
class Knots:
    """For each query, even steps of the trend between its ends. They depend on z alone."""

    # These have one entry a knot, query by query. X is a point with about that trend.
    X: Array
    trend: Array
    # Each query lies this share of the way from its first knot to its last.
    place: Array

    @classmethod
    def of(cls, trend: Trend, path: Array, X: Array, fitted: Array) -> "Knots":
        """`path` is that of `rising_path`, and `fitted` is the trend at X."""
        points = np.where(np.isnan(path), X[:, None], path)
        low, high = trend.mean(points[:, 0]), trend.mean(points[:, -1])
        place = ((fitted - low) / np.maximum(high - low, 1e-300)).clip(0.0, 1.0)
        steps = low[:, None] + np.outer(high - low, _SHARES)
        return cls(points.reshape(-1, X.shape[1]), steps.ravel(), place)

    @property
    def mix(self) -> sparse.csr_array:
        """The matrix that takes values at the knots to lines between them, at each query."""
        size = len(self.place)
        places = N_KNOTS * np.arange(size) + (N_KNOTS - 1) * self.place
        return interpolation(places, np.arange(size * N_KNOTS))

    def rising_pattern(self, pattern: Array) -> Array:
        """Return what planes may add to the trend at each query, if they add this at the knots."""
        fit = (self.trend + pattern).reshape(-1, N_KNOTS)
        above = np.maximum.accumulate(fit, 1)
        below = np.minimum.accumulate(fit[:, ::-1], 1)[:, ::-1]
        cubics = interpolate.PchipInterpolator(_SHARES, (above + below) / 2, axis=1).c
        step = np.minimum((self.place * (N_KNOTS - 1)).astype(np.intp), N_KNOTS - 2)
        joined = np.polyval(cubics[:, step, np.arange(len(step))], self.place - _SHARES[step])
        return joined - self.mix @ self.trend


def rising_path(sample: Sample, directions: Array) -> Array:
    """Return the monotone features at each knot, from where the trend is least. Others are NaN."""
    quantiles = sample.quantiles(_SHARES)
    quantiles[[0, -1]] = sample.bounds
    return np.select([directions > 0, directions < 0], [quantiles, quantiles[::-1]], np.nan)
